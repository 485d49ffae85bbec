"""Estimators of the variance between the nodes at one depth of a tree.

Each reads the nodes' `weight`, `observed` and `within`, and adds `between`, and `unbiased`, which
is the moment estimate before flooring. Both are null where nothing can be estimated.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl

from polars_cred.models.tree import Tree, at, put
from polars_cred.numerics.arrays import ROUNDING, Floats
from polars_cred.numerics.variances import Groups, iterative_between, likelihood_between

_ROOT = pl.Struct({"between": pl.Float64, "iterations": pl.Int64, "converged": pl.Boolean})


def quotient(top: pl.Expr, bottom: pl.Expr) -> pl.Expr:
    """Null where the divisor is not positive."""
    return pl.when(bottom > 0).then(top / bottom)


def deviation(value: pl.Expr, mean: pl.Expr) -> pl.Expr:
    """The value less the mean, or 0 where they differ only by rounding."""
    return (value - mean) * ((value - mean).abs() > ROUNDING * mean.abs())


def with_between(
    nodes: pl.LazyFrame,
    tree: Tree,
    depth: int,
    estimator: str,
    known_mean: pl.Expr | None = None,
    fixed_mean: pl.Expr | None = None,
) -> pl.LazyFrame:
    """`known_mean` costs no degree of freedom; `fixed_mean` is a collective that ignores z."""
    nodes = _with_moments(nodes, tree, depth, known_mean)
    if estimator == "buhlmann_gisler":
        own = at("own_between", depth).clip(0).fill_null(0.0)
        seen = at("siblings_weight", depth) > 0
        between = tree.summed(own, depth - 1) / tree.summed(seen, depth - 1)
        nodes = _with_own_between(nodes, tree, depth)
    elif estimator in ("iterative", "likelihood"):
        mean = fixed_mean if estimator == "likelihood" else known_mean
        nodes = put(nodes, depth, root=_root(tree, depth, estimator, mean))
        constant = (at("within", depth) == 0) & (at("unbiased", depth) == 0)
        between = pl.when(constant).then(0.0).otherwise(at("root", depth).struct.field("between"))
    else:
        between = at("unbiased", depth).clip(0)
    return put(nodes, depth, between=pl.when(at("unbiased", depth).is_not_null()).then(between))


def _with_moments(
    nodes: pl.LazyFrame, tree: Tree, depth: int, known_mean: pl.Expr | None
) -> pl.LazyFrame:
    """Each node's part of the numerator and of the denominator of the moment estimator."""
    weight, observed, within = (at(stem, depth) for stem in ("weight", "observed", "within"))
    nodes = put(
        nodes,
        depth,
        siblings_weight=tree.summed(weight, depth, depth - 1),
        siblings_total=tree.summed(weight * observed, depth, depth - 1),
    )
    mean = at("siblings_total", depth) / at("siblings_weight", depth)
    free = 1 - weight / at("siblings_weight", depth)
    if known_mean is not None:
        mean, free = known_mean, pl.lit(1.0)
    nodes = put(
        nodes,
        depth,
        excess=weight * deviation(observed, mean) ** 2 - within * free,
        leverage=pl.when(observed.is_not_null() & within.is_not_null()).then(weight * free),
    )
    excess, leverage = (tree.summed(at(stem, depth), depth) for stem in ("excess", "leverage"))
    return put(nodes, depth, unbiased=quotient(excess, leverage))


def _with_own_between(nodes: pl.LazyFrame, tree: Tree, depth: int) -> pl.LazyFrame:
    excess, leverage = (
        tree.summed(at(stem, depth), depth, depth - 1) for stem in ("excess", "leverage")
    )
    return put(nodes, depth, own_between=quotient(excess, leverage))


def with_heckman_children(nodes: pl.LazyFrame, tree: Tree) -> pl.LazyFrame:
    """Add `own_between`: a parent's variance before flooring, or for one child the pooled."""
    nodes = _with_own_between(with_between(nodes, tree, 2, "moments"), tree, 2)
    own = pl.when(at("within", 2) > 0).then(at("own_between", 2))
    return put(nodes, 2, own_between=pl.coalesce(own, at("unbiased", 2), 0.0))


def with_heckman_parents(
    nodes: pl.LazyFrame, tree: Tree, known_mean: pl.Expr | None
) -> pl.LazyFrame:
    """What is left of the children's spread about the portfolio's mean, after σ² and their own."""
    weight, observed = at("weight", 2), at("observed", 2)
    nodes = put(nodes, 1, raw_share=tree.summed(weight, 2, 1) / tree.summed(weight, 2))
    nodes = put(nodes, 2, raw_share=weight / tree.summed(weight, 2))
    nodes = put(nodes, 0, raw_mean=tree.summed(at("raw_share", 2) * observed, 2))
    mean, free, parent_free = at("raw_mean", 0), 1 - at("raw_share", 2), 1 - at("raw_share", 1)
    # One parent's share may miss 1 by rounding, so parents are counted.
    estimable = tree.summed(at("weight", 1) > 0, 1) > (1 if known_mean is None else 0)
    if known_mean is not None:
        mean, free, parent_free = known_mean, pl.lit(1.0), pl.lit(1.0)
    noise = at("within", 2) + at("own_between", 2) * weight
    excess = weight * deviation(observed, mean) ** 2 - noise * free
    leverage = pl.when(excess.is_not_null()).then(weight * parent_free)
    unbiased = quotient(tree.summed(excess, 2), tree.summed(leverage, 2))
    nodes = put(nodes, 1, unbiased=pl.when(estimable).then(unbiased))
    return put(nodes, 1, between=at("unbiased", 1).clip(0))


def _root(tree: Tree, depth: int, estimator: str, mean: pl.Expr | None) -> pl.Expr:
    columns = {stem: at(stem, depth) for stem in ("weight", "within")}
    columns["observed"] = tree.once(at("observed", depth), depth)
    columns |= {"parent": at("node", depth - 1), "portfolio": at("node", 0)}
    if mean is not None:
        columns["mean"] = mean
    nodes = pl.struct(value.alias(name) for name, value in columns.items())
    return nodes.map_batches(partial(_solved, estimator=estimator), _ROOT)


def _solved(nodes: pl.Series, estimator: str) -> pl.Series:
    everyone = nodes.struct.unnest().with_columns(pl.col("parent", "portfolio").cast(pl.Int64))
    seen = {each.name: each.to_numpy() for each in everyone.drop_nulls()}
    portfolio = everyone["portfolio"].to_numpy()

    def by_portfolio(name: str) -> Floats:
        values = np.zeros(portfolio.max(initial=0) + 1)
        values[seen["portfolio"]] = seen[name]
        return values

    groups = Groups(
        seen["weight"], seen["observed"], seen["parent"], seen["portfolio"], by_portfolio("within")
    )
    if estimator == "iterative":
        roots = iterative_between(groups, seen.get("mean"))
    else:
        roots = likelihood_between(groups, by_portfolio("mean") if "mean" in seen else None)
    solved = pl.DataFrame({"between": roots.values[portfolio]})
    solved = solved.with_columns(iterations=roots.iterations, converged=roots.converged)
    return solved.to_struct().cast(_ROOT)
