"""An imaginary country's motorists: where they live, what they drive, and their true rates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import polars as pl

from polars_cred.datasets.draws import Codes, Floats, draw_codes, numbered, stream, uneven_shares
from polars_cred.datasets.market import CLAIM_SHAPE, YEARS
from polars_cred.datasets.parts import Part

_CENTRE = 5.0, 47.0  # Longitude and latitude.
_RADII = 2.2, 1.1  # In degrees; about 165 km by 120 km.
# Each city's position and radius, in radii of the country, and the logarithm of its relativity.
_CITIES = (-0.35, 0.3, 0.2, 0.55), (0.5, -0.2, 0.16, 0.4), (-0.1, -0.55, 0.13, 0.3)
_PLACE_BETWEEN = 0.02  # The variance of a place's own relativity about the map.
_MAKES = 20  # Each has the same number of models.
_MODELS = 200  # Of vehicles, over all makes.
_VEHICLE_BETWEEN = 0.02  # The variance of a make's relativity, and of a model's about its make.
_WORST_BONUS = 20  # Level 0 is the best.
_COVERS = pl.Series(["liability", "partial", "comprehensive"])
_FUELS = pl.Series(["diesel", "electric", "petrol"])
_USES = pl.Series(["business", "commuting", "private"])
_INJURY_SHARE = 0.01  # Of liability claims. An injury adds a Pareto amount to the claim.
_LEAST_INJURY = 20_000.0  # Pareto's scale.
_INJURY_TAIL = 1.6  # Pareto's index: the mean is finite, and the variance is not.
_NEW_SHARE = 0.08  # Of policies. New business has no current premium.

_age, _bonus, _vehicle_age = pl.col("age"), pl.col("bonus"), pl.col("vehicle_age")
_log_value = (pl.col("vehicle_value") / 12_000).log()
_youth = ((18 - _age) / 9).exp()  # 1 at 18, and next to nothing from 45.


def _by(name: str, **relativities: float) -> pl.Expr:
    """A factor's relativity, which is 1 for the levels that are not named."""
    return pl.col(name).replace_strict(relativities, default=1.0)


_FREQUENCY = (
    0.065
    * (1 + 1.1 * _youth + 0.6 * ((_age - 90) / 10).exp())
    * (0.9 * (_bonus / _WORST_BONUS) ** 0.8).exp()
    * (-0.25 * ((_vehicle_age - 5) / 12).tanh() ** 2).exp()
    * (0.2 * _log_value.tanh()).exp()
    * (0.7 * _youth * _log_value.tanh()).exp()  # The one interaction: young drivers in dear cars.
    * _by("cover", liability=1.1, partial=0.95)
    * _by("fuel", diesel=1.15, electric=0.9)
    * _by("use", business=1.3, commuting=1.1)
    * pl.col("place_risk")
    * pl.col("model_risk")
)
_SEVERITY = 2000 * (1 + 0.35 * _youth) * (0.1 * _log_value).exp() * _by("fuel", electric=1.15)
_DAMAGE_FREQUENCY = (
    0.12
    * (1 + 0.7 * _youth)
    * (-0.04 * _vehicle_age).exp()
    * _by("cover", liability=0.0, partial=0.55)
    * pl.col("place_risk").sqrt()
)
_DAMAGE_SEVERITY = 1300 * (0.5 * _log_value).exp() * _by("fuel", electric=1.3)
# The tariff in force has three bands of age, and knows nothing of places, makes or the interaction.
_CURRENT_PREMIUM = 30 + (
    190 * pl.when(_age < 25).then(1.7).when(_age < 35).then(1.2).otherwise(1.0) * 1.05**_bonus
    + 0.0115 * pl.col("vehicle_value") * _by("cover", liability=0.0, partial=0.55)
) * _by("use", business=1.2)


class _Claims(NamedTuple):
    """One peril's claims, each field of shape (claims,)."""

    row: Codes
    paid: Floats


class Country:
    """The places and vehicles, which depend on the seed and on the number of postcodes alone."""

    def __init__(self, seed: int, postcodes: int) -> None:
        self._seed = seed
        self._places = _places(self._random("places"), postcodes)
        self._vehicles = _vehicles(self._random("vehicles"))

    def _random(self, purpose: str, part: int = 0) -> np.random.RandomState:
        return np.random.RandomState(stream(self._seed, purpose, part))

    def portfolio(self, part: Part) -> pl.DataFrame:
        """One part of what `datasets.motor` gives."""
        policies = self._policies(part)
        claims = self._claims(policies, part, "liability", _FREQUENCY, _SEVERITY)
        return policies.with_columns(
            claims=np.bincount(claims.row, minlength=part.rows).astype(np.int64),
            amount=np.bincount(claims.row, claims.paid, part.rows).astype(np.float64).round(2),
            true_frequency=_FREQUENCY,
            true_severity=_SEVERITY,
        ).drop("place_risk", "model_risk")

    def files(self, part: Part) -> tuple[pl.DataFrame, pl.DataFrame]:
        """One part of each of the frames that `datasets.motor_files` gives."""
        policies, rng = self._policies(part), self._random("files", part.number)
        row, paid = self._claims(policies, part, "liability", _FREQUENCY, _SEVERITY)
        injury = _LEAST_INJURY * (1 + rng.pareto(_INJURY_TAIL, len(row)))
        paid = paid + injury * (rng.random_sample(len(row)) < _INJURY_SHARE)
        perils = {
            "liability": _Claims(row, paid.round(2)),
            "damage": self._claims(policies, part, "damage", _DAMAGE_FREQUENCY, _DAMAGE_SEVERITY),
        }
        claims = pl.concat(
            pl.DataFrame({"policy": policies["policy"].gather(each.row)}).with_columns(
                peril=pl.lit(peril), paid=each.paid
            )
            for peril, each in perils.items()
        )
        renewed = pl.Series(rng.random_sample(part.rows) >= _NEW_SHARE)
        injuries = _INJURY_SHARE * _LEAST_INJURY * _INJURY_TAIL / (_INJURY_TAIL - 1)
        policies = policies.with_columns(
            has_damage=pl.col("cover") != "liability",
            current_premium=pl.when(renewed).then(_CURRENT_PREMIUM.round(2)),
            true_cost=_FREQUENCY * (_SEVERITY + injuries) + _DAMAGE_FREQUENCY * _DAMAGE_SEVERITY,
        )
        return policies.drop("place_risk", "model_risk"), claims.sort("policy", maintain_order=True)

    def _policies(self, part: Part) -> pl.DataFrame:
        """As in practice, the young have little bonus, and old cars little value and cover."""
        rng, rows = self._random("policies", part.number), part.rows
        age = 18 + 73 * rng.triangular(0, 0.25, 1, rows) ** 1.15
        bonus = rng.standard_exponential(rows) * 3.5 - 1.5 + 11 * np.exp((18 - age) / 9)
        vehicle_age = rng.triangular(0, 2, 22, rows)
        vehicles = _drawn(rng, self._vehicles, rows)
        wear = np.exp(rng.normal(-0.09 * vehicle_age, 0.25))
        cover = np.digitize(rng.normal(-vehicle_age, 4.0), [-8.5, -4.5])
        return pl.DataFrame(
            {
                "policy": np.arange(part.start, part.start + rows, dtype=np.int64) + 1,
                "year": rng.randint(*YEARS, rows, np.int64),
                "age": age.astype(np.int64),
                "bonus": bonus.clip(0, _WORST_BONUS).astype(np.int64),
                "vehicle_age": vehicle_age.astype(np.int64),
                "vehicle_value": 100 * np.ceil(vehicles["price"].to_numpy() * wear / 100),
                "cover": _COVERS.gather(cover),
                "fuel": _FUELS.gather(draw_codes(rng, np.array([0.33, 0.12, 0.55]), rows)),
                "use": _USES.gather(draw_codes(rng, np.array([0.1, 0.35, 0.55]), rows)),
                **vehicles.drop("price").to_dict(),
                **_drawn(rng, self._places, rows).to_dict(),
                # Six policies in ten run the whole year.
                "exposure": np.minimum(rng.randint(1, 913, rows, np.int64), 365) / 365,
            }
        )

    def _claims(
        self, policies: pl.DataFrame, part: Part, peril: str, frequency: pl.Expr, severity: pl.Expr
    ) -> _Claims:
        rng = self._random(peril, part.number)
        expected = policies.select(frequency * pl.col("exposure")).to_series().to_numpy()
        row = np.repeat(np.arange(part.rows), rng.poisson(expected))
        mean = policies[row].select(severity).to_series().to_numpy()
        return _Claims(row, np.ceil(100 * rng.gamma(CLAIM_SHAPE, mean / CLAIM_SHAPE)) / 100)


def _places(rng: np.random.RandomState, count: int) -> pl.DataFrame:
    """Places strewn over a land with a wavy border. Risk rises to the east and in three cities."""
    angle = rng.uniform(0, 2 * np.pi, count)
    border = 1 + 0.12 * np.sin(3 * angle) + 0.08 * np.cos(5 * angle)
    radius = border * np.sqrt(rng.random_sample(count))
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    urban = sum(
        height * np.exp(-((x - east) ** 2 + (y - north) ** 2) / (2 * width**2))
        for east, north, width, height in _CITIES
    )
    shares = np.sqrt(uneven_shares(rng, count)) * np.exp(2 * urban)
    return pl.DataFrame(
        {
            "postcode": numbered("P", count),
            "lon": (_CENTRE[0] + _RADII[0] * x).round(4),
            "lat": (_CENTRE[1] + _RADII[1] * y).round(4),
            "place_risk": np.exp(urban + 0.12 * x - 0.15) * _own_risk(rng, _PLACE_BETWEEN, count),
            "share": shares,
        }
    )


def _vehicles(rng: np.random.RandomState) -> pl.DataFrame:
    make = np.arange(_MODELS) * _MAKES // _MODELS
    makes, models = (_own_risk(rng, _VEHICLE_BETWEEN, count) for count in (_MAKES, _MODELS))
    return pl.DataFrame(
        {
            "make": numbered("make-", _MAKES).gather(make),
            "model": numbered("model-", _MODELS),
            "price": 24_000 * rng.lognormal(0, 0.35, _MODELS),
            "model_risk": makes[make] * models,
            "share": np.sqrt(uneven_shares(rng, _MODELS)),
        }
    )


def _own_risk(rng: np.random.RandomState, between: float, count: int) -> Floats:
    return rng.gamma(1 / between, between, count)


def _drawn(rng: np.random.RandomState, levels: pl.DataFrame, rows: int) -> pl.DataFrame:
    return levels.drop("share")[draw_codes(rng, levels["share"].to_numpy(), rows)]
