"""Try Venter's refinements on US workers' compensation: fit years 1 to 6, predict year 7.

Set POLARS_CRED_DATA to a folder with usworkcomp.csv, from the R package CASdatasets.
"""

import os
import sys
from pathlib import Path

import polars as pl

import polars_cred as pc

PREDICTED_YEAR = 7
OPTIONS = [
    {"shock": True},
    {"max_k": 50_000_000},
    {"stein": True},
    {"enough": 0.95},
    {"transform": 0.5},
]


def fitted(rows: pl.DataFrame, **options: float) -> pc.Fit:
    return rows.cred.fit(pc.BuhlmannStraub("CL", total="LOSS", weight="PR", period="YR", **options))


def errors(rows: pl.DataFrame, fit: pc.Fit) -> tuple[float, ...]:
    """Root mean squared errors in loss per 1,000 of payroll: weighted by payroll, and not."""
    payroll = pl.col("PR")
    squared = (1000 * (pl.col("LOSS") / payroll - pl.col("estimate"))) ** 2
    weighted = (payroll * squared).sum() / payroll.sum()
    return rows.cred.rate(fit).select(weighted=weighted.sqrt(), alike=squared.mean().sqrt()).row(0)


def main() -> None:
    folder = os.environ.get("POLARS_CRED_DATA")
    if folder is None or not (path := Path(folder) / "usworkcomp.csv").exists():
        sys.exit("Set POLARS_CRED_DATA to a folder that holds usworkcomp.csv.")
    rows = pl.read_csv(path).filter(pl.col("PR") > 0)
    past, future = rows.filter(pl.col("YR") < PREDICTED_YEAR), rows.filter(YR=PREDICTED_YEAR)
    plain = fitted(past)
    fits = {
        "the collective alone": fitted(
            past, between=0, collective=plain.structure["collective"][0]
        ),
        "raw class means": fitted(past, k=0),
        "plain Bühlmann–Straub": plain,
    }
    for options in OPTIONS:
        label = ", ".join(f"`{name}={value}`" for name, value in options.items())
        fits[label] = fitted(past, **options)
    print(f"{future.height} classes; the plain model's k is {plain.structure['k'][0]:,.0f}.\n")
    print("| estimate | weighted by payroll | each class alike |\n|---|--:|--:|")
    for label, fit in fits.items():
        weighted, alike = errors(future, fit)
        print(f"| {label} | {weighted:.3f} | {alike:.3f} |")


if __name__ == "__main__":
    main()
