"""Iterate x ← x + step(x) to its fixed point, with Anderson's acceleration under a safeguard."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polars_cred.numerics.arrays import Floats
from polars_cred.numerics.irls import TOLERANCE, Fitted

MOST_ROUNDS = 500
_MEMORY, _LONGEST_STEP, _NEAR = 6, 1.0, 0.3


def fixed_point(step: Callable[[Floats], Floats], start: Floats) -> Fitted:
    """The elements must be on a scale where 1 is a long way, as logarithms of rates are."""
    point, move = start, step(start)
    history: list[tuple[Floats, Floats]] = []
    damping, rounds, rest = 1.0, 1, 0
    while rounds < MOST_ROUNDS and np.isfinite(move).all():
        size = float(np.abs(move).max())
        if size < TOLERANCE:
            return Fitted(point + move, rounds, True)
        history = [*history[-_MEMORY:], (point, move)] if size < _NEAR and not rest else []
        accelerated = len(history) > 1
        leap = _extrapolated(history, damping) if accelerated else damping * move
        trial = point + leap * min(1.0, _LONGEST_STEP / max(np.abs(leap).max(), TOLERANCE))
        trial_move = step(trial)
        rounds, rest = rounds + 1, max(rest - 1, 0)
        growth = np.linalg.norm(trial_move) / np.linalg.norm(move)
        if accelerated and not growth < 1.5:
            # The history misled, as it does at a variance's floor: go back to plain steps a while.
            rest = 2 + rounds // 20
            continue
        if not accelerated:
            overshot = not growth < 0.7 and not trial_move @ move > 0
            damping = damping / 2 if overshot else min(1.0, 1.25 * damping)
        if np.isfinite(growth):
            point, move = trial, trial_move
    return Fitted(point, rounds, False)


def _extrapolated(history: list[tuple[Floats, Floats]], damping: float) -> Floats:
    """The move to where a blend of the last rounds says that the step would be shortest."""
    points, moves = (np.diff(each, axis=0) for each in zip(*history, strict=True))
    move = history[-1][1]
    shares = np.linalg.lstsq(moves.T, move, rcond=1e-10)[0]
    leap: Floats = damping * move - shares @ (points + damping * moves)
    return leap
