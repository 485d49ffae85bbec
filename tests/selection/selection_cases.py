"""The rows and models of tests/reference/selection.R, and what R made of them."""

import json
from pathlib import Path

import polars as pl

import polars_cred as pc

R = json.loads((Path(__file__).parents[1] / "reference" / "selection.json").read_text())
ROWS = pl.DataFrame(R["rows"], strict=False)

COUNTS = {"total": "claims", "weight": "exposure"}
SIZES = {"ratio": "size", "weight": "count"}
LAPSES = {"total": "lapses", "weight": "count", "family": "binomial"}
CASES = {
    "poisson": COUNTS,
    "poisson_prior": COUNTS | {"prior": "manual"},
    "quasi_poisson": COUNTS | {"dispersion": "pearson"},
    "gamma": SIZES | {"family": "gamma"},
    "gamma_prior": SIZES | {"family": "gamma", "prior": "manual"},
    "gamma_inverse": {"ratio": "size", "family": "gamma", "link": "inverse"},
    "inverse_gaussian": SIZES | {"family": "inverse_gaussian"},
    "normal": SIZES | {"family": "normal", "link": "identity"},
    "tweedie": {"total": "amount", "weight": "exposure", "family": "tweedie", "power": 1.5},
    "binomial": LAPSES,
    "binomial_prior": LAPSES | {"prior": "manual"},
}


def full_model(case, **options):
    terms = {"numeric": ["km"], "interactions": [("age", "fuel")]}
    return pc.GLM(["age", "zone", "fuel"], **terms | CASES[case] | options)


def counting_scans(rows):
    """The rows as a lazy frame, and a list that receives the height of each batch read."""
    heights = []

    def count(batch):
        heights.append(batch.height)
        return batch

    return rows.lazy().map_batches(count, projection_pushdown=False), heights
