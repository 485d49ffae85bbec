"""The motor market that simulated policies are drawn from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
import polars as pl

from polars_cred.datasets.draws import Codes, Floats, draw_codes, numbered, stream, uneven_shares
from polars_cred.datasets.parts import Part

_BASE_FREQUENCY = 0.07  # Claims a year.
_BASE_SEVERITY = 2000.0  # The mean claim.
_MILEAGE_FREQUENCY = 1.02  # For each thousand km.
_MILEAGE_SEVERITY = 1.003  # For each thousand km.
CLAIM_SHAPE = 2.0  # Of the gamma distribution of one claim.
YEARS = 2020, 2025  # The first, and the one after the last.

# Each level's share of the policies, and its relativities for frequency and severity.
_TARIFF = {
    "age_band": {
        "18-24": (0.07, 2.1, 1.25),
        "25-34": (0.18, 1.35, 1.1),
        "35-49": (0.32, 1.0, 1.0),
        "50-64": (0.27, 0.85, 0.95),
        "65+": (0.16, 0.95, 1.05),
    },
    "region": {
        "central": (0.34, 1.0, 1.0),
        "east": (0.18, 1.1, 0.95),
        "north": (0.10, 0.75, 1.1),
        "south": (0.24, 1.25, 1.05),
        "west": (0.14, 0.9, 0.9),
    },
    "vehicle_age": {
        "0-2": (0.20, 1.1, 1.3),
        "3-5": (0.35, 1.0, 1.0),
        "6-9": (0.28, 0.95, 0.85),
        "10+": (0.17, 0.8, 0.7),
    },
    "fuel": {
        "diesel": (0.33, 1.15, 1.05),
        "electric": (0.12, 0.9, 1.3),
        "petrol": (0.55, 1.0, 1.0),
    },
    "cover": {
        "comprehensive": (0.50, 1.0, 1.0),
        "liability": (0.22, 0.65, 1.2),
        "partial": (0.28, 0.8, 0.9),
    },
}
# Older cars (rows) buy less cover (columns), so one-way tables mislead as they do in practice.
_COVER_BY_VEHICLE_AGE = np.array(
    [[1.7, 0.1, 0.5], [1.2, 0.6, 1.0], [0.7, 1.2, 1.4], [0.3, 2.5, 1.1]]
)

# The variances of the random relativities, for frequency and severity.
_BETWEEN = {
    "make": (0.03, 0.03),
    "model": (0.05, 0.02),
    "postcode": (0.06, 0.01),
    "fleet": (0.12, 0.02),
}

_TRUTH_SCHEMA = pl.Schema(
    {
        "term": pl.String(),
        "level": pl.String(),
        "frequency": pl.Float64(),
        "severity": pl.Float64(),
        "frequency_between": pl.Float64(),
        "severity_between": pl.Float64(),
    }
)


@dataclass(frozen=True)
class _Factor:
    levels: pl.Series
    shares: Floats
    frequency: Floats
    severity: Floats


class Market:
    """The true rates, which depend on the seed and on the numbers of levels alone."""

    def __init__(self, seed: int, makes: int, models: int, postcodes: int, fleets: int) -> None:
        self._seed = seed
        self._factors = {term: _ordinary(levels) for term, levels in _TARIFF.items()}
        shares = reduce(np.multiply.outer, (each.shares for each in self._factors.values()))
        self._cell_shares = shares * _COVER_BY_VEHICLE_AGE[:, np.newaxis, :]

        self._add_random("make", numbered("make-", makes))
        shares = self._factors["make"].shares
        further = self._generator("nesting").multinomial(models - makes, shares)
        self._make_of_model = np.repeat(np.arange(makes), 1 + further)
        self._add_random("model", numbered("model-", models))
        self._add_random("postcode", numbered("P", postcodes))
        self._add_random("fleet", pl.int_range(1, fleets + 1, eager=True))

    def _generator(self, purpose: str, part: int = 0) -> np.random.Generator:
        return np.random.Generator(stream(self._seed, purpose, part))

    def _add_random(self, term: str, levels: pl.Series) -> None:
        rng, count = self._generator(term), len(levels)
        frequency, severity = (rng.gamma(1 / between, between, count) for between in _BETWEEN[term])
        self._factors[term] = _Factor(levels, uneven_shares(rng, count), frequency, severity)

    def truth(self) -> pl.DataFrame:
        """What `datasets.truth` gives."""
        constants = pl.DataFrame(
            {
                "term": ["intercept", "mileage"],
                "frequency": [_BASE_FREQUENCY, _MILEAGE_FREQUENCY],
                "severity": [_BASE_SEVERITY, _MILEAGE_SEVERITY],
            }
        )
        factors = (
            pl.select(
                term=pl.lit(term),
                level=factor.levels.cast(pl.String),
                frequency=factor.frequency,
                severity=factor.severity,
                frequency_between=pl.lit(_BETWEEN.get(term, (None, None))[0], pl.Float64),
                severity_between=pl.lit(_BETWEEN.get(term, (None, None))[1], pl.Float64),
            )
            for term, factor in self._factors.items()
        )
        return pl.concat([_TRUTH_SCHEMA.to_frame(), constants, *factors], how="diagonal")

    def policies(self, part: Part) -> pl.DataFrame:
        """One part of what `datasets.simulate` gives."""
        rng, rows = self._generator("policies", part.number), part.rows
        codes = self._codes(rng, rows)
        mileage = (0.5 + rng.gamma(4.0, 3.0, rows)).round(1)
        frequency = _BASE_FREQUENCY * _MILEAGE_FREQUENCY**mileage
        severity = _BASE_SEVERITY * _MILEAGE_SEVERITY**mileage
        for term, factor in self._factors.items():
            frequency *= factor.frequency[codes[term]]
            severity *= factor.severity[codes[term]]

        # Six policies in ten run the whole year.
        exposure = np.minimum(rng.integers(1, 913, rows), 365) / 365
        claims = rng.poisson(exposure * frequency)
        amount = rng.gamma(CLAIM_SHAPE * claims, severity / CLAIM_SHAPE)
        keys = {term: each.levels.gather(codes[term]) for term, each in self._factors.items()}
        return pl.DataFrame(
            {
                **{term: keys[term] for term in _TARIFF},
                "mileage": mileage,
                **{term: keys[term] for term in _BETWEEN},
                "year": rng.integers(*YEARS, rows),
                "exposure": exposure,
                "claims": claims,
                "amount": np.ceil(100 * amount) / 100,
                "true_frequency": frequency,
                "true_severity": severity,
            }
        )

    def _codes(self, rng: np.random.Generator, rows: int) -> dict[str, Codes]:
        cells = draw_codes(rng, self._cell_shares.ravel(), rows)
        cell_codes = np.indices(self._cell_shares.shape).reshape(len(_TARIFF), -1)
        codes = {term: each[cells] for term, each in zip(_TARIFF, cell_codes, strict=True)}
        for term in "model", "postcode", "fleet":
            codes[term] = draw_codes(rng, self._factors[term].shares, rows)
        return codes | {"make": self._make_of_model[codes["model"]]}


def _ordinary(levels: dict[str, tuple[float, float, float]]) -> _Factor:
    shares, frequency, severity = np.array(list(levels.values())).T
    return _Factor(pl.Series(list(levels)), shares, frequency, severity)
