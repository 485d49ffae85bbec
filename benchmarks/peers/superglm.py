"""superglm, on binned columns as it advises for large data. It needs Python 3.12."""

from __future__ import annotations

from collections.abc import Callable

import polars as pl
import superglm

from benchmarks.data import Data
from benchmarks.tariffs import MOTOR


def curves(data: Data) -> Callable[[], object]:
    if tuple(map(int, superglm.__version__.split(".")[:2])) < (0, 41):
        raise ModuleNotFoundError("superglm 0.41; on an older Python, pip takes an older one")

    def job(scan: pl.LazyFrame) -> object:
        rows = scan.select(*MOTOR.columns, "claims", "exposure").collect().to_pandas()
        features = {name: superglm.Categorical() for name in MOTOR.factors}
        features |= {name: superglm.Spline() for name in MOTOR.curves}
        features |= {name: superglm.RandomEffect() for name in MOTOR.levels}
        model = superglm.SuperGLM("poisson", features=features, discrete=True)
        return model.fit_reml(rows[MOTOR.columns], rows.claims / rows.exposure, rows.exposure)

    job(data.scan().head(20_000))
    return lambda: job(data.scan())
