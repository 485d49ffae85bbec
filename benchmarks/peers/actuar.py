"""R's actuar, which takes a row per group. Making and reading that table is not timed."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import polars as pl

from benchmarks.data import YEARS, Data


def cm(data: Data, model: str) -> Callable[[], float]:
    probe = ["Rscript", "-e", "library(actuar); library(data.table)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise ModuleNotFoundError("R with actuar and data.table")

    def job() -> float:
        by_year = [
            pl.col(name).get(year).alias(f"{letter}{year}")
            for letter, name in (("x", "frequency"), ("w", "exposure"))
            for year in range(YEARS)
        ]
        wide = data.scan().group_by("make", "fleet", maintain_order=True).agg(by_year)
        with tempfile.TemporaryDirectory() as folder:
            wide.sink_csv(path := Path(folder) / "wide.csv")
            script = Path(__file__).with_suffix(".R")
            return float(subprocess.check_output(["Rscript", script, model, path]))

    job.times_itself = True
    return job
