from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl
from gpboost import GPModel

from benchmarks.data import Data


def _arrays(
    rows: pl.DataFrame, factors: Sequence[str], levels: Sequence[str]
) -> dict[str, np.ndarray]:
    dummies = rows.select(factors).to_dummies(drop_first=True).to_numpy()
    return {
        "design": np.column_stack([np.ones(rows.height), dummies]),
        "groups": rows.select(pl.col(levels).rank("dense")).to_numpy(),
        "offset": rows["exposure"].log().to_numpy(),
        "claims": rows["claims"].cast(pl.Float64).to_numpy(),
    }


def _fitted(arrays: dict[str, np.ndarray]) -> GPModel:
    model = GPModel(group_data=arrays["groups"], likelihood="poisson")
    model.fit(y=arrays["claims"], X=arrays["design"], offset=arrays["offset"])
    return model


def mixed_model(data: Data, errors: bool = False) -> Callable[[], object]:
    """With `errors`, also what our fit always gives: standard errors, and each level's estimate."""

    def job() -> object:
        rows = data.scan().select(*data.factors, "postcode", "claims", "exposure")
        arrays = _arrays(rows.collect(), data.factors, ["postcode"])
        model = _fitted(arrays)
        if errors:
            model.get_coef(std_err=True)
            model.predict_training_data_random_effects(predict_var=True, offset=arrays["offset"])
        return model

    return job


def held_out_claims(
    rows: pl.DataFrame, held: np.ndarray, factors: Sequence[str], levels: Sequence[str]
) -> np.ndarray:
    """The expected claims of the held rows, from a Poisson mixed model of the others."""
    arrays = _arrays(rows, factors, levels)
    model = _fitted({name: each[~held] for name, each in arrays.items()})
    return model.predict(
        group_data_pred=arrays["groups"][held],
        X_pred=arrays["design"][held],
        offset=arrays["offset"][~held],
        offset_pred=arrays["offset"][held],
        predict_response=True,
    )["mu"]
