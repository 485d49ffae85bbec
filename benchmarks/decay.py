"""Backtest `decay=` on real panels: its squared error over the plain model's.

Set POLARS_CRED_DATA to a folder with usmassBI2.csv and usworkcomp.csv, from the R package
CASdatasets.
"""

import os
import sys
from pathlib import Path

import polars as pl

import polars_cred as pc

DECAYS = [0.99, 0.95, 0.9, "estimate"]
# Each panel's model, and the first period that is predicted.
PANELS = {
    "usmassBI2": ({"by": "TOWNCODE", "ratio": "AC", "period": "YEAR"}, 1997),
    "usworkcomp": ({"by": "CL", "total": "LOSS", "weight": "PR", "period": "YR"}, 5),
}


def main() -> None:
    folder = Path(os.environ.get("POLARS_CRED_DATA", ""))
    if not all((folder / f"{name}.csv").exists() for name in PANELS):
        sys.exit("Set POLARS_CRED_DATA to a folder that holds usmassBI2.csv and usworkcomp.csv.")
    print("| panel | " + " | ".join(map(str, DECAYS)) + " |\n|---|" + "--:|" * len(DECAYS))
    for name, (arguments, start) in PANELS.items():
        models = {str(each): pc.BuhlmannStraub(**arguments, decay=each) for each in [None, *DECAYS]}
        rows = pl.read_csv(folder / f"{name}.csv")
        scores = rows.cred.backtest(models, arguments["period"], start=start, power=0)
        plain, *errors = (scores.filter(model=each)["deviance"].sum() for each in models)
        print(f"| {name} | " + " | ".join(f"{error / plain - 1:+.1%}" for error in errors) + " |")


if __name__ == "__main__":
    main()
