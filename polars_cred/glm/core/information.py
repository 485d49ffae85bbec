"""The information of the coefficients and of the credibility levels, and how they couple."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from polars_cred.glm.core.bundles import Tables
from polars_cred.glm.core.credibility import Factor
from polars_cred.glm.core.design import Design
from polars_cred.numerics.arrays import Flags, Floats, Ints, sum_by
from polars_cred.numerics.mixed import Gram, MixedEquations, dense, stacked
from polars_cred.numerics.pair_sums import Matrix
from polars_cred.numerics.symmetric import independent_columns

_STEP_TOLERANCE = 1e-6  # Of conjugate gradients, for a step that the next one will correct.


class JointInformation:
    """The mixed-model equations before any penalty.

    The coefficients are one dense block, and each depth of each credibility factor a diagonal one.
    Without credibility, a large ordinary factor takes the place of such a block.
    """

    def __init__(self, design: Design, tables: Tables, factors: Sequence[Factor] = ()) -> None:
        self._factors, self._bundles = factors, design.of_factors
        self._tables = {
            (i, j): each if i == j else each.matrix() for (i, j), each in tables.items()
        }
        widest = None if factors else design.widest()
        bases = {at: each for at, each in design.bases.items() if not widest or at != widest[0]}
        columns = np.concatenate([np.zeros(0, np.intp), *(each for each, _ in bases.values())])
        # Where each coefficient stands in the equations.
        self.places: Ints = np.empty(design.size, np.intp)
        self.places[columns] = np.arange(len(columns))

        @cache
        def left(down: int, across: int) -> Matrix:
            """One bundle's columns by another's codes."""
            basis, table = bases[down][1], self._table(down, across)
            return basis.T * table if down == across else basis.T @ table

        fixed = np.zeros((len(columns),) * 2)
        for down, (rows, _) in bases.items():
            for across, (others, basis) in bases.items():
                if down <= across:
                    at = np.ix_(self.places[rows], self.places[others])
                    fixed[at] = fixed.T[at] = dense(left(down, across) @ basis)
        if widest:
            self._bundles = [widest[0]]
            self.places[design.bases[widest[0]][0]] = len(columns) + widest[1].free
        coupled = self._bundles if factors or widest else []
        self.weights: list[Floats] = [tables[at, at] for at in coupled]
        self._with_fixed = [
            stacked([left(down, at) for down in bases], design.bundles[at].size) for at in coupled
        ]
        self.depths = [(f, d) for f, each in enumerate(factors) for d in range(len(each.parents))]
        self._ancestors = [factors[f].ancestors(depth) for f, depth in self.depths]
        if widest:
            self.gram = Gram(fixed, self.weights, lambda *_: self._with_fixed[0])
        else:
            self.gram = Gram(fixed, self.raised(self.weights), self._cross)
        self.diagonal: Floats = self.gram.diagonal[self.places]

    def _table(self, down: int, across: int) -> Matrix:
        return self._tables[down, across] if down <= across else self._tables[across, down].T

    def raised(self, by_leaf: Sequence[Floats]) -> list[Floats]:
        """Each factor's values by lowest level, summed for the nodes of each of its depths."""
        return [
            sum_by(nodes, by_leaf[f], len(self._factors[f].parents[depth]))
            for nodes, (f, depth) in zip(self._ancestors, self.depths, strict=True)
        ]

    def _cross(self, first: int, second: int) -> Matrix:
        from scipy.sparse import diags_array

        g = self.depths[second - 1][0]
        if first == 0:
            return self._summed_across(self._with_fixed[g], second - 1)
        f = self.depths[first - 1][0]
        leaves = self._table(self._bundles[f], self._bundles[g])
        leaves = diags_array(leaves) if f == g else leaves
        return self._summed_across(self._summed_across(leaves, second - 1).T, first - 1).T

    def _summed_across(self, by_leaf: Matrix, block: int) -> Matrix:
        from scipy.sparse import coo_array

        (factor, depth), nodes = self.depths[block], self._ancestors[block]
        parents = self._factors[factor].parents
        if depth == len(parents) - 1:
            return by_leaf
        members = np.ones(len(nodes)), (np.arange(len(nodes)), nodes)
        return by_leaf @ coo_array(members, shape=(len(nodes), len(parents[depth]))).tocsr()

    def penalty(self, coefficients: Floats, levels: Sequence[Floats] = ()) -> Floats:
        """The diagonal to add, from that of the coefficients and that of each depth's nodes."""
        penalty = np.full(self.gram.size, np.inf)
        penalty[self.places] = coefficients
        for at, each in zip(self.gram.slots[1:], levels, strict=False):
            penalty[at] = each
        return penalty

    def among(self, columns: Ints) -> Floats:
        """The information of these coefficients, as a dense matrix."""
        return self.gram.among(self.places[columns])

    def collinear(self, candidates: Flags) -> Flags:
        """Which of these coefficients add nothing to those of them that come earlier."""
        found, columns = np.zeros_like(candidates), np.flatnonzero(candidates)
        held = self.penalty(np.where(candidates, 0.0, np.inf))
        if not MixedEquations(self.gram, held).has_full_rank():
            found[columns] = ~independent_columns(self.among(columns))
        return found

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
        slots, right = self.gram.slots[1:], np.zeros(self.gram.size)
        right[self.places] = score
        pushes = [np.zeros_like(move) for move in moves]
        for f, move in enumerate(moves):
            right[: self.gram.fixed] -= self._with_fixed[f] @ move
            for g in (g for g in range(len(moves)) if g != f):
                pushes[g] -= self._table(self._bundles[g], self._bundles[f]) @ move
        for at, push in zip(slots, self.raised(pushes), strict=False):
            right[at] = push
        step, scales = equations.solve(right, _STEP_TOLERANCE), np.zeros(len(moves))
        if anchors:
            means, responses = np.zeros((2, len(anchors), len(step)))
            for row, (factor, (depth, estimates)) in enumerate(anchors.items()):
                means[row, slots[self.depths.index((factor, depth))]] = estimates
                lift = self.raised([each * (f == factor) for f, each in enumerate(self.weights)])
                right = np.concatenate([np.zeros(self.gram.fixed), *lift])
                responses[row] = equations.solve(right, _STEP_TOLERANCE)
            shifts = np.linalg.lstsq(means @ responses.T, means @ step, rcond=None)[0]
            step -= shifts @ responses
            scales[list(anchors)] = shifts
        steps = [move.copy() for move in moves]
        for at, nodes, (factor, _) in zip(slots, self._ancestors, self.depths, strict=False):
            steps[factor] += step[at][nodes]
        return step[self.places], steps, scales
