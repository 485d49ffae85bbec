"""R's mgcv, with its default smooths. Writing and reading its file is not timed."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.data import Data
from benchmarks.tariffs import MOTOR, Terms


def _bam(rows: pl.DataFrame, terms: Terms) -> str:
    parts = [*terms.factors, *(f"s({name})" for name in terms.curves)]
    parts += [f"s({name}, bs='re')" for name in terms.levels]
    if terms.place:
        parts.append("s({1}, {2}, k=100)".format(*terms.place))
    with tempfile.TemporaryDirectory() as folder:
        rows.write_csv(path := Path(folder) / "rows.csv")
        arguments = " + ".join(parts), ",".join(terms.factors + terms.levels), str(terms.power)
        script = Path(__file__).with_suffix(".R")
        return subprocess.check_output(["Rscript", script, path, *arguments], text=True)


def held_out_rates(rows: pl.DataFrame, folds: np.ndarray, terms: Terms) -> np.ndarray:
    rows = rows.select(*terms.columns, "total", "weight", fold=folds)
    return np.array(_bam(rows, terms).split(), float)


def curves(data: Data) -> Callable[[], float]:
    probe = ["Rscript", "-e", "invisible(loadNamespace('mgcv'))"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise ModuleNotFoundError("R with mgcv")

    def job() -> float:
        rows = data.scan().select(*MOTOR.columns, total="claims", weight="exposure")
        return float(_bam(rows.collect(), MOTOR))

    job.times_itself = True
    return job
