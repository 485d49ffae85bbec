"""The estimators of a between variance that have no closed form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_cred.numerics.arrays import Flags, Floats, Ints, divide, sum_by
from polars_cred.numerics.roots import Roots, falling_roots

_SMALLEST_SHAPE = 1e-10  # The search for κ starts here, far below any real one,
_SMALLEST_Z = 1e-8  # and ends where the whole portfolio would be this credible.
_GRID_POINTS = 48  # About one for each factor of 3 in that range.
_MOST_ROUNDS = 200  # Of estimating the mean and the variance in turn.
_SETTLED = 1e-12  # The relative change in the variance at which those rounds stop.


@dataclass(frozen=True)
class Groups:
    """Groups with weight, inside parents, inside portfolios that each get one variance."""

    weight: Floats
    observed: Floats
    parent: Ints
    portfolio: Ints
    within: Floats  # By portfolio.

    @cached_property
    def parents(self) -> int:
        """The number of parents."""
        return int(self.parent.max(initial=0)) + 1

    def by_portfolio(self, values: Floats) -> Floats:
        return sum_by(self.portfolio, values, len(self.within))

    def in_parent(self, values: Floats) -> Floats:
        """For each group, the sum over it and its siblings."""
        return sum_by(self.parent, values, self.parents)[self.parent]

    def parent_mean(self, weight: Floats) -> Floats:
        """The mean of each parent's groups under these weights, (groups,)."""
        return divide(self.in_parent(weight * self.observed), self.in_parent(weight))

    def precision(self, between: Floats) -> Floats:
        """The inverse variance of each group's mean, up to a factor where both variances are 0."""
        noise = np.where((self.within == 0) & (between == 0), 1.0, self.within)
        return 1 / (between[self.portfolio] + noise[self.portfolio] / self.weight)


def iterative_between(groups: Groups, known_mean: Floats | None = None) -> Roots:
    """Bichsel and Straub's a = Σ z (X − μ)² / (I − 1), with a known mean given by group."""
    ones = np.ones_like(groups.weight)
    freedom = groups.by_portfolio(1 - 1 / groups.in_parent(ones) if known_mean is None else ones)

    def spread(weight: Floats) -> Floats:
        mean = groups.parent_mean(weight) if known_mean is None else known_mean
        return divide(groups.by_portfolio(weight * (groups.observed - mean) ** 2), freedom)

    # With every z at 1 the right side is at its largest, and without noise that is the root.
    ceiling = spread(ones)
    wanted = (spread(groups.precision(np.zeros_like(ceiling))) > 1) & (groups.within > 0)
    share = falling_roots(
        lambda share: spread(groups.precision(np.expm1(share) * _search_unit(groups))) - 1,
        np.zeros_like(ceiling),
        np.log1p(2 * divide(ceiling, _search_unit(groups))),
        wanted,
    )
    between = np.where(groups.within > 0, np.expm1(share.values) * _search_unit(groups), ceiling)
    return share._replace(values=between)


def _search_unit(groups: Groups) -> Floats:
    """The variance at which the whole portfolio would be half credible: a unit to search in."""
    return divide(groups.within, groups.by_portfolio(groups.weight))


def likelihood_between(
    groups: Groups,
    mean: Floats | None = None,
    *,
    nested: bool = False,
    near: float = 0.0,
    leverage: Floats | None = None,
) -> Roots:
    """The between variance of the Poisson–gamma likelihood.

    `mean` is each portfolio's; left out, it is the credibility-weighted mean, found in turn. For a
    `nested` level the groups vary about their parents' own means instead, and the likelihood is
    adjusted for estimating those (Cox and Reid). With `leverage`, by group, it is adjusted likewise
    for other effects that were fitted. `near` is an earlier answer to start from.
    """
    between = np.full(len(groups.within), near)
    iterations = 0
    for _ in range(_MOST_ROUNDS):
        own_mean = groups.parent_mean(groups.precision(between))
        counts = groups.by_portfolio(np.ones_like(own_mean))
        collective = divide(groups.by_portfolio(own_mean), counts) if mean is None else mean
        units = groups.weight * divide(collective, groups.within)[groups.portfolio]
        expected = units * (own_mean if nested else collective[groups.portfolio])
        likelihood = _GammaPoisson(groups, units * groups.observed, expected, nested, leverage)
        shape = likelihood.best_shape(divide(collective**2, between, np.inf))
        before, between = between, collective**2 / shape.values
        iterations += shape.iterations
        moved = np.abs(between - before) > _SETTLED * (between + _search_unit(groups))
        if (mean is not None and not nested) or not moved.any():
            break
    if (groups.within == 0).any():
        # Without noise there are no counts to take a likelihood of, and the means speak plainly.
        known = None if mean is None or nested else mean[groups.portfolio]
        between = np.where(groups.within == 0, iterative_between(groups, known).values, between)
    settled = (mean is not None and not nested) or not moved.any()
    return Roots(between, iterations, shape.converged and settled)


@dataclass(frozen=True)
class _GammaPoisson:
    """Counts that are Poisson about their expected values times a gamma variable of mean 1."""

    groups: Groups
    counts: Floats
    expected: Floats
    adjusted: bool
    leverage: Floats | None

    def score(self, log_shape: Floats) -> Floats:
        """The log-likelihood's slope in log κ, free of the cancellation that a large κ brings."""
        shapes = np.exp(log_shape)
        shape = shapes[self.groups.portfolio]
        relativity = (self.counts + shape) / (self.expected + shape)
        change = (self.counts - self.expected) / (self.expected + shape)
        logarithm = np.where(change > -0.5, np.log1p(np.maximum(change, -0.5)), np.log(relativity))
        gain = _digamma_excess(self.counts + shape) - _digamma_excess(shapes)[self.groups.portfolio]
        slopes = shape * (gain + (logarithm - change))
        if self.adjusted or self.leverage is not None:
            z = self.expected / (self.expected + shape)
            leverage = (
                divide(z, self.groups.in_parent(z)) if self.leverage is None else self.leverage
            )
            slopes -= z * leverage / 2
        return self.groups.by_portfolio(slopes)

    def best_shape(self, near: Floats) -> Roots:
        """The most likely κ, which is infinite where the counts vary no more than Poisson's do."""
        known = np.isfinite(near) & (near > 0)
        start = np.log(np.where(known, near, 1.0))
        low, high = start - 0.25, start + 0.25
        found = known.copy()
        if known.any():
            found &= (self.score(low) > 0) & (self.score(high) < 0)
        if not found.all():
            lows, highs, bracketed = self._search()
            low, high = np.where(found, low, lows), np.where(found, high, highs)
            found |= bracketed
        roots = falling_roots(self.score, low, high, found)
        return roots._replace(values=np.where(found, np.exp(roots.values), np.inf))

    def _search(self) -> tuple[Floats, Floats, Flags]:
        """Bracket the highest peak, since very uneven sizes can give the likelihood several."""
        largest = np.maximum(self.groups.by_portfolio(self.expected), _SMALLEST_SHAPE)
        grid = np.linspace(np.log(_SMALLEST_SHAPE), np.log(largest / _SMALLEST_Z), _GRID_POINTS)
        slopes = np.array([self.score(points) for points in grid])
        heights = np.cumsum(slopes[1:] + slopes[:-1], axis=0)
        before = heights - slopes[1:] - slopes[:-1]
        peaks = (slopes[:-1] > 0) & (slopes[1:] < 0)
        rise = divide(slopes[:-1] ** 2, np.where(peaks, slopes[:-1] - slopes[1:], 0.0))
        tops = np.where(peaks, before + rise, -np.inf)
        best, each = tops.argmax(axis=0), np.arange(grid.shape[1])
        found = peaks.any(axis=0) & ((slopes[-1] <= 0) | (tops[best, each] > heights[-1]))
        return grid[best, each], grid[best + 1, each], found


def _digamma_excess(x: Floats) -> Floats:
    """ψ(x) − log x."""
    from scipy.special import digamma

    inverse = 1 / np.maximum(x, 50.0)
    square = inverse**2
    excess = -inverse / 2 - square * (
        1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240))
    )
    small = np.flatnonzero(x < 50)
    excess[small] = digamma(x[small]) - np.log(x[small])
    return excess
