"""Norberg's relativities for a bonus–malus scale, with Poisson claims and a gamma risk."""

from __future__ import annotations

import math

import numpy as np
import polars as pl
from numpy.linalg import matrix_power
from numpy.typing import ArrayLike

from polars_cred import options
from polars_cred.errors import CredError
from polars_cred.inputs.usable import require_count
from polars_cred.numerics.arrays import Floats

# Memory grows with the cube of the levels, and real scales have a few dozen at most.
MOST_LEVELS = 100
# Of years, or of levels in one move: beyond any use, and safe from overflow.
MOST_STEPS = 10_000
# More distinct frequencies than this are pooled, to two in each of half as many narrow bands.
MOST_FREQUENCIES = 200
# The gamma's probability that the quadrature leaves out at either end.
TAIL = 1e-30
# A risk, a frequency or a variance below this is as good as 0.
NEGLIGIBLE = 1e-12
# With more claims expected in a year than this, the chance of none would underflow.
MOST_CLAIMS = 200


def bonus_malus(
    frequency: ArrayLike,
    *,
    between: float,
    levels: int,
    up: int,
    down: int = 1,
    weight: ArrayLike | None = None,
    start: int | None = None,
    years: int | None = None,
) -> pl.DataFrame:
    """Each `level` of a scale, with its `share` of the policies and its `relativity`.

    Level 0 is the best. A relativity is the mean risk of the policies at that level, so the
    relativities average 1. It is null for a level that no policy is at.

    Parameters
    ----------
    frequency, weight
        The claims expected of a policy in a year: one number, or one for each policy or tariff
        class, with its weight.
    between
        The variance of a policy's true frequency over its expected one, which has mean 1.
    levels, up, down
        The number of levels. Each claim moves a policy `up` levels, and a clean year `down`.
    start, years
        Give the shares so many years after all policies were at level `start`, and not those of
        the long run.

    Examples
    --------
    >>> scale = pc.bonus_malus(0.1, between=1, levels=3, up=2)
    >>> scale.select(pl.all().round(3)).rows()
    [(0, 0.833, 0.833), (1, 0.076, 1.742), (2, 0.091, 1.909)]
    """
    options.require_number("between", options.frozen(between), least=0, optional=False)
    require_count("levels", levels, 2, MOST_LEVELS)
    require_count("up", up, 1, MOST_STEPS)
    require_count("down", down, 1, MOST_STEPS)
    if start is not None:
        require_count("start", start, 0, levels - 1)
    if years is not None:
        require_count("years", years, 0, MOST_STEPS)
        if start is None:
            raise CredError("years= counts from the level that new policies enter. Give start=.")
    risks, chances = _gamma_nodes(float(between), levels)
    share, risk = np.zeros(levels), np.zeros(levels)
    for expected, part in zip(*_classes(frequency, weight), strict=True):
        moves = _transitions(np.minimum(expected * risks, MOST_CLAIMS), levels, up, down)
        at = _stationary(moves, down) if years is None else matrix_power(moves, years)[:, start]
        share += part * chances @ at
        risk += part * (chances * risks) @ at
    scale = pl.DataFrame({"level": range(levels), "share": share, "relativity": risk})
    return scale.with_columns((pl.col("relativity") / pl.col("share")).fill_nan(None))


def _numbers(option: str, values: ArrayLike) -> Floats:
    numbers = np.atleast_1d(values)
    if numbers.dtype.kind not in "iuf" or numbers.ndim > 1 or not len(numbers):
        raise CredError(
            f"{option}= takes a number, or a list or Series of numbers, such as rows['estimate']."
        )
    if len(faulty := numbers[~(np.isfinite(numbers) & (numbers >= 0))]):
        raise CredError(
            f"{option}= takes finite numbers of at least 0, without nulls, but has {faulty[0]}."
        )
    return numbers.astype(np.float64)


def _classes(frequency: ArrayLike, weight: ArrayLike | None) -> tuple[Floats, Floats]:
    """A few distinct frequencies, and their shares of the weight."""
    frequencies = _numbers("frequency", frequency)
    weights = np.ones_like(frequencies) if weight is None else _numbers("weight", weight)
    if len(weights) != len(frequencies) or not weights.any():
        raise CredError(
            f"weight= takes one number for each frequency, so {len(frequencies):,}, and not all 0."
        )
    frequencies, which = np.unique(frequencies[weights > 0], return_inverse=True)
    shares = np.bincount(which, weights[weights > 0]) / weights.sum()
    if len(frequencies) <= MOST_FREQUENCIES:
        return frequencies, shares
    # Two points keep a band's mean and variance. Bands are even in √, so that 0 is no trouble.
    roots = np.sqrt(frequencies)
    edges = np.linspace(roots[0], roots[-1], MOST_FREQUENCIES // 2, endpoint=False)
    band = np.unique(np.searchsorted(edges, roots, side="right"), return_inverse=True)[1]
    total = np.bincount(band, shares)
    mean = np.bincount(band, shares * roots) / total
    spread = np.sqrt(np.bincount(band, shares * (roots - mean[band]) ** 2) / total)
    return np.append(mean - spread, mean + spread) ** 2, np.tile(total / 2, 2)


def _gamma_nodes(variance: float, levels: int) -> tuple[Floats, Floats]:
    """Risks and their chances, for the trapezoid rule in the log of a gamma of mean 1.

    Gauss's rule would miss how sharply a long scale tips from its best level to its worst.
    """
    from scipy.special import gammainccinv, gammaincinv

    if variance < NEGLIGIBLE:
        return np.ones(1), np.ones(1)
    shape = 1 / variance
    step = min(0.2, 2 / levels, math.sqrt(variance) / 2)
    lowest = max(gammaincinv(shape, TAIL) * variance, NEGLIGIBLE)
    logs = np.arange(math.log(lowest), math.log(gammainccinv(shape, TAIL) * variance), step)
    chances = np.exp(shape * (logs - np.expm1(logs)))
    chances[0] /= -math.expm1(-shape * step)  # The nodes below it, as a geometric series.
    return np.exp(logs), chances / chances.sum()


def _transitions(means: Floats, levels: int, up: int, down: int) -> Floats:
    """The chance of each move in a year, as (means, from, to)."""
    from scipy.special import gammainc, gammaln, xlogy

    counts, means = np.arange(levels), means[:, None]
    exactly = np.exp(xlogy(counts, means) - means - gammaln(counts + 1))
    more_than = gammainc(counts + 1, means)
    moves = np.zeros((len(means), levels, levels))
    for level in range(levels):
        short_of_top = np.arange(level + up, levels - 1, up)
        moves[:, level, max(level - down, 0)] = exactly[:, 0]
        moves[:, level, short_of_top] = exactly[:, 1 : len(short_of_top) + 1]
        moves[:, level, -1] = more_than[:, len(short_of_top)]
    return moves


def _stationary(moves: Floats, down: int) -> Floats:
    """The long-run shares, as (means, levels). It overwrites `moves`.

    Grassmann, Taksar and Heyman's elimination never subtracts, so tiny shares keep their digits.
    """
    levels = moves.shape[1]
    for last in range(levels - 1, 0, -1):
        below = slice(max(last - down, 0), last)  # No move from `last` leads further down.
        moves[:, :last, last] /= moves[:, last, below].sum(axis=1, keepdims=True)
        moves[:, :last, below] += moves[:, :last, last, None] * moves[:, None, last, below]
    shares = np.zeros(moves.shape[:2])
    shares[:, 0] = 1
    for level in range(1, levels):
        shares[:, level] = (shares[:, :level] * moves[:, :level, level]).sum(axis=1)
        shares /= shares.sum(axis=1, keepdims=True)
    return shares
