"""The fixed point of a log-link GLM and its credibility factors (Ohlsson and Johansson).

At that point the GLM's score is 0 with the relativities u as offsets, and each factor's u are the
credibility estimates against a prior of c·m times the other factors, with c the scale that keeps
their mean at 1. Taking turns gets there only slowly. So each round makes one pass for everyone's
own move, and the mixed-model equations turn those moves into one Newton step.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from polars_cred.errors import CredError
from polars_cred.glm.core.coupling import Coupling
from polars_cred.glm.core.fixed_point import fixed_point
from polars_cred.glm.core.hierarchy import Blend, Factor, blend
from polars_cred.glm.core.irls import Glm
from polars_cred.glm.core.level_sums import Means
from polars_cred.glm.core.stores import Store
from polars_cred.numerics.arrays import Floats, divide
from polars_cred.numerics.mixed import MixedEquations

# A level without claims and with full credibility would have a relativity of 0.
SMALLEST_RELATIVITY = 1e-12
_STALE, _SETTLED = 0.05, 1e-13
_LEAST_DAMPING, _MOST_DAMPING = 1e-7, 1e-2
_NEWTON_STEPS = 20


@dataclass(frozen=True)
class Relativities:
    means: Means
    scales: Floats  # Each factor's c.
    blends: Sequence[Blend]
    estimates: Sequence[Sequence[Floats]]  # By factor and depth.
    iterations: int
    converged: bool

    def units(self) -> list[list[Floats]]:
        """What turns a variance of relativities into one on the GLM's own scale, for each node."""
        return _units(self.estimates, self.scales, self.means.power)

    def equations(self, coupling: Coupling) -> MixedEquations:
        return coupling.equations(self.blends, self.units(), _LEAST_DAMPING**1.5)


def _units(
    estimates: Sequence[Sequence[Floats]], scales: Floats, power: float
) -> list[list[Floats]]:
    return [
        [(each / scale) ** (2 - power) for each in levels]
        for levels, scale in zip(estimates, scales, strict=True)
    ]


def fit_relativities(
    store: Store,
    glm: Glm,
    factors: Sequence[Factor],
    coefficients: Floats,
    advance: Callable[[int], object],
    scales: Floats | None = None,
) -> Relativities:
    """Start from a plain GLM's coefficients. Given `scales` stay, and nothing is rebalanced."""
    rounds = _Rounds(store, glm, factors, coefficients, advance, scales)
    with np.errstate(all="ignore"):
        found = fixed_point(rounds.step, rounds.opening())
        means, found_scales = rounds.unpacked(found.coefficients)
        rounds.look(means, found_scales)
    means = replace(means, relativities=[levels[-1] for levels in rounds.estimates])
    if scales is None:
        actual, charged = store.fold(means.balance)
        coefficients = means.coefficients.copy()
        coefficients[0] += np.log(actual / charged)
        means, found_scales = (
            replace(means, coefficients=coefficients),
            found_scales * charged / actual,
        )
    iterations = found.iterations + len(factors)
    return Relativities(
        means, found_scales, rounds.blends, rounds.estimates, iterations, found.converged
    )


class _Rounds:
    """A point holds the free coefficients in their units, each factor's log u, and each log c."""

    def __init__(
        self,
        store: Store,
        glm: Glm,
        factors: Sequence[Factor],
        coefficients: Floats,
        advance: Callable[[int], object],
        scales: Floats | None,
    ) -> None:
        self._store, self._glm, self._factors, self._advance = store, glm, factors, advance
        self._start, self._rescales = coefficients, scales is None
        self._scales = np.ones(len(factors)) if scales is None else scales
        self._units = glm.units[glm.free]
        self._cuts = list(accumulate([len(self._units), *(each.size for each in factors)]))
        self._coupled: tuple[Floats, Coupling] | None = None
        self.blends: list[Blend] = []
        self.estimates: list[list[Floats]] = []

    def unpacked(self, point: Floats) -> tuple[Means, Floats]:
        free, *logarithms, scales = np.split(point, self._cuts)
        coefficients = self._start.copy()
        coefficients[self._glm.free] = free / self._units
        return Means(self._glm, coefficients, list(map(np.exp, logarithms))), np.exp(scales)

    def opening(self) -> Floats:
        """Let the factors take their first turns in order, or each would claim what they share."""
        levels = np.zeros(self._cuts[-1] - self._cuts[0])
        free = self._start[self._glm.free] * self._units
        point = np.concatenate([free, levels, np.log(self._scales)])
        for factor in range(len(self._factors)):
            self.look(*self.unpacked(point))
            if not self.estimates:
                raise CredError("The sums overflow. Look for huge values, or choose larger units.")
            point[self._cuts[factor] : self._cuts[factor + 1]] = np.log(self.estimates[factor][-1])
        return point

    def look(self, means: Means, scales: Floats) -> Floats:
        """Make one pass: update each factor's blend and estimates, and give the GLM's score."""
        self._advance(1)
        score, *experience = self._store.fold(means.experience)
        if not all(np.isfinite(each).all() for each in (score, *experience)):
            return np.full(len(self._units), np.nan)
        last: Sequence[Blend | None] = self.blends or [None] * len(self._factors)
        self.blends, self.estimates = [], []
        for index, factor in enumerate(self._factors):
            expected, actual, squares = experience[index]
            # The sums are against the whole mean, and the prior is that over u/c.
            own, power = means.relativities[index] / scales[index], means.power
            weight, observed = expected * own ** (power - 2), divide(actual, expected) * own
            found = blend(factor, weight, observed, squares @ own**power, last[index])
            estimates = found.estimates(factor, found.collective if self._rescales else 1.0)
            self.blends.append(found)
            self.estimates.append([np.maximum(each, SMALLEST_RELATIVITY) for each in estimates])
        return np.asarray(score[self._glm.free])

    def step(self, point: Floats) -> Floats:
        means, scales = self.unpacked(point)
        score = self.look(means, scales)
        if not np.isfinite(score).all():
            return np.full_like(point, np.nan)
        if self._coupled is None or np.abs(point - self._coupled[0]).max() > _STALE:
            self._coupled = None  # Lets go of the old matrices before the new ones are made.
            self._coupled = point, Coupling(self._store, means, self._factors)
        coupling = self._coupled[1]
        pairs = zip(self.estimates, means.relativities, strict=True)
        moves = [np.log(levels[-1] / relativity) for levels, relativity in pairs]
        drift = np.log([each.collective if self._rescales else 1.0 for each in self.blends])
        lone = divide(score, np.diag(coupling.design)) * self._units
        unrest = float(np.abs(np.concatenate([lone, *moves, drift])).max())
        if unrest < _SETTLED:
            return self._shared(point, np.zeros_like(point))
        # As in Levenberg's method: far away, directions that the data cannot tell apart hold still.
        damping = min(max(unrest / 10, _LEAST_DAMPING), _MOST_DAMPING)
        units = _units(self.estimates, scales, means.power)
        equations = coupling.equations(self.blends, units, damping)
        free, steps, shifts = coupling.newton_step(equations, score, moves, self._anchors())
        for step, move, levels in zip(steps, moves, self.estimates, strict=True):
            np.copyto(step, move, where=levels[-1] <= SMALLEST_RELATIVITY)
        return self._shared(point, np.concatenate([free * self._units, *steps, drift + shifts]))

    def _shared(self, point: Floats, step: Floats) -> Floats:
        """Under a held mean, nothing says which factor of full credibility carries the level.

        End the step where their sums of u − 1 are equal, as equal large variances would.
        """
        if self._rescales:
            return step
        sizes, moving = [], []
        for factor, found in enumerate(self.blends):
            lowest = found.levels[-1]
            if (lowest.z[lowest.weight > 0] == 1).all():
                rated = (lowest.weight > 0) & (self.estimates[factor][-1] > SMALLEST_RELATIVITY)
                sizes.append(np.count_nonzero(lowest.weight))
                moving.append(self._cuts[factor] + np.flatnonzero(rated))
        if len(moving) > 1:
            sums = np.array([np.logaddexp.reduce(point[at] + step[at]) for at in moving])
            for at, shift in zip(moving, _equal_excess(np.array(sizes), sums) - sums, strict=True):
                step[at] += shift
        return step

    def _anchors(self) -> dict[int, tuple[int, Floats]]:
        anchors = {}
        for factor, found in enumerate(self.blends if self._rescales else ()):
            for depth, level in reversed(list(enumerate(found.levels))):
                if level.between > 0:
                    anchors[factor] = depth, self.estimates[factor][depth]
        return anchors


def _equal_excess(sizes: Floats, logarithms: Floats) -> Floats:
    """Logarithms with the same sum as these, of numbers that each exceed its size by as much."""
    gaps, least = np.log(sizes - sizes.min()), logarithms.mean()
    for _ in range(_NEWTON_STEPS):
        found = np.logaddexp(gaps, least)
        least -= (found.sum() - logarithms.sum()) / np.exp(least - found).sum()
    return np.asarray(np.logaddexp(gaps, least))
