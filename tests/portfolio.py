"""One small portfolio that every model can fit without a warning, and the models for it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

import polars_cred as pc


def _portfolio():
    rng = np.random.default_rng(7)
    fleet, year, zone = np.indices((9, 5, 2)).reshape(3, -1)
    exposure = rng.integers(40, 120, len(fleet))
    level = 0.3 * 1.7 ** (fleet // 3) * 1.3 ** (fleet % 3)
    mean = level * (1 + 0.4 * zone) * (1 + 0.3 * (fleet % 2 - 0.5) * (year - 2))
    claims = rng.poisson(exposure * mean)
    return pl.DataFrame(
        {
            "region": np.array(["north", "south", "west"])[fleet // 3],
            "fleet": np.array(list("ABCDEFGHI"))[fleet],
            "zone": np.array(["rural", "urban"])[zone],
            "year": 2020 + year,
            "exposure": exposure.astype(float),
            "claims": claims.astype(float),
            "large": rng.poisson(exposure * level / 4).astype(float),
            "count": claims,
            "manual": 0.5 + 0.2 * zone,
        }
    )


ROWS = _portfolio()

METHODS = {
    "buhlmann_straub": (pc.BuhlmannStraub, {"by": "fleet"}),
    "hierarchical": (pc.Hierarchical, {"by": ["region", "fleet"]}),
    "crossed": (pc.Crossed, {"by": ["zone", "fleet"]}),
    "multivariate": (pc.Multivariate, {"by": "fleet", "total": ["claims", "large"]}),
    "regression": (pc.Regression, {"by": "fleet", "regressors": "year"}),
    "bayes": (pc.Bayes, {"by": "fleet", "parameters": {"shape": 2, "rate": 3}}),
    "limited_fluctuation": (pc.LimitedFluctuation, {"by": "fleet", "claims": "count"}),
    "glm": (pc.GLM, {"factors": ["zone"], "credibility": ["fleet"]}),
}
WITH_PERIOD = ("buhlmann_straub", "hierarchical", "crossed", "multivariate", "regression")


@dataclass(frozen=True)
class Case:
    """A model, and a way to call it."""

    method: str
    period: bool = False
    lazy: bool = False

    def __str__(self):
        return self.method + "-period" * self.period + "-lazy" * self.lazy

    def arguments(self, **changes):
        given = {"total": "claims", "weight": "exposure"} | METHODS[self.method][1]
        return given | ({"period": "year"} if self.period else {}) | changes

    def model(self, **changes):
        return METHODS[self.method][0](**self.arguments(**changes))

    def call(self, rows, **changes):
        frame = rows.lazy() if self.lazy else rows
        return getattr(frame.cred, self.method)(**self.arguments(**changes))

    def table(self, rows, **changes):
        return self.call(rows, **changes).lazy().collect()

    def fit(self, rows, **changes):
        return (rows.lazy() if self.lazy else rows).cred.fit(self.model(**changes))


MODELS = [Case(method) for method in METHODS]
BUHLMANN = [Case("buhlmann_straub", p, lazy) for p in (False, True) for lazy in (False, True)]
# The other models take turns at lazy and eager, which keeps the suite quick.
CASES = [
    *BUHLMANN,
    *(Case(method, lazy=True) for method in list(METHODS)[1:]),
    *(Case(method, period=True) for method in WITH_PERIOD[1:]),
]


@cache
def clean_fit(case):
    return case.fit(ROWS)


def with_rows(*changes, to=ROWS):
    """The portfolio and some more rows, each of fleet A and without claims unless changed."""
    plain = to.row(0, named=True) | {"exposure": 10.0, "claims": 0.0, "large": 0.0, "count": 0}
    return pl.concat([to, pl.DataFrame([plain | each for each in changes], schema=to.schema)])


def rates_of(rows, fit, **options):
    """The first column that `rate` adds."""
    rated = rows.cred.rate(fit, **options).lazy().collect()
    return rated.to_series(len(rows.collect_schema())).to_list()


def assert_same(found, expected, **options):
    assert_frame_equal(found, expected, rel_tol=1e-9, abs_tol=1e-11, **options)
