"""Put the checks on `within` to a model that is solved from sums by group, and find the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from polars_cred import options, within_checks
from polars_cred.errors import described
from polars_cred.inputs import moments, periods
from polars_cred.inputs.keys import converted, key, keys_of
from polars_cred.inputs.layout import Layout, named
from polars_cred.inputs.rows import classify, number, weigh
from polars_cred.inputs.source import Source
from polars_cred.inputs.sums import GroupSums
from polars_cred.numerics.arrays import Flags, Floats
from polars_cred.scatter import Scatter


@dataclass(frozen=True)
class Review:
    """The checks on one response, given each group's moments and what is left of the rows."""

    groups: pl.DataFrame
    layout: Layout
    source: Source | None
    sums: pl.DataFrame | None = None  # A lazy plan has only its source.
    has_earlier: bool = False
    response: int = 0

    @classmethod
    def of(cls, groups: pl.DataFrame, sums: GroupSums, response: int = 0) -> Review:
        """The review of groups made from these sums, with their rows if they remember any."""
        return cls(groups, sums.layout, sums.source, sums.frame, sums.has_earlier, response)

    def scatter(self) -> Scatter:
        """Without squares among the sums, the groups count as having no rows to spare."""
        layout, groups, index = self.layout, self.groups, self.response
        rows, weight = (groups[named(s, layout.weight_of(index))] for s in ("n", "weight"))
        name = named("squares", index, index)
        squares = groups[name].to_numpy() if layout.squares else np.zeros(groups.height)
        over = groups.select(pl.struct(keys_of(layout.over)).rle_id()) if layout.over else None
        return Scatter(
            options.term_name(layout.keys[len(layout.over) :]),
            layout.responses[index].column,
            groups.select(keys_of(layout.keys)),
            rows.to_numpy(),
            weight.to_numpy(),
            groups[named("total", index)].to_numpy(),
            squares,
            spent=1 if layout.squares else rows.to_numpy(),
            over=layout.over,
            portfolio=None if over is None else over.to_series().cast(pl.Int64).to_numpy(),
        )

    def is_beyond_doubt(self) -> bool:
        """Whether an estimated within variance needs no closer look."""
        layout, index = self.layout, self.response
        names = named("n", layout.weight_of(index)), named("squares", index, index)
        is_one = layout.squares and not layout.over
        return is_one and within_checks.is_beyond_doubt(*(self.groups[each] for each in names))

    def estimated(self, cure: str = within_checks.SUPPLY_WITHIN) -> Flags:
        """Check an estimated within variance. Returns the portfolios that tiny rows swamp."""
        if self.is_beyond_doubt():
            return np.zeros(1, bool)
        scatter = self.scatter()
        within_checks.warn_of_few_repeats(scatter, cure)
        return self.tiny_rows(scatter, cure)

    def tiny_rows(self, scatter: Scatter, cure: str = within_checks.SUPPLY_WITHIN) -> Flags:
        """The check for tiny rows alone."""
        layout, response = self.layout, self.layout.responses[self.response]
        if not (response.weight or layout.prior_of(response) or layout.period):
            return np.zeros(scatter.portfolios, bool)
        in_sums = layout.period is not None and self.sums is not None
        find = partial(self._light_rows, scatter) if in_sums or self.source else None
        return within_checks.warn_of_tiny_rows(scatter, cure, find, in_sums or not self.has_earlier)

    def poisson(self) -> Flags:
        """Check within="poisson". Returns the portfolios that cannot hold counts."""
        scatter = self.scatter()
        if not self.layout.squares and within_checks.may_be_amounts(scatter):
            scatter = self._with_squares(scatter)
        return within_checks.warn_of_amounts(scatter)

    def _with_squares(self, scatter: Scatter) -> Scatter:
        """The squares were not needed for the fit, so they take a pass of their own."""
        layout = replace(self.layout, squares=True)
        if layout.period is not None and self.sums is not None:
            groups = moments.of_observations(periods.observations(self.sums.lazy(), layout), layout)
            return replace(self, groups=groups.collect(), layout=layout).scatter()
        if self.source is None:
            return scatter
        step = moments.raw_moments(layout, [])
        raw = self.source.sums(step, keys_of(layout.grain), layout.columns)
        read = replace(self, groups=raw, layout=layout).scatter()
        sums = read.rows, read.weight, read.total, read.squares
        return Scatter.from_raw(read.term, read.response, read.keys, *sums)

    def _light_rows(self, scatter: Scatter, lighter: Floats, least: Floats) -> pl.DataFrame:
        """A `FindRows`. Under `period` a row is a pooled observation."""
        layout, index = self.layout, self.response
        weight, total = moments.weight(layout, index), moments.total(index)
        limits = self.groups.select(
            *scatter.keys.columns,
            centre=moments.mean(layout, index),
            group=pl.int_range(pl.len()),
            lighter=pl.Series(lighter.copy()),
            least=pl.Series(least.copy()),
        ).filter(pl.col("lighter") > 0)
        shown, keys = self._shown(), scatter.keys.columns

        def light(rows: pl.LazyFrame) -> pl.LazyFrame:
            # An update may have widened the keys' dtypes.
            schema, held = rows.collect_schema(), limits
            for name in keys:
                values, lost = converted(held[name], schema[name])
                held = held.with_columns(values).filter(~lost)
            rows = rows.filter(weight < lighter.max()).join(held.lazy(), on=keys, nulls_equal=True)
            squares = weight * (total / weight - pl.col("centre")) ** 2
            return (
                rows.with_columns(squares=squares)
                .filter(weight < pl.col("lighter"), pl.col("squares") > pl.col("least"))
                .group_by("group", *(each.alias(key(name)) for name, each in shown.items()))
                .agg(pl.col("squares").sum(), rows=pl.len().cast(pl.Int64))
            )

        def step(frame: pl.LazyFrame) -> pl.LazyFrame:
            return light(moments.transformed(weigh(classify(frame, layout), layout), layout))

        if layout.period is None:
            assert self.source is not None
            found = self.source.sums(step, ["group", *keys_of(shown)], layout.columns)
        else:
            found = light(periods.observations(self._period_sums().lazy(), layout)).collect()
        values = found.select(keys_of(shown)).iter_rows()
        texts = [
            described(scatter.labels(group) | dict(zip(shown, map(_brief, row), strict=True)))
            for group, row in zip(found["group"], values, strict=True)
        ]
        return found.select("group", "rows", "squares", shown=pl.Series(texts, dtype=pl.String))

    def _shown(self) -> dict[str, pl.Expr]:
        """What tells a row from the others of its group."""
        layout, response = self.layout, self.layout.responses[self.response]
        if layout.period is not None:
            weight = moments.weight(layout, self.response)
            return {layout.period: pl.col(key(layout.period)), "pooled weight": weight}
        names = response.weight, layout.prior_of(response), response.column
        return {name: number(name) for name in names if name and name not in layout.keys}

    def _period_sums(self) -> pl.DataFrame:
        if self.sums is not None:
            return self.sums
        assert self.source is not None
        layout = self.layout
        return self.source.sums(periods.period_sums(layout), keys_of(layout.grain), layout.columns)


def review_components(groups: pl.DataFrame, sums: GroupSums, within: object) -> None:
    """Check each response's within variance, unless it was given as numbers."""
    for index in range(len(sums.layout.responses)):
        if within == "poisson":
            Review.of(groups, sums, index).poisson()
        elif sums.layout.squares:
            Review.of(groups, sums, index).estimated()


def review_crossed(cells: pl.DataFrame, sums: GroupSums, within: object, by_cell: bool) -> None:
    """Check a cross. `by_cell` says that its within variance comes from cells with repeats."""
    if not isinstance(within, str | None):
        return
    review, layout = Review.of(cells, sums), sums.layout
    # The factor of most levels has the fewest rows to spare, and tiny rows stand out most in it.
    finest = max(layout.keys, key=lambda name: cells[key(name)].n_unique())
    by_level = replace(layout, keys=(finest,))
    parts = cells.lazy().select(key(finest), "n", "weight", "total", "squares")
    levels = replace(review, groups=moments.combine(parts, by_level).collect(), layout=by_level)
    if within is not None:
        levels.poisson()
        return
    within_checks.warn_of_few_repeats((review if by_cell else levels).scatter())
    levels.tiny_rows(levels.scatter())


def _brief(value: object) -> object:
    """A float to six digits, and a whole one without its point."""
    if not isinstance(value, float):
        return value
    return int(value) if value.is_integer() else float(f"{value:.6g}")
