from __future__ import annotations

from collections.abc import Callable

import polars as pl
from glum import GeneralizedLinearRegressor

from benchmarks.data import Data
from benchmarks.tariffs import MOTOR


def plain_glm(data: Data) -> Callable[[], object]:
    """The ordinary factors only: glum has no credibility. Curves are taken as categories."""
    factors = MOTOR.factors + MOTOR.curves if data.motor else data.factors
    # The values would be thousands of categories, so they go into about as many as we have bands.
    banded = [(pl.col("vehicle_value").log() * 40).round()] if data.motor else []

    def job(scan: pl.LazyFrame) -> object:
        rows = scan.select(*factors, "claims", "exposure").with_columns(banded)
        rows = rows.cast({pl.String: pl.Categorical})
        table = rows.collect().to_pandas()
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True)
        design = table[factors].astype("category")
        return model.fit(design, table.claims / table.exposure, sample_weight=table.exposure)

    job(data.scan().head(20_000))
    return lambda: job(data.scan())
