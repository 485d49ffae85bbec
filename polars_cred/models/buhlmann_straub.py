"""The Bühlmann–Straub model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, get_args

import polars as pl

from polars_cred import options
from polars_cred.errors import CredError
from polars_cred.inputs.columns import require_ordered
from polars_cred.inputs.keys import keys_of
from polars_cred.inputs.layout import Layout, not_negative
from polars_cred.inputs.periods import observations
from polars_cred.inputs.source import Source
from polars_cred.inputs.sums import group_moments
from polars_cred.models import refinements
from polars_cred.models.drift import forecast as drift
from polars_cred.models.drift.calendar import require_countable
from polars_cred.models.levels import Rules, downwards, upwards
from polars_cred.models.linear import SOLVED, Linear, number
from polars_cred.models.refinements import STEIN_GROUPS, Transform
from polars_cred.models.tree import at, attach
from polars_cred.options import Collective, Columns, Within
from polars_cred.protocol import SINCE_FORMAT_2, Solution

Estimator = Literal["moments", "iterative", "likelihood"]

_CONFLICTS = (
    ("k", "estimator", "k leaves nothing to estimate"),
    ("k", "max_k", "the ceiling is for an estimated k"),
    ("k", "stein", "it corrects for an estimated k"),
    ("k", "shock", "the shock needs the within variance itself"),
    ("between", "estimator", "between leaves nothing to estimate"),
    ("between", "stein", "it corrects for an estimated k"),
    ("stein", "enough", "it would raise z past the level at which periods were dropped"),
)


@dataclass(frozen=True, repr=False)
class BuhlmannStraub(Linear):
    """Blend each group's own mean with the collective, by z = weight / (weight + k).

    Parameters
    ----------
    by
        The column, or columns, that name a group.
    ratio, total
        The observed ratio (a frequency, say), or its numerator (a claim count). Give one of them.
    weight
        Its denominator, such as exposure. Left out, every row weighs 1.
    invalid
        "drop" leaves out invalid rows with a warning, where "error" stops.
    period
        Rows of a group that share this column are pooled into one observation.
    over
        Columns that split the data into portfolios, each with a structure of its own.
    prior, power
        A column of expected ratios, and the power of it that the variance grows with. The table
        then holds relativities to the prior, and `rate` multiplies by it.
    collective
        The "credibility"-weighted mean, which balances; the "weighted" mean; or a known number.
    within, between, k
        Use these rather than estimate them. `within="poisson"` suits claim counts.
    estimator
        Of `between`: "moments", "iterative" (Bichsel–Straub), or the Poisson–gamma "likelihood".
    shock
        True, or its value: a variance of each period that no amount of weight averages away.
    max_k
        A ceiling on the estimated k.
    stein
        Raise z a little, for the error in estimating k from few groups.
    enough
        Keep only as many of a group's latest periods as reach this z.
    transform
        "log" or a power: estimate on that scale, transform back, and balance.
    decay
        For a risk that drifts: its correlation from one period to the next, or "estimate". The
        estimates are then for the period after the data's last.

    Examples
    --------
    >>> rows = pc.datasets.hachemeister()
    >>> table = rows.cred.buhlmann_straub("state", ratio="severity", weight="claims")
    >>> table["z"].round(3).to_list()
    [0.985, 0.928, 0.898, 0.728, 0.959]
    """

    by: Columns
    _: KW_ONLY
    period: str | None = None
    over: Columns | None = None
    prior: str | None = None
    power: float = 1
    collective: Collective = "credibility"
    within: Within = None
    between: Mapping[str, float] | float | None = None
    k: float | None = None
    estimator: Estimator = "moments"
    shock: bool | float = False
    max_k: float | None = None
    stein: bool = False
    enough: float | None = None
    transform: Transform | None = None
    decay: drift.Decay | None = field(default=None, metadata=SINCE_FORMAT_2)

    _title = "Bühlmann–Straub credibility"

    @property
    def _between(self) -> float | None:
        term = self._tree.term(1)
        return options.between_by_term(self.between, [term], infinite=True).get(term)

    def _check(self) -> None:
        super()._check()
        options.require_choice("estimator", self.estimator, get_args(Estimator))
        between = self._between
        options.require_number("k", self.k, least=0, infinite=between is None)
        if self.k is not None and between is not None:
            if self.within is not None:
                raise CredError(
                    "Give at most two of within=, between= and k=: k is their quotient."
                )
            options.require_number("with k=, between", between, above=0)
        if self.estimator == "likelihood" and not isinstance(self.collective, str):
            options.require_number('with "likelihood", collective', self.collective, above=0)
        self._check_refinements()

    def _check_refinements(self) -> None:
        if not isinstance(self.shock, bool):
            options.require_number("shock", self.shock, least=0, optional=False)
        options.require_number("max_k", self.max_k, above=0)
        options.require_flag("stein", self.stein)
        options.require_number("enough", self.enough, above=0, below=1)
        given = {
            name: value
            for name, value in (self._arguments() | {"between": self._between}).items()
            if value is not None and value is not False and value != "moments"
        }
        for first, second, reason in _CONFLICTS:
            if {first, second} <= given.keys():
                options.refuse_together(f"{first}=", f"{second}=", reason)
        for name in "shock", "enough", "decay":
            if name in given and self.period is None:
                raise CredError(f"{name}= works on periods. Name their column with period=.")
        if self.decay is not None:
            drift.check_decay(self.decay, given)
        if "shock" in given:
            options.require_free(self._tree.over, ["shock"])
        if "transform" in given:
            self._check_transform()

    def _check_transform(self) -> None:
        options.require_free(self._tree.over, ["scale"])
        if isinstance(self.transform, str):
            options.require_choice("transform", self.transform, ["log"], " or a power")
        else:
            options.require_number("transform", self.transform, above=0)
        for option, applies in {
            "a number as collective=": not isinstance(self.collective, str),
            'within="poisson"': self.within == "poisson",
            'estimator="likelihood"': self.estimator == "likelihood",
        }.items():
            if applies:
                options.refuse_together("transform=", option, "that is for untransformed ratios")

    def _layout(self) -> Layout:
        layout = super()._layout()
        if self.transform is not None:
            return refinements.transforming(layout, self.transform)
        if self.estimator == "likelihood":
            return replace(layout, support=not_negative('estimator="likelihood"'))
        return layout

    def _check_source(self, source: Source) -> None:
        super()._check_source(source)
        if self.enough is not None and self.period is not None:
            require_ordered(source.schema, self.period, "enough=")
        if self.decay is not None and self.period is not None:
            require_countable(source.schema, self.period)

    def _rules(self) -> Rules:
        within, k = self._given_within(), None if self.k is None else number(self.k)
        between = None if self._between is None else number(self._between)
        if self.k is not None and within is not None:
            between = number(math.inf) if self.k == 0 else within / self.k
        elif self.k is not None:
            within, between = number(self._between) * self.k, number(self._between)
        given = {} if between is None else {1: between}
        return Rules(self._given_collective(), within, given, k, self.estimator, self.max_k)

    def _rated(self, sums: pl.LazyFrame, kept: Solution | None) -> pl.LazyFrame:
        tree, layout, rules = self._tree, self._layout(), self._rules()
        if self.decay is not None:
            return drift.rated(
                sums,
                self.decay,
                tree,
                layout,
                lambda groups: (groups, rules) if kept is None else self._with_kept(groups, kept),
            )
        by_period = self.shock is not False or self.enough is not None
        rows = observations(sums, layout) if by_period else group_moments(sums, layout)
        if self.transform is not None:
            rows = rows.with_columns(raw_weight="weight")
        if kept is not None:
            rows, rules = self._with_kept(rows, kept)
        if by_period:
            rows, rules = self._refined_groups(rows, rules, kept is not None)
        nodes = downwards(upwards(tree.numbered(rows), tree, rules), tree, rules)
        if self.stein:
            groups = None if kept is None else at("kept_groups", 1)
            nodes = refinements.with_stein(nodes, tree, rules, groups)
        if self.transform is not None:
            scale = None if kept is None else at("kept_scale", 1)
            nodes = refinements.transformed_back(nodes, tree, self.transform, scale)
        return nodes

    def _with_kept(self, rows: pl.LazyFrame, kept: Solution) -> tuple[pl.LazyFrame, Rules]:
        rows, rules = super()._with_kept(rows, kept)
        if self.stein:
            rows = attach(rows, kept.state["stein"], self._tree.over, {"kept_groups@1": "n"})
        return rows, replace(rules, k=at("kept_k", 1))

    def _refined_groups(
        self, periods: pl.LazyFrame, rules: Rules, kept: bool
    ) -> tuple[pl.LazyFrame, Rules]:
        tree, layout = self._tree, self._layout()
        if self.shock is not False:
            shock = None if self.shock is True else number(self.shock)
            periods = tree.numbered(periods.sort(keys_of(layout.grain)))
            periods = refinements.with_shock(
                periods, tree, rules.within, at("kept_shock", 1) if kept else shock
            )
            rules = replace(rules, within=pl.col("noise"))
        if self.enough is not None:
            periods, rules = refinements.latest_periods(periods, layout, tree, rules, self.enough)
        return refinements.regrouped(periods, layout), rules

    def _problems(self, rated: pl.DataFrame) -> list[tuple[pl.Expr, str, str]]:
        problems = super()._problems(rated)
        if self.shock is True and self.within is not None:
            problem = "no group with more than one period, which the shock is estimated from"
            problems.insert(1, (pl.col("shock").is_null(), problem, "Supply shock= as a number."))
        if self.stein:
            problem = f"too few groups with weight for stein=True, which needs {STEIN_GROUPS}"
            problems.append((at("groups", 0) < STEIN_GROUPS, problem, "Leave it out."))
        if self.decay == "estimate":
            problems.append(drift.too_short(self._tree.term(1)))
        return problems

    def _level_columns(self, depth: int) -> dict[str, pl.Expr]:
        columns = super()._level_columns(depth)
        if self.transform is not None:
            columns["complement"] = pl.when(SOLVED).then(at("complement", 1))
        return columns

    def _structure_columns(self, rated: pl.DataFrame, depth: int) -> dict[str, pl.Expr]:
        columns = super()._structure_columns(rated, depth)
        if self.shock is not False:
            columns |= {"within": pl.col("row_within"), "shock": pl.col("shock")}
        if self.decay is not None:
            columns |= drift.STRUCTURE
        return columns if self.transform is None else columns | {"scale": at("scale", 0)}

    def _solution(self, rated: pl.DataFrame, statistics: dict[str, Any]) -> Solution:
        state = {"stein": self._keyed(rated, 0, n=at("groups", 0))} if self.stein else {}
        return replace(super()._solution(rated, statistics), state=state)
