"""Venter's skewed likelihoods: a conjugate pair on the log, or on a power, of each amount.

The pair gives the posterior of m, the mean of the transformed amounts. A scale turns it into the
posterior of the amounts' own mean. `mean`, `k` and `own` are the pair's, with a value per group.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.inputs.layout import Support
from polars_cred.numerics.arrays import Floats

LEAST_POWER = 0.1  # Below it, the powers of a large group's weight overflow.


@dataclass(frozen=True)
class Log:
    """The lognormal: the log of an amount is normal about m, with the standard deviation `own`."""

    def transform(self, amount: pl.Expr) -> pl.Expr:
        """The value that the pair observes."""
        return amount.log()

    def amount_mean(self, mean: Floats, own: Floats) -> Floats:
        """The mean amount where m is known to be `mean`. It rises with m."""
        return np.exp(mean + own**2 / 2)

    def mean_and_sd(self, mean: Floats, k: Floats, own: Floats) -> tuple[Floats, Floats]:
        """Those of `amount_mean`, over a prior or a posterior of m."""
        variance = own**2 / k
        expected = self.amount_mean(mean + variance / 2, own)
        return expected, expected * np.sqrt(np.expm1(variance))


@dataclass(frozen=True)
class Power:
    """The transformed gamma: this power of an amount is gamma, of mean m and shape `own`."""

    power: float

    def transform(self, amount: pl.Expr) -> pl.Expr:
        """The value that the pair observes."""
        return amount.pow(self.power)

    def amount_mean(self, mean: Floats, own: Floats) -> Floats:
        """The mean amount where m is known to be `mean`. It rises with m."""
        from scipy.special import poch

        return np.asarray((mean / own) ** (1 / self.power) * poch(own, 1 / self.power))

    def mean_and_sd(self, mean: Floats, k: Floats, own: Floats) -> tuple[Floats, Floats]:
        """Those of `amount_mean`, over a prior or a posterior of m. Either may be infinite."""
        first, second = (_inverse_gamma_moment(own * k + 1, n / self.power) for n in (1, 2))
        variance = np.where(np.isinf(second), np.inf, second - first**2).clip(0)
        at_mean = self.amount_mean(mean, own)
        return at_mean * first, at_mean * np.sqrt(variance)


Scale = Log | Power


def _inverse_gamma_moment(shape: Floats, order: float) -> Floats:
    """E[m^order] for an inverse gamma m of mean 1. An infinite shape is a single point."""
    from scipy.special import poch

    moment = np.where(shape <= order, np.inf, (shape - 1) ** order * poch(shape, -order))
    return np.where(np.isinf(shape), 1.0, moment)


def single_amounts(likelihood: str) -> Support:
    """The transform of an average is not the average of the transforms, so a weight must be 1."""
    return Support(
        lambda ratio, total: (ratio > 0) & (ratio == total),
        f"is not one positive amount of weight 1, as likelihood={likelihood!r} needs",
        'Give a row for each non-zero claim; for sums or averages of claims use "gamma"',
    )
