"""The one loop: follow Newton's steps to where they vanish.

A step may come from an information that is a few rounds old, and it leaves out how the variances
will answer. Anderson's acceleration makes up for both, under safeguards.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polars_cred.numerics.arrays import Floats

TOLERANCE = 1e-9  # In log rate: the last step must be shorter.
MOST_ROUNDS = 500  # Ordinary data needs 10 to 30.
_LONGEST_STEP = 1.0  # In log rate, where no objective can judge a step.
_FIRST_RADIUS = 3.0  # The same where one can. It doubles while steps of that length climb.
_LEAST_DAMPING = 1e-12  # If so small a share of a step does not climb, none will.
_MEMORY = 6  # Earlier rounds that acceleration blends.
_NEAR = 0.3  # Steps longer than this are too far from linear to accelerate.
_BRISK = 0.03  # A step below this share of the one before only loses by being blended.
_MOST_GROWTH = 1.5  # An accelerated step that lengthens the next by more is taken back.
_PATIENCE = 12  # Rounds in which acceleration must halve the step.
_LEAST_CEILING = 0.1  # However often steps overshoot, their damping may recover to this.


class Step(NamedTuple):
    """What a round makes of a point, whose elements are on the scale of log rates."""

    move: Floats  # NaN at an impossible point.
    size: float  # How far from settled the point is.
    objective: float = math.nan  # Where the steps climb one,
    rounding: float = 0.0  # and how far it may fall by rounding alone.
    is_new: bool = False  # Whether earlier steps no longer say anything about this one.


def newton(
    step_at: Callable[[Floats], Step], point: Floats, tolerance: float
) -> tuple[Floats, bool]:
    """The last point, and whether the steps had settled there."""
    here, pace = step_at(point), _Pace()
    history: list[tuple[Floats, Floats]] = []
    for rounds in range(1, MOST_ROUNDS):
        if not np.isfinite(here.move).all() or pace.damping < _LEAST_DAMPING:
            break
        if here.size < tolerance:
            return point + here.move, True
        climbs = not math.isnan(here.objective)
        # The first step starts far from where the variances settle, and would mislead.
        earlier = [] if here.is_new or rounds <= 2 else history[-_MEMORY:]
        history = [*earlier, (point, here.move)] if pace.may_accelerate(here.size, rounds) else []
        accelerated = len(history) > 1 and here.size > _BRISK * np.abs(history[-2][1]).max()
        leap = _extrapolated(history, pace.damping) if accelerated else pace.damping * here.move
        radius, length = pace.radius if climbs else _LONGEST_STEP, float(np.abs(leap).max())
        trial = point + leap * min(1.0, radius / (length or radius))
        there = step_at(trial)
        growth = np.linalg.norm(there.move) / (np.linalg.norm(here.move) or 1.0)
        fell = not np.isfinite(growth) or there.objective < here.objective - here.rounding
        if accelerated and (fell or not (there.is_new or growth < _MOST_GROWTH)):
            # The history misled, as it does at a variance's floor: go back to plain steps a while.
            pace.rest_until = rounds + 3 + rounds // 20
            continue
        if climbs:
            pace.search(fell, min(length, radius), length > radius)
        elif not accelerated:
            pace.adapt(overshot=not growth < 0.7 and not there.move @ here.move > 0)
        if not fell:
            point, here = trial, there
    return point, False


class _Pace:
    """How much of a plain step to take, and when to take nothing but plain steps."""

    def __init__(self) -> None:
        self.damping, self._ceiling, self.radius, self.rest_until = 1.0, 1.0, _FIRST_RADIUS, 0
        self._best, self._best_round = math.inf, 0

    def may_accelerate(self, size: float, rounds: int) -> bool:
        if size >= _NEAR or rounds < self.rest_until:
            return False
        if size < self._best / 2:
            self._best, self._best_round = size, rounds
        elif rounds - self._best_round > _PATIENCE:
            # Acceleration seeks short steps, and so is held where they are short but never 0,
            # as when two factors trade a variance. Plain steps drift on past such a place.
            self._best, self.rest_until = math.inf, rounds + rounds // 2
            return False
        return True

    def search(self, fell: bool, length: float, was_cut: bool) -> None:
        """Halve a step under which the objective fell, and trust one that climbed."""
        if fell and was_cut:
            self.radius = length / 2
        elif fell:
            self.damping /= 2
        else:
            self.damping, self.radius = 1.0, max(self.radius, 2 * length * was_cut)

    def adapt(self, overshot: bool) -> None:
        if overshot:
            # A damping that always recovered in full could go round in a cycle for ever.
            self._ceiling = max(0.9 * self._ceiling, _LEAST_CEILING)
        self.damping = self.damping / 2 if overshot else min(self._ceiling, 1.25 * self.damping)


def _extrapolated(history: list[tuple[Floats, Floats]], damping: float) -> Floats:
    """The move to where a blend of the last rounds says that the step would be shortest."""
    points, moves = (np.diff(each, axis=0) for each in zip(*history, strict=True))
    move = history[-1][1]
    shares = np.linalg.lstsq(moves.T, move, rcond=1e-10)[0]
    leap: Floats = damping * move - shares @ (points + damping * moves)
    return leap
