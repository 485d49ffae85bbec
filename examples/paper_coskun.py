"""Coskun, "Introducing credibility theory into GLMs for Ratemaking on Auto Portfolio".

The thesis's three worked examples, then its graphs 4.3 and 4.4 on a simulated portfolio.
The graphs need the extra `plot`, and are saved as coskun.html.
"""

import numpy as np
import polars as pl

import polars_cred as pc


def compare(
    title: str, fit: pc.Fit, within: float, between: float, z: list[float], estimates: list[float]
) -> None:
    """Print the thesis's figures beside the fit's."""
    levels = fit.table.to_series()
    names = ["within", "between", *("z " + levels), *("estimate " + levels)]
    ours = [*fit.structure["within", "between"].row(0), *fit.table["z"], *fit.table["estimate"]]
    print(f"\n{title}\n{'':12}{'thesis':>12}{'ours':>12}")
    for name, theirs, our in zip(names, [within, between, *z, *estimates], ours, strict=True):
        print(f"{name:12}{theirs:12,.3f}{our:12,.3f}")


companies = pl.DataFrame(
    {
        "company": [*"AAABBB"],
        "amount": [8000, 12_000, 13_000, 14_000, 16_000, 15_000],
        "exposure": [35, 50, 80, 105, 115, 140],
    }
).with_columns(thousands=pl.col("amount") / 1000)

fit = companies.cred.fit(pc.BuhlmannStraub("company", ratio="thousands"))
title = "Bühlmann. The thesis slips: it averages 11 and 15 to 13.5, among other things."
compare(title, fit, 4, 2.92, [0.457, 0.457], [12.36, 14.19])

model = pc.BuhlmannStraub("company", total="amount", weight="exposure", collective="weighted")
title = "Bühlmann–Straub, about the weighted mean"
compare(title, companies.cred.fit(model), 73_991.98, 2485.52, [0.847, 0.924], [192.14, 126.80])

# Six levels of a factor, in the six cells of a tariff.
exposure = [
    [1000, 1074, 791, 920, 652, 1350],
    [589, 158, 655, 408, 974, 358],
    [2354, 69, 628, 1864, 2047, 1265],
    [974, 977, 458, 1050, 614, 106],
    [654, 1810, 602, 1760, 2013, 900],
    [175, 97, 105, 40, 35, 36],
]
percent = [
    [8.0, 10.2, 11.2, 8.1, 10.7, 11.9],
    [8.2, 10.4, 12.5, 9.8, 11.8, 12.9],
    [10.9, 12.1, 13.8, 11.0, 13.0, 15.2],
    [12.3, 13.3, 15.5, 12.0, 14.3, 18.4],
    [10.4, 11.8, 14.2, 11.1, 12.2, 15.0],
    [13.8, 15.2, 17.2, 13.9, 16.3, 18.8],
]
cells = pl.DataFrame(
    {
        "level": np.repeat([*"ABCDEF"], 6),
        "exposure": np.ravel(exposure),
        "frequency": np.ravel(percent) / 100,
        "tariff": np.tile(0.1 * np.outer([1, 1.07], [1, 1.17, 1.30]).ravel(), 6),
    }
)
step = {"ratio": "frequency", "weight": "exposure", "prior": "tariff", "collective": 1}
z = [0.877, 0.795, 0.908, 0.830, 0.904, 0.366]
relativities = [0.857, 0.936, 1.055, 1.138, 1.022, 1.123]
for title, within in [
    ("One step on top of a tariff. The thesis sums six within variances; we average them.", None),
    ("The same, with the thesis's within variance", 1.06027),
]:
    fit = cells.cred.fit(pc.BuhlmannStraub("level", within=within, **step))
    compare(title, fit, 1.060, 1.060 / 97.4, z, relativities)  # Its k is 97.4.

# The thesis's own portfolio is confidential.
policies, counts = pc.datasets.simulate(100_000), {"total": "claims", "weight": "exposure"}
credibility = policies.cred.fit(pc.GLM(["age_band"], credibility=["make"], **counts))
plain = policies.cred.fit(pc.GLM(["age_band", "make"], **counts))
graphs = credibility.plot.spread() | credibility.plot.against(plain)
graphs.resolve_scale(color="independent").save("coskun.html")
print("\nGraphs 4.3 and 4.4 are in coskun.html.")
