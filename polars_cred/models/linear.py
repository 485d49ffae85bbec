"""What Bühlmann–Straub and the hierarchical model share: options, review and results."""

from __future__ import annotations

from typing import Any

import polars as pl

from polars_cred import options, thin_data, within_checks
from polars_cred.errors import warn
from polars_cred.inputs.layout import Layout, not_negative
from polars_cred.inputs.source import column
from polars_cred.models.grouped import SWAMPED, Grouped
from polars_cred.models.levels import Rules, weighted_mean
from polars_cred.models.tree import at, attach
from polars_cred.models.within_review import Review
from polars_cred.numerics.arrays import Flags
from polars_cred.options import Collective, Within
from polars_cred.protocol import OneResponse, Solution

SOLVED = at("estimate", 0).is_not_null() & at("estimate", 1).is_not_null()


class Linear(OneResponse, Grouped):
    """What Bühlmann-Straub and Jewell's hierarchical model share: linear credibility on a tree."""

    period: str | None
    prior: str | None
    power: float
    collective: Collective
    within: Within

    def _check(self) -> None:
        self._check_keys()
        options.require_name("period", self.period)
        options.require_distinct({"by": self.by, "over": self.over, "period": self.period})
        options.require_prior(self.prior, self.power)
        options.require_collective(self.collective)
        options.require_within(self.within, self.power)
        if self.within == "poisson" and not isinstance(self.collective, str):
            options.require_number('with within="poisson", collective', self.collective, above=0)

    def _layout(self) -> Layout:
        return Layout(
            keys=self._tree.keys(self._tree.depth),
            responses=(self._response,),
            drop_invalid=self.invalid == "drop",
            over=self._tree.over,
            period=self.period,
            prior=self.prior,
            power=self.power,
            support=not_negative('within="poisson"') if self.within == "poisson" else None,
        )

    def _given_collective(self) -> str | pl.Expr:
        return self.collective if isinstance(self.collective, str) else number(self.collective)

    def _given_within(self) -> pl.Expr | None:
        if not isinstance(self.within, str):
            return None if self.within is None else number(self.within)
        collective = self._given_collective()
        return weighted_mean(self._tree) if isinstance(collective, str) else collective

    def _with_kept(self, rows: pl.LazyFrame, kept: Solution) -> tuple[pl.LazyFrame, Rules]:
        """Attach an earlier fit's structure, as `kept_<column>@<depth>`, with rules to use it."""
        tree = self._tree
        for depth in tree.depths:
            structure = kept.structure.filter(column("term") == tree.term(depth))
            numbers = structure.columns[len(tree.over) + 1 :]
            rows = attach(rows, structure, tree.over, {f"kept_{n}@{depth}": n for n in numbers})
        between = {depth: at("kept_between", depth) for depth in tree.depths}
        return rows, Rules(at("kept_collective", 1), at("kept_within", tree.depth), between)

    def _problems(self, rated: pl.DataFrame) -> list[tuple[pl.Expr, str, str]]:
        tree = self._tree
        lowest = tree.depth
        if "kept_k@1" in rated.columns:
            unknown = at("kept_collective", 1).is_null()
            return [(unknown, "no earlier structure to keep", "Update with refit=True.")]
        k = " or k=" if hasattr(self, "k") else ""
        return [
            (
                (pl.col("portfolio_weight") == 0)
                & (at("k", 1).is_null() | at("estimate", 0).is_null()),
                "no weight",
                "Check the filters and joins before.",
            ),
            (
                at("k", lowest).is_null() & at("within", lowest).is_null(),
                *thin_data.no_repeats(tree.term(lowest), supply=f"a number as within={k}"),
            ),
            (
                at("k", 1).is_null(),
                *thin_data.one_group(
                    tree.term(1),
                    f"Supply the wider market's mean as collective=, ideally with between={k}.",
                ),
            ),
        ]

    def _review_within(self, review: Review) -> Flags | None:
        given = self._arguments()
        if given.get("k") is not None:
            return None
        if self.within == "poisson" and not given.get("shock"):  # A shock takes up the excess.
            review.poisson()
        if self.within is not None or review.is_beyond_doubt():
            return None
        scatter = review.scatter()
        if given.get("enough") is None:  # It drops periods once the variance is estimated.
            within_checks.warn_of_few_repeats(scatter)
        return review.tiny_rows(scatter)

    def _review(self, rated: pl.DataFrame) -> None:
        tree = self._tree
        rated = rated.with_columns(
            portfolio_weight=tree.inside(pl.col("weight").sum()),
            **{f"largest_between@{d}": tree.inside(at("between", d).max()) for d in tree.depths},
        )
        self._require(rated, self._problems(rated))
        portfolios = tree.nodes(rated, 0).filter(SOLVED)
        if self.within != 0 and "kept_k@1" not in rated.columns:
            self._warn_of_no_noise(portfolios)
        for depth in tree.depths:
            if f"unbiased@{depth}" in rated.columns:
                self._warn_of_no_variance(portfolios, depth)
        search = _convergence(rated)
        if not search.get("converged", True):
            fix = 'Try estimator="moments".'
            thin_data.warn_of_no_convergence("between variance", search["iterations"], fix)

    def _warn_of_no_noise(self, portfolios: pl.DataFrame) -> None:
        tree = self._tree
        found = portfolios.filter(at("within", tree.depth) == 0)
        if found.height:
            warn(
                f"The within variance is 0{self._where(found)}: no {tree.term(tree.depth)!r} has "
                "observations that differ, so the data is taken as certain. If there are no "
                "claims yet, or rows repeat one figure, supply a number as within=."
            )

    def _warn_of_no_variance(self, portfolios: pl.DataFrame, depth: int) -> None:
        term, unbiased = self._tree.term(depth), at("unbiased", depth)
        none = at("largest_between", depth) == 0
        alone = portfolios.filter(unbiased.is_null())
        if alone.height:
            warn(
                f"No {self._tree.term(depth - 1)!r} has more than one {term!r} with weight"
                f"{self._where(alone)}, so the variance between them is taken as 0. Leave that "
                "level out, or supply between=."
            )
        found = portfolios.filter(none, unbiased.is_not_null(), at("within", depth) > 0, ~SWAMPED)
        if found.height:
            verdict = thin_data.verdict(found.select(unbiased)[0, 0])
            thin_data.warn_of_no_variance(term, verdict + self._where(found))

    def _level_columns(self, depth: int) -> dict[str, pl.Expr]:
        tree = self._tree
        return {
            "n": pl.col("n") if depth == tree.depth else at("n", depth),
            "weight": at("weight", depth),
            "observed": at("observed", depth),
            "z": pl.when(SOLVED).then(at("z", depth)),
            "complement": pl.when(SOLVED).then(at("estimate", depth - 1)),
            "estimate": pl.when(SOLVED).then(at("estimate", depth)),
            "std_error": pl.when(SOLVED).then(at("error", depth).sqrt()),
        }

    def _structure_columns(self, rated: pl.DataFrame, depth: int) -> dict[str, pl.Expr]:
        return {
            "term": pl.lit(self._tree.term(depth)),
            "collective": pl.when(SOLVED).then(at("estimate", 0)),
            "within": at("within", depth),
            "between": _shown_between(rated, depth),
            "k": at("k", depth),
        }

    def _table(self, rated: pl.DataFrame) -> pl.DataFrame:
        return self._keyed(rated, self._tree.depth, **self._level_columns(self._tree.depth))

    def _solution(self, rated: pl.DataFrame, statistics: dict[str, Any]) -> Solution:
        tree = self._tree
        levels = [self._keyed(rated, 0, **self._structure_columns(rated, d)) for d in tree.depths]
        structure = pl.concat(levels)
        if tree.over:
            structure = structure.sort(map(column, tree.over), maintain_order=True)
        return Solution(self._table(rated), structure, statistics | _convergence(rated))


def number(value: float | None) -> pl.Expr:
    """A Float64 literal, which may be null."""
    return pl.lit(None if value is None else float(value), pl.Float64)


def _shown_between(rated: pl.DataFrame, depth: int) -> pl.Expr:
    """Where each parent has a variance of its own, the pooled one stands for the level."""
    return at("pooled_between" if f"pooled_between@{depth}" in rated.columns else "between", depth)


def _convergence(rated: pl.DataFrame) -> dict[str, Any]:
    roots = [rated[name][0] for name in rated.columns if name.startswith("root@")]
    if not roots:
        return {}
    return {
        "iterations": sum(root["iterations"] for root in roots),
        "converged": all(root["converged"] for root in roots),
    }
