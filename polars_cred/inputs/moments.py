"""Weighted moments per group: how they are summed, kept accurate, and merged.

A frame of moments has, beside its keys and row counts, `n` and `weight` for each weight, `total`
for each variable, and `squares` for each pair: the weighted sum of products about the group's
own means.
"""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from polars_cred.inputs.faults import drop_record
from polars_cred.inputs.keys import keys_of
from polars_cred.inputs.layout import Layout, named
from polars_cred.inputs.rows import EMPTY, USABLE, classify, number, weigh
from polars_cred.inputs.source import Source, Step

# Raw squares this many times the centred ones have lost four of their sixteen digits.
_CANCELLATION = 1e4
_PILOT_ROWS = 1000  # Enough for a rough median, which is all that centring needs.


def weight(layout: Layout, variable: int) -> pl.Expr:
    """The column that holds a variable's weight."""
    return pl.col(named("weight", layout.weight_of(variable)))


def total(variable: int) -> pl.Expr:
    """The column that holds a variable's weight times its value."""
    return pl.col(named("total", variable))


def mean(layout: Layout, variable: int) -> pl.Expr:
    """Null where there is no weight."""
    return pl.when(weight(layout, variable) > 0).then(total(variable) / weight(layout, variable))


def transformed(observations: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """With the layout's transform applied to each ratio. The old total is kept beside it."""
    if layout.transform is None:
        return observations
    return observations.with_columns(
        untransformed=total(0),
        total=weight(layout, 0) * layout.transform(total(0) / weight(layout, 0)),
    )


def plain_sums(layout: Layout) -> list[str]:
    """The columns of observations that are summed as they are."""
    return [
        *(named("weight", index) for index in layout.weights),
        *(named("total", index) for index in layout.variables),
        *(["untransformed"] if layout.transform else []),
        *layout.extra_sums,
    ]


def _observations(frame: pl.LazyFrame, layout: Layout, pilots: Sequence[float]) -> pl.LazyFrame:
    first = len(layout.responses)
    covariates = {
        named("total", first + index): weight(layout, 0) * (number(name) - pilots[index])
        for index, name in enumerate(layout.covariates)
    }
    rows = classify(frame, layout, summed=not layout.drop_invalid)
    rows = weigh(rows, layout).with_columns(**covariates, **layout.extra_sums)
    return transformed(rows, layout)


def _counts(layout: Layout) -> dict[str, pl.Expr]:
    return {named("n", index): pl.col(named("weight", index)).count() for index in layout.weights}


def pilot_values(source: Source, layout: Layout) -> list[float]:
    """A typical value of each covariate, taken off before squaring: calendar years need it."""
    if not (layout.squares and layout.covariates):
        return [0.0] * len(layout.covariates)
    head = source.head(layout.covariates, _PILOT_ROWS).cast(pl.Float64)
    medians = head.select(pl.all().filter(pl.all().is_finite()).median().fill_null(0.0))
    return list(medians.row(0))


def raw_moments(layout: Layout, pilots: Sequence[float]) -> Step:
    """The one pass over the rows: plain sums only, so that it streams."""

    def step(frame: pl.LazyFrame) -> pl.LazyFrame:
        rows, record = drop_record(_observations(frame, layout, pilots), layout)
        squares = {
            named("squares", a, b): total(a) * total(b) / weight(layout, a) for a, b in layout.pairs
        }
        counts = _counts(layout) | ({} if layout.shares_weight else {"rows_used": USABLE.sum()})
        return (
            rows.with_columns(**squares)
            .group_by(keys_of(layout.grain))
            .agg(
                pl.len().alias("rows"),
                EMPTY.sum(),
                *(pl.col(name).sum() for name in (*plain_sums(layout), *squares, *record)),
                **counts,
            )
            .with_columns(pl.col("rows", "rows_empty", *counts).cast(pl.Int64))
            .with_columns(rows_used="n" if layout.shares_weight else "rows_used")
        )

    return step


def centre(
    raw: pl.DataFrame, source: Source, layout: Layout, pilots: Sequence[float]
) -> pl.DataFrame:
    """Turn raw squares into squares about each group's mean, without losing digits."""
    keys = keys_of(layout.grain)
    moments = raw.with_columns(
        pl.when(pl.col(named("n", layout.weight_of(a))) > 1)
        .then(pl.col(named("squares", a, b)) - total(a) * total(b) / weight(layout, a))
        .otherwise(0.0)
        .alias(named("squares", a, b))
        for a, b in layout.pairs
    )
    if _lost_digits(raw, moments, layout):
        # Rare, so it is worth a second pass, about means that are now known.
        means = moments.select(*keys, **_means(layout))

        def step(frame: pl.LazyFrame) -> pl.LazyFrame:
            rows = _observations(frame, layout, pilots)
            squares = _products_about_means(layout)
            rows = rows.join(means.lazy(), on=keys, nulls_equal=True).select(*keys, **squares)
            return rows.group_by(keys).sum()

        exact = source.sums(step, keys, layout.columns)
        moments = (
            moments.drop(_products_about_means(layout))
            .join(exact, on=keys, how="left", nulls_equal=True)
            .select(moments.columns)
        )
    return moments.with_columns(
        total(index) + pilot * weight(layout, index)
        for index, pilot in enumerate(pilots, start=len(layout.responses))
    )


def _lost_digits(raw: pl.DataFrame, centred: pl.DataFrame, layout: Layout) -> bool:
    for index in (a for a, b in layout.pairs if a == b):
        squares = named("squares", index, index)
        repeated = pl.col(named("n", layout.weight_of(index))) > 1
        both = centred.with_columns(raw=raw[squares]).lazy()
        lost = (pl.col("raw") * repeated).sum() > _CANCELLATION * pl.col(squares).sum()
        over = keys_of(layout.over)
        verdicts = both.group_by(over).agg(lost=lost) if over else both.select(lost=lost)
        if verdicts.collect()["lost"].any():
            return True
    return False


def _means(layout: Layout) -> dict[str, pl.Expr]:
    return {named("mean", index): mean(layout, index) for index in layout.variables}


def _products_about_means(layout: Layout) -> dict[str, pl.Expr]:
    def deviation(index: int) -> pl.Expr:
        return mean(layout, index) - pl.col(named("mean", index))

    return {
        named("squares", a, b): weight(layout, a) * deviation(a) * deviation(b)
        for a, b in layout.pairs
    }


def combine(parts: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """The moments of each group from those of its parts: their squares, plus those between them."""
    keys = keys_of(layout.keys)
    means = {
        named("mean", index): (total(index).sum() / weight(layout, index).sum()).over(keys)
        for index in layout.variables
    }
    return (
        parts.with_columns(**means)
        .with_columns(
            pl.col(name) + between.fill_null(0.0)
            for name, between in _products_about_means(layout).items()
        )
        .drop(means)
        .group_by(keys)
        .sum()
    )


def of_observations(observations: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """The moments of each group from observations that are few enough to hold in memory."""
    parts = observations.select(
        *keys_of(layout.keys),
        *plain_sums(layout),
        *(
            pl.col(named("weight", index)).is_not_null().cast(pl.Int64).alias(named("n", index))
            for index in layout.weights
        ),
    )
    no_spread = {named("squares", *pair): pl.lit(0.0) for pair in layout.pairs}
    return combine(parts.with_columns(**no_spread), layout)
