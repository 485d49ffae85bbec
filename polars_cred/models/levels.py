"""Jewell's recursion as Polars expressions. With one level it is Bühlmann–Straub."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import polars as pl

from polars_cred.expressions import blend
from polars_cred.expressions import z as credibility
from polars_cred.models.between import (
    quotient,
    with_between,
    with_heckman_children,
    with_heckman_parents,
)
from polars_cred.models.tree import Tree, at, put
from polars_cred.numerics.arrays import ROUNDING

_WEIGHT = pl.col("weight")
_TOTAL = pl.col("total")


@dataclass(frozen=True)
class Rules:
    """What is given of the structure, and how to estimate the rest."""

    collective: str | pl.Expr = "credibility"
    within: pl.Expr | None = None
    between: Mapping[int, pl.Expr] = field(default_factory=dict)  # By depth.
    k: pl.Expr | None = None  # Of a single level.
    estimator: str = "moments"
    max_k: float | None = None

    @property
    def known_mean(self) -> pl.Expr | None:
        """The collective, if it is not to be estimated."""
        return self.collective if isinstance(self.collective, pl.Expr) else None

    def fixed_mean(self, tree: Tree) -> pl.Expr | None:
        """The collective, unless it depends on the credibilities."""
        if isinstance(self.collective, pl.Expr):
            return self.collective
        return weighted_mean(tree) if self.collective == "weighted" else None


def weighted_mean(tree: Tree) -> pl.Expr:
    """The weighted mean ratio of each row's portfolio."""
    return tree.inside(quotient(_TOTAL.sum(), _WEIGHT.sum()))


def pooled_within(tree: Tree) -> pl.Expr:
    """Each portfolio's unbiased within variance. Squares that are only rounding count as 0."""
    squares = pl.col("squares")
    real = squares > quotient((ROUNDING * _TOTAL) ** 2, _WEIGHT)
    return tree.inside(quotient((squares * real).sum(), (pl.col("n") - 1).clip(0).sum()))


def upwards(groups: pl.LazyFrame, tree: Tree, rules: Rules) -> pl.LazyFrame:
    """From numbered groups' moments, add `weight observed within between k z` at each depth."""
    within = pooled_within(tree) if rules.within is None else rules.within
    nodes = put(
        groups, tree.depth, weight=_WEIGHT, observed=quotient(_TOTAL, _WEIGHT), within=within
    )
    for depth in reversed(tree.depths):
        nodes = _with_structure(nodes, tree, depth, rules)
        nodes = put(nodes, depth, z=credibility(at("weight", depth), at("k", depth)))
        nodes = _with_parents(nodes, tree, depth, rules)
    return nodes


def _with_structure(nodes: pl.LazyFrame, tree: Tree, depth: int, rules: Rules) -> pl.LazyFrame:
    within, between = at("within", depth), at("between", depth)
    if depth in rules.between:
        nodes = put(nodes, depth, between=rules.between[depth])
        if rules.estimator == "heckman":
            nodes = put(nodes, depth, own_between=between)
    elif rules.estimator == "heckman" and depth == 1:
        nodes = with_heckman_parents(nodes, tree, rules.known_mean)
    elif rules.estimator == "heckman":
        nodes = put(with_heckman_children(nodes, tree), 2, pooled_between=between.fill_null(0.0))
        nodes = put(nodes, 2, between=at("own_between", 2).clip(0))
    elif depth == 1:
        means = rules.known_mean, rules.fixed_mean(tree)
        nodes = with_between(nodes, tree, depth, rules.estimator, *means)
    else:
        # Where every parent has one child, the level above takes all the variance.
        nodes = with_between(nodes, tree, depth, rules.estimator)
        nodes = put(nodes, depth, between=between.fill_null(0.0))
    if rules.k is not None:
        return put(nodes, depth, k=rules.k)
    k = pl.when(within.is_null()).then(None).when(between == 0).then(math.inf)
    nodes = put(nodes, depth, k=k.otherwise(within / between))
    if rules.max_k is None:
        return nodes
    capped = pl.when(at("k", depth) > rules.max_k).then(within / rules.max_k).otherwise(between)
    return put(nodes, depth, k=at("k", depth).clip(upper_bound=rules.max_k), between=capped)


def _with_parents(nodes: pl.LazyFrame, tree: Tree, depth: int, rules: Rules) -> pl.LazyFrame:
    """A parent observes its children's z-weighted mean, with their variance as its noise."""
    weight, k, within = at("weight", depth), at("k", depth), at("within", depth)
    varies = k.is_finite()
    pull = pl.when(varies).then(at("z", depth)).otherwise(weight)
    noise: pl.Expr = pl.when(varies).then(at("between", depth)).when(~varies).then(within)
    if rules.estimator == "heckman" and depth == 2:
        # The parents' noises differ, so their weights go back into the units that σ² is in.
        pull = pl.when(varies & (within > 0)).then(pull * k).otherwise(pull)
        noise = pl.when(within > 0).then(within).otherwise(noise)
    nodes = put(nodes, depth, pull=pull)
    parent_weight = tree.summed(at("pull", depth), depth, depth - 1)
    parent_total = tree.summed(at("pull", depth) * at("observed", depth), depth, depth - 1)
    nodes = put(nodes, depth - 1, weight=parent_weight, total=parent_total, within=noise)
    return put(nodes, depth - 1, observed=quotient(at("total", depth - 1), at("weight", depth - 1)))


def downwards(nodes: pl.LazyFrame, tree: Tree, rules: Rules) -> pl.LazyFrame:
    """Add `estimate` and its mean squared `error` at each depth, the collective's at depth 0."""
    fixed = rules.fixed_mean(tree)
    if rules.known_mean is not None:
        error = pl.lit(0.0)
    elif fixed is None:
        error = quotient(at("within", 0), at("weight", 0))
    else:
        nodes, error = _weighted_mean_error(nodes, tree)
    nodes = put(nodes, 0, estimate=at("observed", 0) if fixed is None else fixed, error=error)
    for depth in tree.depths:
        z, weight, k = at("z", depth), at("weight", depth), at("k", depth)
        # This is a(1 − z), in a form that holds for an infinite a.
        own = (
            pl.when(z > 0).then(at("within", depth) / (weight + k)).otherwise(at("between", depth))
        )
        inherited = pl.when(z == 1).then(0.0).otherwise((1 - z) ** 2 * at("error", depth - 1))
        estimate = blend(at("observed", depth), at("estimate", depth - 1), z)
        nodes = put(nodes, depth, estimate=estimate, error=own + inherited)
    return nodes


def _weighted_mean_error(nodes: pl.LazyFrame, tree: Tree) -> tuple[pl.LazyFrame, pl.Expr]:
    everything = tree.inside(_WEIGHT.sum())
    error = quotient(at("within", tree.depth), everything)
    for depth in tree.depths:
        own = _WEIGHT if depth == tree.depth else tree.inside(_WEIGHT.sum(), depth)
        nodes = put(nodes, depth, share=quotient(own, everything))
        share = at("share", depth)
        error += tree.summed(pl.when(share > 0).then(at("between", depth) * share**2), depth)
    return nodes, error
