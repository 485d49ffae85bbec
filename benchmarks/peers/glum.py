from __future__ import annotations

from collections.abc import Callable

import polars as pl
from glum import GeneralizedLinearRegressor

from benchmarks.data import Data


def plain_glm(data: Data) -> Callable[[], object]:
    """The ordinary factors only: glum has no credibility."""

    def job(scan: pl.LazyFrame) -> object:
        rows = scan.select(*data.factors, "claims", "exposure").cast({pl.String: pl.Categorical})
        table = rows.collect().to_pandas()
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True)
        design = table[data.factors].astype("category")
        return model.fit(design, table.claims / table.exposure, sample_weight=table.exposure)

    job(data.scan().head(20_000))
    return lambda: job(data.scan())
