"""Who would pay more, and who less, under a proposed premium."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from polars_cred import options
from polars_cred.errors import CredError, counted, described
from polars_cred.inputs.columns import require_keys, require_numbers
from polars_cred.inputs.keys import key, keys_of, warn_of_lookalikes, with_user_names
from polars_cred.inputs.source import LocalSource, column
from polars_cred.options import Columns

_BREAKS = (-0.3, -0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2, 0.3)  # The default bands of change.
# A premium held at exactly +10% must not fall short of that band by a last digit.
_ROUNDING = 1e-12
_SUMS = ("n", "weight", "current", "proposed")
_NEW_BUSINESS = "new business"


class _Fault(NamedTuple):
    """A kind of row that no impact can be worked out for."""

    applies: pl.Expr
    column: str
    problem: str
    fix: str


def impact(
    frame: pl.DataFrame | pl.LazyFrame,
    proposed: str,
    current: str,
    *,
    weight: str | None = None,
    by: Columns | None = None,
    breaks: Sequence[float] | None = None,
) -> pl.DataFrame:
    """How premiums would move: by band of change, or by the levels of `by`.

    Parameters
    ----------
    proposed, current
        Columns of premiums for a unit of weight. A null `current` is new business, which stands
        last in rows of its own, so that every `change` compares the same policies.
    weight
        A column such as exposure. Left out, each row weighs 1.
    by
        A column, or a list of them, to sum by in place of the bands.
    breaks
        The edges of the bands, as shares: -0.1 is 10% down. A band holds its lower edge. Left out,
        they are 0, and 5%, 10%, 20% and 30% either way.

    Returns
    -------
    `band` or the columns of `by`; the `n` rows and their `weight`; the totals `current` and
    `proposed`, each a premium times its weight; and `change`, which is `proposed / current - 1`.

    Examples
    --------
    >>> rows = pl.DataFrame({"new": [75.0, 125.0, 300.0, 80.0], "old": [100, 100, 240, None]})
    >>> for band in rows.cred.impact("new", "old", breaks=[0]).rows():
    ...     print(band)
    ('< 0%', 1, 1.0, 100.0, 75.0, -0.25)
    ('>= 0%', 2, 2.0, 340.0, 425.0, 0.25)
    ('new business', 1, 1.0, None, 80.0, None)
    """
    source, keys = LocalSource(frame), _checked_keys(by, breaks)
    edges = _checked_edges(breaks)
    options.require_names("proposed", (proposed,))
    options.require_names("current", (current,))
    options.require_name("weight", weight)
    numbers = [proposed, current, *options.names(weight)]
    require_numbers(source, numbers)
    require_keys(source.schema, keys)

    new, old = (column(name).cast(pl.Float64) for name in (proposed, current))
    size = pl.lit(1.0) if weight is None else column(weight).cast(pl.Float64)
    is_blank = new.is_null() & (old.is_null() if weight is None else size.fill_null(0.0) == 0)
    faults = list(_faults(proposed, current, weight, is_blank))
    groups = {key(name): column(name) for name in keys} or {"band": _band(new, old, edges)}
    groups["is_new"] = old.is_null()
    terms = {
        "n": pl.lit(1, pl.Int64),
        "weight": size,
        "current": size * old,
        "proposed": size * new,
    }
    terms |= {f"fault:{at}": fault.applies.cast(pl.Int64) for at, fault in enumerate(faults)}

    def step(rows: pl.LazyFrame) -> pl.LazyFrame:
        return rows.filter(~is_blank).select(**groups, **terms).group_by(list(groups)).sum()

    sums = source.sums(step, list(groups), list(dict.fromkeys([*keys, *numbers])))
    _require_sound(source, sums, faults, [*keys, *numbers])
    for name in keys:
        warn_of_lookalikes(name, sums[key(name)])
    sums = sums.sort("is_new", *keys_of(keys), nulls_last=True) if keys else _all_bands(sums, edges)
    table = sums.with_columns(current=pl.when(~pl.col("is_new")).then("current")).select(
        *(keys_of(keys) or ["band"]),
        *_SUMS,
        change=pl.when(pl.col("current") > 0).then(pl.col("proposed") / pl.col("current") - 1),
    )
    return with_user_names(table)


def _checked_keys(by: Columns | None, breaks: object) -> tuple[str, ...]:
    options.require_names("by", options.frozen(by))
    keys = options.names(by)
    options.require_free(keys, [*_SUMS, "change"])
    if keys and breaks is not None:
        options.refuse_together("by=", "breaks=", "the breaks are of the change, not of a factor")
    return keys


def _checked_edges(breaks: object) -> tuple[float, ...]:
    edges = _BREAKS if breaks is None else options.frozen(breaks)
    is_list = isinstance(edges, tuple) and len(edges) > 0
    for edge in edges if is_list else ():
        options.require_number("breaks", edge, optional=False)
    if not is_list or edges[0] < -1 or any(low >= high for low, high in pairwise(edges)):
        raise CredError(
            "breaks= takes a rising list of shares, such as [-0.1, 0, 0.1] for 10% either way, "
            f"not {breaks!r}."
        )
    return tuple(map(float, edges))


def _faults(proposed: str, current: str, weight: str | None, blank: pl.Expr) -> Iterator[_Fault]:
    fixes = {
        proposed: "Give every row a premium, or filter out those that are not to be offered one",
        current: "Net refunds against their premiums first, and mark new business with a null",
    }
    if weight is not None:
        fixes[weight] = "Give every row its weight, and net cancellations first"
    for name, fix in fixes.items():
        value = column(name).cast(pl.Float64)
        yield _Fault(value.is_finite() & (value < 0), name, "is negative", fix)
        yield _Fault(~value.is_finite(), name, "is NaN or infinite", fix)
        if name in (proposed, weight):
            yield _Fault(value.is_null() & ~blank, name, "is null", fix)


def _band(new: pl.Expr, old: pl.Expr, edges: Sequence[float]) -> pl.Expr:
    """Each row's band from 0, and one past the last for new business."""
    change = pl.when(new == old).then(0.0).otherwise(new / old - 1) + _ROUNDING
    band = pl.sum_horizontal((change >= edge).cast(pl.Int32) for edge in edges)
    return pl.when(old.is_null()).then(len(edges) + 1).otherwise(band).cast(pl.Int32)


def _require_sound(
    source: LocalSource, sums: pl.DataFrame, faults: Sequence[_Fault], columns: Sequence[str]
) -> None:
    if sums.is_empty():
        raise CredError("There are no premiums to compare. Check the filters and joins before.")
    messages = []
    for at, fault in enumerate(faults):
        if rows := int(sums[f"fault:{at}"].sum()):
            found = source.frame.filter(fault.applies).select(map(column, dict.fromkeys(columns)))
            example = described(found.head(1).collect(engine="streaming").row(0, named=True))
            messages.append(
                f"Column {fault.column!r} {fault.problem}: {counted(rows, 'row')}, such as "
                f"{example}. {fault.fix}."
            )
    if messages:
        raise CredError("\n".join(messages))


def _all_bands(sums: pl.DataFrame, edges: Sequence[float]) -> pl.DataFrame:
    """Every band by name and in order, the empty ones too."""
    shares = [f"{100 * edge:+.10g}%" if edge else "0%" for edge in edges]
    inner = [f"{low} to < {high}" for low, high in pairwise(shares)]
    labels = [f"< {shares[0]}", *inner, f">= {shares[-1]}", *[_NEW_BUSINESS] * sums["is_new"].any()]
    bands = pl.DataFrame({"band": range(len(labels))}, {"band": pl.Int32})
    listed = bands.join(sums, on="band", how="left", maintain_order="left")
    return listed.fill_null(strategy="zero").with_columns(band=pl.Series(labels))
