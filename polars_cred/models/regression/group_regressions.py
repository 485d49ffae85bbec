"""Each group's own line, in a basis that is orthonormal under the portfolio's weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_cred.numerics.arrays import ROUNDING, Flags, Floats, Ints, divide
from polars_cred.numerics.matrices import (
    applied,
    blocks,
    cholesky,
    diagonal,
    inverted,
    product,
    stacked,
    transposed,
)

_FLAT = 1e-11  # The share of a variable's variance below which it adds nothing in one group.
_ALIASED = 1e-10  # The same in the portfolio.


@dataclass(frozen=True)
class Moments:
    """The groups' weighted moments of the regressors and, last, the response."""

    n: Ints
    weight: Floats
    deviation: Floats  # Each group's means less `centre`.
    squares: Floats  # About each group's own means.
    centre: Floats
    covariance: Floats  # Of the whole portfolio.

    @classmethod
    def of(cls, n: Ints, weight: Floats, totals: Floats, squares: Floats) -> Moments:
        """From `totals`, (variables, groups), and `squares`, (variables, variables, groups)."""
        centre = totals.sum(axis=1) / weight.sum()
        deviation = divide(totals, weight) - stacked(centre)
        covariance = (squares.sum(axis=2) + (weight * deviation) @ deviation.T) / weight.sum()
        return cls(n, weight, deviation, squares, centre, covariance)

    def constant(self) -> Flags:
        """Which regressors do not vary in the portfolio, (regressors,)."""
        return np.asarray(np.diag(self.covariance) <= (ROUNDING * self.centre) ** 2)[:-1]

    def aliased(self) -> Flags:
        """The regressors that those before them determine."""
        return np.asarray(np.diag(self.root()) == 0)

    def root(self) -> Floats:
        """The Cholesky factor of the regressors' covariance, (regressors, regressors)."""
        regressors = stacked(self.covariance[:-1, :-1])
        return cholesky(regressors, _ALIASED * diagonal(regressors))[..., 0]


@dataclass(frozen=True)
class Basis:
    """The regressors less their means, then made orthonormal in their order.

    Coefficients in this basis are about `origin`, the portfolio's own least squares line.
    """

    from_user: Floats  # Turns coefficients in the user's units into those in this basis.
    origin: Floats

    @classmethod
    def of(cls, moments: Moments) -> Basis:
        """The basis in which the portfolio's regressors are centred and orthonormal."""
        root, from_user = moments.root(), np.eye(len(moments.centre))
        from_user[0, 1:], from_user[1:, 1:] = moments.centre[:-1], root
        slopes = _inverse(root).T @ moments.covariance[:-1, -1]
        return cls(from_user, np.concatenate([moments.centre[-1:], slopes]))

    @cached_property
    def to_user(self) -> Floats:
        """Turns coefficients in this basis into the user's units, (terms, terms)."""
        return _inverse(self.from_user)

    def covariance(self, in_basis: Floats) -> Floats:
        """A covariance matrix of coefficients, in the user's units."""
        matrix = self.to_user @ in_basis @ self.to_user.T
        return np.asarray((matrix + matrix.T) / 2)

    def coefficients(self, about_origin: Floats) -> Floats:
        """Columns of coefficients in the user's units."""
        return np.asarray(self.to_user @ (stacked(self.origin) + about_origin))


def _inverse(upper: Floats) -> Floats:
    return inverted(stacked(upper))[..., 0]


@dataclass(frozen=True)
class Lines:
    """A group's rows reduced to a triangle L and a vector y, with L'L = X'WX and L'y = X'Wx.

    L has a row of zeros for each coefficient that the group's rows cannot settle.
    """

    design: Floats
    values: Floats
    residuals: Floats  # Each group's squares about its own line.
    ranks: Ints  # The rows that its line uses up.

    @classmethod
    def of(cls, moments: Moments, basis: Basis) -> Lines:
        """Each group's own regression, in this basis."""
        size, count = moments.deviation.shape
        design, values = np.zeros((size, size, count)), np.zeros((size, count))
        to_basis = stacked(basis.to_user[1:, 1:])
        shift = stacked(moments.centre - np.append(basis.from_user[0, 1:], basis.origin[0]))
        residuals = np.zeros(count)
        for block in blocks(count, size):
            upper = _triangles(moments, block)
            means = (moments.deviation[:, block] + shift) * np.sqrt(moments.weight[block])
            rows = np.concatenate([means[None], upper[:-1]])
            design[0, 0, block] = np.sqrt(moments.weight[block])
            design[:, 1:, block] = product(rows[:, :-1], to_basis)
            trend = applied(design[:, 1:, block], stacked(basis.origin[1:]))
            values[:, block] = rows[:, -1] - trend
            residuals[block] = upper[-1, -1] ** 2
        # On rows that all lie on one line, rounding must not pass for variance.
        rounding = (ROUNDING * basis.origin) @ (ROUNDING * basis.origin) * moments.weight.sum()
        return cls(
            design,
            values * (np.sum(values**2) > rounding),
            residuals * (residuals.sum() > rounding),
            np.count_nonzero(diagonal(design), axis=0),
        )

    @property
    def count(self) -> int:
        """The number of groups."""
        return int(self.values.shape[1])

    @property
    def complete(self) -> Flags:
        """The groups that have a line of their own."""
        return np.asarray((diagonal(self.design) != 0).all(axis=0))

    @property
    def weights(self) -> Floats:
        """The diagonal of X'WX: each coefficient's own weight."""
        return np.asarray(np.einsum("kjg,kjg->jg", self.design, self.design))

    def own(self) -> Floats:
        """The coefficients of each group's own line, with 0 for a group that has none."""
        return np.asarray(applied(inverted(self.design), self.values) * self.complete)

    def information(self, block: slice) -> Floats:
        """X'WX."""
        return product(transposed(self.design[..., block]), self.design[..., block])

    def total_weight(self) -> float:
        """The weight of all the groups."""
        return float(np.sum(self.design[0, 0] ** 2))

    def as_if_orthogonal(self) -> tuple[Lines, Floats]:
        """Own lines taken as independent coefficients, and the true covariance of y over σ²."""
        identity, complete = stacked(np.eye(len(self.values))), self.complete
        roots = np.sqrt(self.weights)
        rescaling = np.where(complete, roots[:, None] * inverted(self.design), identity)
        design = np.where(complete, identity * roots, self.design)
        lines = replace(self, design=design, values=applied(rescaling, self.values))
        return lines, product(rescaling, transposed(rescaling))


def _triangles(moments: Moments, block: slice) -> Floats:
    squares = moments.squares[..., block]
    # Rounding in a regressor's squares grows with the group's distance from the rest.
    distance = moments.deviation[:-1, block] ** 2 + stacked(np.diag(moments.covariance)[:-1])
    scale = diagonal(squares).copy()
    scale[:-1] += moments.weight[block] * distance
    return cholesky(squares, _FLAT * np.abs(scale), most_rank=moments.n[block] - 1)
