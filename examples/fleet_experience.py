"""Experience rating for fleets, renewed each year without the earlier years' rows."""

import tempfile
from pathlib import Path

import polars as pl

import polars_cred as pc

policies = pc.datasets.simulate(400_000, seed=2, fleets=300)
model = pc.BuhlmannStraub("fleet", total="claims", weight="exposure", period="year")

with tempfile.TemporaryDirectory() as folder:
    saved = Path(folder) / "fleets.cred"
    policies.filter(pl.col("year") < 2024).cred.fit(model).save(saved)

    # A year later: the file holds each fleet's sums by year, so only the new rows are read.
    before = pc.load(saved, kind=pc.Fit)
    after = before.update(policies.filter(year=2024))
    after.save(saved)

print(after)

renewals = (
    after.table.select("fleet", "weight", "z")
    .cred.rate(before, name="expiring")
    .cred.rate(after, name="renewal")
    .with_columns(change=pl.col("renewal") / pl.col("expiring") - 1)
)
print("\nThe largest increases")
print(renewals.sort("change", descending=True).head(5))
