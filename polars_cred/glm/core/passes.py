"""The pass over the chunks: score, information, and each credibility level's experience."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from polars_cred.glm.core.bundles import Bundle, CodedChunk, Tables
from polars_cred.glm.core.chunk import Chunk
from polars_cred.glm.core.families import Family
from polars_cred.glm.core.links import Link, link_of
from polars_cred.numerics.arrays import Flags, Floats, dot, raised, sum_by

# The slope of the score, as expected or as observed; or Fisher's information with the relativities
# taken as known. Without credibility, or under a power of 1, the first and the last are the same.
Information = Literal["expected", "observed", "fisher"] | None

_VANISHED = 1e-8  # A mean this near the edge of its range, as a share of a typical one.
_NEAR_END = 1e10  # The log link's lowest mean is still multiplied by the factors' relativities.
_LEAST_OBSERVED = 0.1  # Of the expected information, so that the equations stay definite.


class Experience(NamedTuple):
    """A credibility factor's sums against the whole mean μ."""

    expected: Floats  # Σ w μ^(2−p), by level.
    actual: Floats  # Σ w y μ^(1−p), by level.
    squares: float  # Σ w y² (u/μ)^p, with u this factor's relativity.


class Misfit(NamedTuple):
    """Sums over the rows that say how far they lie from their means."""

    deviance: float
    pearson: float  # Σ w (y − μ)² / V(μ)
    squares: float  # Σ w y² / V(μ), which χ² is what is left of.
    skew: float  # Σ (y − μ) V′(μ) / V(μ), for Fletcher's dispersion.
    noise: float  # Σ w m^(2−p) u^p: the variance of the intercept's score, over the dispersion.
    information: float  # Σ w m^(2−p) u: the slope of that score.
    bare: float  # Σ w m: what the tariff would charge if every credibility level were new.
    bare_information: float  # Σ w m^(2−p)
    bare_pearson: float  # Σ w (y − μ)² / V(m)


class Sums(NamedTuple):
    """What one pass gives. The kernel is NaN where a mean is impossible."""

    kernel: float  # The log-likelihood's, if there are no relativities.
    vanished: int  # Cells or entries whose mean has all but reached the edge of its range.
    score: dict[int, Floats]
    experience: list[Experience]
    information: Tables | None
    misfit: Misfit | None


class _Rows(NamedTuple):
    """Values by entry, or by cell where the entries of a cell do not differ."""

    tariff: Floats
    mean: Floats
    expected: Floats  # w μ
    score: Floats  # w (y − μ) m′/V(m), which X′ makes the score of.
    curvature: (
        Floats  # How fast that falls with the predictor, which X′·X makes the information of.
    )


@dataclass(frozen=True)
class Means:
    """The mean μ = m·u: a tariff m, times a relativity for each credibility factor.

    It is small, and is sent to wherever the chunks are.
    """

    family: Family
    link: Link
    bundles: Sequence[Bundle]
    values: Sequence[Floats | None]  # Each bundle's part of the predictor, by code.
    scored: Sequence[int]  # The bundles that have coefficients.
    relativities: dict[int, Floats]  # By the factor's bundle.
    typical: float  # The size of a typical mean.

    @np.errstate(all="ignore")
    def sums(self, chunk: Chunk, information: Information = None, misfit: bool = False) -> Sums:
        """One chunk's part of a pass."""
        coded = CodedChunk(chunk, self.bundles)
        rows = self._rows(chunk, coded, information == "observed")
        tariff, kernel = rows.tariff, 0.0
        if not self.relativities:
            kernel = self._kernel(chunk, rows)
        if self.link.name == "logit" and np.abs(2 * tariff - 1).max(initial=0) > 1 - _VANISHED:
            # Such a mean has lost its digits, and would hide what a far-out row's misfit costs.
            odds = coded.means(self.values, link_of("identity"))
            weight, total = _matching(chunk, odds)
            kernel = -dot(total, np.logaddexp(0, -odds))
            kernel -= dot(weight - total, np.logaddexp(0, odds))
        if len(tariff) and not allows_any_predictor(self.family, self.link):
            ends = np.array([tariff.min(), tariff.max()])
            kernel = kernel if self.family.allows(ends).all() else np.nan
        curvature = rows.curvature
        if information == "fisher":
            curvature = self._times_relativities(chunk, rows, 1 - (self.family.power or 0.0))
        tabled = sorted({*self.scored, *self.relativities})
        return Sums(
            kernel,
            int(self._vanished(chunk, tariff).sum()) if information else 0,
            coded.sums(rows.score, self.scored),
            self._experience(chunk, coded, rows) if self.relativities else [],
            coded.tables(curvature, tabled) if information else None,
            self._misfit(chunk, rows) if misfit else None,
        )

    def _kernel(self, chunk: Chunk, rows: _Rows) -> float:
        mean = rows.mean
        if self.family.power == 1 and len(mean) == len(chunk.weight):
            claims = chunk.claims
            return dot(chunk.total[claims], np.log(mean[claims])) - float(rows.expected.sum())
        return float(self.family.kernel(*_matching(chunk, mean), mean).sum())

    def _rows(self, chunk: Chunk, coded: CodedChunk, observed: bool = False) -> _Rows:
        family, link = self.family, self.link
        mean = tariff = coded.means(self.values, link)
        relativities = self.relativities
        for at, levels in relativities.items():
            own = levels[coded.codes[at]]
            mean = np.multiply(own, chunk.by_entry(mean), out=own)
        weight, total = _matching(chunk, mean)
        expected = weight * mean
        score, curvature = total - expected, expected
        if link.name != "log" or family.power != 1:
            slope = link.slope(tariff)
            sensitivity = slope / family.variance(tariff)
            if link.multiplies and any(each.multiplier for each in self.bundles):
                # Where a far-out value has carried a mean to the link's end, nothing moves it.
                # But a row at the wrong end pulls as hard as ever.
                low, high = link.mean(np.array([-np.inf, np.inf]))
                sensitivity[(tariff <= _NEAR_END * low) & (total <= 0)] = 0
                sensitivity[(tariff >= high) & (total >= weight)] = 0
            if relativities:
                sensitivity = chunk.by_entry(sensitivity)
            score = score * sensitivity
            curvature = (expected if relativities else weight * slope) * sensitivity
            if observed:
                bend = link.bend(mean) - slope * family.variance_growth(mean)
                curvature = np.maximum(curvature - score * bend, _LEAST_OBSERVED * curvature)
        return _Rows(tariff, mean, expected, score, curvature)

    @np.errstate(all="ignore")
    def by_slot(self, chunk: Chunk, terms: Sequence[Bundle]) -> tuple[list[Floats], Misfit]:
        """For each of some further terms, the (2, slots) sums of the score and its curvature."""
        rows = self._rows(chunk, CodedChunk(chunk, self.bundles))
        by_cell = chunk.by_cell(rows.score), chunk.by_cell(rows.curvature)
        coded = ((term.codes(chunk), term.size) for term in terms)
        sums = [np.array([sum_by(codes, each, size) for each in by_cell]) for codes, size in coded]
        return sums, self._misfit(chunk, rows)

    def by_entry(self, chunk: Chunk) -> Floats:
        """Each entry's mean."""
        return chunk.by_entry(self._rows(chunk, CodedChunk(chunk, self.bundles)).mean)

    def _experience(self, chunk: Chunk, coded: CodedChunk, rows: _Rows) -> list[Experience]:
        mean, expected = rows.mean, rows.expected
        power, claims = self.family.power or 0.0, chunk.claims
        actual = chunk.total[claims]
        squares = chunk.squares_at(claims) / mean[claims]
        if power != 1:
            scale = mean ** (1 - power)
            expected, actual = expected * scale, actual * scale[claims]
            squares *= scale[claims]
        found = []
        for at, levels in self.relativities.items():
            codes, size = coded.codes[at], len(levels)
            with_claims = codes[claims]
            sums = sum_by(codes, expected, size), sum_by(with_claims, actual, size)
            found.append(Experience(*sums, dot(squares, raised(levels, power)[with_claims])))
        return found

    def _times_relativities(self, chunk: Chunk, rows: _Rows, exponent: float) -> Floats:
        if not (self.relativities and exponent):
            return rows.curvature
        return np.asarray(rows.curvature * (rows.mean / chunk.by_entry(rows.tariff)) ** exponent)

    def _misfit(self, chunk: Chunk, rows: _Rows) -> Misfit:
        family = self.family
        mean, tariff = chunk.by_entry(rows.mean), chunk.by_entry(rows.tariff)
        weight, total, squares = chunk.weight, chunk.total, chunk.squares_at()
        precision, skew = 1 / family.variance(mean), 0.0
        if chunk.count is None or chunk.ratios is not None:
            ratios = total / weight if chunk.ratios is None else chunk.ratios
            skew = dot(ratios - chunk.rows() * mean, family.variance_growth(mean))
        noise = self._times_relativities(chunk, rows, (family.power or 0.0) - 1)
        residuals = squares - mean * (2 * total - weight * mean)
        return Misfit(
            2 * float(chunk.saturated.sum() - self._kernel(chunk, rows)),
            dot(precision, residuals),
            dot(precision, squares),
            skew,
            float(noise.sum()),
            float(rows.curvature.sum()),
            dot(weight, tariff),
            float(self._times_relativities(chunk, rows, -1).sum()),
            dot(1 / family.variance(tariff) if self.relativities else precision, residuals),
        )

    def _vanished(self, chunk: Chunk, tariff: Floats) -> Flags:
        """Only rows that are as extreme as they can be let a mean run off for ever."""
        if self.family.power == 0:
            return (np.abs(tariff) < _VANISHED * self.typical) & (self.link.name != "identity")
        low = tariff < _VANISHED * self.typical
        high = tariff > 1 - _VANISHED if self.family.power is None else np.zeros_like(low)
        if not (low.any() or high.any()):
            return low
        weight, total = _matching(chunk, tariff)
        return (low & (total <= 0)) | (high & (total >= weight))

    @np.errstate(all="ignore")
    def remaining(self, chunk: Chunk) -> Tables:
        """The tables of the weights, without the rows whose means have vanished."""
        coded = CodedChunk(chunk, self.bundles)
        tariff = coded.means(self.values, self.link)
        weight = _matching(chunk, tariff)[0] * ~self._vanished(chunk, tariff)
        return coded.tables(weight, self.scored)


def allows_any_predictor(family: Family, link: Link) -> bool:
    """Whether every mean is possible, short of an overflow, which shows in the score."""
    return link.name == ("logit" if family.power is None else "log")


def _matching(chunk: Chunk, values: Floats) -> tuple[Floats, Floats]:
    """The weights and totals, by entry or by cell as the values are."""
    if len(values) == len(chunk.weight):
        return chunk.weight, chunk.total
    return chunk.by_cell(chunk.weight), chunk.by_cell(chunk.total)
