"""A tariff's terms, in a form that we and each peer can make a model of."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import polars as pl


class Terms(NamedTuple):
    factors: list[str]
    curves: list[str]
    levels: list[str]  # Rated by credibility, or as random effects.
    place: tuple[str, str, str] | None = None  # One of the levels, its longitude and its latitude.
    power: float = 1

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.factors, *self.curves, *self.levels, *(self.place or ())]))

    def model(self, pairs: bool, total: str = "total", weight: str = "weight") -> Any:
        """Ours, with every setting at its default."""
        import polars_cred as pc

        levels: list[Any] = list(self.levels)
        if self.place:
            name, longitude, latitude = self.place
            levels[levels.index(name)] = pc.Spatial(name, longitude=longitude, latitude=latitude)
        return pc.GLM(
            [*self.factors, *map(pc.Smooth, self.curves)],
            credibility=levels,
            interactions="auto" if pairs else (),
            family={1: "poisson", 2: "gamma"}.get(self.power, "tweedie"),
            power=self.power,
            total=total,
            weight=weight,
        )


# Of `pc.datasets.motor`.
MOTOR = Terms(
    ["cover", "fuel", "use"], ["age", "bonus", "vehicle_age", "vehicle_value"], ["postcode"]
)


def deviance(rows: pl.DataFrame, rates: np.ndarray, power: float) -> float:
    from scipy.special import xlogy

    weight = rows["weight"].to_numpy()
    y = rows["total"].to_numpy() / weight
    if power == 1:
        return float(2 * weight @ (xlogy(y, y / rates) - y + rates))
    if power == 2:
        return float(2 * weight @ (y / rates - np.log(y / rates) - 1))
    a, b = 1 - power, 2 - power
    return float(2 * weight @ (y**b / (a * b) - y * rates**a / a + rates**b / b))
