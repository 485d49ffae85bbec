"""Random portfolios of ratios `x` and weights `w` by period `t`, and ways to compare their fits."""

import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import polars_cred as pc

XW = {"ratio": "x", "weight": "w"}
seeds = st.integers(0, 2**32 - 1)
collectives = st.sampled_from(["credibility", "weighted", 9.0])
# A between variance that is estimated at 0 is a matter of chance in random data.
allow_no_variance = pytest.mark.filterwarnings("ignore:The estimated variance between")


def ragged(seed, levels=("g",), *, spread=1.0, shock=0.0):
    """Positive ratios near 10. Labels repeat under parents, and some nodes have no weight."""
    rng = np.random.default_rng(seed)
    nodes = [((), 0.0)]
    for depth in range(len(levels)):
        least, most = (1, 5) if depth else (5, 9)
        nodes = [
            ((*path, label), effect + rng.normal(0, 0.15 * spread))
            for place, (path, effect) in enumerate(nodes)
            for label in range(rng.integers(least if place else max(least, 2), most))
        ]
    rows = []
    for place, (path, effect) in enumerate(nodes):
        for period in range(rng.integers(3 if place < 2 else 1, 7)):
            weight = 0.0 if place == 4 else rng.lognormal(1.5)
            noise = rng.normal(0, np.sqrt(shock + 0.05 / max(weight, 0.2)))
            rows.append((*path, period, 10 * np.exp(effect + noise), weight))
    return pl.DataFrame(rows, schema=[*levels, "t", "x", "w"], orient="row")


def panel(x, w, **keys):
    """Rows from arrays, with a key column for each axis."""
    columns = {name: np.indices(x.shape)[axis].ravel() for name, axis in keys.items()}
    return pl.DataFrame({**columns, "x": x.ravel(), "w": np.broadcast_to(w, x.shape).ravel()})


def actuar_case(name):
    """A portfolio of reference/ragged.R, and actuar's fits of it by method."""
    case = json.loads((Path(__file__).parents[1] / "reference/ragged.json").read_text())[name]
    rows = pl.DataFrame(case["keys"]).with_columns(
        x=pl.Series(case["ratios"], dtype=pl.List(pl.Float64)),
        w=pl.Series(case["weights"], dtype=pl.List(pl.Float64)),
    )
    return rows.explode("x", "w", empty_as_null=True), case["fits"]


def assert_close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=0, equal_nan=False)


def assert_same(actual, expected, tolerance=1e-10):
    assert_frame_equal(actual, expected, rel_tol=tolerance, abs_tol=1e-13)


@contextmanager
def recorded_warnings():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pc.CredWarning)
        yield caught
