"""Dense symmetric systems, scaled so that columns in any units are treated alike."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polars_cred.numerics.arrays import Flags, Floats, divide

Solver = Callable[[Floats], Floats]

# Columns are aliased if some blend of them keeps less than this share of their sum of squares.
_ALIASED = 1e-11


def _scaled(matrix: Floats, diagonal: Floats | None = None) -> tuple[Floats, Floats]:
    scale = divide(1.0, np.sqrt(np.maximum(np.diag(matrix) if diagonal is None else diagonal, 0)))
    return matrix * scale * scale[:, None], scale


def _cholesky_solver(matrix: Floats) -> Solver | None:
    """A solver for vectors or columns of them, or None if the matrix is not positive definite."""
    from scipy.linalg import cho_solve, lapack

    if not len(matrix):
        return np.copy
    if not np.isfinite(matrix).all():
        return None
    unit, scale = _scaled(matrix)
    factor, failed_at = lapack.dpotrf(unit)
    if failed_at:
        return None

    def solve(right: Floats) -> Floats:
        solved = cho_solve((factor, False), (right.T * scale).T, check_finite=False)
        return np.asarray((solved.T * scale).T, dtype=np.float64)

    return solve


def solver(matrix: Floats) -> Solver:
    """A solver that never fails: directions that the matrix cannot tell apart are held still."""
    exact = _cholesky_solver(matrix)
    if exact is not None:
        return exact
    unit, scale = _scaled(np.where(np.isfinite(matrix), matrix, 0.0))
    inverse = np.linalg.pinv(unit, _ALIASED, hermitian=True) * scale * scale[:, None]
    return inverse.dot


def inverse_of(matrix: Floats) -> tuple[Floats, float] | None:
    """The inverse and the log-determinant, or None if the matrix is not positive definite."""
    from scipy.linalg import lapack

    unit, scale = _scaled(matrix)
    factor, failed_at = lapack.dpotrf(unit)
    if failed_at:
        return None
    upper = lapack.dpotri(factor)[0]
    inverse = (upper + np.triu(upper, 1).T) * scale * scale[:, None]
    return inverse, 2 * float(np.log(np.diag(factor) / scale).sum())


def _less_aliased(information: Floats, squares: Floats | None = None) -> Floats:
    # This bounds the least eigenvalue. A bound on the pivots would pass a thin level that is the
    # difference of thick ones, since its pivot is their rounding error.
    unit, _ = _scaled(information, squares)
    unit[np.diag_indices_from(unit)] -= _ALIASED
    return unit


def has_full_rank(information: Floats, squares: Floats) -> bool:
    """Whether no columns are aliased. `squares` is their diagonal before any were eliminated."""
    from scipy.linalg import lapack

    return not len(information) or not lapack.dpotrf(_less_aliased(information, squares))[1]


def independent_columns(information: Floats) -> Flags:
    """Which columns add something to those before them, by a Cholesky that skips the rest."""
    unit = _less_aliased(information)
    lower = np.zeros_like(unit)
    for column in range(len(unit)):
        rest = unit[column:, column] - lower[column:, :column] @ lower[column, :column]
        if rest[0] > 0:
            lower[column:, column] = rest / np.sqrt(rest[0])
    return np.diag(lower) > 0
