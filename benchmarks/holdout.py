"""Compare the GLM's estimators, and a mixed model, by Poisson deviance on held-out rows.

Row i is in fold i mod 5. Set POLARS_CRED_DATA to a folder with the portfolios, which are from the R
package CASdatasets, and run `python -m benchmarks.holdout`.
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import xlogy

import polars_cred as pc

FOLDS = 5
OPTIONS = {name: {"estimator": name} for name in ("moments", "iterative", "likelihood")}
OPTIONS["likelihood, Poisson"] = {"estimator": "likelihood", "within": "poisson"}


class Portfolio(NamedTuple):
    name: str
    rows: pl.DataFrame  # With `claims` and `exposure`.
    factors: list[str]
    level: str


def banded(name: str, *edges: int) -> pl.Expr:
    return pl.sum_horizontal(pl.col(name) > edge for edge in edges).alias(name)


def portfolios(folder: Path) -> Iterator[Portfolio]:
    belgian = pl.read_parquet(folder / "beMTPL97.parquet").with_columns(
        banded("ageph", 25, 30, 35, 45, 55, 65, 75),
        banded("bm", 0, 1, 3, 6, 10),
        claims="nclaims",
        exposure="expo",
    )
    yield Portfolio("Belgian motor", belgian, ["ageph", "bm", "coverage", "fuel"], "postcode")

    keys = ["id_client", "id_vehicle"]
    claims = pl.read_parquet(folder / "pg17trainclaim.parquet").group_by(keys).len("claims")
    french = pl.read_parquet(folder / "pg17trainpol.parquet")
    french = french.join(claims, on=keys, how="left", maintain_order="left").with_columns(
        banded("drv_age1", 25, 30, 35, 45, 55, 65, 75),
        banded("vh_age", 2, 5, 10, 15),
        claims=pl.col("claims").fill_null(0),
        exposure=1.0,
        model=pl.format("{} {}", "vh_make", "vh_model"),
        commune="pol_insee_code",
    )
    for level in "model", "commune":
        yield Portfolio(
            "French motor", french, ["drv_age1", "vh_age", "pol_coverage", "vh_fuel"], level
        )

    australian = pl.read_parquet(folder / "ausprivautolong.parquet")
    australian = australian.with_columns(claims="ClaimNb", exposure=1.0, policy="IDpol")
    yield Portfolio("Australian motor", australian, ["DrivAge", "Period"], "policy")

    motorcycles = pl.read_parquet(folder / "swmotorcycle.parquet").filter(pl.col("Exposure") > 0)
    motorcycles = motorcycles.with_columns(
        banded("VehAge", 1, 4, 10), claims="ClaimNb", exposure="Exposure", age="OwnerAge"
    )
    yield Portfolio("Swedish motorcycles", motorcycles, ["VehAge", "RiskClass", "Gender"], "age")

    buses = pl.read_csv(folder / "swbusscase.csv", null_values="NA")
    buses = buses.with_columns(claims="ClaimNb", exposure=pl.col("Exposure") / 365, company="IDpol")
    yield Portfolio("Swedish buses", buses, ["Area", "BusAgeClass"], "company")


def held_out_deviance(rows: pl.DataFrame, predict: Callable[[np.ndarray], np.ndarray]) -> float:
    claims, expected = rows["claims"].to_numpy(), np.empty(rows.height)
    for fold in range(FOLDS):
        held = np.arange(rows.height) % FOLDS == fold
        expected[held] = predict(held)
    return float(2 * (xlogy(claims, claims / expected) - claims + expected).sum())


def ours(portfolio: Portfolio, **options: str) -> float:
    rows = portfolio.rows
    model = pc.GLM(portfolio.factors, total="claims", weight="exposure", **options)

    def predict(held: np.ndarray) -> np.ndarray:
        rated = rows.filter(held).cred.rate(rows.filter(~held).cred.fit(model), unseen="base")
        return (rated["estimate"] * rated["exposure"]).to_numpy()

    return held_out_deviance(rows, predict)


def main() -> None:
    from benchmarks.peers.gpboost import held_out_claims

    if "POLARS_CRED_DATA" not in os.environ:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", pc.CredWarning)
    print(f"| portfolio | factor | levels | plain GLM | {' | '.join(OPTIONS)} | GPBoost |")
    print("|---|---|" + "--:|" * (len(OPTIONS) + 3))
    for each in portfolios(Path(os.environ["POLARS_CRED_DATA"])):
        plain = ours(each)
        found = [ours(each, credibility=each.level, **options) for options in OPTIONS.values()]
        mixed = held_out_deviance(
            each.rows, lambda held, p=each: held_out_claims(p.rows, held, p.factors, [p.level])
        )
        best = plain - mixed
        gains = [
            f"{round(gain, 1) + 0:,.1f}" + (f" ({gain / best:.0%})" if best > 0 else "")
            for gain in plain - np.array(found)
        ]
        cells = each.name, each.level, f"{each.rows[each.level].n_unique():,}", f"{plain:,.1f}"
        print(f"| {' | '.join([*cells, *gains, f'{best:,.1f}'])} |", flush=True)


if __name__ == "__main__":
    main()
