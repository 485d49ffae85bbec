from __future__ import annotations

from collections.abc import Callable

from insurance_credibility import BuhlmannStraub

from benchmarks.data import Data


def buhlmann_straub(data: Data) -> Callable[[], object]:
    def job() -> object:
        rows = data.scan().select("fleet", "year", "frequency", "exposure").collect()
        columns = {"group_col": "fleet", "period_col": "year", "weight_col": "exposure"}
        return BuhlmannStraub().fit(rows, loss_col="frequency", **columns).premiums_

    return job
