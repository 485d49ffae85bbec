"""LightGBM, whose leaves and rounds are chosen on the held-out rows, which flatters it."""

from __future__ import annotations

import lightgbm
import numpy as np
import polars as pl

from benchmarks.tariffs import Terms, deviance

_LEAVES, _ROUNDS, _EVERY = (3, 4, 8, 16), 1000, 25


def held_out_rates(rows: pl.DataFrame, folds: np.ndarray, terms: Terms) -> np.ndarray:
    # Trees do better with a place's coordinates than with its name.
    names = [name for name in terms.columns if name not in (terms.place or ())[:1]]
    categories = [name for name in terms.factors + terms.levels if name in names]
    x = rows.select(names).with_columns(pl.col(categories).rank("dense")).to_numpy().astype(float)
    weight = rows["weight"].to_numpy()
    ratio = rows["total"].to_numpy() / weight
    options = {"objective": {1: "poisson", 2: "gamma"}.get(terms.power, "tweedie"), "verbose": -1}
    options |= {"learning_rate": 0.05, "min_data_in_leaf": 100, "deterministic": True}
    if options["objective"] == "tweedie":
        options["tweedie_variance_power"] = terms.power
    tried = np.empty((len(_LEAVES), _ROUNDS // _EVERY, rows.height))
    for held in (folds == fold for fold in np.unique(folds)):
        positions = [names.index(name) for name in categories]
        train = lightgbm.Dataset(
            x[~held], ratio[~held], weight=weight[~held], categorical_feature=positions
        )
        for rates, leaves in zip(tried, _LEAVES, strict=True):
            trees = lightgbm.train(options | {"num_leaves": leaves}, train, _ROUNDS)
            parts = [
                trees.predict(x[held], start, _EVERY, raw_score=True)
                for start in range(0, _ROUNDS, _EVERY)
            ]
            rates[:, held] = np.exp(np.cumsum(parts, axis=0))
    return min(tried.reshape(-1, rows.height), key=lambda rates: deviance(rows, rates, terms.power))
