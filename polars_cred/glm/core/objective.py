"""What a GLM's fit solves.

A row has a ratio y and a weight w. Its mean is μ = m·u, with the tariff m = link⁻¹(x′β + offset)
and u the product of its credibility levels' relativities. At given variances, the fit maximises

    Σ w [y θ(μ) − b(θ(μ))]  −  ½ Σ_j λ_j β′S_jβ  −  Σ_levels k (u − log u)

The first sum is the log-likelihood's kernel, the second smooths curves, maps and pairs, and the
third makes each u Bühlmann's estimate, with k = within / between. The variances and each λ are
estimated along the way. With credibility and a variance power p other than 1 there is no such
maximum, and the fit solves the same equations in the form that keeps them unbiased:

    Σ w m^(1−p) (y − m·u) x = Σ_j λ_j S_jβ        u = 1 + z (observed − 1)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from polars_cred.glm.core.credibility import Blend, Factor
from polars_cred.glm.core.design import Design
from polars_cred.glm.core.families import Family
from polars_cred.glm.core.links import Link
from polars_cred.glm.core.passes import Means, Misfit
from polars_cred.glm.core.store import Store
from polars_cred.glm.core.totals import Overall
from polars_cred.numerics.arrays import Flags, Floats

_LEAST_SKEW = 0.1  # Fletcher's divisor is held above this, as in mgcv.
_ROUNDING = 1e-14  # Of the raw squares: the least χ², even of an exact fit.


@dataclass(frozen=True)
class Problem:
    """A model on its data."""

    store: Store
    overall: Overall
    design: Design
    family: Family
    link: Link
    factors: Sequence[Factor] = ()
    # Each factor's scale c. If these are given, so are the coefficients: only the levels move.
    scales: Floats | None = None
    # The least and the most that smoothing may take the dispersion for.
    dispersion: tuple[float, float] = (0.0, np.inf)

    @property
    def unit(self) -> float:
        """A change of the predictor that is to this link what 1 is to the logarithm."""
        if self.link.multiplies:
            return 1.0
        spread = np.sqrt([self.overall.squares / self.overall.weight])
        return float(self.link.predictor(spread)[0]) or 1.0

    def dispersions(self, misfit: Misfit, parameters: float) -> tuple[float, float]:
        """Fletcher's dispersion, and the variance of the score over its slope that smoothing takes.

        Fletcher's is Pearson's, freed of the pull of a few large claims on small means.
        """
        rows = self.overall.rows
        pearson = max(misfit.pearson, _ROUNDING * misfit.squares) / max(rows - parameters, 1.0)
        fletcher = pearson / max(1 + misfit.skew / rows, _LEAST_SKEW)
        return fletcher, float(
            np.clip(fletcher, *self.dispersion)
        ) * misfit.noise / misfit.information

    def means(self, coefficients: Floats, relativities: Sequence[Floats] = ()) -> Means:
        """Without relativities, those of the tariff alone."""
        design = self.design
        return Means(
            self.family,
            self.link,
            design.bundles,
            design.values(coefficients),
            list(design.bases),
            dict(zip(design.of_factors, relativities, strict=False)),
            abs(self.overall.total / self.overall.weight),
        )


@dataclass(frozen=True)
class Estimate:
    """Where a fit stands."""

    coefficients: Floats  # By column of the design.
    aliased: Flags | None = None  # The columns that are held at 0, once that is known.
    smoothness: Floats = field(default_factory=lambda: np.zeros(0))  # Each λ.
    blends: Sequence[Blend] = ()  # By credibility factor, as are the next two.
    relativities: Sequence[Sequence[Floats]] = ()  # By depth, from the top down.
    scales: Floats = field(default_factory=lambda: np.zeros(0))
    passes: int = 0
    converged: bool = True

    @classmethod
    def held(cls, coefficients: Floats, scales: Floats) -> Estimate:
        """The start of a problem in which only the levels move."""
        return cls(coefficients, np.zeros(len(coefficients), bool), scales=scales)

    def carried(self, design: Design, stays: Sequence[bool], size: int) -> Estimate:
        """A start for the blocks of its design that stay, then new ones up to `size` columns."""
        assert self.aliased is not None
        columns = np.zeros(design.size, bool)
        columns[np.concatenate(list(compress(design.columns, stays)))] = True
        counts = [len(each.penalised.penalties) if each.penalised else 0 for each in design.blocks]
        more = (0, size - columns.sum())
        return replace(
            self,
            coefficients=np.pad(self.coefficients[columns], more),
            aliased=np.pad(self.aliased[columns], more),
            smoothness=self.smoothness[np.repeat(stays, counts)],
        )

    @property
    def lowest(self) -> list[Floats]:
        """The relativities that multiply the rows."""
        return [depths[-1] for depths in self.relativities]


class SeparationError(Exception):
    """The likelihood has no peak. Its argument flags the columns whose coefficients run off."""
