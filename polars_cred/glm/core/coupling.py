"""How a GLM's coefficients and its credibility factors pull on one another."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from polars_cred.glm.core.hierarchy import Blend, Factor
from polars_cred.glm.core.level_sums import Means
from polars_cred.glm.core.stores import Store
from polars_cred.numerics.arrays import Floats, divide, sum_by
from polars_cred.numerics.mixed import Gram, Matrix, MixedEquations

_STEP_TOLERANCE = 1e-6


class Coupling:
    """Fisher's information at one point, with a block for each level of each factor."""

    def __init__(self, store: Store, means: Means, factors: Sequence[Factor]) -> None:
        self._factors, free = factors, means.glm.free
        design, *crossed = store.fold(means.information)
        # The intercept's column is all ones, so its products with a factor are the levels' weights.
        self._weights = [each[[0]].toarray()[0] for each in crossed[: len(factors)]]
        self._with_slots = crossed[: len(factors)]
        self._with_design = [each[np.flatnonzero(free)] for each in self._with_slots]
        pairs = combinations(range(len(factors)), 2)
        self._between = dict(zip(pairs, crossed[len(factors) :], strict=True))
        self._blocks = [(f, d) for f, each in enumerate(factors) for d in range(len(each.parents))]
        self._ancestors = [factors[f].ancestors(depth) for f, depth in self._blocks]
        self.design: Floats = design[np.ix_(free, free)]
        diagonals = [self._raised(b, self._weights[f]) for b, (f, _) in enumerate(self._blocks)]
        self._gram = Gram(self.design, diagonals, self._cross)

    def whole_levels(self, factor: int) -> tuple[Matrix, Floats]:
        """Which levels have all their weight in each slot, and the share of the slot they make."""
        weight = self._weights[factor]
        inside = (self._with_slots[factor] * divide(1.0, weight)) > 1 - 1e-9
        return inside.tocsr(), divide(inside @ weight, self._with_slots[factor].sum(axis=1))

    def _nodes(self, block: int) -> int:
        factor, depth = self._blocks[block]
        return len(self._factors[factor].parents[depth])

    def _raised(self, block: int, by_leaf: Floats) -> Floats:
        return sum_by(self._ancestors[block], by_leaf, self._nodes(block))

    def _cross(self, first: int, second: int) -> Matrix:
        from scipy.sparse import diags_array

        g = self._blocks[second - 1][0]
        if first == 0:
            return self._summed_across(self._with_design[g], second - 1)
        f = self._blocks[first - 1][0]
        leaves = diags_array(self._weights[f]) if f == g else self._between[f, g]
        return self._summed_across(self._summed_across(leaves, second - 1).T, first - 1).T

    def _summed_across(self, by_leaf: Matrix, block: int) -> Matrix:
        from scipy.sparse import csr_array

        (factor, depth), nodes = self._blocks[block], self._ancestors[block]
        if depth == len(self._factors[factor].parents) - 1:
            return by_leaf
        members = np.ones(len(nodes)), (np.arange(len(nodes)), nodes)
        return by_leaf @ csr_array(members, shape=(len(nodes), self._nodes(block)))

    def equations(
        self, blends: Sequence[Blend], units: Sequence[Sequence[Floats]], floor: float
    ) -> MixedEquations:
        """Each node's penalty is σ²/a in its `units`, and at least `floor` times its own weight."""
        penalties = [np.zeros(self._gram.fixed)]
        for factor, depth in self._blocks:
            levels, unit = blends[factor].levels, units[factor][depth]
            between = levels[depth].between
            penalties.append(unit * (levels[-1].within / between if between > 0 else np.inf))
        penalty = np.concatenate(penalties)
        levels_only = slice(self._gram.fixed, None)
        penalty[levels_only] = np.maximum(penalty, floor * self._gram.diagonal)[levels_only]
        return MixedEquations(self._gram, penalty)

    def _right_side(self, fixed: Floats, by_leaf: Sequence[Floats]) -> Floats:
        blocks = (self._raised(b, by_leaf[f]) for b, (f, _) in enumerate(self._blocks))
        return np.concatenate([fixed, *blocks])

    def newton_step(
        self,
        equations: MixedEquations,
        score: Floats,
        moves: Sequence[Floats],
        anchors: dict[int, tuple[int, Floats]],
    ) -> tuple[Floats, list[Floats], Floats]:
        """Correct the moves that each factor would make alone for all the others' moves.

        `anchors` holds, for each factor whose relativities must keep their mean, the depth at which
        that mean is taken and the estimates there. Gives the steps of the coefficients, of each
        factor's log relativities, and of each factor's log scale.
        """
        pushes = [np.zeros_like(move) for move in moves]
        for (f, g), shared in self._between.items():
            pushes[f] -= shared @ moves[g]
            pushes[g] -= shared.T @ moves[f]
        score = score - sum(
            each @ move for each, move in zip(self._with_design, moves, strict=True)
        )
        step = equations.solve(self._right_side(score, pushes), _STEP_TOLERANCE)
        scales = np.zeros(len(moves))
        if anchors:
            means, responses = np.zeros((2, len(anchors), len(step)))
            for row, (factor, (depth, estimates)) in enumerate(anchors.items()):
                means[row, self._gram.slots[1 + self._blocks.index((factor, depth))]] = estimates
                lift = [each * (f == factor) for f, each in enumerate(self._weights)]
                responses[row] = equations.solve(self._right_side(0 * score, lift), _STEP_TOLERANCE)
            shifts = np.linalg.lstsq(means @ responses.T, means @ step, rcond=None)[0]
            step -= shifts @ responses
            scales[list(anchors)] = shifts
        steps = [move.copy() for move in moves]
        for block, (factor, _) in enumerate(self._blocks):
            steps[factor] += step[self._gram.slots[1 + block]][self._ancestors[block]]
        return step[: self._gram.fixed], steps, scales
