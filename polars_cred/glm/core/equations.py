"""From a round's sums to its Newton step, and to the smoothness that the same equations give."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polars_cred.glm.core import rank, reml
from polars_cred.glm.core.bundles import Tables
from polars_cred.glm.core.information import JointInformation
from polars_cred.glm.core.objective import Estimate, Problem
from polars_cred.glm.core.relativities import Relativities, level_penalties, penalty_units
from polars_cred.numerics.arrays import Flags, Floats, divide
from polars_cred.numerics.mixed import MixedEquations

_STALE_PENALTY = 0.3  # The share by which a penalty may move before the equations are made again.
_STALE_PENALTY_FOR_REML = 0.05  # The same where they set the smoothness or a variance.
_SETTLED = 1e-13  # Moves this short are rounding.
_LEAST_DAMPING = 1e-7  # As in Levenberg's method, a level's penalty is at least a share of its
_MOST_DAMPING = 1e-2  # weight, so that directions that the data cannot tell apart hold still.
_MOST_PENALTY = 1e6  # Times a level's weight: REML must see how a variance of 0 would move.


class Equations:
    """The latest information, with the penalties of the smooth terms and of the `levels` on it."""

    information: JointInformation

    def __init__(
        self, problem: Problem, start: Estimate, levels: Relativities, estimating: bool
    ) -> None:
        self._problem, self._levels, self._estimating = problem, levels, estimating
        self._penalties = reml.Penalties(problem.design)
        self._smooths = estimating and len(self._penalties.matrix) > 0
        self.by_reml = self._smooths or any(each.estimator == "reml" for each in levels.factors)
        self.aliased, self.smoothness = start.aliased, start.smoothness
        self.parameters = 1.0  # Their effective number, which only REML counts.
        self._forces = np.zeros(len(self._penalties.rises))  # That keep curves monotone.
        self._mixed: MixedEquations | None = None

    def renew(self, tables: Tables, relativities: list[Floats], dispersion: float) -> None:
        """Take the information that a pass summed at these relativities."""
        self._mixed = None  # Lets go of the old matrices before the new ones are made.
        self.information = JointInformation(self._problem.design, tables, self._levels.factors)
        self._units = penalty_units(self.information, self._levels.blends, relativities)
        if self.aliased is None:
            self.aliased = rank.aliased(self._problem, self.information, self.unpenalised)
        missing = len(self._penalties.matrix) - len(self.smoothness)
        first = reml.FIRST_SMOOTHNESS * dispersion / self._problem.unit**2
        self.smoothness = np.append(self.smoothness, np.full(missing, first))

    @property
    def lacks_smoothness(self) -> bool:
        """Whether `renew` has yet to give some penalty its first λ, from the dispersion."""
        return len(self.smoothness) < len(self._penalties.matrix)

    @property
    def unpenalised(self) -> Flags:
        """The columns that only the data holds in place."""
        free = ~self._penalties.is_penalised
        return free if self.aliased is None else free & ~self.aliased

    @property
    def precisions(self) -> Floats:
        """The smooth terms' penalty, by coefficient."""
        return np.asarray(self.smoothness @ self._penalties.matrix)

    def penalised(self, score: Floats, coefficients: Floats) -> Floats:
        """The data's score, with the pull of the penalties and the push of the constraints."""
        return np.asarray(
            score - self.precisions * coefficients + self._forces @ self._penalties.rises
        )

    def move(
        self,
        score: Floats,
        coefficients: Floats,
        relativities: list[Floats],
        dispersion: float | None,
    ) -> Floats:
        """The step of a whole point. Given a `dispersion`, REML first takes a turn."""
        unit, (moves, drift) = self._problem.unit, self._levels.moves(relativities)
        curvature = self.information.diagonal + self._penalty()
        alone = divide(self.penalised(score, coefficients), curvature) / unit
        longest = float(np.abs(np.concatenate([alone, *moves, drift])).max())
        self._factorise(float(np.clip(longest**2, _LEAST_DAMPING, _MOST_DAMPING)))
        if dispersion is not None:
            if self._smooths:
                self._update_smoothness(score, coefficients, moves, dispersion)
            self._update_leverages()
        change, steps, shifts = self._solved(score, coefficients, moves)
        if self._estimating and len(self._forces):
            self._update_forces(coefficients + change)
            change, steps, shifts = self._solved(score, coefficients, moves)
        if longest < _SETTLED and moves:
            change, steps, shifts = 0 * change, [0 * each for each in steps], 0 * shifts
        steps = self._levels.finished(steps, moves, relativities)
        return np.concatenate([change / unit, *steps, drift + shifts])

    def _penalty(self) -> Floats:
        """By coefficient. An infinite one holds it still."""
        assert self.aliased is not None
        return np.where(self.aliased | (self._problem.scales is not None), np.inf, self.precisions)

    def _factorise(self, damping: float) -> None:
        """The equations only set the pace, so they are kept while their penalties hardly move."""
        gram = self.information.gram
        levels = level_penalties(self._levels.blends, self._levels.estimates, self._units)
        for each, at in zip(levels, gram.slots[1:], strict=False):
            most = _MOST_PENALTY * gram.diagonal[at] if self.by_reml else np.inf
            np.clip(each, damping * gram.diagonal[at], most, out=each)
        penalty = self.information.penalty(self._penalty(), levels)
        slack = _STALE_PENALTY_FOR_REML if self.by_reml else _STALE_PENALTY
        if self._mixed is None:
            self._mixed = MixedEquations(gram, penalty)
            return
        is_kept = np.isclose(penalty, self._mixed.penalty, slack, 0)
        if not is_kept[gram.large].all():
            self._mixed = MixedEquations(gram, penalty)
        elif not is_kept.all():
            penalty[gram.large] = self._mixed.penalty[gram.large]
            self._mixed = self._mixed.with_penalty(penalty)

    def _solved(
        self, score: Floats, coefficients: Floats, moves: list[Floats]
    ) -> tuple[Floats, list[Floats], Floats]:
        assert self._mixed is not None
        score = self.penalised(score, coefficients)
        return self.information.newton_step(self._mixed, score, moves, self._levels.anchors())

    def _update_smoothness(
        self, score: Floats, coefficients: Floats, moves: list[Floats], dispersion: float
    ) -> None:
        assert self._mixed is not None
        places, penalties = self.information.places, self._penalties
        # A monotone curve is as smooth as the same curve would be without its constraint.
        free_score = score - self._forces @ penalties.rises
        estimates = coefficients + self._solved(free_score, coefficients, moves)[0]
        self.smoothness = penalties.smoothness(
            self.smoothness,
            self._mixed.covariance(places[penalties.is_penalised], exact=False),
            estimates[penalties.is_penalised],
            dispersion,
            self.information.diagonal[0],
        )
        penalty = self._mixed.penalty.copy()
        penalty[places] = self._penalty()
        self._mixed = self._mixed.with_penalty(penalty)

    def _update_leverages(self) -> None:
        """Those that "reml" takes next round, and with them the count of parameters."""
        assert self._mixed is not None
        gram = self.information.gram
        variances = self._mixed.variances()
        penalty = self._mixed.penalty
        spent = np.where(np.isnan(variances), divide(1.0, gram.diagonal + penalty), variances)
        self.parameters = float((1 - penalty * spent)[spent > 0].sum())
        slots = iter(gram.slots[1:])
        for index, factor in enumerate(self._levels.factors):
            own = [next(slots) for _ in factor.parents]
            leverage = reml.top_leverage(
                self.information.weights[index],
                [penalty[at] for at in own],
                factor.parents,
                variances[own[0]],
            )
            self._levels.factors[index] = replace(factor, leverage=leverage)

    def _update_forces(self, estimates: Floats) -> None:
        assert self._mixed is not None
        rises = self._penalties.rises
        bound = np.flatnonzero(rises.any(axis=0))
        covariance = self._mixed.covariance(self.information.places[bound], exact=False)
        spread = rises[:, bound] @ covariance @ rises[:, bound].T
        self._forces = reml.monotone_forces(spread, rises @ estimates - spread @ self._forces)
