"""A factor's relativities in each period, from a GLM in which the two interact."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, warn
from polars_cred.glm.coefficients import base_of
from polars_cred.glm.core.totals import totals_of
from polars_cred.glm.model import GLM, spec_of
from polars_cred.glm.state import Extras, values_at
from polars_cred.glm.statistics import scale_of
from polars_cred.glm.sums import CellSums
from polars_cred.glm.table import intervals
from polars_cred.glm.terms.protocol import Term
from polars_cred.glm.terms.slots import Slots
from polars_cred.inputs.keys import key, level_text
from polars_cred.inputs.source import LocalSource
from polars_cred.numerics.arrays import divide
from polars_cred.protocol import steps_of
from polars_cred.selection.leverage import quadratic_form
from polars_cred.selection.trials import Trial

NUMBERS = ("weight", "observed", "coefficient", "std_error", "relativity", "lower", "upper")


class Consistency(NamedTuple):
    """What `consistency` found: the relativities by period, and a test for each factor.

    Examples
    --------
    >>> model = pc.GLM(["fuel"], total="claims", weight="exposure")
    >>> relativities, tests = pc.datasets.simulate(20_000).cred.consistency(model, "year")
    >>> tests.height
    1
    """

    relativities: pl.DataFrame
    tests: pl.DataFrame


@contextmanager
def dated_sums(source: LocalSource, model: GLM, period: str) -> Iterator[CellSums]:
    """The sums of the rows that have a period."""
    with closing(steps_of(model).summarise(source, period)) as sums:
        periods = sums.keys[period,].to_series()
        with closing(sums.part(periods.drop_nulls().to_list())) as dated:
            if undated := sums.counts["count"] - dated.counts["count"]:
                found = f"Column {period!r} is null in {counted(undated, 'row')}"
                if model.invalid != "drop":
                    raise CredError(
                        f"{found}. Give every row its period, or leave such rows out with "
                        'invalid="drop".'
                    )
                warn(f"{found}, which were left out. Fill it to have them count.")
            yield dated


def freed(model: GLM, factor: str) -> GLM:
    """The model without its judgement on this factor, so that the data can speak."""
    fixed = {name: levels for name, levels in (model.fixed or {}).items() if name != factor}
    return replace(model, fixed=fixed) if factor in (model.fixed or ()) else model


def relativities_by_period(pair: Term, varying: Trial, sums: CellSums) -> pl.DataFrame:
    """Each level against the base level in the same period, which takes out the period's own."""
    spec, state, (factor, period) = spec_of(varying.model), varying.solution.state, pair.keys
    main, cells = Slots(pair.parts[0], sums), Slots(pair, sums)
    with sums.under(spec.family) as scaled:
        _, (levels, sizes) = totals_of(scaled.store, [main.codes, cells.codes])
    base = base_of(spec, main, levels.total != 0, levels.raw_weight)
    at_base = cells.keys.with_columns(main.keys.to_series().gather([base] * cells.size))
    coefficient, entries = np.zeros(cells.size), []
    for keys, sign in (cells.keys, 1.0), (at_base, -1.0):
        for term in main.term, pair:
            values = values_at(state, term, keys)
            coefficient += sign * values.coefficient
            entries.append((values.column, np.full(cells.size, sign)))
    extras = Extras.of(state)
    variance = extras.inflation * np.maximum(quadratic_form(extras.covariance, entries), 0)
    is_base = cells.levels[0] == base
    coefficient[is_base & ~np.isnan(coefficient)] = 0.0
    scale = scale_of(spec, varying["dispersion"]).value
    error = np.sqrt(variance * (np.nan if scale is None else scale))
    error[is_base | np.isnan(coefficient)] = np.nan
    columns = {"weight": sizes.raw_weight, "observed": divide(sizes.total, sizes.weight, np.nan)}
    rows = pl.DataFrame(columns | intervals(coefficient, error, spec.link), nan_to_null=True)
    return (
        rows.hstack(cells.shown())[cells.order]
        .filter(pl.col("weight") > 0)
        .select(
            pl.lit(factor).alias("term"),
            level_text([key(factor)]).alias("level"),
            pl.col(key(period)).alias(period),
            *NUMBERS,
        )
    )


def require_periods(trial: Trial, period: str) -> None:
    """Raise unless two periods have weight."""
    if trial.solution.table.filter(pl.col("term") == period, pl.col("weight") > 0).height < 2:
        raise CredError(
            f"Column {period!r} has only one period with weight, and a comparison needs two. Add "
            "more periods, or give a column that splits the rows at random."
        )
