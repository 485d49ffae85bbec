"""The best linear estimate under any covariance structure."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from polars_cred.errors import CredError
from polars_cred.numerics.arrays import Floats
from polars_cred.numerics.matrices import (
    finite_array,
    require_covariance,
    standardised,
    unit_scale,
)

_NULL_EIGENVALUE = 1e-14  # As a share of the largest. Smaller ones are rounding.
_UNREACHED = 1e-6  # The share of a column that may lie in the null space by rounding.


def linear_weights(
    covariance: ArrayLike, target_covariance: ArrayLike, *, homogeneous: bool = False
) -> Floats:
    """The weights on observations that estimate a target with the least mean squared error.

    This is the general solution in Venter, *Structured Credibility in Applications*, for a
    covariance structure that has no model here. The estimate is the target's mean plus
    `weights @ (observations - their means)`.

    Parameters
    ----------
    covariance
        The covariance matrix of the n observations. It may be singular: observations that
        repeat each other share their weight.
    target_covariance
        Each observation's covariance with the target, or n rows with a column per target.
    homogeneous
        Make the weights sum to 1, for observations and a target that share one unknown mean.
        The estimate is then `weights @ observations`.

    Returns
    -------
    numpy.ndarray
        The weights, in the shape of `target_covariance`.

    Examples
    --------
    Two years with a between variance of 1 and a within variance of 2 have z = 0.5 together:

    >>> pc.linear_weights([[3, 1], [1, 3]], [1, 1]).round(3).tolist()
    [0.25, 0.25]
    """
    matrix = finite_array("covariance", covariance)
    targets = finite_array("target_covariance", target_covariance)
    if not isinstance(homogeneous, bool):
        raise CredError(f"homogeneous= takes True or False, not {homogeneous!r}.")
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise CredError(f"covariance must be a square matrix, but has shape {matrix.shape}.")
    if targets.ndim not in (1, 2) or len(targets) != len(matrix):
        raise CredError(
            f"target_covariance needs an entry or a row for each of the {len(matrix):,} "
            f"observations, but has shape {targets.shape}."
        )
    require_covariance("covariance", matrix)
    columns = targets.reshape(len(matrix), -1)
    if not homogeneous:
        return _solved(matrix, columns).reshape(targets.shape)
    # Adding a constant moves no weights that sum to 1, and makes the sum reachable when singular.
    shifted = matrix + unit_scale(matrix).min() ** 2
    both = _solved(shifted, np.column_stack([columns, np.ones(len(matrix))]))
    free, for_mean = both[:, :-1], both[:, -1:]
    weights: Floats = free + for_mean / for_mean.sum() * (1 - free.sum(axis=0))
    return weights.reshape(targets.shape)


def _solved(covariance: Floats, columns: Floats) -> Floats:
    """By the pseudo-inverse of the correlations, so that the observations' units do not matter."""
    scale = unit_scale(covariance)
    values, vectors = np.linalg.eigh(standardised(covariance, scale))
    kept = values > _NULL_EIGENVALUE * values[-1]
    parts = vectors.T @ (columns / scale[:, None])
    if (np.linalg.norm(parts[~kept], axis=0) > _UNREACHED * np.linalg.norm(parts, axis=0)).any():
        raise CredError(
            "target_covariance contradicts covariance: a combination of the observations has no "
            "variance, yet covaries with the target. Check that both come from one model."
        )
    return np.asarray(vectors[:, kept] @ (parts[kept] / values[kept, None]) / scale[:, None])
