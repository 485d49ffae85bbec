from __future__ import annotations

from collections.abc import Callable

import pandas as pd
from actuarcredibility import BuhlmannStraubModel

from benchmarks.data import Data


def buhlmann_straub(data: Data) -> Callable[[], object]:
    def job() -> object:
        rows = pd.read_parquet(data.path, columns=["fleet", "frequency", "exposure"])
        return (
            BuhlmannStraubModel().fit(rows, "fleet", "frequency", "exposure").credibility_premium()
        )

    return job
