"""Henderson's mixed-model equations, for a few dense columns and blocks of many levels.

The largest block is diagonal, and is eliminated. What is left is solved directly while it is
small, and otherwise by conjugate gradients, so that no matrix of levels by levels is ever dense.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from polars_cred.numerics.arrays import Floats, Ints, divide, sum_by
from polars_cred.numerics.symmetric import Solver, solver

Matrix = Any  # Dense or sparse.

DIRECT_SIZE = 2000
_DIRECT_WORK, _DENSE_VALUES, _MOST_STEPS, _PROBES = 5e7, 1 << 23, 5000, 32


def shared_weight(first: Ints, second: Ints, weight: Floats, shape: tuple[int, int]) -> Matrix:
    """The weight that each level of one factor shares with each level of another."""
    from scipy.sparse import csr_array

    if shape[0] * shape[1] > _DENSE_VALUES:
        return csr_array((weight, (first.astype(np.int32), second.astype(np.int32))), shape=shape)
    return sum_by(first.astype(np.intp) * shape[1] + second, weight, shape[0] * shape[1]).reshape(
        shape
    )


class Gram:
    """The cross products of the dense columns, which are block 0, and of the other blocks."""

    def __init__(
        self, fixed: Floats, diagonals: Sequence[Floats], cross: Callable[[int, int], Matrix]
    ) -> None:
        """`cross(i, j)` gives the products of block i with a later block j."""
        from scipy import sparse

        sizes = [len(fixed), *map(len, diagonals)]
        self.slots = [slice(end - n, end) for n, end in zip(sizes, accumulate(sizes), strict=True)]
        self.fixed, self.size = len(fixed), sum(sizes)
        self.diagonal = np.concatenate([np.diag(fixed), *diagonals])
        largest = 1 + int(np.argmax(sizes[1:]))
        others = [block for block in range(len(sizes)) if block != largest]
        self.large = self.slots[largest]
        self.rest = np.r_[: self.large.start, self.large.stop : self.size]

        def block(i: int, j: int) -> Matrix:
            if i == j:
                return sparse.diags_array(diagonals[i - 1]) if i else sparse.csr_array(fixed)
            return sparse.csr_array(cross(i, j) if i < j else cross(j, i).T)

        self.inner: Matrix = sparse.block_array(
            [[block(i, j) for j in others] for i in others], format="csr"
        )
        self.border: Matrix = sparse.vstack([block(i, largest) for i in others], format="csr")
        values = len(self.rest) * sizes[largest]
        work = float(np.square(np.bincount(self.border.indices), dtype=float).sum())
        dense = values <= 2 * _DENSE_VALUES and 20 * self.border.nnz > values
        small = len(self.rest) <= DIRECT_SIZE and (dense or work <= _DIRECT_WORK)
        self.direct = small or len(self.rest) == self.fixed
        if dense and self.direct:
            self.border = self.border.toarray()


class MixedEquations:
    """(Gram + diag(penalty)) x = b. An infinite penalty holds its effect at 0."""

    def __init__(self, gram: Gram, penalty: Floats) -> None:
        self._gram, self._penalty = gram, penalty
        self.converged = True
        self._inverse = divide(1.0, (gram.diagonal + penalty)[gram.large])
        own = gram.diagonal[gram.rest] + penalty[gram.rest]
        self._active = np.isfinite(own) & (own > 0)
        self._ridge = np.where(self._active, penalty[gram.rest], 0.0)
        # The dense columns lead, and have a preconditioner of their own.
        lead = len(gram.rest) if gram.direct else gram.fixed
        schur = gram.inner[:lead, :lead].toarray() - _sandwich(gram.border[:lead], self._inverse)
        schur[np.diag_indices(lead)] += self._ridge[:lead]
        self._lead = np.flatnonzero(self._active[:lead])
        self._solve_lead: Solver = solver(schur[np.ix_(self._lead, self._lead)])
        if not gram.direct:
            pivots = own - gram.border.power(2) @ self._inverse
            self._jacobi = np.where(self._active & (pivots > 0), divide(1.0, pivots), 0.0)

    def solve(self, right: Floats, tolerance: float = 1e-12) -> Floats:
        gram = self._gram
        alone = self._inverse * right[gram.large]
        solution = np.zeros(gram.size)
        rest = self._solve_rest(right[gram.rest] - gram.border @ alone, tolerance)
        solution[gram.rest] = rest
        solution[gram.large] = alone - self._inverse * (gram.border.T @ rest)
        return solution

    def _solve_rest(self, right: Floats, tolerance: float) -> Floats:
        from scipy.sparse.linalg import LinearOperator, cg

        gram = self._gram

        def precondition(residual: Floats) -> Floats:
            step = np.zeros_like(residual) if gram.direct else self._jacobi * residual
            step[self._lead] = self._solve_lead(residual[self._lead])
            return step

        def product(x: Floats) -> Floats:
            through_large = gram.border @ (self._inverse * (gram.border.T @ x))
            return np.where(self._active, gram.inner @ x + self._ridge * x - through_large, 0.0)

        if gram.direct:
            return precondition(right)
        shape = len(right), len(right)
        solution, unfinished = cg(
            LinearOperator(shape, product, dtype=np.float64),
            np.where(self._active, right, 0.0),
            rtol=tolerance,
            maxiter=_MOST_STEPS,
            M=LinearOperator(shape, precondition, dtype=np.float64),
        )
        self.converged &= not unfinished
        return np.asarray(solution, dtype=np.float64)

    def _rest_inverse(self, columns: int) -> Floats:
        """The leading rows and columns of the inverse, without the eliminated block."""
        units = np.eye(len(self._gram.rest), columns)
        if self._gram.direct:
            return self._solve_rest(units, 0.0)[:columns]
        return np.array([self._solve_rest(unit, 1e-10)[:columns] for unit in units.T])

    def fixed_covariance(self) -> Floats:
        """The inverse of the Schur complement: it allows for the levels being estimated too."""
        return self._rest_inverse(self._gram.fixed).reshape(self._gram.fixed, self._gram.fixed)

    def parameters(self) -> float:
        """The trace of the hat matrix. Without a direct solve it is sampled, with a fixed seed."""
        gram = self._gram
        free = np.isfinite(self._penalty) & (gram.diagonal + self._penalty > 0)
        penalty = np.where(free, self._penalty, 0.0)
        if gram.direct:
            shrunk = _sandwich(gram.border, penalty[gram.large] * self._inverse**2)
            shrunk[np.diag_indices(len(shrunk))] += penalty[gram.rest]
            held = (self._rest_inverse(len(shrunk)) * shrunk).sum()
            return float(free.sum() - held - penalty[gram.large] @ self._inverse)
        # Signs go to levels by rank, so that the order in which they were met does not matter.
        order = np.argsort(gram.diagonal.astype(np.float32), kind="stable")
        random, probe, held = np.random.default_rng(0), np.zeros(gram.size), 0.0
        for _ in range(_PROBES):
            probe[order] = np.sqrt(penalty[order]) * random.choice([-1.0, 1.0], gram.size)
            held += probe @ self.solve(probe, 1e-4) / _PROBES
        return float(free.sum() - held)


def _sandwich(matrix: Matrix, diagonal: Floats) -> Floats:
    product = (matrix * diagonal) @ matrix.T
    return np.asarray(product if isinstance(product, np.ndarray) else product.toarray())
