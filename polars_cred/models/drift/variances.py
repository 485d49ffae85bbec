"""Estimate a drifting risk's variances: by moments for a given decay, or with it by likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from polars_cred.models.drift.kalman import LEAST_K, MOST_K, Block, Histories
from polars_cred.numerics.arrays import Floats

# A share this small is taken as 0: k beside the plain model's, or 1 − decay.
NEGLIGIBLE = 1e-8
# The search for a k that brackets the root divides it by this much at a time.
BRACKET_FACTOR = 8
# The likelihood may have several peaks, so one search starts from low decays, and one from high.
START_DECAYS = (0.2, 0.6), (0.9, 0.99)
# With each decay, the grid whose best point starts a search.
START_K_MULTIPLES = (0.01, 0.1, 1.0, 10.0)
# Every bound is a flat point of the angles that are searched, so a search starts this far inside.
START_MARGIN = 0.03
# The slope of the deviance per observation at which the search ends.
SLOPE_TOLERANCE = 1e-7
# On many groups, slopes are one-sided differences. This one is still far below their chance error.
LARGE_SEARCH = {"gtol": 1e-5, "eps": 1e-6}
# Rounding may end it sooner, but a slope above this is a failure.
FAILED_SLOPE = 1e-4


class Given(NamedTuple):
    """What is known of a portfolio's structure. None is to be estimated."""

    within: float | None
    between: float | None
    k: float | None
    mean: float | None  # Less the histories' centre.


class Structure(NamedTuple):
    """A variance is NaN where only k was given."""

    within: float
    between: float
    k: float
    decay: float
    converged: bool = True


def by_moments(histories: Histories, decay: float, given: Given, plain: Structure) -> Structure:
    """Match the spread between groups, and that within them, to their expectations.

    At a decay of 1 these are Bühlmann and Straub's two equations, which `plain` solves.
    """
    from scipy.optimize import brentq

    if given.k is not None:
        return plain._replace(decay=decay)
    weight = histories.weight
    free = 1 - weight / weight.sum() if given.mean is None else np.ones_like(weight)
    spread = float((weight * (histories.mean - (given.mean or 0.0)) ** 2).sum())
    leverage = float((free * histories.shared_weight(decay) / weight).sum())
    freedom = int((histories.counts - 1).sum())

    def between_at(within: float) -> float:
        if given.between is not None:
            return given.between
        return (spread - within * float(free.sum())) / leverage

    @cache
    def within_at(log_k: float) -> float:
        """From the squares about each group's own best mean."""
        parts = (block.filtered(math.exp(log_k), decay) for block in histories.blocks)
        squares = sum(p.squares - float((p.score**2 / p.precision).sum()) for p in parts)
        # Only rounding could take it outside these bounds.
        return min(max(math.exp(log_k) * squares / freedom, LEAST_K * plain.within), plain.within)

    if plain.between == 0 or between_at(plain.within) <= 0:
        return Structure(plain.within, 0.0, math.inf, decay)
    # Drift explains part of the plain model's within variance, so k lies below this.
    most = plain.within / between_at(plain.within)
    if given.within is not None or most == 0:
        return Structure(plain.within, between_at(plain.within), most, decay)

    def excess(log_k: float) -> float:
        """On the log scale, where it is nearly a straight line."""
        within = within_at(log_k)
        return math.log(within / between_at(within)) - log_k

    low = high = math.log(most)
    while excess(low) < 0:
        low, high = low - math.log(BRACKET_FACTOR), low
        if low < math.log(most * NEGLIGIBLE):
            return Structure(0.0, between_at(0.0), 0.0, decay)
    root = low if low == high else brentq(excess, low, high, xtol=1e-12)
    within = within_at(root)
    return Structure(within, between_at(within), within / between_at(within), decay)


def by_likelihood(histories: Histories, given: Given, plain: Structure) -> Structure:
    """Maximise the Gaussian likelihood of the decay, and of what is not given.

    It searches two angles, decay = cos² and k ∝ tan², which reach every bound without a constraint.
    """
    from scipy.optimize import minimize

    unit = plain.k if 0 < plain.k < math.inf else float(histories.weight.mean())

    def at(angles: Floats) -> tuple[float, float]:
        k = unit * math.tan(angles[1]) ** 2 if given.k is None else given.k
        return k, math.cos(angles[0]) ** 2

    def deviance(angles: Floats, blocks: Sequence[Block]) -> float:
        return _deviance(blocks, *at(angles), given)[0]

    def best_start(decays: Sequence[float]) -> Floats:
        axes = [np.arccos(np.sqrt(decays)), np.arctan(np.sqrt(START_K_MULTIPLES))]
        starts = [np.array(each) for each in product(*(axes if given.k is None else axes[:1]))]
        return min(starts, key=lambda angles: deviance(angles, sample))

    sample = histories.blocks[:1]
    peaks = [
        minimize(deviance, best_start(decays), (sample,), "BFGS", "3-point", tol=SLOPE_TOLERANCE)
        for decays in START_DECAYS
    ]
    best = min(peaks, key=lambda peak: peak.fun)
    if len(histories.blocks) > 1:
        # The sample's peak and curvature leave few passes over all the groups.
        quarters, angles = np.divmod(best.x, math.pi / 2)
        start = quarters * math.pi / 2 + angles.clip(START_MARGIN, math.pi / 2 - START_MARGIN)
        curvature = (np.asarray(best.hess_inv) + np.asarray(best.hess_inv).T) / 2
        definite = np.linalg.eigvalsh(curvature)[0] > NEGLIGIBLE * np.trace(curvature)
        settings: Any = LARGE_SEARCH | {"hess_inv0": curvature if definite else None}
        best = minimize(deviance, start, (histories.blocks,), "BFGS", options=settings)
    k, decay = at(best.x)
    decay = 1.0 if decay > 1 - NEGLIGIBLE else decay * (decay > NEGLIGIBLE)
    converged = bool(np.abs(best.jac).max() < FAILED_SLOPE)
    if given.k is not None and given.within is None and given.between is None:
        return plain._replace(decay=decay, converged=converged)
    between = _deviance(histories.blocks, k, decay, given)[1]
    within = k * between if given.within is None else given.within
    if given.k is None and given.between is None and k * NEGLIGIBLE > unit:
        return Structure(within, 0.0, math.inf, 1.0, converged)
    if given.k is None and given.within is None and k < NEGLIGIBLE * unit and decay < 1:
        return Structure(0.0, between, 0.0, decay, converged)
    return Structure(within, between, k, decay, converged)


def _deviance(blocks: Sequence[Block], k: float, decay: float, given: Given) -> tuple[float, float]:
    """−2 log likelihood per observation, at the best mean and between variance; and the latter."""
    k = min(max(k, LEAST_K), MOST_K)
    sums = np.zeros(5)
    for block in blocks:
        part, size = block.filtered(k, decay), sum(len(step.ratio) for step in block.steps)
        sums += part.precision.sum(), part.score.sum(), part.squares, part.log_determinant, size
    precision, score, squares, log_determinant, count = map(float, sums)
    mean = score / precision if given.mean is None else given.mean
    squares = max(squares - 2 * mean * score + mean**2 * precision, np.finfo(float).tiny)
    between = given.between or (given.within / k if given.within else squares / count)
    return (log_determinant + squares / between) / count + math.log(between), between
