"""A first look at the factors: each against the response, and each against the others."""

from __future__ import annotations

import math
from itertools import combinations

import polars as pl

from polars_cred.inputs.columns import require_keys
from polars_cred.inputs.keys import key, keys_of, warn_of_lookalikes, warn_of_null_key
from polars_cred.inputs.layout import Response
from polars_cred.inputs.moments import mean
from polars_cred.inputs.rows import number
from polars_cred.inputs.source import LocalSource, column
from polars_cred.inputs.sums import GroupSums
from polars_cred.inputs.usable import layout_of, unused_name, usable_batches
from polars_cred.options import (
    Columns,
    Invalid,
    frozen,
    names,
    require_free,
    require_name,
    require_names,
)
from polars_cred.protocol import response_of


def one_way(
    frame: pl.DataFrame | pl.LazyFrame,
    factor: Columns,
    *,
    ratio: str | None = None,
    total: str | None = None,
    weight: str | None = None,
    prediction: str | None = None,
    invalid: Invalid = "error",
) -> pl.DataFrame:
    """The weight and the observed ratio of each level of a factor.

    Parameters
    ----------
    factor
        A column, or a list of columns for a row per combination.
    prediction
        A column of predicted ratios, such as `rate` adds, to set against what was observed.

    Returns
    -------
    The factor, in order, then `n`, `weight` and `observed`. A prediction adds its weighted mean
    `estimate`, and `actual_to_expected`, which is `observed / estimate`.

    Examples
    --------
    >>> rows = pl.DataFrame({"zone": ["A", "A", "B"], "claims": [0, 1, 3], "rate": [1.0, 1.0, 2.0]})
    >>> rows.cred.one_way("zone", total="claims", prediction="rate").rows()
    [('A', 2, 2.0, 0.5, 1.0, 0.5), ('B', 1, 1.0, 3.0, 2.0, 1.5)]
    """
    require_names("factor", frozen(factor), least=1)
    require_name("prediction", prediction)
    layout = layout_of(names(factor), response_of(ratio, total, weight), invalid, names(prediction))
    results = {"n": pl.col("n"), "weight": pl.col("weight"), "observed": mean(layout, 0)}
    if prediction is not None:
        observed, estimate = mean(layout, 0), mean(layout, 1)
        results["estimate"] = estimate
        results["actual_to_expected"] = pl.when(estimate != 0).then(observed / estimate)
    require_free(layout.keys, results)
    levels = GroupSums.read(LocalSource(frame), layout).groups()
    return levels.select(*(pl.col(key(name)).alias(name) for name in layout.keys), **results)


def cramers_v(
    frame: pl.DataFrame | pl.LazyFrame,
    factors: Columns,
    *,
    weight: str | None = None,
    invalid: Invalid = "error",
) -> pl.DataFrame:
    """Cramér's V for each pair of factors: 0 if they are independent, 1 if one fixes the other.

    Parameters
    ----------
    weight
        A column such as exposure. Left out, rows are counted.

    Returns
    -------
    A row per pair, in the order given: `factor`, `other` and `cramers_v`, which is null if either
    has only one level.

    Examples
    --------
    >>> rows = pl.DataFrame({"zone": [1, 1, 2, 2], "city": list("aabb"), "fuel": list("dpdp")})
    >>> rows.cred.cramers_v(["zone", "city", "fuel"]).rows()
    [('zone', 'city', 1.0), ('zone', 'fuel', 0.0), ('city', 'fuel', 0.0)]
    """
    require_names("factors", frozen(factors), least=2)
    require_name("weight", weight)
    source, factors = LocalSource(frame), names(factors)
    require_keys(source.schema, factors)
    if weight is None:
        weight = unused_name("weight", source.schema)
        not_blank = pl.any_horizontal(column(name).is_not_null() for name in factors)
        source = LocalSource(source.frame.with_columns(not_blank.alias(weight)))
    # There is no response, so the weight stands in for one, and only its own faults remain.
    layout = layout_of(factors, Response(weight, False, weight), invalid)
    tables: dict[tuple[str, str], pl.DataFrame] = {}
    for batch in usable_batches(source, layout):
        for pair in combinations(factors, 2):
            cells = batch.group_by(keys_of(pair)).agg(
                weight=number(weight).sum(), rows=pl.len().cast(pl.Int64)
            )
            if pair in tables:
                cells = pl.concat([tables[pair], cells]).group_by(keys_of(pair)).sum()
            tables[pair] = cells
    for name in factors:
        cells = next(table for pair, table in tables.items() if name in pair)
        warn_of_null_key(name, int(cells["rows"].filter(cells[key(name)].is_null()).sum()))
        warn_of_lookalikes(name, cells[key(name)])
    return pl.DataFrame(
        [(*pair, _association(cells, *keys_of(pair))) for pair, cells in tables.items()],
        {"factor": pl.String, "other": pl.String, "cramers_v": pl.Float64},
        orient="row",
    )


def _association(cells: pl.DataFrame, first: str, second: str) -> float | None:
    """Cramér's V from the cells of a contingency table that have weight."""
    levels = cells[first].n_unique(), cells[second].n_unique()
    if min(levels) == 1:
        return None
    share, expected = pl.col("share"), pl.col("expected")
    phi_squared, covered = (
        cells.with_columns(share=pl.col("weight") / pl.col("weight").sum())
        .with_columns(expected=share.sum().over(first) * share.sum().over(second))
        .select(((share - expected) ** 2 / expected).sum(), expected.sum())
        .row(0)
    )
    if cells.height < math.prod(levels):
        # A cell without weight adds just its expected share.
        phi_squared += max(1 - covered, 0.0)
    return min(math.sqrt(phi_squared / (min(levels) - 1)), 1.0)
