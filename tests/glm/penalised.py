"""A fit's bases and penalties as dense matrices, and portfolios with a known curve, map and pair.

Run as a module, it turns the rows in a JSON file into the designs for tests/reference/smooths.R.
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import polars as pl
from scipy.linalg import block_diag

import polars_cred as pc
from polars_cred.glm import fit as fitting
from polars_cred.inputs.keys import key
from tests.glm.portfolios import COLUMNS, relativities, totals

PLACE = pc.Spatial("place", longitude="east", latitude="north", knots=12)
CURVES = {"factors": ["cover", pc.Smooth("age"), pc.Smooth("value")]}
DESIGNS = {
    "curves": CURVES,
    "map": {"factors": ["cover"], "credibility": PLACE, "between": 0},
    "pair": CURVES | {"interactions": pc.Shrunk("cover", "age")},
}
FAMILIES = {
    "poisson": {"dispersion": 1},
    "normal": {"family": "normal", "link": "identity"},
    "tweedie": {"family": "tweedie", "power": 1.5, "dispersion": 1.5},
}


def motor(seed, rows=1500, *, power=1, curve=1.0, slope=0.0, pair=0.0, between=0.0, rate=1.0):
    """`curve`, `slope` and `pair` are the strengths of the curves, the map and the interaction."""
    random = np.random.default_rng(seed)
    (east, north), place = random.uniform(size=(2, 60)), random.integers(60, size=rows)
    cover, age, value = (random.integers(size, size=rows) for size in (3, 40, 25))
    truth = {
        "true_age": curve * 0.4 * np.sin(age / 7),
        "true_value": curve * 0.3 * np.sqrt(value / 24),
        "true_place": slope * (np.sin(4 * east) * north)[place],
        "true_pair": pair * (cover - 1) * (age / 39 - 0.5),
    }
    mean = rate * np.exp(0.2 * cover + sum(truth.values()))
    own = relativities(random, 60, between)[place]
    mean, truth["true_place"] = mean * own, truth["true_place"] + np.log(own)
    weight = random.uniform(0.5, 2, rows)
    columns = {"cover": cover, "age": 18 + age, "value": value, "place": place}
    columns |= {"east": 4 + east[place], "north": 50 + north[place], "weight": weight}
    return pl.DataFrame(columns | truth | {"total": totals(random, weight, mean, power)})


class Dense(NamedTuple):
    fit: pc.Fit
    x: np.ndarray  # (rows, columns)
    penalties: np.ndarray  # (smoothing parameters, columns): the diagonal of each.
    smoothness: np.ndarray
    rises: np.ndarray  # (constraints, columns)
    columns: dict  # Their positions, by term.

    @property
    def penalty(self):
        return self.smoothness @ self.penalties


def dense_fit(rows, **options):
    with patch.object(fitting, "solution_of", wraps=fitting.solution_of) as spy:
        fit = rows.cred.fit(pc.GLM(**COLUMNS | options))
    fitted = spy.call_args.args[0]
    design, x, penalties, rises = fitted.problem.design, [], [], []
    for slots, block in zip(fitted.terms, design.blocks, strict=True):
        x.append(block.basis(slots_of(rows, slots)))
        for found, name in (penalties, "penalties"), (rises, "rises"):
            own = getattr(block.penalised, name, None)
            own = np.zeros((0, block.width)) if own is None else own
            found.append(np.pad(own, [(0, 0), (block.width - own.shape[1], 0)]))
    columns = {e.term.name: at for e, at in zip(fitted.terms, design.columns, strict=True)}
    smoothness = fitted.estimate.smoothness
    return Dense(fit, np.hstack(x), block_diag(*penalties), smoothness, block_diag(*rises), columns)


def slots_of(rows, slots):
    if not slots.axes:
        return np.zeros(rows.height, int)
    keys = pl.DataFrame(
        (e.bands.of(rows[e.column]) if e.bands else rows[e.column]).alias(key(e.column))
        for e in slots.axes
    )
    found = keys.join(slots.keys.with_row_index(), keys.columns, "left", maintain_order="left")
    return found["index"].to_numpy()


if __name__ == "__main__":
    given, designs = pl.DataFrame(json.loads(Path(sys.argv[1]).read_text()), strict=False), {}
    for name, options in DESIGNS.items():
        found = dense_fit(given, **options)
        terms = [term for term, at in found.columns.items() for _ in at]
        designs[name] = {
            "x": found.x.tolist(),
            "penalties": found.penalties.tolist(),
            "terms": terms,
        }
    json.dump(designs, sys.stdout)
