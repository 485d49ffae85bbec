"""The effects of crossed factors that add up, from the mixed-model equations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_cred.models.crossed.henderson import Table
from polars_cred.numerics.arrays import Flags, Floats
from polars_cred.numerics.mixed import Gram, MixedEquations
from polars_cred.numerics.pair_sums import Matrix, PairSums

# A k of 0 makes the equations singular, so they are solved with this share of each level's weight
# in its place, and the answer is refined against the true ones.
_LEAST_PENALTY = 1e-8
_MOST_REFINEMENTS = 30  # Each solves again for what the last one left of the residuals.
_SETTLED = 1e-11  # A change this small, as a share of the largest first residual, ends them.


class Effects(NamedTuple):
    mean: float
    by_factor: list[Floats]
    by_cell: Floats  # The interaction's.
    iterations: int
    converged: bool


def additive_effects(
    table: Table, k: Sequence[float], cell_z: Floats, fixed_mean: float | None
) -> Effects:
    """`cell_z` is the credibility of each cell's own effect, which lowers the cell's weight."""
    weight, codes = table.weight * (1 - cell_z), table.codes
    fixed = int(fixed_mean is None)
    centre = table.mean if fixed_mean is None else fixed_mean
    diagonals = [table.by_level(factor, weight) for factor in range(len(codes))]

    def cross(first: int, second: int) -> Matrix:
        if first == 0:
            return diagonals[second - 1][None, :][:fixed]
        shape = table.sizes[first - 1], table.sizes[second - 1]
        return PairSums(codes[first - 1], codes[second - 1], weight, shape).matrix()

    gram = Gram(np.full((fixed, fixed), weight.sum()), diagonals, cross)
    penalty = np.repeat([0.0, *k], [fixed, *table.sizes])
    floor = _LEAST_PENALTY * gram.diagonal * (np.arange(gram.size) >= fixed)
    equations = MixedEquations(gram, np.maximum(penalty, floor))
    penalty[np.isinf(penalty)] = 0
    effects, residual = np.zeros(gram.size), table.observed - centre
    settled, iterations, spread = False, 0, np.abs(residual).max()
    while not settled and iterations < _MOST_REFINEMENTS:
        pull = weight * residual
        right = [np.full(fixed, pull.sum()), *(table.by_level(f, pull) for f in range(len(codes)))]
        step = equations.solve(np.concatenate(right) - penalty * effects, 1e-8)
        change = sum(step[at][each] for at, each in zip(gram.slots[1:], codes, strict=True))
        change += step[:fixed].sum()
        effects, residual, iterations = effects + step, residual - change, iterations + 1
        settled = bool(np.abs(change).max() <= _SETTLED * spread)
    by_factor = [effects[at] for at in gram.slots[1:]]
    if fixed:
        # Each factor's effects sum to 0, which a k near 0 leaves to rounding.
        centre += effects[0]
        for each, totals in zip(by_factor, table.level_weights, strict=True):
            centre += (shift := each[totals > 0].mean())
            each[totals > 0] -= shift
    elif len(full := [factor for factor, each in enumerate(k) if each == 0]) > 1:
        _share_level([by_factor[f] for f in full], [table.level_weights[f] > 0 for f in full])
    return Effects(float(centre), by_factor, cell_z * residual, iterations, settled)


def _share_level(effects: Sequence[Floats], seen: Sequence[Flags]) -> None:
    """Shift, in place, the effects of several fully credible factors until their sums are equal.

    Nothing says which of them carries the level, and equal large variances give equal sums.
    """
    means = np.array([each[at].mean() for each, at in zip(effects, seen, strict=True)])
    shares = 1 / np.array([at.sum() for at in seen])
    shifts = means.sum() * shares / shares.sum() - means
    for each, at, shift in zip(effects, seen, shifts, strict=True):
        each[at] += shift
