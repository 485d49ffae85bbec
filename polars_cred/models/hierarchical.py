"""Jewell's hierarchical model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, get_args

import polars as pl

from polars_cred import options
from polars_cred.errors import CredError
from polars_cred.glm.terms.credibility import Nested
from polars_cred.inputs.sums import group_moments
from polars_cred.models.levels import Rules, downwards, upwards
from polars_cred.models.linear import Linear, number
from polars_cred.models.tree import Tree, at, attach, put
from polars_cred.options import Collective, Columns, Within
from polars_cred.protocol import Solution

Estimator = Literal["moments", "buhlmann_gisler", "iterative", "heckman"]


@dataclass(frozen=True, repr=False)
class Hierarchical(Linear):
    """Credibility for groups inside groups: each node's complement is its parent's estimate.

    The table has a row per lowest node, and `fit.tables[level]` holds every level. Keywords that
    are not described here mean what they do in `BuhlmannStraub`.

    Parameters
    ----------
    by
        The levels, from the top down. A label may repeat under different parents.
    between
        A dict of variances by level. Levels that are left out are estimated.
    estimator
        "moments" pools all parents. "buhlmann_gisler" averages the parents' own estimates.
        "iterative" is Bichsel and Straub's at each level. "heckman", for two levels, gives each
        parent a variance of its own.

    Examples
    --------
    >>> rows = pc.datasets.hachemeister().with_columns(cohort=pl.col("state").is_in([1, 3]))
    >>> table = rows.cred.hierarchical(["cohort", "state"], ratio="severity", weight="claims")
    >>> table["estimate"].round().to_list()
    [1523.0, 1494.0, 1586.0, 2049.0, 1871.0]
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
    estimator: Estimator = "moments"

    _title = "Hierarchical credibility"

    @property
    def _tree(self) -> Tree:
        return Tree(options.names(self.over), tuple((name,) for name in options.names(self.by)))

    def _check(self) -> None:
        if isinstance(self.by, Nested):
            raise CredError(f"Nested is for a GLM. Here, give by={list(self.by.levels)!r}.")
        super()._check()
        options.between_by_term(self.between, options.names(self.by))
        options.require_choice("estimator", self.estimator, get_args(Estimator))
        if self.estimator == "heckman":
            if self._tree.depth != 2:
                raise CredError('estimator="heckman" needs exactly two levels. Use "moments".')
            options.require_free(self._tree.keys(1), ["between"])

    def _rules(self) -> Rules:
        tree = self._tree
        given = options.between_by_term(self.between, options.names(self.by))
        between = {d: number(given[tree.term(d)]) for d in tree.depths if tree.term(d) in given}
        return Rules(
            self._given_collective(), self._given_within(), between, estimator=self.estimator
        )

    def _rated(self, sums: pl.LazyFrame, kept: Solution | None) -> pl.LazyFrame:
        tree, rules = self._tree, self._rules()
        groups = tree.numbered(group_moments(sums, self._layout()))
        if kept is not None:
            groups, rules = self._with_kept(groups, kept)
            if self.estimator == "heckman":
                parents = kept.tables[tree.term(1)]
                groups = attach(groups, parents, tree.keys(1), {"kept_own": "between"})
                groups = put(groups, 2, pooled_between=rules.between[2])
                between = {**rules.between, 2: pl.coalesce("kept_own", rules.between[2])}
                rules = replace(rules, between=between, estimator="heckman")
        return downwards(upwards(groups, tree, rules), tree, rules)

    def _structure_columns(self, rated: pl.DataFrame, depth: int) -> dict[str, pl.Expr]:
        columns = super()._structure_columns(rated, depth)
        if self.estimator == "heckman" and depth == 2:
            columns["k"] = number(None)
        return columns

    def _solution(self, rated: pl.DataFrame, statistics: dict[str, Any]) -> Solution:
        tree, tables = self._tree, {}
        for depth in tree.depths:
            columns = self._level_columns(depth)
            if depth < tree.depth:
                rated = put(rated, depth, n=tree.inside(pl.col("n").sum(), depth))
            if self.estimator == "heckman" and depth == 1:
                columns["between"] = at("between", 2)
            tables[tree.term(depth)] = self._keyed(rated, depth, **columns)
        return replace(super()._solution(rated, statistics), tables=tables)
