"""A nightly step: rate the day's partition of quotes with a saved fit, and write it beside them."""

import datetime as dt
import tempfile
from pathlib import Path

import polars as pl

import polars_cred as pc

FACTORS = ["age_band", "region", "cover"]
FIRST_DAY = dt.date(2025, 3, 1)


def rate_day(lake: Path, day: dt.date) -> None:
    fit = pc.load(lake / "frequency.cred", kind=pc.Fit)
    quotes = pl.scan_parquet(lake / "quotes", hive_partitioning=True).filter(day=day)
    # A new postcode gets the tariff alone. An unknown age band would stop the job.
    rated = pc.cred(quotes).rate(fit, name="frequency")
    rated.sink_parquet(lake / "rated" / f"day={day}" / "quotes.parquet", mkdir=True)


def prepare(lake: Path) -> None:
    """What is there beforehand: the pricing team's fit, and three days of quotes."""
    rows = pc.datasets.simulate(330_000, seed=3)
    model = pc.GLM(FACTORS, credibility=["postcode"], total="claims", weight="exposure")
    pc.cred(rows.head(300_000)).fit(model).save(lake / "frequency.cred", updatable=False)
    days = pl.lit(FIRST_DAY) + pl.duration(days=pl.int_range(pl.len()) % 3)
    quotes = rows.tail(30_000).select(*FACTORS, "postcode", day=days)
    for (day,), part in quotes.partition_by("day", as_dict=True, include_key=False).items():
        part.write_parquet(lake / "quotes" / f"day={day}" / "quotes.parquet", mkdir=True)


with tempfile.TemporaryDirectory() as folder:
    lake = Path(folder)
    prepare(lake)
    for night in range(3):
        rate_day(lake, FIRST_DAY + dt.timedelta(days=night))
    rated = pl.scan_parquet(lake / "rated", hive_partitioning=True)
    print(rated.group_by("day").agg(pl.len(), pl.mean("frequency")).sort("day").collect())
