"""Our own jobs. Each function prepares one, and gives the part to time: from file to result."""

from __future__ import annotations

import importlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl

# Loaded here rather than on first use, since no peer's imports are timed either.
import polars_cred.public as pc
from benchmarks.data import FACTORS, Data
from benchmarks.tariffs import MOTOR

Timed = Callable[[], object]
CLAIMS: dict[str, Any] = {"total": "claims", "weight": "exposure"}
_WARM_UP_ROWS = 20_000


def _warmed(data: Data, job: Callable[[pl.LazyFrame], object]) -> Timed:
    """A first small run imports the parts of SciPy that the job needs."""
    job(data.scan().head(_WARM_UP_ROWS))
    return lambda: job(data.scan())


def table(data: Data, method: str, **arguments: Any) -> Timed:
    importlib.import_module("scipy.special")
    arguments = CLAIMS | arguments
    return lambda: getattr(pc.cred(data.scan()), method)(**arguments).collect(engine="streaming")


def fit(data: Data, by: str) -> Timed:
    importlib.import_module("numpy.ma")  # Polars imports it when it is first given an array.
    return lambda: pc.cred(data.scan()).fit(pc.BuhlmannStraub(by, **CLAIMS))


def _glm(data: Data, **arguments: Any) -> pc.GLM:
    return pc.GLM(data.factors, **{"credibility": "postcode"} | CLAIMS | arguments)


def glm(data: Data, **arguments: Any) -> Timed:
    return _warmed(data, lambda rows: pc.cred(rows).fit(_glm(data, **arguments)))


def curves(data: Data, pairs: bool = False, mapped: bool = False) -> Timed:
    terms = MOTOR._replace(place=("postcode", "lon", "lat") if mapped else None)
    return _warmed(data, lambda rows: pc.cred(rows).fit(terms.model(pairs, **CLAIMS)))


def cross_validate(data: Data) -> Timed:
    return _warmed(data, lambda rows: pc.cred(rows).cross_validate({"glm": _glm(data)}, folds=5))


def ranking(data: Data, method: str, predictions: list[str]) -> Timed:
    return lambda: getattr(pc.cred(data.scan()), method)(*predictions, **CLAIMS)


def rate(data: Data, with_glm: bool) -> Timed:
    rated = _rated(data, with_glm)
    return lambda: sink(rated())


def _rated(data: Data, with_glm: bool) -> Callable[[], pl.LazyFrame]:
    model = _glm(data) if with_glm else pc.BuhlmannStraub("postcode", **CLAIMS)
    fit = pc.cred(data.scan().head(1_000_000)).fit(model)
    return lambda: pc.cred(_quotes(data)).rate(fit)


def copy(data: Data) -> Timed:
    """A stored rate stands in for ours, so that as many columns are written."""
    return lambda: sink(_quotes(data, "true_frequency"))


def copy_rated(data: Data) -> Timed:
    """A tariff's rates repeat, and compressing them takes longer than giving up on random ones."""
    folder = tempfile.TemporaryDirectory()
    _rated(data, with_glm=True)().sink_parquet(Path(folder.name) / "rated.parquet")
    return lambda: sink(pl.scan_parquet(Path(folder.name) / "rated.parquet"))


def _quotes(data: Data, *extra: str) -> pl.LazyFrame:
    return data.scan().select(*FACTORS, "postcode", "exposure", *extra)


def sink(rows: pl.LazyFrame) -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows.sink_parquet(Path(folder) / "rows.parquet")


def update(data: Data, from_scratch: bool) -> Timed:
    model = pc.BuhlmannStraub("fleet", **CLAIMS)
    new = pl.scan_parquet(data.files()[0]).head(data.rows // 100)
    if from_scratch:
        return lambda: pc.cred(pl.concat([data.scan(), new])).fit(model)
    fit = pc.cred(data.scan()).fit(model)
    return lambda: fit.update(new)
