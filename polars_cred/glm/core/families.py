"""Exponential families, written on a weight W and a total T so that they work on sums of rows."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from polars_cred.numerics.arrays import Flags, Floats, Ints, divide, raised

POWERS = {"normal": 0.0, "poisson": 1.0, "gamma": 2.0, "inverse_gaussian": 3.0}


@dataclass(frozen=True)
class Family(ABC):
    """A distribution. Its variance is the mean to `power`, which is None for the binomial."""

    name: str
    power: float | None

    @property
    def has_dispersion(self) -> bool:
        """Whether the dispersion is free, rather than 1."""
        return self.name not in ("poisson", "binomial")

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """The variance function, V."""

    @abstractmethod
    def variance_growth(self, mean: Floats) -> Floats:
        """The slope of log V in the mean."""

    @abstractmethod
    def allows(self, mean: Floats) -> Flags:
        """Which means lie inside the family's range."""

    @abstractmethod
    def kernel(self, weight: Floats, total: Floats, mean: Floats) -> Floats:
        """The part of the log-likelihood that depends on the mean: T θ − W b(θ)."""

    def nonzero_rows(self, weight: Floats, total: Floats) -> Ints:
        """The rows outside which the total, `saturated` and `constant` are all 0."""
        return np.flatnonzero((weight if self.name == "normal" else total) != 0)

    def saturated(self, weight: Floats, total: Floats) -> Floats:
        """The kernel at the observed ratio, which tends to 0 where that is on the boundary."""
        values = np.zeros_like(total)
        some = np.flatnonzero(total != 0)
        observed = total[some] / weight[some]
        inside = self.allows(observed)
        some = some[inside]
        values[some] = self.kernel(weight[some], total[some], observed[inside])
        return values

    def deviance(self, observed: Floats, mean: Floats) -> Floats:
        """The deviance of each observation, for a weight of 1."""
        if self.power == 0:
            return (observed - mean) ** 2
        ones = np.ones_like(observed)
        return np.maximum(
            2 * (self.saturated(ones, observed) - self.kernel(ones, observed, mean)), 0
        )

    @abstractmethod
    def constant(self, weight: Floats, total: Floats) -> Floats:
        """What the log-likelihood needs of each row beside the deviance; 0 without weight."""

    def log_likelihood(
        self, deviance: float, rows: int, weight: float, constant: float
    ) -> float | None:
        """As R's `logLik` gives it, from the sums of the rows' weights and constants."""
        if not self.has_dispersion:
            return constant - deviance / 2
        if self.name == "tweedie" or deviance <= 0:
            return None
        if self.name == "normal":
            return (constant - rows * (math.log(2 * math.pi * deviance / rows) + 1)) / 2
        if self.name == "gamma":
            shape = weight / deviance
            return weight * (shape * (math.log(shape) - 1) - math.lgamma(shape) - 0.5) - constant
        return -(weight * (math.log(2 * math.pi * deviance / weight) + 1) + 3 * constant) / 2


@dataclass(frozen=True)
class PowerFamily(Family):
    """The variance is a power of the mean."""

    power: float

    def variance(self, mean: Floats) -> Floats:
        return raised(mean, self.power)

    def variance_growth(self, mean: Floats) -> Floats:
        return self.power / mean if self.power else np.zeros_like(mean)

    def allows(self, mean: Floats) -> Flags:
        return np.isfinite(mean) & (mean > 0) if self.power else np.isfinite(mean)

    def kernel(self, weight: Floats, total: Floats, mean: Floats) -> Floats:
        if self.power == 1:
            values, claims = -weight * mean, np.flatnonzero(total != 0)
            values[claims] += total[claims] * np.log(mean[claims])
            return values
        if self.power == 2:
            return -total / mean - weight * np.log(mean)
        scale = raised(mean, 1 - self.power)
        return scale * (total / (1 - self.power) - weight * mean / (2 - self.power))

    def constant(self, weight: Floats, total: Floats) -> Floats:
        values = np.zeros_like(weight)
        some = self.nonzero_rows(weight, total)
        weight, total = weight[some], total[some]
        if self.name == "poisson":
            values[some] = _poisson_peak(total)
        elif self.name == "normal":
            values[some] = np.log(weight)
        elif self.name != "tweedie":
            values[some] = weight * np.log(total / weight)
        return values


@dataclass(frozen=True)
class Binomial(Family):
    """The total is a number of events, and the weight the number of trials."""

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def variance_growth(self, mean: Floats) -> Floats:
        return divide(1 - 2 * mean, self.variance(mean))

    def allows(self, mean: Floats) -> Flags:
        return (mean > 0) & (mean < 1)

    def kernel(self, weight: Floats, total: Floats, mean: Floats) -> Floats:
        return total * np.log(mean) + (weight - total) * np.log1p(-mean)

    def constant(self, weight: Floats, total: Floats) -> Floats:
        return _poisson_peak(total) + _poisson_peak(weight - total) - _poisson_peak(weight)


def _poisson_peak(count: Floats) -> Floats:
    """The log-probability of a count under a Poisson law with that mean."""
    from scipy.special import gammaln, xlogy

    return np.asarray(xlogy(count, count) - count - gammaln(count + 1), dtype=np.float64)


def family_of(name: str, power: float | None = None) -> Family:
    """The family of this name. Only "tweedie" needs a power."""
    if name == "binomial":
        return Binomial(name, None)
    power = POWERS.get(name, power)
    assert power is not None
    return PowerFamily(name, float(power))
