"""Credibility for relativities that vary about 1: one step of a GLM's rounds.

This is Bühlmann–Straub, or Jewell's recursion for nested levels, with a collective of 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_cred.numerics.arrays import Floats, Ints, credibility, divide, sum_by
from polars_cred.numerics.variances import Groups, iterative_between, likelihood_between


@dataclass(frozen=True)
class Factor:
    """A credibility factor, with a value for each of its levels from the top down."""

    parents: Sequence[Ints]  # Each node's parent. The top nodes have the parent 0.
    between: Sequence[float | None]  # None is to be estimated.
    within: float | None
    estimator: str
    observations: int
    leverage: Floats | None = None  # Of the top nodes, which "reml" allows for.

    @property
    def size(self) -> int:
        """The number of lowest levels."""
        return len(self.parents[-1])

    def ancestors(self, depth: int) -> Ints:
        """The node at this depth above each lowest node."""
        nodes: Ints = np.arange(self.size)
        for parents in reversed(self.parents[depth + 1 :]):
            nodes = parents[nodes]
        return nodes


class Level(NamedTuple):
    """One depth of a factor, with arrays by node."""

    weight: Floats
    observed: Floats
    z: Floats
    within: float
    between: float


class Blend(NamedTuple):
    """A factor's depths from the top down."""

    levels: list[Level]
    collective: float  # The credibility-weighted mean.

    def estimates(self, factor: Factor, scale: float) -> list[Floats]:
        """Each level's estimates, with the observed relativities divided by the scale."""
        estimates = [np.ones(1)]
        for level, parents in zip(self.levels, factor.parents, strict=True):
            own = level.z * level.observed / scale
            estimates.append(own + (1 - level.z) * estimates[-1][parents])
        return estimates[1:]


def blend(
    factor: Factor, weight: Floats, observed: Floats, squares: float, last: Blend | None
) -> Blend:
    """From the lowest nodes' weights and means, and Σ w x² over all observations."""
    within = factor.within
    if within is None:
        freedom = factor.observations - int(np.count_nonzero(weight))
        within = max(squares - float(weight @ observed**2), 0.0) / freedom
    levels: list[Level] = []
    for depth, parents in reversed(list(enumerate(factor.parents))):
        between = factor.between[depth]
        if between is None:
            seen = weight > 0
            portfolio = np.zeros(np.count_nonzero(seen), np.intp)
            groups = Groups(
                weight[seen], observed[seen], parents[seen], portfolio, np.array([within])
            )
            near = 0.0 if last is None else last.levels[depth].between
            leverage = None if factor.leverage is None or depth else factor.leverage[seen]
            between = _between(groups, factor.estimator, depth == 0, near, leverage)
        z = credibility(weight, within, between)
        levels.insert(0, Level(weight, observed, z, within, between))
        pull, size = (z if between > 0 else weight), len(factor.parents[depth - 1]) if depth else 1
        weight = sum_by(parents, pull, size)
        observed = divide(sum_by(parents, pull * observed, size), weight)
        within = between if between > 0 else within
    return Blend(levels, float(observed[0]))


def _between(
    groups: Groups, estimator: str, top: bool, near: float, leverage: Floats | None
) -> float:
    weight = groups.weight
    free = np.ones_like(weight) if top else 1 - weight / groups.in_parent(weight)
    if not free.any():
        return 0.0
    if estimator in ("likelihood", "reml"):
        adjustment = leverage if estimator == "reml" else None
        found = likelihood_between(
            groups, np.ones(1), nested=not top, near=near, leverage=adjustment
        )
        return float(found.values[0])
    if estimator == "iterative":
        return float(iterative_between(groups, np.ones_like(weight) if top else None).values[0])
    mean = 1.0 if top else groups.parent_mean(weight)
    excess = weight @ (groups.observed - mean) ** 2 - groups.within[0] * free.sum()
    return max(float(excess / (weight @ free)), 0.0)
