"""Iterate x ← x + step(x) to its fixed point, with Anderson's acceleration under a safeguard."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from polars_cred.glm.core.irls import TOLERANCE, Fitted
from polars_cred.numerics.arrays import Floats

MOST_ROUNDS = 500
_MEMORY, _LONGEST_STEP, _NEAR = 6, 1.0, 0.3
_PATIENCE, _LEAST_CEILING = 12, 0.1


def fixed_point(step: Callable[[Floats], Floats], start: Floats) -> Fitted:
    """The elements must be on a scale where 1 is a long way, as logarithms of rates are."""
    point, move = start, step(start)
    history: list[tuple[Floats, Floats]] = []
    rounds, pace = 1, _Pace()
    while rounds < MOST_ROUNDS and np.isfinite(move).all():
        size = float(np.abs(move).max())
        if size < TOLERANCE:
            return Fitted(point + move, rounds, True)
        history = [*history[-_MEMORY:], (point, move)] if pace.may_accelerate(size, rounds) else []
        accelerated = len(history) > 1
        leap = _extrapolated(history, pace.damping) if accelerated else pace.damping * move
        trial = point + leap * min(1.0, _LONGEST_STEP / max(np.abs(leap).max(), TOLERANCE))
        trial_move, rounds = step(trial), rounds + 1
        growth = np.linalg.norm(trial_move) / np.linalg.norm(move)
        if accelerated and not growth < 1.5:
            # The history misled, as it does at a variance's floor: go back to plain steps a while.
            pace.rest_until = rounds + 2 + rounds // 20
            continue
        if not accelerated:
            pace.adapt(overshot=not growth < 0.7 and not trial_move @ move > 0)
        if np.isfinite(growth):
            point, move = trial, trial_move
    return Fitted(point, rounds, False)


class _Pace:
    """How much of a plain step to take, and when to take nothing but plain steps."""

    def __init__(self) -> None:
        self.damping, self._ceiling, self.rest_until = 1.0, 1.0, 0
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
