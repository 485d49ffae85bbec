"""The likelihoods whose Bayesian estimate is linear, each with its conjugate prior.

One unit of weight with mean m has a quadratic variance V(m). A prior is then two numbers: its
`mean`, and the weight `k` that it is worth. The posterior is the prior of the same family with the
estimate as its mean and the group's weight added to k. `own` is the likelihood's known parameter.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import polars as pl

from polars_cred.inputs.layout import Support
from polars_cred.numerics.arrays import Floats

Parameters = Mapping[str, float]

# Wide enough for a count that was stored as a Float32 ratio.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Pair(ABC):
    """A likelihood and its conjugate prior."""

    own_name: str | None = None  # None where the likelihood has no parameter, so `own` is 1.

    # The prior's parameters, and what each must exceed for the ratio to have a mean.
    bounds: ClassVar[Mapping[str, float | None]]
    whole_own: ClassVar[bool] = False
    # The p of V(m) ∝ m^p, where the pair stays conjugate for a relativity to a manual rate.
    variance_power: ClassVar[float | None] = None

    @abstractmethod
    def variance(self, mean: pl.Expr, own: pl.Expr) -> pl.Expr:
        """V(mean)."""

    def curvature(self, own: pl.Expr) -> pl.Expr:
        """The coefficient of m² in V."""
        return pl.lit(0.0)

    def own_from(self, mean: pl.Expr, within: pl.Expr, between: pl.Expr) -> pl.Expr | None:
        """The `own` that gives this structure, where it is a dispersion that data can tell."""
        return None

    @abstractmethod
    def mean_and_k(self, prior: Parameters, own: float) -> tuple[float, float]:
        """A prior's two numbers, from its usual parameters."""

    @abstractmethod
    def prior(self, mean: pl.Expr, k: pl.Expr, own: pl.Expr) -> dict[str, pl.Expr]:
        """The inverse of `mean_and_k`."""

    @abstractmethod
    def quantile(self, probability: float, mean: Floats, k: Floats, own: Floats) -> Floats:
        """A quantile of m."""

    def support(self, likelihood: str, own: float | None) -> Support | None:
        """The observations that the likelihood can give."""
        return Support(
            lambda ratio, total: _is_count(total),
            f"does not give a whole count of at least 0, as likelihood={likelihood!r} needs",
            "Give counts as total= rather than as rounded ratios; for amounts use buhlmann_straub",
        )


class Poisson(Pair):
    """m is gamma."""

    bounds: ClassVar = {"shape": 0, "rate": 0}
    variance_power = 1

    def variance(self, mean: pl.Expr, own: pl.Expr) -> pl.Expr:
        return mean

    def mean_and_k(self, prior: Parameters, own: float) -> tuple[float, float]:
        return prior["shape"] / prior["rate"], prior["rate"]

    def prior(self, mean: pl.Expr, k: pl.Expr, own: pl.Expr) -> dict[str, pl.Expr]:
        return {"shape": mean * k, "rate": k}

    def quantile(self, probability: float, mean: Floats, k: Floats, own: Floats) -> Floats:
        from scipy.special import gammaincinv

        return gammaincinv(mean * k, probability) / k


class Gamma(Pair):
    """m is the likelihood's shape over its rate, and that rate is gamma."""

    bounds: ClassVar = {"shape": 1, "rate": 0}
    variance_power = 2

    def variance(self, mean: pl.Expr, own: pl.Expr) -> pl.Expr:
        return mean**2 / own

    def curvature(self, own: pl.Expr) -> pl.Expr:
        return 1 / own

    def own_from(self, mean: pl.Expr, within: pl.Expr, between: pl.Expr) -> pl.Expr:
        return (mean**2 + between) / within

    def mean_and_k(self, prior: Parameters, own: float) -> tuple[float, float]:
        k = (prior["shape"] - 1) / own
        return prior["rate"] / k, k

    def prior(self, mean: pl.Expr, k: pl.Expr, own: pl.Expr) -> dict[str, pl.Expr]:
        return {"shape": own * k + 1, "rate": mean * k}

    def quantile(self, probability: float, mean: Floats, k: Floats, own: Floats) -> Floats:
        from scipy.special import gammainccinv

        return own * mean * k / gammainccinv(own * k + 1, probability)

    def support(self, likelihood: str, own: float | None) -> Support:
        return Support(
            lambda ratio, total: ratio > 0,
            f"is not positive, which likelihood={likelihood!r} forbids",
            "Model claim sizes with the number of non-zero claims as weight=",
        )


class Normal(Pair):
    """m is normal."""

    bounds: ClassVar = {"mean": None, "sd": 0}

    def variance(self, mean: pl.Expr, own: pl.Expr) -> pl.Expr:
        return own**2

    def own_from(self, mean: pl.Expr, within: pl.Expr, between: pl.Expr) -> pl.Expr:
        return within.sqrt()

    def mean_and_k(self, prior: Parameters, own: float) -> tuple[float, float]:
        return prior["mean"], (own / prior["sd"]) ** 2

    def prior(self, mean: pl.Expr, k: pl.Expr, own: pl.Expr) -> dict[str, pl.Expr]:
        return {"mean": mean, "sd": own / k.sqrt()}

    def quantile(self, probability: float, mean: Floats, k: Floats, own: Floats) -> Floats:
        from scipy.special import ndtri

        return mean + float(ndtri(probability)) * own / np.sqrt(k)

    def support(self, likelihood: str, own: float | None) -> None:
        return None


class Binomial(Pair):
    """m is the size times a probability, which is beta."""

    bounds: ClassVar = {"shape1": 0, "shape2": 0}
    whole_own = True

    def variance(self, mean: pl.Expr, own: pl.Expr) -> pl.Expr:
        return mean * (1 - mean / own)

    def curvature(self, own: pl.Expr) -> pl.Expr:
        return -1 / own

    def mean_and_k(self, prior: Parameters, own: float) -> tuple[float, float]:
        k = (prior["shape1"] + prior["shape2"]) / own
        return prior["shape1"] / k, k

    def prior(self, mean: pl.Expr, k: pl.Expr, own: pl.Expr) -> dict[str, pl.Expr]:
        return {"shape1": mean * k, "shape2": (own - mean) * k}

    def quantile(self, probability: float, mean: Floats, k: Floats, own: Floats) -> Floats:
        from scipy.special import betaincinv

        return own * betaincinv(mean * k, (own - mean) * k, probability)

    def support(self, likelihood: str, own: float | None) -> Support:
        return Support(
            lambda ratio, total: _is_count(total) & (ratio <= own),
            f"does not give a whole count from 0 to {own:g} per unit of weight, as "
            f"likelihood={likelihood!r} needs",
            'Give successes as total= and their number of trials as weight=, or use "poisson"',
        )


class NegativeBinomial(Pair):
    """m is the size times the odds against a probability, which is beta."""

    bounds: ClassVar = {"shape1": 1, "shape2": 0}

    def variance(self, mean: pl.Expr, own: pl.Expr) -> pl.Expr:
        return mean * (1 + mean / own)

    def curvature(self, own: pl.Expr) -> pl.Expr:
        return 1 / own

    def mean_and_k(self, prior: Parameters, own: float) -> tuple[float, float]:
        k = (prior["shape1"] - 1) / own
        return prior["shape2"] / k, k

    def prior(self, mean: pl.Expr, k: pl.Expr, own: pl.Expr) -> dict[str, pl.Expr]:
        return {"shape1": own * k + 1, "shape2": mean * k}

    def quantile(self, probability: float, mean: Floats, k: Floats, own: Floats) -> Floats:
        from scipy.special import betaincinv

        failure = betaincinv(mean * k, own * k + 1, probability)
        return own * failure / (1 - failure)


PAIRS: Mapping[str, Pair] = {
    "poisson": Poisson(),
    "exponential": Gamma(),
    "gamma": Gamma("shape_lik"),
    "normal": Normal("sd_lik"),
    "bernoulli": Binomial(),
    "binomial": Binomial("size"),
    "geometric": NegativeBinomial(),
    "negative_binomial": NegativeBinomial("size"),
    # These two observe a transform of each amount; see transformed.py.
    "lognormal": Normal("sd_lik"),
    "transformed_gamma": Gamma("shape_lik"),
}


def _is_count(total: pl.Expr) -> pl.Expr:
    """A negative total fails too, since its allowance is negative."""
    return (total - total.round()).abs() <= _ROUNDING * total
