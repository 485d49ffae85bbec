"""Numeric columns, centred, scaled and made orthogonal for the fit.

Years, dates such as 202406 and their powers are so nearly collinear, with each other and with the
intercept, that their cross products hold no digit of what tells them apart. Repeating a Cholesky
step on the columns so far gives what a QR would, from sums alone (Fukaya and others, *Shifted
Cholesky QR for computing the QR factorization of ill-conditioned matrices*).

A far-out row, such as one with 99999 for unknown, swamps those sums at the start of a fit and may
have no weight at its end. The columns must be well apart both with it and without it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from polars_cred.glm.core.chunk import Chunk
from polars_cred.glm.core.store import Store
from polars_cred.numerics.arrays import Floats, divide

_ALIASED = 1e-11  # As in R: a column is aliased if less than this share of its norm is its own.
_SHIFT = 1e-13  # Added to a unit diagonal, so that rounding cannot stop the Cholesky.
_WELL_APART = 1e-6  # After a step whose pivots all exceed this, the columns are orthogonal.
_MOST_PASSES = 4  # Each gains six digits or more.
_USUAL = 100.0  # In variances: the square of a value that a row may well have.
_FAR = 1e4  # The same for the mean square of all rows, past which some of them are far out.
_LOST = 1e-10  # A difference of sums of squares below this share of them is mostly rounding.


@dataclass(frozen=True, eq=False)
class Orthogonal:
    """Column j is `constants[j]` + Σ_i `weights[j, i]` × (product i − `means[i]`)."""

    products: tuple[tuple[int, ...], ...]  # Each is of one or two of a chunk's numerics.
    means: Floats
    weights: Floats
    constants: Floats
    has_far_rows: bool = False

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

    def discount(self, chunk: Chunk) -> Floats:
        """For columns of unit variance: what to divide weights by, so that no row is far out."""
        return np.asarray(np.maximum(np.square(self.columns(chunk)).max(axis=0) / _USUAL, 1))

    @np.errstate(all="ignore")
    def moments(self, chunk: Chunk, near: Orthogonal | None = None) -> Floats:
        """The weighted products of 1 and the columns, under any `discount` of `near`."""
        weight = chunk.weight if near is None else chunk.weight / near.discount(chunk)
        return _gram(self.columns(chunk), weight)

    @np.errstate(all="ignore")
    def spreads(self, chunk: Chunk) -> Floats:
        """(2, 3, products): Σ w, Σ w x and Σ w x², on the rows with claims and on the rest."""
        columns, claims = self.columns(chunk), chunk.weight * (chunk.total != 0)
        return np.array([_powers(columns, each) for each in (claims, chunk.weight - claims)])


def _gram(columns: Floats, weight: Floats) -> Floats:
    weighted = [weight, *(columns * weight)]
    return np.array([[each.sum(), *np.einsum("je,e->j", columns, each)] for each in weighted])


def _powers(columns: Floats, weight: Floats) -> Floats:
    sums = np.einsum("je,e->j", columns, weight), np.einsum("je,je,e->j", columns, columns, weight)
    return np.array([np.full(len(columns), weight.sum()), *sums])


class NumericOverflowError(Exception):
    """Its argument is the product whose squares overflow."""


def orthogonal(store: Store, products: Sequence[tuple[int, ...]]) -> Orthogonal:
    """Columns that span, with 1, what the products do in turn. An aliased one is all zeros."""
    size = len(products)
    found = Orthogonal(tuple(products), np.zeros(size), np.eye(size), np.zeros(size))
    groups = store.fold(found.spreads)
    _, means, squares = (sums := groups.sum(axis=0)) / sums[0]
    if not np.isfinite(squares).all():
        raise NumericOverflowError(products[int(np.isfinite(squares).argmin())])
    if (near := _near(store, found, groups)) is None:
        return _orthonormal(store, replace(found, means=means), np.sqrt(squares))
    gram = store.fold(partial(found.moments, near=near))
    means, squares = gram[0, 1:] / gram[0, 0], np.diag(gram)[1:] / gram[0, 0]
    found = _orthonormal(store, replace(found, means=means), np.sqrt(squares), near)
    return _far_rows_apart(found, store.fold(found.moments))


def _orthonormal(
    store: Store, found: Orthogonal, norms: Floats, near: Orthogonal | None = None
) -> Orthogonal:
    """From the centred products, whose `norms` were these before the centring."""
    from scipy.linalg import cholesky, solve_triangular

    for _ in range(_MOST_PASSES):
        gram = store.fold(partial(found.moments, near=near))
        scale = divide(1.0, np.sqrt(np.diag(gram) / gram[0, 0]))
        unit = gram / gram[0, 0] * scale * scale[:, None]
        np.fill_diagonal(unit, 1 + _SHIFT * len(norms))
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
    return found


def _near(store: Store, found: Orthogonal, groups: Floats) -> Orthogonal | None:
    """The products in standard deviations of the rows that are not far out, if any are.

    Those are the rows with claims or the rows without, whichever lie closer together. `groups` are
    their `spreads`.
    """
    if not groups[:, 0].all():
        return None
    means, variances = _variances(groups)
    if np.isinf(variances).any():
        # A spread that is lost in rounding shows about a mean that is near.
        smaller = (groups[:, 2] / groups[:, 0]).argmin(axis=0)
        found = replace(found, means=means[smaller, range(len(smaller))])
        means, variances = _variances(groups := store.fold(found.spreads))
    closer = variances.argmin(axis=0), np.arange(len(found.means))
    overall = _variances(groups.sum(axis=0, keepdims=True))[1][0]
    if not (np.isfinite(overall) & (overall > _FAR * variances[closer])).any():
        return None
    scale = np.diag(variances[closer] ** -0.5)
    return replace(found, means=found.means + means[closer], weights=scale)


def _variances(groups: Floats) -> tuple[Floats, Floats]:
    """Each group's means, and its variances, which are infinite where rounding hides them."""
    means, squares = groups[:, 1] / groups[:, 0], groups[:, 2] / groups[:, 0]
    return means, np.where(squares - means**2 > _SHIFT * squares, squares - means**2, np.inf)


def _far_rows_apart(found: Orthogonal, gram: Floats) -> Orthogonal:
    """Blends of the columns in which each far-out row stands out in one alone, by elimination."""
    rest, blends = gram[1:, 1:] / gram[0, 0], np.eye(len(found.products))
    least = np.maximum(_FAR, _LOST * np.diag(rest))
    while (is_far := np.diag(rest) > least).any():
        pivot = (np.diag(rest) * is_far).argmax()
        shares = is_far * rest[pivot] / rest[pivot, pivot]
        rest -= np.outer(shares, rest[pivot])
        shares[pivot] = 0
        blends -= np.outer(shares, blends[pivot])
    return Orthogonal(
        found.products, found.means, blends @ found.weights, blends @ found.constants, True
    )
