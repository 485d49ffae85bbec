"""The files that the benchmarks read. They are made once, and kept in benchmarks/data."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

FOLDER = Path(os.environ.get("POLARS_CRED_BENCH", Path(__file__).parent / "data"))
FACTORS = ["age_band", "region", "vehicle_age", "fuel", "cover"]
YEARS = 10
_PART_ROWS = 1_000_000
TEN_FACTORS, SEVEN_FACTORS = (8, 6, 5, 10, 4, 3, 2, 12, 20, 5), (3, 5, 8, 12, 20, 50, 100)
_NARROW = ["fleet", "postcode", "year", "exposure", "claims"]


@dataclass(frozen=True)
class Data:
    """Simulated policies with `groups` fleets and postcodes, or a panel of groups by years."""

    rows: int
    groups: int = 5000
    panel: bool = False
    # Or "file", "partitioned", "csv", "claims-integer" or "claims-text".
    form: str = "parts"
    passes: int = 1  # How many times a scan goes over the same files.
    tariff: Sequence[int] = ()  # Even factors of these sizes instead: few rows then share a cell.
    motor: bool = False  # `pc.datasets.motor` instead.

    @property
    def factors(self) -> list[str]:
        return [f"factor_{i}" for i in range(len(self.tariff))] if self.tariff else FACTORS

    @property
    def path(self) -> Path:
        kind = "panel" if self.panel else "motor" if self.motor else "policies"
        kind = "-".join(map(str, ["tariff", *self.tariff])) if self.tariff else kind
        return FOLDER / f"{kind}-{self.rows}-{self.groups}-{self.form}"

    def shrunk(self, by: int) -> Data:
        groups = max(self.groups // by, 1000) if self.panel else self.groups // 50
        return replace(
            self, rows=groups * YEARS if self.panel else max(self.rows // by, 20_000), groups=groups
        )

    def files(self) -> list[Path]:
        return sorted(self.path.rglob("*.*")) * self.passes

    def scan(self) -> pl.LazyFrame:
        if self.form == "csv":
            return pl.scan_csv(self.files(), schema_overrides={"postcode": pl.String})
        return pl.scan_parquet(self.files(), hive_partitioning=self.form == "partitioned")

    def make(self) -> None:
        if not self.path.exists():
            _whole_or_not_at_all(self.path, self._write)

    def _write(self, folder: Path) -> None:
        import polars_cred as pc

        if self.form.startswith("claims"):
            _policies_and_claims(self, folder)
        elif self.tariff:
            _tariff(self).write_parquet(folder / "tariff.parquet")
        elif self.motor:
            pc.datasets.motor(self.rows, postcodes=self.groups, path=folder)
        elif self.form == "parts" and self.panel:
            _panel(self.groups).write_parquet(folder / "panel.parquet")
        elif self.form == "parts":
            pc.datasets.simulate(self.rows, postcodes=self.groups, fleets=self.groups, path=folder)
        else:
            parts = replace(self, form="parts", passes=1)
            parts.make()
            rows = parts.scan().select(_NARROW)
            if self.form == "csv":
                rows.sink_csv(folder / "rows.csv")
            elif self.form == "file":
                rows.sink_parquet(folder / "rows.parquet")
            else:
                for year in rows.select(pl.col("year").unique()).collect(engine="streaming")[
                    "year"
                ]:
                    path = folder / f"year={year}" / "rows.parquet"
                    rows.filter(year=year).drop("year").sink_parquet(path, mkdir=True)


def _whole_or_not_at_all(path: Path, write: Callable[[Path], None]) -> None:
    draft = path.with_name(f"{path.name}-draft")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    write(draft)
    draft.rename(path)


def _tariff(data: Data) -> pl.DataFrame:
    random = np.random.default_rng(0)
    sizes = dict(zip(data.factors, data.tariff, strict=True)) | {"postcode": data.groups}
    columns = {name: random.integers(size, size=data.rows) for name, size in sizes.items()}
    effects = sum(random.normal(0, 0.2, size)[columns[name]] for name, size in sizes.items())
    exposure = random.uniform(0.1, 1, data.rows)
    claims = random.poisson(0.1 * np.exp(effects) * exposure)
    return pl.DataFrame(columns | {"exposure": exposure, "claims": claims})


def _policies_and_claims(data: Data, folder: Path) -> None:
    """Two folders, with a claim for every ten policies. The policies' numbers are in no order."""
    random = np.random.default_rng(0)
    for part, first in enumerate(range(0, data.rows, _PART_ROWS)):
        size = min(_PART_ROWS, data.rows - first)
        number = pl.Series(np.arange(first, first + size) * 2_654_435_761 % 2**32)
        policy = "P" + number.cast(pl.String) if data.form == "claims-text" else number
        policies = {"policy": policy, "fleet": random.integers(data.groups, size=size)}
        policies["exposure"] = random.integers(1, 366, size) / 365
        claims = {"policy": policy.gather(random.integers(size, size=size // 10))}
        claims["paid"] = random.lognormal(7, 1.5, size // 10).round(2)
        for name, columns in ("policies", policies), ("claims", claims):
            pl.DataFrame(columns).write_parquet(folder / name / f"{part:03}.parquet", mkdir=True)


def _panel(groups: int) -> pl.DataFrame:
    """A row per group and year, as the peers need, under the policies' column names."""
    random = np.random.default_rng(0)
    fleet, year = np.tile(np.arange(groups), YEARS), np.repeat(np.arange(YEARS), groups)
    make = fleet // 50
    level = random.gamma(25, 1 / 25, make.max() + 1)[make] * random.gamma(9, 1 / 9, groups)[fleet]
    trend = np.exp(random.normal(0.01, 0.03, groups)[fleet] * (year - YEARS / 2))
    exposure = random.gamma(2, 50, len(fleet)).round(2) + 1
    claims = random.poisson(0.2 * level * trend * exposure)
    columns = {"fleet": fleet, "make": make, "year": year, "exposure": exposure, "claims": claims}
    columns["amount"] = random.gamma(2 * claims, 500).round()
    columns["mileage"] = random.gamma(4, 3 * exposure * level).round()
    return pl.DataFrame(columns).with_columns(
        model="fleet",
        postcode=pl.format("P{}", "fleet"),
        frequency=pl.col("claims") / pl.col("exposure"),
    )
