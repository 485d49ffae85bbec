"""Numeric columns, centred, scaled and made orthogonal for the fit.

Years, dates such as 202406 and their powers are so nearly collinear, with each other and with the
intercept, that their cross products hold no digit of what tells them apart. Repeating a Cholesky
step on the columns so far gives what a QR would, from sums alone (Fukaya and others, *Shifted
Cholesky QR for computing the QR factorization of ill-conditioned matrices*).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from polars_cred.glm.core.chunk import Chunk
from polars_cred.glm.core.store import Store
from polars_cred.numerics.arrays import Floats, divide

_ALIASED = 1e-11  # As in R: a column is aliased if less than this share of its norm is its own.
_SHIFT = 1e-13  # Added to a unit diagonal, so that rounding cannot stop the Cholesky.
_WELL_APART = 1e-6  # After a step whose pivots all exceed this, the columns are orthogonal.
_MOST_PASSES = 4  # Each gains six digits or more.


@dataclass(frozen=True, eq=False)
class Orthogonal:
    """Column j is `constants[j]` + Σ_i `weights[j, i]` × (product i − `means[i]`), for i ≤ j."""

    products: tuple[tuple[int, ...], ...]  # Each is of one or two of a chunk's numerics.
    means: Floats
    weights: Floats
    constants: Floats

    def columns(self, chunk: Chunk) -> Floats:
        """(products, entries)"""
        centred = np.empty((len(self.products), len(chunk.weight)))
        for row, product, mean in zip(centred, self.products, self.means, strict=True):
            np.subtract(reduce(np.multiply, (chunk.numerics[at] for at in product)), mean, out=row)
        alone = len(centred) == 1  # BLAS is slow to multiply by a 1 × 1 matrix.
        columns = (
            np.multiply(centred, self.weights, out=centred) if alone else self.weights @ centred
        )
        columns += self.constants[:, None]
        return np.asarray(columns)

    def in_users_units(self) -> Floats:
        """The coefficients of 1 and of each product (rows) that make up 1 and each column."""
        matrix = np.eye(len(self.products) + 1)
        matrix[0, 1:], matrix[1:, 1:] = self.constants - self.weights @ self.means, self.weights.T
        return matrix

    @np.errstate(all="ignore")
    def moments(self, chunk: Chunk) -> Floats:
        """The weighted products of 1 and the columns: on all rows, and on those with claims."""
        columns, claims = self.columns(chunk), np.flatnonzero(chunk.total != 0)
        return np.array(
            [_gram(columns, chunk.weight), _gram(columns[:, claims], chunk.weight[claims])]
        )


def _gram(columns: Floats, weight: Floats) -> Floats:
    weighted = [weight, *(columns * weight)]
    return np.array([[each.sum(), *np.einsum("je,e->j", columns, each)] for each in weighted])


class NumericOverflowError(Exception):
    """Its argument is the product whose squares overflow."""


def orthogonal(store: Store, products: Sequence[tuple[int, ...]]) -> Orthogonal:
    """Columns that span, with 1, what the products do in turn. An aliased one is all zeros."""
    from scipy.linalg import cholesky, solve_triangular

    size = len(products)
    found = Orthogonal(tuple(products), np.zeros(size), np.eye(size), np.zeros(size))
    gram, _ = store.fold(found.moments)
    norms = np.sqrt(np.diag(gram)[1:] / gram[0, 0])
    if not np.isfinite(norms).all():
        raise NumericOverflowError(products[int(np.isfinite(norms).argmin())])
    found = replace(found, means=gram[0, 1:] / gram[0, 0])
    for _ in range(_MOST_PASSES):
        gram, claims = store.fold(found.moments)
        scale = divide(1.0, np.sqrt(np.diag(gram) / gram[0, 0]))
        unit = gram / gram[0, 0] * scale * scale[:, None]
        np.fill_diagonal(unit, 1 + _SHIFT * size)
        lower = cholesky(unit, lower=True)
        step = solve_triangular(lower, np.diag(scale), lower=True)
        weights, constants = step[1:, 1:] @ found.weights, step[1:] @ np.r_[1, found.constants]
        kept = np.diag(weights) * norms * _ALIASED < 1
        # Later columns may have leant on the rounding of an aliased one, and are done again.
        leant = weights[:, ~kept].any()
        weights[:, ~kept] = weights[~kept] = constants[~kept] = 0
        found = replace(found, weights=weights, constants=constants)
        if not leant and np.diag(lower).min() ** 2 > _WELL_APART:
            break
    return _centred_on_claims(found, step @ claims @ step.T * np.r_[1, kept])


def _centred_on_claims(found: Orthogonal, claims: Floats) -> Orthogonal:
    """A far-out row without claims ends with no weight, so it must not set the centre or scale."""
    means, squares = divide([claims[0, 1:], np.diag(claims)[1:]], claims[0, 0])
    variance = squares - means**2
    scale = 1 / np.sqrt(np.where(variance > 1e3 * _SHIFT * squares + _ALIASED**2, variance, 1.0))
    constants = (found.constants - means) * scale
    return replace(found, weights=found.weights * scale[:, None], constants=constants)
