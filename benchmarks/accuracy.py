"""Compare a GLM with curves, a map and pairs with mgcv and LightGBM, by deviance on held-out rows.

Row i is in fold i mod 5. Set POLARS_CRED_DATA to a folder with the portfolios, which are from the R
package CASdatasets, and run `python -m benchmarks.accuracy`.
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import polars_cred as pc
from benchmarks.holdout import FOLDS
from benchmarks.tariffs import Terms, deviance


def portfolios(folder: Path) -> Iterator[tuple[str, pl.DataFrame, Terms]]:
    """Each has the columns `total` and `weight`."""
    belgian = pl.read_parquet(folder / "beMTPL97.parquet")
    factors, curves = ["coverage", "fuel", "sex", "use", "fleet"], ["ageph", "bm", "power", "agec"]
    terms = Terms(factors, curves, ["postcode"], ("postcode", "long", "lat"))
    yield "Belgian frequency", belgian.with_columns(total="nclaims", weight="expo"), terms

    keys = ["id_client", "id_vehicle"]
    claims = pl.read_parquet(folder / "pg17trainclaim.parquet").group_by(keys).len("total")
    french = pl.read_parquet(folder / "pg17trainpol.parquet")
    french = french.join(claims, on=keys, how="left", maintain_order="left").with_columns(
        pl.col("total").fill_null(0),
        pl.col("vh_age").fill_null(5),
        weight=1.0,
        diesel=pl.col("vh_fuel") == "Diesel",
        model=pl.format("{} {}", "vh_make", "vh_model"),
        department=pl.col("pol_insee_code").str.head(2),
    )
    factors = ["pol_coverage", "diesel", "drv_drv2", "vh_type"]
    curves = ["drv_age1", "vh_age", "vh_value", "vh_din", "pol_bonus", "pol_duration"]
    yield "French frequency", french, Terms(factors, curves, ["model", "department", "pol_usage"])

    motorcycles = pl.read_parquet(folder / "swmotorcycle.parquet").filter(pl.col("Exposure") > 0)
    yield (
        "Swedish motorcycles",
        motorcycles.with_columns(total="ClaimNb", weight="Exposure"),
        Terms(["Gender"], ["OwnerAge", "VehAge"], ["Area", "RiskClass", "BonusClass"]),
    )

    severity = belgian.filter(pl.col("nclaims") > 0).with_columns(total="amount", weight="nclaims")
    yield "Belgian severity", severity, terms._replace(power=2)
    premium = belgian.with_columns(total="amount", weight="expo")
    yield "Belgian pure premium", premium, terms._replace(power=1.6)


def ours(rows: pl.DataFrame, folds: np.ndarray, terms: Terms, pairs: bool) -> np.ndarray:
    model, rates = terms.model(pairs), np.empty(rows.height)
    for held in (folds == fold for fold in range(FOLDS)):
        fit = pc.cred(rows.filter(~held)).fit(model)
        rates[held] = pc.cred(rows.filter(held)).rate(fit)["estimate"]
    return rates


def one_rate(rows: pl.DataFrame, folds: np.ndarray) -> np.ndarray:
    total, weight = (np.bincount(folds, rows[name]) for name in ("total", "weight"))
    return ((total.sum() - total) / (weight.sum() - weight))[folds]


def main() -> None:
    from benchmarks.peers import lightgbm, mgcv

    if "POLARS_CRED_DATA" not in os.environ:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", pc.CredWarning)
    print('| portfolio | one rate | curves | with "auto" | mgcv | LightGBM |\n|---|' + "--:|" * 5)
    for name, rows, terms in portfolios(Path(os.environ["POLARS_CRED_DATA"])):
        if not any(word in name for word in sys.argv[1:] or [""]):
            continue
        folds = np.arange(rows.height) % FOLDS
        rates = [one_rate(rows, folds), *(ours(rows, folds, terms, p) for p in (False, True))]
        rates += [peer.held_out_rates(rows, folds, terms) for peer in (mgcv, lightgbm)]
        start, *found = (deviance(rows, each, terms.power) for each in rates)
        cells = [f"{each:,.1f} ({(start - each) / (start - found[2]):.1%})" for each in found]
        print(f"| {name} | {start:,.1f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
