"""The jobs on a whole tariff: rating a file, and quoting one policy."""

from __future__ import annotations

import polars as pl

import polars_cred.public as pc
from benchmarks.data import Data
from benchmarks.jobs import CLAIMS, Timed, sink

QUOTES = 1000  # So that the seconds in the table read as milliseconds a quote.
_FITTED_ROWS = 100_000
_READ = ["age", "bonus", "vehicle_age", "vehicle_value", "cover", "fuel", "make", "model"]
_READ += ["postcode", "lon", "lat", "exposure"]


def _tariff(data: Data, perils: int) -> pc.Tariff:
    """Each peril has a frequency with curves and a map, and a severity with a curve."""
    place = pc.Spatial("postcode", longitude="lon", latitude="lat")
    curves = [pc.Smooth(name) for name in ("age", "bonus", "vehicle_age", "vehicle_value")]
    frequency = pc.GLM([*curves, "cover", "fuel"], credibility=[place], **CLAIMS)
    amounts = {"family": "gamma", "total": "amount", "weight": "claims"}
    nested = pc.Nested("make", "model")
    severity = pc.GLM([pc.Smooth("vehicle_value"), "fuel"], credibility=[nested], **amounts)
    rows = data.scan().head(_FITTED_ROWS).collect()
    samples = {f"peril {at}": rows.sample(fraction=0.8, seed=at) for at in range(perils)}
    fits = {
        at: [*map(pc.cred(each).fit, (frequency, severity)), 1.1] for at, each in samples.items()
    }
    return pc.Tariff(fits).gross_up(fixed=25, share=0.12, minimum=90)


def rate(data: Data) -> Timed:
    tariff = _tariff(data, perils=2)
    return lambda: sink(pc.cred(data.scan().select(_READ)).rate(tariff))


def copy(data: Data) -> Timed:
    """Stored rates stand in for the three of ours, so that as much is written."""
    rate = pl.col("true_frequency")
    return lambda: sink(data.scan().select(*_READ, rate, second=rate * 2, third=rate * 3))


def quote(data: Data, by_rate: bool) -> Timed:
    tariff, rows = _tariff(data, perils=4), data.scan().select(_READ).head(QUOTES).collect()
    policies, frames = rows.to_dicts(), list(rows.iter_slices(1))
    tariff.quote(policies[0])  # The first prepares the tables.
    pc.cred(frames[0]).rate(tariff)
    if by_rate:
        return lambda: [pc.cred(each).rate(tariff) for each in frames]
    return lambda: [tariff.quote(each) for each in policies]
