"""Hachemeister's regression credibility: the between matrix, and the estimates from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polars_cred.models.multivariate.covariances import LEAST_NOISE, Components, unbiased_between
from polars_cred.models.regression.group_regressions import Basis, Lines
from polars_cred.numerics.arrays import Floats, divide
from polars_cred.numerics.matrices import (
    applied,
    blocks,
    diagonal,
    floored,
    product,
    sandwich,
    stacked,
    summed_squares,
    transposed,
)
from polars_cred.numerics.shrinkage import Collective, Evidence, Portfolio, std_errors

MOST_ROUNDS = 1000  # The iteration is slow where the between matrix is nearly singular.
_SETTLED = 1e-9  # The change of the between matrix, relative to its scale, that ends it.
_NO_WEIGHT = 1e-12  # A weight or a variance this much smaller than the others is rounding.
_SINGULAR = 1e-12  # For the rank of the moment equations, as a share of the total weight.


def portfolio_of(lines: Lines, within: float, true_noise: Floats | None = None) -> Portfolio:
    """`true_noise` is the covariance of the values over σ², if that is not the identity."""
    identity = stacked(np.eye(len(lines.values)))
    # Exact lines are the limit of ever less noise, which a pseudo-inverse at σ² = 0 would miss.
    noise = max(within, LEAST_NOISE * float(np.mean(lines.values**2))) or 1e-100

    def evidence(block: slice) -> Evidence:
        excess = None
        if true_noise is not None or noise != within:
            shape = identity if true_noise is None else true_noise[..., block]
            excess = within * shape - noise * identity
        return Evidence(lines.design[..., block], lines.values[:, block], noise * identity, excess)

    return Portfolio(lines.count, evidence)


def moment_variances(lines: Lines, within: float) -> Floats | None:
    """The diagonal of T before flooring, or None if the groups cannot settle it.

    With A = X'WX and the score s about the pooled line, Σ s_j² / A_jj is equated to its
    expectation for each j. In this basis the A add up to the total weight times the identity.
    """
    size, total_weight = len(lines.values), lines.total_weight()
    observed, per_within = np.zeros((2, size))
    per_between = np.zeros((size, size))
    scaled_columns, columns = np.zeros((2, size, size, size))
    for block in blocks(lines.count, size):
        information = lines.information(block)
        unexplained = information - product(information, information) / total_weight
        score = applied(transposed(lines.design[..., block]), lines.values[:, block])
        weights = diagonal(information)
        per_weight = divide(weights > _NO_WEIGHT * weights[0], weights)
        observed += np.sum(per_weight * score**2, axis=1)
        per_within += np.sum(per_weight * diagonal(unexplained), axis=1)
        per_between += np.einsum(
            "jg,jkg->jk", per_weight, information * (2 * unexplained - information)
        )
        columns += information @ information.swapaxes(1, 2)
        scaled_columns += (information * per_weight[:, None]) @ information.swapaxes(1, 2)
    per_between += np.einsum("jab,kab->jk", scaled_columns, columns) / total_weight**2
    if np.linalg.matrix_rank(per_between, tol=_SINGULAR * total_weight) < size:
        return None
    return np.asarray(np.linalg.solve(per_between, observed - within * per_within), np.float64)


def separate_variances(lines: Lines, within: float) -> Floats:
    """The diagonal of T before flooring, by Bühlmann–Straub on each own coefficient."""
    weights = lines.weights * lines.complete
    coefficients = Components.of(weights, weights * lines.own())
    return np.diag(unbiased_between(coefficients, within * np.eye(len(weights))))


@dataclass(frozen=True)
class Iterated:
    between: Floats
    rounds: int
    converged: bool


def iterated_between(lines: Lines, within: float, advance: Callable[[int], object]) -> Iterated:
    """Hachemeister's T = Σ Z (b − β)(b − β)' / (I − 1), over the groups that have a line b."""
    portfolio, own, complete = portfolio_of(lines, within), lines.own(), lines.complete
    count, size = int(complete.sum()), len(own)
    noise = within * count / lines.total_weight()
    between = np.cov(own[:, complete]).reshape(size, size)
    for rounds in range(1, MOST_ROUNDS + 1):
        collective = portfolio.collective(between)
        assert collective.inverse_precision is not None
        products, short = np.zeros((2, size, size))
        for block, groups in portfolio.weighed(between):
            gaps = (own[:, block] - stacked(collective.mean)) * complete[block]
            products += groups.departure(collective.mean) @ gaps.T
            short += summed_squares(groups.design[..., ~complete[block]])
        # Short groups bear part of the degree of freedom that β costs.
        degrees = count - 1 + np.trace(collective.inverse_precision @ short) / size
        previous, between = between, floored((products + products.T) / (2 * degrees))
        advance(1)
        scale = np.sqrt(np.diag(between) + noise + _NO_WEIGHT * np.trace(between))
        if (np.abs(between - previous) <= _SETTLED * np.outer(scale, scale)).all():
            return Iterated(between, rounds, True)
    return Iterated(between, MOST_ROUNDS, False)


@dataclass(frozen=True)
class Estimates:
    """Arrays with a row per group. Only `z` is on the orthonormal scale."""

    z: Floats
    estimate: Floats
    std_error: Floats


def estimates(
    portfolio: Portfolio, between: Floats, collective: Collective, basis: Basis
) -> Estimates:
    """Every group's credibility coefficients, in the user's units."""
    z, estimate, std_error = np.empty((3, portfolio.groups, len(between)))
    to_user = stacked(basis.to_user)
    for block, groups in portfolio.weighed(between):
        shrunk = groups.shrunk(collective)
        z[block] = diagonal(shrunk.z).T
        estimate[block] = basis.coefficients(shrunk.estimate).T
        std_error[block] = std_errors(sandwich(to_user, shrunk.error)).T
    return Estimates(z, estimate, std_error)
