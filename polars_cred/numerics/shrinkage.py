"""Credibility for a vector per group: the solution that Multivariate and Regression share.

A group's true vector θ has mean μ and covariance T. What is seen of it is y = Lθ + noise, so y has
covariance V = L T L' + D. With the precision P = L'V⁻¹L,

    Z = T P,    μ = (Σ P)⁻¹ Σ L'V⁻¹y,    estimate = μ + T L'V⁻¹ (y − Lμ).

T is never inverted, and a row of zeros in L stands for something that the group has not seen.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from polars_cred.numerics.arrays import Floats
from polars_cred.numerics.matrices import (
    applied,
    blocks,
    diagonal,
    product,
    sandwich,
    stacked,
    summed_squares,
    transposed,
    whitener,
)


@dataclass(frozen=True)
class Evidence:
    """L, y and D for a block of groups."""

    design: Floats
    values: Floats
    noise: Floats
    excess: Floats | None = None  # The true noise less `noise`, where the weights take a stand-in.


@dataclass(frozen=True)
class Collective:
    """The mean that groups are shrunk to, (p,), and its uncertainty, (p, p)."""

    mean: Floats
    variance: Floats  # Of `mean`, as an estimate.
    inverse_precision: Floats | None = None  # (Σ P)⁻¹, if the mean is weighted by P.

    @classmethod
    def known(cls, mean: Floats) -> Collective:
        """A mean that was given, and so has no error."""
        return cls(mean, np.zeros((len(mean), len(mean))))


@dataclass(frozen=True)
class Shrunk:
    """Z, the estimates, and the covariance of their errors, for a block of groups."""

    z: Floats
    estimate: Floats
    error: Floats


@dataclass(frozen=True)
class Portfolio:
    """The evidence of all groups, made a block at a time so that memory stays small."""

    groups: int
    evidence: Callable[[slice], Evidence]

    def weighed(self, between: Floats) -> Iterator[tuple[slice, Weighed]]:
        """The groups under this between matrix, (p, p), a block at a time."""
        for block in blocks(self.groups, len(between)):
            yield block, Weighed(self.evidence(block), between)

    def collective(self, between: Floats) -> Collective:
        """The credibility-weighted mean, which is the generalised least squares one."""
        precision, excess = np.zeros_like(between), np.zeros_like(between)
        score = np.zeros(len(between))
        for _, groups in self.weighed(between):
            precision += summed_squares(groups.design)
            score += np.einsum("kig,kg->i", groups.design, groups.values)
            if groups.evidence.excess is not None:
                excess += sandwich(groups.gain(), groups.evidence.excess).sum(axis=2)
        root = whitener(stacked(precision))[..., 0]
        inverse = root.T @ root
        return Collective(root.T @ (root @ score), inverse + inverse @ excess @ inverse, inverse)


class Weighed:
    """Evidence rescaled so that its values have unit covariance."""

    def __init__(self, evidence: Evidence, between: Floats) -> None:
        self.evidence = evidence
        self.between = stacked(between)
        self.whitener = whitener(sandwich(evidence.design, self.between) + evidence.noise)
        self.design = product(self.whitener, evidence.design)
        self.values = applied(self.whitener, evidence.values)

    def gain(self) -> Floats:
        """L'V⁻¹."""
        return product(transposed(self.design), self.whitener)

    def departure(self, mean: Floats) -> Floats:
        """Each estimate less the collective."""
        residual = self.values - applied(self.design, stacked(mean))
        return applied(self.between, applied(transposed(self.design), residual))

    def shrunk(self, collective: Collective) -> Shrunk:
        """Each group's credibility estimate, with its matrices of credibility and error."""
        gain = self.gain()
        weights = product(self.between, gain)
        z = product(self.between, transposed(self.design), self.design)
        rest = stacked(np.eye(len(z))) - z
        # A sum of squares, unlike (I − Z) T, keeps its digits where z is near 1.
        error = sandwich(rest, self.between + stacked(collective.variance))
        error += sandwich(weights, self.evidence.noise)
        if (excess := self.evidence.excess) is not None:
            error += sandwich(weights, excess)
            if collective.inverse_precision is not None:
                share = product(stacked(collective.inverse_precision), gain)
                shared = product(rest, share, excess, transposed(weights))
                error += shared + transposed(shared)
        return Shrunk(z, stacked(collective.mean) + self.departure(collective.mean), error)


def std_errors(error: Floats) -> Floats:
    """From each group's error matrix: (p, p, groups) gives (p, groups)."""
    return np.asarray(np.sqrt(diagonal(error).clip(0)))
