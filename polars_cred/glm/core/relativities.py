"""The credibility factors' part in a round (Ohlsson and Johansson).

Each factor's relativities u are its credibility estimates against a prior of c·m times the other
factors, with c the scale that keeps their mean at 1. Taking turns gets there only slowly. So one
pass gives every factor's own move, and the joint equations turn those moves into one Newton step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polars_cred.glm.core.credibility import Blend, Factor, blend
from polars_cred.glm.core.information import JointInformation
from polars_cred.glm.core.passes import Experience
from polars_cred.numerics.arrays import Floats, divide, dot

# A level without claims and with full credibility would have a relativity of 0.
SMALLEST_RELATIVITY = 1e-12
_NEWTON_STEPS = 20  # For one equation that is nearly linear: many more than it needs.


class Relativities:
    """Each factor's latest blend and estimates."""

    def __init__(self, factors: Sequence[Factor], power: float, rescales: bool) -> None:
        self.factors, self._power, self._rescales = list(factors), power, rescales
        self.blends: Sequence[Blend] = ()
        self.estimates: list[list[Floats]] = []  # By factor and depth.

    def update(
        self,
        experience: Sequence[Experience],
        relativities: Sequence[Floats],
        scales: Floats,
        dispersion: float,
        is_remls_turn: bool = True,
    ) -> None:
        """From a pass at these relativities and scales. Only "reml" takes the `dispersion`.

        Between its turns it holds its variances, as the smoothness is held: under stale leverages
        they could trade with a map for ever.
        """
        last: Sequence[Blend | None] = self.blends or [None] * len(self.factors)
        blends, self.estimates = [], []
        for factor, sums, u, scale, earlier in zip(
            self.factors, experience, relativities, scales, last, strict=True
        ):
            # The sums are against the whole mean, and the prior is that over u/c.
            own, power = u / scale, self._power
            weight = sums.expected * own ** (power - 2)
            observed = divide(sums.actual, sums.expected) * own
            if factor.estimator == "reml" and factor.within is None:
                factor = replace(factor, within=dispersion * dot(weight, u**power) / dot(weight, u))
            if factor.estimator == "reml" and earlier and not is_remls_turn:
                factor = replace(factor, between=[each.between for each in earlier.levels])
            blends.append(
                found := blend(factor, weight, observed, sums.squares / scale**power, earlier)
            )
            estimates = found.estimates(factor, found.collective if self._rescales else 1.0)
            self.estimates.append([np.maximum(each, SMALLEST_RELATIVITY) for each in estimates])
        self.blends = blends

    def moves(self, relativities: Sequence[Floats]) -> tuple[list[Floats], Floats]:
        """How far each factor would move its log relativities, and its log scale, if alone."""
        pairs = zip(self.estimates, relativities, strict=True)
        drift = np.log([each.collective if self._rescales else 1.0 for each in self.blends])
        return [np.log(depths[-1] / u) for depths, u in pairs], drift

    def anchors(self) -> dict[int, tuple[int, Floats]]:
        """For each factor whose mean is held, its highest depth that varies, and the estimates."""
        anchors = {}
        for factor, found in enumerate(self.blends if self._rescales else ()):
            for depth, level in reversed(list(enumerate(found.levels))):
                if level.between > 0:
                    anchors[factor] = depth, self.estimates[factor][depth]
        return anchors

    def finished(
        self, steps: Sequence[Floats], moves: Sequence[Floats], relativities: Sequence[Floats]
    ) -> list[Floats]:
        """The joint steps, except where the equations cannot speak.

        A level at the floor makes its own move. And under a held mean nothing says which factor of
        full credibility carries the level: end where their sums of u − 1 are equal, as equal large
        variances would.
        """
        rated = [depths[-1] > SMALLEST_RELATIVITY for depths in self.estimates]
        steps = [np.where(*each) for each in zip(rated, steps, moves, strict=True)]
        seen = [found.levels[-1].weight > 0 for found in self.blends]
        full = [
            f for f, found in enumerate(self.blends) if (found.levels[-1].z[seen[f]] == 1).all()
        ]
        if len(full) > 1 and not self._rescales:
            ends = ((np.log(relativities[f]) + steps[f])[seen[f] & rated[f]] for f in full)
            sums = np.array([np.logaddexp.reduce(each) for each in ends])
            sizes = np.array([np.count_nonzero(seen[f]) for f in full], float)
            for f, shift in zip(full, _equal_excess(sizes, sums) - sums, strict=True):
                steps[f][seen[f] & rated[f]] += shift
        return steps


def penalty_units(
    information: JointInformation, blends: Sequence[Blend], relativities: Sequence[Floats]
) -> list[Floats]:
    """By depth, a node's information over its weight times u, all from the same point."""
    rated = [found.levels[-1].weight * u for found, u in zip(blends, relativities, strict=True)]
    pairs = zip(information.raised(information.weights), information.raised(rated), strict=True)
    return [divide(*pair, 1.0) for pair in pairs]


def level_penalties(
    blends: Sequence[Blend], estimates: Sequence[Sequence[Floats]], units: Sequence[Floats]
) -> list[Floats]:
    """By depth, the curvature k·u of each node's penalty. It is infinite without a variance."""
    depths = [
        (found.levels[-1].within / level.between if level.between > 0 else np.inf) * each
        for found, by_depth in zip(blends, estimates, strict=True)
        for level, each in zip(found.levels, by_depth, strict=True)
    ]
    return [each * unit for each, unit in zip(depths, units, strict=True)]


def _equal_excess(sizes: Floats, logarithms: Floats) -> Floats:
    """Logarithms with the same sum as these, of numbers that each exceed its size by as much."""
    gaps, least = np.log(sizes - sizes.min()), logarithms.mean()
    for _ in range(_NEWTON_STEPS):
        found = np.logaddexp(gaps, least)
        least -= (found.sum() - logarithms.sum()) / np.exp(least - found).sum()
    return np.asarray(np.logaddexp(gaps, least))
