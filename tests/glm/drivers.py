"""A small portfolio with raw ages, values and positions, and short ways to fit and rate it."""

import numpy as np
import polars as pl

import polars_cred as pc
from tests.glm.portfolios import COLUMNS, totals

PLACES = 40
MAP = pc.Spatial("place", longitude="lon", latitude="lat", knots=20)
MERGED = pc.Group("zone", {"ab": ["a", "b"]})
# Each family's options, and the variance power that its rows are drawn with.
FAMILIES = {
    "poisson": ({}, 1),
    "gamma": ({}, 2),
    "tweedie": ({"power": 1.5}, 1.5),
    "normal": ({}, 2),
    "inverse_gaussian": ({}, 2),
}


def drivers(rows=3000, seed=0, *, power=1, pair=0.0):
    """The rate falls with `age`, and rises with `value`, `zone` and to the east.

    `pair` is how much more the young cost in zone d, as a logarithm. `noise` has no effect.
    """
    lon, lat = np.random.default_rng(9).uniform([[3], [49]], [[6], [52]], (2, PLACES))
    random = np.random.default_rng(seed)
    zone, place, model, year = (random.integers(n, size=rows) for n in (4, PLACES, 20, 4))
    age, value = random.integers(18, 80, rows), random.lognormal(9, 0.7, rows)
    youth, weight = np.exp((18 - age) / 10), random.uniform(0.5, 2, rows)
    mean = 0.5 * (value / 8000) ** 0.2 * np.exp(0.1 * zone + 0.3 * (lon[place] - 4.5))
    mean *= np.exp((0.8 + pair * (zone == 3)) * youth + 0.3 * np.sin(model))
    return pl.DataFrame(
        {"age": age, "value": value, "zone": np.array(list("abcd"))[zone], "year": 2020 + year}
        | {"place": place, "lon": lon[place], "lat": lat[place], "make": model % 4, "model": model}
        | {"noise": random.normal(size=rows), "manual": random.uniform(0.8, 1.25, rows)}
        | {"mean": mean, "weight": weight, "total": totals(random, weight, mean, power, 0.3)}
    )


def glm(factors=(), **options):
    return pc.GLM(factors, **COLUMNS | options)


def quotes(fit, unseen="complement", **columns):
    """The rates of the rows that these columns make."""
    return pl.DataFrame(columns).cred.rate(fit, unseen=unseen)["estimate"].to_list()


def reopened(fit, folder):
    fit.save(folder / "fit.cred")
    return pc.load(folder / "fit.cred")
