"""A round: one pass over the chunks, and the Newton step that follows from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from polars_cred.errors import CredError
from polars_cred.glm.core import rank, reml
from polars_cred.glm.core.information import JointInformation
from polars_cred.glm.core.newton import TOLERANCE, Step
from polars_cred.glm.core.objective import Estimate, Problem
from polars_cred.glm.core.passes import Information, Means, Sums
from polars_cred.glm.core.relativities import Relativities, level_penalties, penalty_units
from polars_cred.numerics.arrays import Floats, divide
from polars_cred.numerics.mixed import MixedEquations

_STALE = 0.05  # How far the point may move before the information is summed again.
_STALE_FOR_LEVELS = 0.3  # The same where it only says how the factors' own moves combine.
_STALE_PENALTY = 0.3  # The share by which a penalty may move before the equations are made again.
_STALE_FOR_REML = 2e-3  # The same where the information sets the smoothness or a variance.
_LEAST_RENEWALS = 3  # Of the information for REML, each of whose updates needs the one before.
_SHIFTING = 0.7  # A change in a numeric column's log information: a far-out row still rules it.
_ROUNDING = 1e-12  # Of the objective, as a share of its terms.
_STALLED = 1e-20  # Of the information: steps that gain less, and do not shorten, are rounding.
_SETTLED = 1e-13  # Moves this short are rounding.
_LEAST_DAMPING = 1e-7  # As in Levenberg's method, a level's penalty is at least a share of its
_MOST_DAMPING = 1e-2  # weight, so that directions that the data cannot tell apart hold still.
_MOST_PENALTY = (
    1e6  # Times a level's weight: for REML, which must see how a variance of 0 would move.
)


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
        self._penalties = reml.Penalties(problem.design)
        self._smooths = estimating and len(self._penalties.matrix) > 0
        self._by_reml = self._smooths or any(each.estimator == "reml" for each in factors)
        self._aliased, self._smoothness = start.aliased, start.smoothness
        self._forces = np.zeros(len(self._penalties.rises))
        self._dispersion, self._parameters = 1.0, 1.0
        self._passes = self._renewals = self._vanished = 0
        self._renewed_at: Floats | None = None
        self._diagonal: Floats | None = None
        self._is_shifting, self._size = False, np.inf
        self._equations: MixedEquations | None = None

    def opening(self) -> Floats:
        """Let the factors take their first turns in order, or each would claim what they share."""
        start, cuts, factors = self._start, self._cuts, range(len(self._levels.factors))
        point = np.pad(start.coefficients / self._unit, (0, cuts[-1] - cuts[0] + len(factors)))
        if factors and len(start.scales):
            point[cuts[-1] :] = np.log(start.scales)
        for factor in factors:
            if not start.relativities:
                coefficients, relativities, scales = self._unpacked(point)
                sums = self._pass(
                    self._problem.means(coefficients, relativities), None, self._by_reml
                )
                if sums is None:
                    raise CredError(
                        "The sums overflow. Look for huge values, or choose larger units."
                    )
                self._levels.update(sums.experience, relativities, scales, self._dispersion)
            found = start.relativities or self._levels.estimates
            point[cuts[factor] : cuts[factor + 1]] = np.log(found[factor][-1])
        return point

    def _unpacked(self, point: Floats) -> tuple[Floats, list[Floats], Floats]:
        coefficients, *logarithms, scales = np.split(point, self._cuts)
        return coefficients * self._unit, list(map(np.exp, logarithms)), np.exp(scales)

    def estimate(self, point: Floats, converged: bool) -> Estimate:
        """The estimate at this point, with the credibility levels as the last pass left them."""
        coefficients, _, scales = self._unpacked(point)
        return Estimate(
            coefficients,
            self._aliased,
            self._smoothness,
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
            dispersions = self._problem.dispersions(sums.misfit, self._parameters)
            self._dispersion, self._smoothing_dispersion = dispersions
        return sums

    def step_at(self, point: Floats) -> Step:
        """One round."""
        problem, levels = self._problem, self._levels
        coefficients, relativities, scales = self._unpacked(point)
        means, renews = problem.means(coefficients, relativities), self._is_stale(point)
        lacks_smoothness = len(self._smoothness) < len(self._penalties.matrix)
        wanted: Information = "expected" if self._estimating else "observed"
        sums = self._pass(
            means, wanted if renews else None, renews and (self._by_reml or lacks_smoothness)
        )
        if sums is None:
            return Step(np.full_like(point, np.nan), np.inf)
        levels.update(sums.experience, relativities, scales, self._dispersion)
        if renews:
            self._renew(point, means, sums)
        bare_score = problem.design.score(sums.score)
        moves, drift = levels.moves(relativities)
        penalty = self._penalty()
        alone = (
            divide(self._score(bare_score, coefficients), self._information.diagonal + penalty)
            / self._unit
        )
        largest_change = float(np.abs(np.concatenate([alone, *moves, drift])).max())
        self._factorise(penalty, float(np.clip(largest_change**2, _LEAST_DAMPING, _MOST_DAMPING)))
        if renews and self._by_reml:
            self._update_smoothness(bare_score, coefficients, moves)
        change, steps, shifts = self._solved(bare_score, coefficients, moves)
        if self._estimating and len(self._forces):
            self._update_forces(coefficients + change)
            change, steps, shifts = self._solved(bare_score, coefficients, moves)
        if largest_change < _SETTLED and moves:
            change, steps, shifts = 0 * change, [0 * each for each in steps], 0 * shifts
        steps = levels.finished(steps, moves, relativities)
        move = np.concatenate([change / self._unit, *steps, drift + shifts])
        size = float(np.abs(move).max())
        if self._estimating:
            waits = self._by_reml and self._renewals < _LEAST_RENEWALS
            return Step(move, max(size, waits), is_new=renews and self._by_reml)
        return self._climbing(move, sums.kernel, bare_score, coefficients)._replace(is_new=renews)

    def _climbing(self, move: Floats, kernel: float, score: Floats, coefficients: Floats) -> Step:
        diagonal = self._information.diagonal
        mass = diagonal[0] * self._unit**2
        # A far-out value makes a short step of its coefficient a long one for its row.
        size = float(np.abs(move * np.sqrt(np.maximum(diagonal / diagonal[0], 1))).max())
        gain = abs(move @ self._score(score, coefficients)) * self._unit
        is_stalled, self._size = gain < _STALLED * mass and size > self._size / 2, size
        size = 0.0 if is_stalled else max(size, self._is_shifting)
        return Step(
            0 * move if size < TOLERANCE and self._is_on_edge() else move,  # Lest it cross that.
            size,
            kernel - float(self._smoothness @ self._penalties.matrix @ coefficients**2) / 2,
            _ROUNDING * (abs(kernel) + mass),
        )

    def _is_stale(self, point: Floats) -> bool:
        if self._renewed_at is None or self._is_shifting:
            return True
        moved = np.abs(point - self._renewed_at).max()
        if self._by_reml:
            return bool(moved > _STALE_FOR_REML or self._renewals < _LEAST_RENEWALS)
        if not self._problem.link.multiplies:
            return True  # A short step may be a long way for a small mean.
        return bool(moved > (_STALE_FOR_LEVELS if self._estimating else _STALE))

    def _renew(self, point: Floats, means: Means, sums: Sums) -> None:
        problem, is_penalised = self._problem, self._penalties.is_penalised
        assert sums.information is not None
        self._equations = None  # Lets go of the old matrices before the new ones are made.
        self._information = JointInformation(problem.design, sums.information, self._levels.factors)
        self._renewed_at, self._renewals = point, self._renewals + 1
        self._units = penalty_units(
            self._information, self._levels.blends, [*means.relativities.values()]
        )
        before, self._diagonal = self._diagonal, self._information.diagonal
        change = np.inf if before is None else np.abs(np.log(divide(self._diagonal, before, 1.0)))
        self._is_shifting = not self._estimating and bool(
            ((change > _SHIFTING) & problem.design.is_numeric).any()
        )
        if missing := len(self._penalties.matrix) - len(self._smoothness):
            first = reml.FIRST_SMOOTHNESS * self._smoothing_dispersion / self._unit**2
            self._smoothness = np.append(self._smoothness, np.full(missing, first))
        if self._aliased is None:
            self._aliased = rank.aliased(problem, self._information, ~is_penalised)
        if sums.vanished not in (0, self._vanished) and problem.scales is None:
            rank.require_peak(problem, means, ~is_penalised & ~self._aliased)
        self._vanished = sums.vanished

    def _penalty(self) -> Floats:
        """By coefficient. An infinite one holds it still."""
        assert self._aliased is not None
        held = self._aliased | (self._problem.scales is not None)
        return np.where(held, np.inf, self._smoothness @ self._penalties.matrix)

    def _score(self, bare_score: Floats, coefficients: Floats) -> Floats:
        pull = (self._smoothness @ self._penalties.matrix) * coefficients
        return np.asarray(bare_score - pull + self._forces @ self._penalties.rises)

    def _factorise(self, own: Floats, damping: float) -> None:
        """The equations only set the pace, so they are kept while their penalties hardly move."""
        gram = self._information.gram
        levels = level_penalties(self._levels.blends, self._levels.estimates, self._units)
        for each, at in zip(levels, gram.slots[1:], strict=False):
            most = _MOST_PENALTY * gram.diagonal[at] if self._by_reml else np.inf
            np.clip(each, damping * gram.diagonal[at], most, out=each)
        penalty = self._information.penalty(own, levels)
        slack = _STALE if self._by_reml else _STALE_PENALTY
        if not (self._equations and np.allclose(penalty, self._equations.penalty, slack, 0)):
            self._equations = MixedEquations(gram, penalty)

    def _solved(
        self, bare_score: Floats, coefficients: Floats, moves: list[Floats]
    ) -> tuple[Floats, list[Floats], Floats]:
        assert self._equations is not None
        score = self._score(bare_score, coefficients)
        return self._information.newton_step(self._equations, score, moves, self._levels.anchors())

    def _update_smoothness(self, score: Floats, coefficients: Floats, moves: list[Floats]) -> None:
        """And with it the count of parameters, and the leverages that "reml" takes next round."""
        information, equations, penalties = self._information, self._equations, self._penalties
        assert equations is not None
        if self._smooths:
            # A monotone curve is as smooth as the same curve would be without its constraint.
            free_score = score - self._forces @ penalties.rises
            estimates = coefficients + self._solved(free_score, coefficients, moves)[0]
            self._smoothness = penalties.smoothness(
                self._smoothness,
                equations.covariance(information.places[penalties.is_penalised], exact=False),
                estimates[penalties.is_penalised],
                self._smoothing_dispersion,
                information.diagonal[0],
            )
            penalty = equations.penalty.copy()
            penalty[information.places] = self._penalty()
            self._equations = equations = equations.with_penalty(penalty)
        gram, variances, penalty = information.gram, equations.variances(), equations.penalty
        spent = np.where(np.isnan(variances), divide(1.0, gram.diagonal + penalty), variances)
        self._parameters = float((1 - penalty * spent)[spent > 0].sum())
        slots = iter(gram.slots[1:])
        for index, factor in enumerate(self._levels.factors):
            own = [next(slots) for _ in factor.parents]
            leverage = reml.top_leverage(
                information.weights[index],
                [penalty[at] for at in own],
                factor.parents,
                variances[own[0]],
            )
            self._levels.factors[index] = replace(factor, leverage=leverage)

    def _update_forces(self, estimates: Floats) -> None:
        assert self._equations is not None
        rises = self._penalties.rises
        bound = np.flatnonzero(rises.any(axis=0))
        covariance = self._equations.covariance(self._information.places[bound], exact=False)
        spread = rises[:, bound] @ covariance @ rises[:, bound].T
        self._forces = reml.monotone_forces(spread, rises @ estimates - spread @ self._forces)
