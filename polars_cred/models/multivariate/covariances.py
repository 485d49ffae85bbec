"""Multidimensional Bühlmann–Straub. Arrays have a row per component and a column per group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_cred.numerics.arrays import ROUNDING, Floats, divide
from polars_cred.numerics.matrices import floored, stacked, standardised, unit_scale
from polars_cred.numerics.shrinkage import Collective, Evidence, Portfolio, std_errors

# The share of the spread that stands in for a within variance of 0.
LEAST_NOISE = 1e-10
# An eigenvalue this small, of matrices with a trace of 1, is a 0 but for rounding.
_NULL_EIGENVALUE = 1e-10


@dataclass(frozen=True)
class Components:
    """Each group's means about a centre. Where it lacks a component, weight and deviation are 0."""

    weight: Floats
    deviation: Floats
    centre: Floats

    @classmethod
    def of(cls, weight: Floats, total: Floats, centre: Floats | None = None) -> Components:
        """The centre is the weighted mean unless it is given."""
        if centre is None:
            centre = total.sum(axis=1) / weight.sum(axis=1)
        deviation = divide(total, weight) - stacked(centre)
        real = (weight > 0) & (np.abs(deviation) > ROUNDING * np.abs(stacked(centre)))
        return cls(weight, deviation * real, centre)

    def overlap(self) -> Floats:
        """The number of groups that have both of two components."""
        present = (self.weight > 0).astype(np.float64)
        return np.asarray(present @ present.T)


def pooled_within(squares: Floats, degrees: Floats, groups: Components) -> Floats:
    """S, from the products about the groups' own means, summed over the groups."""
    varies = np.diag(squares) > (ROUNDING * groups.centre) ** 2 * groups.weight.sum(axis=1)
    return np.asarray(squares * np.outer(varies, varies) / np.sqrt(np.outer(degrees, degrees)))


def unbiased_between(groups: Components, within: Floats, known_centre: bool = False) -> Floats:
    """T before flooring. Each entry rests on the groups that have both of its components."""
    weight, deviation = groups.weight, groups.deviation
    present = (weight > 0).astype(np.float64)
    overlap, total_weight = groups.overlap(), weight @ present.T
    products = (weight * deviation) @ deviation.T
    if known_centre:
        rows = divide(products - overlap * within, total_weight)
    else:
        products -= divide(
            ((weight * deviation) @ present.T) * (weight @ deviation.T), total_weight
        )
        spread = total_weight - divide(weight**2 @ present.T, total_weight)
        rows = divide(products - (overlap - 1) * within, spread * (overlap > 1))
    return (rows + rows.T) / 2


def admissible(between: Floats) -> Floats:
    """Floor the variances at 0, and make the correlations possible ones.

    Eigenvalues are floored on the correlations, so that the components' units do not matter.
    """
    deviations = np.sqrt(np.diag(between).clip(0))
    scale = np.outer(deviations, deviations)
    correlation = divide(between, scale).clip(-1, 1)
    if len(between) > 2:
        correlation = floored(correlation)
        correlation = standardised(correlation, unit_scale(correlation))
    return np.asarray(correlation * scale + 0.0)  # Adding 0 turns -0 into 0.


def weighted_collective(groups: Components, within: Floats, between: Floats) -> Collective:
    """The weighted mean, which is the centre, and its variance."""
    total_weight = groups.weight.sum(axis=1, keepdims=True)
    share, root = groups.weight / total_weight, np.sqrt(groups.weight) / total_weight
    return Collective(
        np.zeros(len(between)), between * (share @ share.T) + within * (root @ root.T)
    )


@dataclass(frozen=True)
class Estimates:
    """Arrays with a row per group, as the tables list them."""

    collective: Floats
    z: Floats
    estimate: Floats
    std_error: Floats


def estimates(
    groups: Components, within: Floats, between: Floats, collective: Collective | None
) -> Estimates:
    """`collective` is about the centre; left out, it is the credibility-weighted mean."""
    size, count = groups.weight.shape
    portfolio = _portfolio(groups, within, between)
    collective = collective or portfolio.collective(between)
    z, estimate, std_error = np.empty((count, size, size)), *np.empty((2, count, size))
    for block, weighed in portfolio.weighed(between):
        shrunk = weighed.shrunk(collective)
        z[block] = shrunk.z.transpose(2, 0, 1)
        estimate[block] = groups.centre + shrunk.estimate.T
        std_error[block] = std_errors(shrunk.error).T
    std_error[:, np.diag(within + between) == 0] = 0
    return Estimates(groups.centre + collective.mean, z, estimate, std_error)


def quadratic_losses(
    groups: Components, within: Floats, between: Floats, z: Floats
) -> dict[str, Floats]:
    """The mean squared error of three premiums, if the structure is known.

    `z` has the shape (groups, components, components), and each loss (groups, components).
    """
    return {
        "individual": divide(stacked(np.diag(within)), groups.weight, otherwise=np.nan).T,
        "collective": np.diag(between),
        "credibility": (np.diag(between) - np.einsum("gcd,dc->gc", z, between)).clip(0),
    }


def _portfolio(groups: Components, within: Floats, between: Floats) -> Portfolio:
    identity = stacked(np.eye(len(within)))
    filler = _null_filler(groups, within, between)

    def evidence(block: slice) -> Evidence:
        weight = groups.weight[:, block]
        root = np.sqrt(divide(1.0, weight))
        per_weight = root[:, None] * root
        return Evidence(
            design=identity * (weight > 0),
            values=groups.deviation[:, block],
            noise=stacked(within + filler) * per_weight,
            excess=-stacked(filler) * per_weight if filler.any() else None,
        )

    return Portfolio(groups.weight.shape[1], evidence)


def _null_filler(groups: Components, within: Floats, between: Floats) -> Floats:
    """A variance for the combinations of components that vary neither within nor between groups.

    A component without claims is one; a total beside its parts makes another. Added to S, it makes
    the inverse act as the pseudo-inverse, and gives those combinations their weighted mean.
    """
    typical = np.sqrt(groups.weight.sum(axis=1) / np.count_nonzero(groups.weight, axis=1))
    noise = standardised(within, typical)
    scale = unit_scale(between + noise)
    # Each at a trace of 1, so that neither hides the other.
    parts = [standardised(each, scale) for each in (between, noise)]
    values, vectors = np.linalg.eigh(sum(divide(each, np.trace(each)) for each in parts))
    null = vectors[:, values <= _NULL_EIGENVALUE] * stacked(scale * typical)
    if np.triu(within, 1).any():
        return np.asarray(null @ null.T)
    # Under weights of their own, only the limit of a vanishing diagonal keeps the balance.
    return np.diag(LEAST_NOISE * np.sum(null**2, axis=1) * (np.diag(within) == 0))
