"""Sort rows into usable, empty and invalid, and express the usable ones as weights and totals."""

from __future__ import annotations

from functools import reduce
from operator import and_, or_

import polars as pl

from polars_cred.inputs.keys import key
from polars_cred.inputs.layout import Layout, Response, named
from polars_cred.inputs.source import column

USABLE = pl.col("usable")
EMPTY = pl.col("rows_empty")


def number(name: str) -> pl.Expr:
    """One of the user's number columns, as `classify` leaves it."""
    return pl.col(f"number:{name}")


def banded(name: str) -> pl.Expr:
    """A key that is to be banded, as a number."""
    return pl.col(key(name)).to_physical().cast(pl.Float64)


def raw_weight(response: Response) -> pl.Expr:
    """A row's weight before any check: 1 if the response has none."""
    return pl.lit(1.0) if response.weight is None else number(response.weight)


def raw_total(response: Response) -> pl.Expr:
    """A row's total before any check, whether a ratio or a total was given."""
    value = number(response.column)
    return value * raw_weight(response) if response.is_ratio else value


def raw_ratio(response: Response) -> pl.Expr:
    """A row's ratio before any check, whether a ratio or a total was given."""
    value = number(response.column)
    return value if response.is_ratio else value / raw_weight(response)


def is_empty(response: Response, layout: Layout) -> pl.Expr:
    """No weight and nothing observed. Never null."""
    value = number(response.column)
    if response.weight is None:
        keys = [pl.col(key(name)) for name in layout.grain if name != layout.split]
        return reduce(and_, [each.is_null() for each in (value, *keys)])
    weight = number(response.weight)
    nothing = (value == 0) | value.is_nan()
    if response.is_ratio:
        nothing |= weight.eq_missing(0) & value.is_finite()
    return (weight == 0).fill_null(True) & nothing.fill_null(True)


def _is_sound(response: Response, layout: Layout, summed: bool) -> pl.Expr:
    """Fit to be summed; null counts as not."""
    value, weight = number(response.column), raw_weight(response)
    if layout.period is not None:
        # Signs are judged after pooling, and a claim may come on a row of weight 0. A null weight
        # is unknown: pooling it as 0 would raise the rate in silence.
        return value.is_finite() & weight.is_finite() & ~is_empty(response, layout)
    sound = (weight > 0) & (
        value.is_not_null() if summed else weight.is_finite() & value.is_finite()
    )
    if layout.support is not None:
        sound &= layout.support.allows(raw_ratio(response), raw_total(response))
    return sound


def _is_positive(name: str) -> pl.Expr:
    return (number(name) > 0) & number(name).is_finite()


def _may_be_absent(layout: Layout) -> bool:
    """Whether a row may lack a response: one with its own weight, or beside a claim on weight 0."""
    pools_claims = layout.period is not None and layout.responses[0].weight is not None
    return len(layout.responses) > 1 and (pools_claims or not layout.shares_weight)


def classify(frame: pl.LazyFrame, layout: Layout, summed: bool = False) -> pl.LazyFrame:
    """The layout's columns under working names, with the flags `usable` and `rows_empty`.

    A row with neither flag is invalid; `faults` says why. If the responses are to be `summed`, a
    NaN or an infinity among them may pass as usable: it shows in the sums, for less work.
    """
    sound = [_is_sound(each, layout, summed) for each in layout.responses]
    for index, each in enumerate(layout.responses):
        if each.prior is not None:
            sound[index] &= _is_positive(each.prior)
    empty = [is_empty(each, layout) for each in layout.responses]
    needs = [reduce(or_, sound)]
    if len(sound) > 1:
        needs += map(or_, sound, empty) if _may_be_absent(layout) else sound
    if layout.period is not None:
        needs.append(pl.col(key(layout.period)).is_not_null())
    if layout.prior is not None:
        needs.append(_is_positive(layout.prior))
    needs += [number(name).is_finite() for name in (*layout.covariates, *layout.counts)]
    needs += [banded(name).is_finite().fill_null(True) for name in layout.banded]
    needs += [number(name) >= 0 for name in layout.counts]
    empty += [number(name).fill_nan(None).fill_null(0.0) == 0 for name in layout.counts]
    return frame.select(
        *(column(name).alias(key(name)) for name in layout.grain),
        *(column(name).cast(pl.Float64).alias(f"number:{name}") for name in layout.numbers),
    ).with_columns(usable=reduce(and_, needs).fill_null(False), rows_empty=reduce(and_, empty))


def weigh(rows: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """Add each `weight` and each variable's `total`, null on rows that are not usable.

    Under a prior m and a power p, the ratio x becomes x/m and the weight w becomes w·m^(2−p).
    """
    columns = {}
    for index, response in enumerate(layout.responses):
        present = USABLE & ~is_empty(response, layout) if _may_be_absent(layout) else USABLE
        weight, total = raw_weight(response), raw_total(response)
        if (prior := layout.prior_of(response)) is not None and layout.power is not None:
            weight = _scaled(weight, number(prior), 2 - layout.power)
            total = _scaled(total, number(prior), 1 - layout.power)
        columns[named("weight", layout.weight_of(index))] = pl.when(present).then(weight)
        columns[named("total", index)] = pl.when(present).then(total)
    return rows.with_columns(**columns)


def _scaled(value: pl.Expr, prior: pl.Expr, exponent: float) -> pl.Expr:
    if exponent == 0:
        return value
    return value * (prior if exponent == 1 else prior.pow(exponent))
