from __future__ import annotations

from collections.abc import Callable

import polars as pl
from glum import GeneralizedLinearRegressor

from benchmarks.data import FACTORS, Data


def plain_glm(data: Data) -> Callable[[], object]:
    """The ordinary factors only: glum has no credibility."""

    def job(scan: pl.LazyFrame) -> object:
        columns = pl.col(FACTORS).cast(pl.Categorical), "claims", "exposure"
        rows = scan.select(columns).collect().to_pandas()
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True)
        return model.fit(rows[FACTORS], rows.claims / rows.exposure, sample_weight=rows.exposure)

    job(data.scan().head(20_000))
    return lambda: job(data.scan())
