"""A fit of each kind of model, for the tests of what must work on all of them."""

import warnings
from functools import cache

import polars_cred as pc

COUNTS = {"total": "claims", "weight": "exposure"}

EVERY_MODEL = {
    "buhlmann_straub": lambda: pc.BuhlmannStraub("make", over="fuel", **COUNTS),
    "hierarchical": lambda: pc.Hierarchical(["make", "model"], **COUNTS),
    "crossed": lambda: pc.Crossed(["make", "region"], interaction=True, **COUNTS),
    "additive": lambda: pc.Crossed(["make", "region"], form="additive", **COUNTS),
    "multivariate": lambda: pc.Multivariate("make", total=["claims", "amount"], weight="exposure"),
    "regression": lambda: pc.Regression("make", ["year"], **COUNTS),
    "bayes": lambda: pc.Bayes("make", likelihood="poisson", **COUNTS),
    "limited_fluctuation": lambda: pc.LimitedFluctuation("make", claims="claims", **COUNTS),
    "glm": lambda: pc.GLM(
        ["age_band", "fuel"],
        numeric=["mileage"],
        interactions=[("age_band", "fuel")],
        credibility=[pc.Nested("make", "model")],
        **COUNTS,
    ),
}


@cache
def policies():
    return pc.datasets.simulate(30_000, makes=6, models=50, postcodes=20, fleets=10)


@cache
def fit_of(name):
    with warnings.catch_warnings():
        # There is no trend in the simulation, so a slope's variance may come out as 0.
        warnings.filterwarnings("ignore", ".*variance", pc.CredWarning)
        return policies().cred.fit(EVERY_MODEL[name]())
