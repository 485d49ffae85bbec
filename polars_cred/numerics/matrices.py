"""Covariance matrices, and algebra on stacks of small ones.

A stack has a matrix per group, with the groups on the last axis. Loops then run over the few rows
of a matrix, and NumPy over the many groups.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce

import numpy as np

from polars_cred.errors import CredError
from polars_cred.numerics.arrays import Floats, Ints, divide

_BLOCK_ENTRIES = 1 << 16  # Half a MiB of floats, which stays in the processor's cache.
_ASYMMETRY = 1e-8  # What rounding may leave in a given matrix, as a correlation.
_NEGATIVE_EIGENVALUE = 1e-8  # Likewise.


def finite_array(option: str, value: object) -> Floats:
    """An argument as floats. Raises unless it is an array of finite numbers."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise CredError(f"The rows of {option} differ in length.") from error
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise CredError(f"{option} takes finite numbers only, as lists or a NumPy array.")
    return array.astype(np.float64)


def require_covariance(option: str, matrix: Floats) -> None:
    """Raise unless a square matrix is symmetric and positive semi-definite."""
    if (np.diag(matrix) < 0).any():
        raise CredError(f"{option} has a negative variance, {np.diag(matrix).min():g}.")
    correlation = standardised(matrix, unit_scale(matrix))
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise CredError(f"{option} is not symmetric, so it is not a covariance matrix.")
    constant = np.diag(matrix) == 0
    if matrix[constant].any() or np.linalg.eigvalsh(correlation)[0] < -_NEGATIVE_EIGENVALUE:
        raise CredError(
            f"{option} is not positive semi-definite: its covariances are too large for its "
            "variances. If it was rounded, give more digits."
        )


def unit_scale(covariance: Floats) -> Floats:
    """The standard deviations, with 1 in place of 0."""
    variances = np.diag(covariance)
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def standardised(matrix: Floats, scale: Floats) -> Floats:
    """A matrix, (p, p), with its rows and its columns divided by `scale`, (p,)."""
    return matrix / np.outer(scale, scale)


def floored(matrix: Floats) -> Floats:
    """A symmetric matrix with its negative eigenvalues set to 0."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= 0:
        return matrix
    root = vectors * np.sqrt(values.clip(0))
    return np.asarray(root @ root.T)


def blocks(groups: int, size: int) -> Iterator[slice]:
    """Runs of groups whose matrices of this size fit in the processor's cache."""
    step = max(_BLOCK_ENTRIES // size**2, 32)
    return (slice(start, start + step) for start in range(0, groups, step))


def stacked(matrix: Floats) -> Floats:
    """One matrix that stands for every group's."""
    return matrix[..., None]


def transposed(stack: Floats) -> Floats:
    """Each group's matrix transposed: (p, q, groups) gives (q, p, groups)."""
    return stack.swapaxes(0, 1)


def diagonal(stack: Floats) -> Floats:
    """Each group's diagonal: (p, p, groups) gives (p, groups)."""
    return np.diagonal(stack).T


def product(*stacks: Floats) -> Floats:
    """Each group's matrix product: (p, q, groups) and (q, r, groups) give (p, r, groups)."""
    return reduce(lambda left, right: np.einsum("ijg,jkg->ikg", left, right), stacks)


def sandwich(outer: Floats, inner: Floats) -> Floats:
    """The covariance of `outer` times a vector whose covariance is `inner`."""
    return product(outer, inner, transposed(outer))


def applied(stack: Floats, vectors: Floats) -> Floats:
    """Each group's matrix, (p, q, groups), times its vector, (q, groups)."""
    return np.asarray(np.einsum("ijg,jg->ig", stack, vectors))


def summed_squares(stack: Floats) -> Floats:
    """The sum over the groups of M'M."""
    return np.asarray(np.einsum("kig,kjg->ij", stack, stack))


def cholesky(stack: Floats, negligible: Floats, most_rank: Ints | None = None) -> Floats:
    """Upper triangles U with U'U = the matrix. A negligible pivot leaves a row of zeros."""
    upper = np.zeros(stack.shape)
    rank = np.zeros(stack.shape[2], dtype=np.int64)
    for row in range(len(stack)):
        rest = stack[row, row:] - np.einsum("kg,kjg->jg", upper[:row, row], upper[:row, row:])
        kept = rest[0] > negligible[row]
        if most_rank is not None:
            kept &= rank < most_rank
            rank += kept
        upper[row, row:] = rest * (kept / np.sqrt(np.where(kept, rest[0], 1.0)))
    return upper


def inverted(upper: Floats) -> Floats:
    """The inverses of upper triangles. Rows of zeros stay so, giving a generalised inverse."""
    inverse = np.zeros(upper.shape)
    reciprocals = divide(1.0, diagonal(upper))
    for row in reversed(range(len(upper))):
        later = slice(row + 1, None)
        known = np.einsum("kg,kjg->jg", upper[row, later], inverse[later, later])
        inverse[row, row] = reciprocals[row]
        inverse[row, later] = -known * reciprocals[row]
    return inverse


def whitener(covariance: Floats) -> Floats:
    """Matrices F with F'F = the inverse covariance, whatever the units of its variables."""
    return transposed(inverted(cholesky(covariance, 1e-15 * diagonal(covariance))))
