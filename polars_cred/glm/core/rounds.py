"""A round: one pass over the chunks, and the Newton step that follows from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from polars_cred.errors import CredError
from polars_cred.glm.core import rank
from polars_cred.glm.core.equations import Equations
from polars_cred.glm.core.newton import TOLERANCE, Step
from polars_cred.glm.core.objective import Estimate, Problem
from polars_cred.glm.core.passes import Information, Means, Sums
from polars_cred.glm.core.relativities import Relativities
from polars_cred.numerics.arrays import Floats, divide

_WIDEST_GAP = 0.1  # In log rate. Past this the factors are still trading, and the rounds decide.
_STALE = 0.05  # How far the point may move before the information is summed again.
_STALE_FOR_LEVELS = 0.3  # The same where it only says how the factors' own moves combine.
_STALE_FOR_REML = 2e-3  # The same where the information sets the smoothness or a variance.
_LEAST_RENEWALS = 3  # Of the information for REML, each of whose updates needs the one before.
_SHIFTING = 0.7  # A change in a numeric column's log information: a far-out row still rules it.
_ROUNDING = 1e-12  # Of the objective, as a share of its terms.
_STALLED = 1e-20  # Of the information: steps that gain less, and do not shorten, are rounding.


class Rounds:
    """A point holds the coefficients in their unit, each factor's log u, and each log c.

    Unless it is `estimating`, the credibility factors are left out and the smoothness is held, so
    that the steps climb the objective.
    """

    def __init__(
        self, problem: Problem, start: Estimate, estimating: bool, advance: Callable[[int], object]
    ) -> None:
        self._problem, self._start, self._advance = problem, start, advance
        self._estimating, self._unit = estimating, problem.unit
        factors = problem.factors if estimating else ()
        self._levels = Relativities(factors, problem.family.power or 0.0, problem.scales is None)
        self._cuts = list(accumulate([problem.design.size, *(each.size for each in factors)]))
        self._equations = Equations(problem, start, self._levels, estimating)
        self._dispersion = self._smoothing_dispersion = 1.0
        self._passes = self._renewals = 0
        # As they were when the information was last summed.
        self._renewed_at: Floats | None = None
        self._diagonal: Floats | None = None
        self._vanished, self._is_shifting = 0, False
        self._last_size = np.inf

    def opening(self) -> Floats:
        """Let the factors take their first turns in order, or each would claim what they share."""
        start, cuts, factors = self._start, self._cuts, range(len(self._levels.factors))
        point = np.pad(start.coefficients / self._unit, (0, cuts[-1] - cuts[0] + len(factors)))
        if factors and len(start.scales):
            point[cuts[-1] :] = np.log(start.scales)
        for factor in factors:
            if not start.relativities:
                coefficients, relativities, scales = self._unpacked(point)
                means = replace(self._problem.means(coefficients, relativities), scored=())
                sums = self._pass(means, None, self._equations.by_reml)
                if sums is None:
                    raise CredError(
                        "The sums overflow. Look for huge values, or choose larger units."
                    )
                self._levels.update(sums.experience, relativities, scales, self._dispersion)
            found = start.relativities or self._levels.estimates
            point[cuts[factor] : cuts[factor + 1]] = np.log(found[factor][-1])
        if factors and not start.relativities:
            # The tariff takes over what the relativities gave up to keep their mean at 1.
            gap = self._levels.moves(relativities)[1][-1]
            point[0] += gap if abs(gap) < _WIDEST_GAP else 0.0
        return point

    def _unpacked(self, point: Floats) -> tuple[Floats, list[Floats], Floats]:
        coefficients, *logarithms, scales = np.split(point, self._cuts)
        return coefficients * self._unit, list(map(np.exp, logarithms)), np.exp(scales)

    def estimate(self, point: Floats, converged: bool) -> Estimate:
        """The estimate at this point, with the credibility levels as the last pass left them."""
        coefficients, _, scales = self._unpacked(point)
        return Estimate(
            coefficients,
            self._equations.aliased,
            self._equations.smoothness,
            self._levels.blends,
            self._levels.estimates,
            scales,
            self._start.passes + self._passes,
            converged and not self._is_on_edge(),
        )

    def _is_on_edge(self) -> bool:
        """Under the identity link a mean reaches the edge at a finite point, which is no peak."""
        link, is_binomial = self._problem.link.name, self._problem.family.power is None
        return self._vanished > 0 and (link == "identity" or (is_binomial and link != "logit"))

    def _pass(self, means: Means, information: Information, misfit: bool) -> Sums | None:
        """None at an impossible point."""
        self._advance(1)
        self._passes += 1
        sums = self._problem.store.fold(partial(means.sums, information=information, misfit=misfit))
        own = [each for (i, j), each in (sums.information or {}).items() if i == j]
        levels = (each for factor in sums.experience for each in factor)
        if not all(
            np.isfinite(e).all() for e in (sums.kernel, *sums.score.values(), *own, *levels)
        ):
            return None
        if sums.misfit is not None:
            dispersions = self._problem.dispersions(sums.misfit, self._equations.parameters)
            self._dispersion, self._smoothing_dispersion = dispersions
        return sums

    def step_at(self, point: Floats) -> Step:
        """One round."""
        problem, equations = self._problem, self._equations
        coefficients, relativities, scales = self._unpacked(point)
        means, renews = problem.means(coefficients, relativities), self._is_stale(point)
        wanted: Information = "expected" if self._estimating else "observed"
        needs_dispersion = equations.by_reml or equations.lacks_smoothness
        sums = self._pass(means, wanted if renews else None, renews and needs_dispersion)
        if sums is None:
            return Step(np.full_like(point, np.nan), np.inf)
        self._levels.update(sums.experience, relativities, scales, self._dispersion, renews)
        if renews:
            self._renew(point, means, sums)
        score, remls = problem.design.score(sums.score), renews and equations.by_reml
        dispersion = self._smoothing_dispersion if remls else None
        move = equations.move(score, coefficients, relativities, dispersion)
        if not self._estimating:
            return self._climbing(move, sums.kernel, score, coefficients)._replace(is_new=renews)
        waits = equations.by_reml and self._renewals < _LEAST_RENEWALS
        return Step(move, max(float(np.abs(move).max()), waits), is_new=remls)

    def _climbing(self, move: Floats, kernel: float, score: Floats, coefficients: Floats) -> Step:
        diagonal = self._equations.information.diagonal
        mass = diagonal[0] * self._unit**2
        # A far-out value makes a short step of its coefficient a long one for its row.
        size = float(np.abs(move * np.sqrt(np.maximum(diagonal / diagonal[0], 1))).max())
        gain = abs(move @ self._equations.penalised(score, coefficients)) * self._unit
        is_stalled, self._last_size = gain < _STALLED * mass and size > self._last_size / 2, size
        size = 0.0 if is_stalled else max(size, self._is_shifting)
        return Step(
            0 * move if size < TOLERANCE and self._is_on_edge() else move,  # Lest it cross that.
            size,
            kernel - float(self._equations.precisions @ coefficients**2) / 2,
            _ROUNDING * (abs(kernel) + mass),
        )

    def _is_stale(self, point: Floats) -> bool:
        if self._renewed_at is None or self._is_shifting:
            return True
        moved = np.abs(point - self._renewed_at).max()
        if self._equations.by_reml:
            return bool(moved > _STALE_FOR_REML or self._renewals < _LEAST_RENEWALS)
        if not self._problem.link.multiplies:
            return True  # A short step may be a long way for a small mean.
        return bool(moved > (_STALE_FOR_LEVELS if self._estimating else _STALE))

    def _renew(self, point: Floats, means: Means, sums: Sums) -> None:
        problem, equations = self._problem, self._equations
        assert sums.information is not None
        equations.renew(
            sums.information, [*means.relativities.values()], self._smoothing_dispersion
        )
        self._renewed_at, self._renewals = point, self._renewals + 1
        before, self._diagonal = self._diagonal, equations.information.diagonal
        change = np.inf if before is None else np.abs(np.log(divide(self._diagonal, before, 1.0)))
        shifting = (change > _SHIFTING) & problem.design.is_numeric
        self._is_shifting = not self._estimating and bool(shifting.any())
        if sums.vanished not in (0, self._vanished) and problem.scales is None:
            rank.require_peak(problem, means, equations.unpenalised)
        self._vanished = sums.vanished
