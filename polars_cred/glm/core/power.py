"""The Tweedie power, by maximum likelihood.

A Tweedie total is a Poisson number of gamma claims, so its density is a series over that number,
of which only the terms near the largest matter (Dunn and Smyth, *Series evaluation of Tweedie
exponential dispersion model densities*).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from polars_cred.glm.core.chunk import Chunk
from polars_cred.glm.core.families import family_of
from polars_cred.glm.core.objective import Estimate, Problem
from polars_cred.glm.core.passes import Means
from polars_cred.glm.core.solve import solved
from polars_cred.numerics.arrays import Floats, blocks

LOWEST_POWER = 1.01  # Nearer to 1, the density is a comb and the likelihood has many peaks.
HIGHEST_POWER = 1.99  # At 2 there could be no zeros.
_DIGITS = 3  # Of the power. Its standard error is seldom smaller.
_MOST_REFITS = 10  # The means hardly depend on the power, so two or three do.
_REACH = np.arange(-9, 10)  # Terms about the largest, in strides of at most a standard deviation.
_STENCIL = 1e-3 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]])  # For derivatives.
_FLAT = 1e-5  # The likelihood's slope for each row with claims, at its peak.


def log_density(weight: Floats, total: Floats, mean: Floats, power: float, scale: float) -> float:
    """Summed over rows whose ratios have the variance `scale` × mean^`power` / weight."""
    from scipy.special import gammaln

    shape, lift = (2 - power) / (power - 1), mean ** (1 - power) / scale
    value = -float((lift * (weight * mean / (2 - power) + total / (power - 1))).sum())
    claims = np.flatnonzero(total > 0)
    for some in blocks(len(claims)):
        ratio, precision = total[claims[some]] / weight[claims[some]], weight[claims[some]] / scale
        peak = precision * ratio ** (2 - power) / (2 - power)
        stride = np.maximum(np.floor(np.sqrt(peak * (power - 1))), 1)
        counts = np.maximum(np.round(peak), 1 - _REACH[0] * stride) + _REACH[:, None] * stride
        rate = (1 + shape) * np.log(peak) + shape * np.log(shape)
        terms = counts * rate - gammaln(counts + 1) - gammaln(counts * shape)
        top = terms.max(axis=0)
        value += float((top + np.log(np.exp(terms - top).sum(axis=0) * stride / ratio)).sum())
    return value


def estimated_power(problem: Problem, start: Estimate, advance: Callable[[int], object]) -> float:
    """Fit the means, find the best power and dispersion for them, and repeat, on single rows."""
    estimate, overall = start, problem.overall
    # The claims that a typical row expects say much the same under every power.
    point = np.array([0.0, np.log(overall.total**2 / overall.squares / overall.weight)])
    for _ in range(_MOST_REFITS):
        estimate, fitted = solved(problem, estimate, advance), problem.family.power
        means = problem.means(estimate.coefficients, estimate.lowest)
        point = _peak(cache(partial(_derivatives, problem, means, advance)), point)
        power = round(_power(point[0]), _DIGITS)
        if abs(power - (fitted or 0.0)) < 1.5 * 10**-_DIGITS:
            break
        problem = replace(problem, family=family_of("tweedie", power))
    return power


def _peak(around: Callable[..., tuple[float, Floats, Floats]], start: Floats) -> Floats:
    from scipy.optimize import minimize

    functions: Any = {"fun": lambda at: around(*at)[:2], "hess": lambda at: around(*at)[2]}
    return np.asarray(minimize(x0=start, method="trust-exact", jac=True, tol=_FLAT, **functions).x)


def _power(logit: float) -> float:
    return LOWEST_POWER + (HIGHEST_POWER - LOWEST_POWER) * (1 + float(np.tanh(logit / 2))) / 2


def _derivatives(
    problem: Problem, means: Means, advance: Callable[[int], object], *point: float
) -> tuple[float, Floats, Floats]:
    """Minus the log-likelihood for each row with claims, its slope and its curvature."""
    advance(1)
    values, claims = problem.store.fold(partial(_likelihoods, means, np.add(point, _STENCIL)))
    centre, right, left, up, down, corner = -values / claims
    step, twist = _STENCIL.max(), corner - right - up + centre
    curvature = [[right + left - 2 * centre, twist], [twist, up + down - 2 * centre]]
    return centre, np.array([right - left, up - down]) / (2 * step), np.array(curvature) / step**2


def _likelihoods(means: Means, points: Floats, chunk: Chunk) -> tuple[Floats, int]:
    mean, values = means.by_entry(chunk), []
    for logit, log_claims in points:
        power = _power(logit)
        scale = means.typical ** (2 - power) / ((2 - power) * np.exp(log_claims))
        values.append(log_density(chunk.weight, chunk.total, mean, power, scale))
    return np.array(values), int(np.count_nonzero(chunk.total))
