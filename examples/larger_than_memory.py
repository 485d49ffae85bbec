"""Fit and rate from files that are never loaded whole.

Give the number of rows as an argument. 100,000,000 take about 3 GB of disk, and several times that
if loaded, but hardly more memory here than the default does.
"""

import sys
import tempfile
from pathlib import Path

import polars as pl

import polars_cred as pc

rows = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000

with tempfile.TemporaryDirectory() as folder:
    pc.datasets.simulate(rows, path=Path(folder) / "policies")
    policies = pl.scan_parquet(Path(folder) / "policies")

    # One streaming pass leaves a row of sums per car model, and the rest is solved from those.
    cars = policies.cred.hierarchical(["make", "model"], total="claims", weight="exposure")
    print(cars.top_k(5, by="estimate").collect())

    # A GLM keeps a row of sums per tariff cell and postcode.
    model = pc.GLM(
        ["age_band", "cover"], credibility=["postcode"], total="claims", weight="exposure"
    )
    fit = policies.cred.fit(model)

    rated = Path(folder) / "rated.parquet"
    policies.select("age_band", "cover", "postcode").cred.rate(fit).sink_parquet(rated)
    print(pl.scan_parquet(rated).select(pl.len(), pl.mean("estimate")).collect())
