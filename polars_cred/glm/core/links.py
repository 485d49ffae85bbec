"""Links between a GLM's linear predictor η and its mean μ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polars_cred.numerics.arrays import Floats

_Curve = Callable[[Floats], Floats]

LOWEST_PREDICTOR = -230.0  # A mean of 1e-100: as good as 0, but its powers do not underflow.


@dataclass(frozen=True)
class Link:
    """Each function takes an array and gives one of the same shape."""

    name: str
    predictor: _Curve
    mean: _Curve
    slope: _Curve  # dμ/dη, from μ.
    bend: _Curve  # The derivative of that slope in μ.

    @property
    def multiplies(self) -> bool:
        """Whether exp(coefficient) is a relativity, of the mean or of the odds."""
        return self.name in ("log", "logit")

    def __reduce__(self) -> tuple[Callable[[str], Link], tuple[str]]:
        return link_of, (self.name,)


def _exponential(predictor: Floats) -> Floats:
    floored = np.maximum(predictor, LOWEST_PREDICTOR)
    return np.exp(floored, out=floored)


def _logistic(predictor: Floats) -> Floats:
    # Past 36 the mean would round to 1, where the likelihood has no value.
    return np.asarray(np.exp(-np.logaddexp(0, -predictor.clip(LOWEST_PREDICTOR, 36))))


LINKS = {
    link.name: link
    for link in (
        Link("log", np.log, _exponential, lambda mean: mean, np.ones_like),
        Link(
            "logit",
            lambda mean: np.log(mean / (1 - mean)),
            _logistic,
            lambda mean: mean * (1 - mean),
            lambda mean: 1 - 2 * mean,
        ),
        Link("identity", np.copy, np.copy, np.ones_like, np.zeros_like),
        Link(
            "inverse", np.reciprocal, np.reciprocal, lambda mean: -(mean**2), lambda mean: -2 * mean
        ),
    )
}


def link_of(name: str) -> Link:
    """The link of this name."""
    return LINKS[name]
