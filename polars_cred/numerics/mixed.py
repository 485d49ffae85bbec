"""Henderson's mixed-model equations, for a few dense columns and blocks of many levels.

The largest block is diagonal, and is eliminated. What is left is solved directly while it is
small, and otherwise by conjugate gradients, so that no matrix of levels by levels is ever dense.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from polars_cred.numerics.arrays import Floats, Ints, divide
from polars_cred.numerics.pair_sums import Matrix
from polars_cred.numerics.symmetric import has_full_rank, solver

DIRECT_SIZE = 2000  # Unknowns outside the largest block, up to which a Cholesky is quick.
_DIRECT_WORK = 5e7  # Products of sparse entries that eliminating the largest block may take.
_DENSE_VALUES = 1 << 24  # The most that a sparse matrix is made dense for: 128 MB.
_DENSE_GAIN = 20  # About how much quicker BLAS is than sparse products, value for value.
_MOST_STEPS = 5000  # Of conjugate gradients.
_PROBES = 32  # Random vectors that sample a trace, to a few tenths of a parameter.
_LEVELS_AT_ONCE = 4096  # Bounds the memory for the variances of the largest block.


def dense(matrix: Matrix) -> Floats:
    """The same matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def stacked(parts: Sequence[Matrix], width: int) -> Matrix:
    """Matrices one under another, dense or sparse as suits the whole."""
    from scipy import sparse

    if all(isinstance(each, np.ndarray) for each in parts) or _is_full(parts):
        return np.vstack([np.zeros((0, width)), *map(dense, parts)])
    return sparse.vstack(list(map(sparse.csr_array, parts)), format="csr")


def _is_full(parts: Sequence[Matrix]) -> bool:
    values = sum(each.shape[0] * each.shape[1] for each in parts)
    filled = sum(np.count_nonzero(e) if isinstance(e, np.ndarray) else e.nnz for e in parts)
    return bool(values <= max(2 * filled, 1 << 16, min(_DENSE_VALUES, _DENSE_GAIN * filled)))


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
        largest = 1 + int(np.argmax(sizes[1:] or [0]))
        others = [block for block in range(len(sizes)) if block != largest]
        self.large = self.slots[largest] if diagonals else slice(self.size, self.size)
        self.rest = np.r_[: self.large.start, self.large.stop : self.size]

        def block(i: int, j: int) -> Matrix:
            if i == j:
                return sparse.diags_array(diagonals[i - 1]) if i else fixed
            return cross(i, j) if i < j else cross(j, i).T

        # The largest block's levels by each other block, and where that lies in the rest.
        parts = [block(largest, i) if diagonals else np.zeros((0, self.fixed)) for i in others]
        ends = accumulate(sizes[i] for i in others)
        self.border: list[tuple[slice, Matrix]] = [
            (
                slice(end - each.shape[1], end),
                (dense if _is_full([each]) else sparse.csr_array)(each),
            )
            for each, end in zip(parts, ends, strict=True)
        ]
        entries = sum(np.diff(each.indptr) for _, each in self.border if hasattr(each, "indptr"))
        small = (
            len(self.rest) <= DIRECT_SIZE and np.square(entries, dtype=float).sum() <= _DIRECT_WORK
        )
        self.direct = bool(small) or len(self.rest) == self.fixed
        form = dense if self.direct else sparse.csr_array
        blocks: Any = [[form(block(i, j)) for j in others] for i in others]
        self.inner: Matrix = np.block(blocks) if self.direct else sparse.block_array(blocks).tocsr()

    def to_rest(self, by_level: Floats) -> Floats:
        """The border's transpose times values of the largest block."""
        return np.concatenate([by_level @ each for _, each in self.border])

    def to_large(self, rest: Floats) -> Floats:
        """The border times values of the rest."""
        return np.asarray(sum(each @ rest[at] for at, each in self.border))

    def sandwich(self, by_level: Floats) -> Floats:
        """border′ diag(values) border. Without a direct solve, for the dense columns alone."""
        root = np.sqrt(by_level)[:, None]
        parts = [(at, each * root) for at, each in self.border[: None if self.direct else 1]]
        product = np.zeros((parts[-1][0].stop,) * 2)
        for index, (down, first) in enumerate(parts):
            for across, second in parts[index:]:
                product[down, across] = product.T[down, across] = dense(first.T @ second)
        return product

    def among(self, unknowns: Ints) -> Floats:
        """These rows and columns as a dense matrix, where there is at most one diagonal block."""
        border = dense(self.border[0][1])
        whole = np.block([[self.inner, border.T], [border, np.diag(self.diagonal[self.large])]])
        return np.asarray(whole[np.ix_(unknowns, unknowns)])


class MixedEquations:
    """(Gram + diag(penalty)) x = b. An infinite penalty holds its effect at 0."""

    def __init__(self, gram: Gram, penalty: Floats) -> None:
        self._gram, self.converged = gram, True
        self._inverse = divide(1.0, (gram.diagonal + penalty)[gram.large])
        # Without a direct solve, the dense columns lead and have a preconditioner of their own.
        lead = len(gram.rest) if gram.direct else gram.fixed
        self._schur = dense(gram.inner[:lead, :lead]) - gram.sandwich(self._inverse)
        self._factorise(penalty)

    def _factorise(self, penalty: Floats) -> None:
        gram, self.penalty = self._gram, penalty
        own = gram.diagonal[gram.rest] + penalty[gram.rest]
        self._active = np.isfinite(own) & (own > 0)
        self._ridge = np.where(self._active, penalty[gram.rest], 0.0)
        self._lead = np.flatnonzero(self._active[: len(self._schur)])
        self._solve_lead = solver(self._lead_matrix())
        vars(self).pop("_lead_inverse", None)
        if not gram.direct:
            pivots = own - np.concatenate([self._inverse @ (e * e) for _, e in gram.border])
            self._jacobi = np.where(self._active & (pivots > 0), divide(1.0, pivots), 0.0)

    def _lead_matrix(self) -> Floats:
        return np.asarray(
            self._schur[np.ix_(self._lead, self._lead)] + np.diag(self._ridge[self._lead])
        )

    def with_penalty(self, penalty: Floats) -> MixedEquations:
        """The equations under a penalty that is the same on the largest block."""
        equations = copy.copy(self)
        equations._factorise(penalty)
        return equations

    def has_full_rank(self) -> bool:
        """Whether the data tells apart all the effects that are not held."""
        free = np.isfinite(self.penalty)
        own = self._gram.diagonal[self._gram.rest[self._lead]]
        all_seen = bool((self._gram.diagonal[free] > 0).all())
        return all_seen and has_full_rank(self._lead_matrix(), own)

    def solve(self, right: Floats, tolerance: float = 1e-12) -> Floats:
        """The tolerance is that of conjugate gradients."""
        gram = self._gram
        alone = self._inverse * right[gram.large]
        solution = np.zeros(gram.size)
        rest = self._solve_rest(right[gram.rest] - gram.to_rest(alone), tolerance)
        solution[gram.rest] = rest
        solution[gram.large] = alone - self._inverse * gram.to_large(rest)
        return solution

    def _solve_rest(self, right: Floats, tolerance: float) -> Floats:
        gram = self._gram

        def precondition(residual: Floats) -> Floats:
            step = np.zeros_like(residual) if gram.direct else self._jacobi * residual
            step[self._lead] = self._solve_lead(residual[self._lead])
            return step

        def product(x: Floats) -> Floats:
            through_large = gram.to_rest(self._inverse * gram.to_large(x))
            return np.where(self._active, gram.inner @ x + self._ridge * x - through_large, 0.0)

        if gram.direct:
            return precondition(right)
        from scipy.sparse.linalg import LinearOperator, cg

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

    @cached_property
    def _lead_inverse(self) -> Floats:
        inverse = np.zeros_like(self._schur)
        inverse[np.ix_(self._lead, self._lead)] = self._solve_lead(np.eye(len(self._lead)))
        return inverse

    def covariance(self, unknowns: Ints, exact: bool = True) -> Floats:
        """These rows and columns of the inverse: dense ones, or any beside one diagonal block.

        Unless it is to be `exact`, only the largest block is allowed for where the rest is large.
        """
        gram = self._gram
        levels = np.flatnonzero(unknowns >= gram.fixed)
        if exact and not gram.direct:
            units = (np.eye(1, len(gram.rest), at)[0] for at in unknowns)
            solved = [self._solve_rest(unit, 1e-10)[unknowns] for unit in units]
            return np.reshape(solved, (len(unknowns),) * 2)
        if not len(levels):
            return np.asarray(self._lead_inverse[np.ix_(unknowns, unknowns)])
        through = -self._inverse[:, None] * dense(gram.border[0][1])
        loadings = np.vstack([np.eye(gram.fixed), through])[unknowns]
        covariance = loadings @ self._lead_inverse @ loadings.T
        covariance[levels, levels] += self._inverse[unknowns[levels] - gram.fixed]
        return np.asarray(covariance)

    def variances(self) -> Floats:
        """The inverse's diagonal. Without a direct solve it is rough, and NaN for other blocks."""
        gram, inverse = self._gram, self._lead_inverse
        variances, through = np.full(gram.size, np.nan), np.zeros(len(self._inverse))
        variances[gram.rest[: len(inverse)]] = np.diag(inverse)
        for start in range(0, len(through), _LEVELS_AT_ONCE):
            some = slice(start, start + _LEVELS_AT_ONCE)
            parts = [(at, e[some]) for at, e in gram.border[: None if gram.direct else 1]]
            spread: Any = sum(each @ inverse[at] for at, each in parts)
            through[some] = sum((each * spread[:, at]).sum(axis=1) for at, each in parts)
        variances[gram.large] = self._inverse + self._inverse**2 * through
        return variances

    def parameters(self) -> float:
        """The trace of the hat matrix. Without a direct solve it is sampled, with a fixed seed."""
        gram = self._gram
        free = np.isfinite(self.penalty) & (gram.diagonal + self.penalty > 0)
        penalty = np.where(free, self.penalty, 0.0)
        if gram.direct:
            shrunk = gram.sandwich(penalty[gram.large] * self._inverse**2)
            shrunk[np.diag_indices(len(shrunk))] += penalty[gram.rest]
            held = (self._lead_inverse * shrunk).sum()
            return float(free.sum() - held - penalty[gram.large] @ self._inverse)
        # Signs go to levels by rank, so that the order in which they were met does not matter.
        order = np.argsort(gram.diagonal.astype(np.float32), kind="stable")
        random, probe, held = np.random.default_rng(0), np.zeros(gram.size), 0.0
        for _ in range(_PROBES):
            probe[order] = np.sqrt(penalty[order]) * random.choice([-1.0, 1.0], gram.size)
            held += probe @ self.solve(probe, 1e-4) / _PROBES
        return float(free.sum() - held)
