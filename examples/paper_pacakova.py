"""Pacáková, Šoltés and Linda, "Multidimensional Credibility Model and Its Application".

One insurer's eight tariff classes are rated with the help of the market's experience.
"""

import polars as pl

import polars_cred as pc

# Their Table 1: the average claim per contract in euros, its standard deviation, and contracts.
classes = pl.DataFrame(
    {
        "class": range(1, 9),
        "own": [40, 54, 71, 78, 79, 98, 133, 169],
        "own_sd": [78, 92, 110, 109, 146, 195, 246, 382],
        "own_contracts": [297, 1606, 5232, 6283, 5340, 3189, 2576, 353],
        "market": [48, 49, 73, 77, 83, 109, 116, 143],
        "market_sd": [73, 88, 120, 99, 113, 147, 181, 236],
        "market_contracts": [2893, 5982, 18704, 22981, 21056, 16795, 8994, 2703],
    }
)
model = pc.Multivariate(
    "class",
    ratio=["own", "market"],
    weight=["own_contracts", "market_contracts"],
    std_dev=["own_sd", "market_sd"],
    losses=True,
)
fit = classes.cred.fit(model)

structure = fit.structure
figures = [
    ("within, own", 38_038.75, structure["within"][0]),
    ("within, market", 20_013.63, structure["within"][1]),
    ("between, own", 610.054, structure["between"][0]),
    ("between, market", 521.790, structure["between"][1]),
    ("covariance", 539.495, fit.between_matrix[0, 1]),
    ("collective, own", 89.033, structure["collective"][0]),
    ("collective, market", 87.355, structure["collective"][1]),
]
print("The structure")
print(pl.DataFrame(figures, ["figure", "paper", "ours"], orient="row"))

print("\nTable 4: the insurer's own credibility and premium")
own = fit.table.filter(component="own").select(
    "class",
    paper_z=pl.Series([0.317, 0.702, 0.880, 0.898, 0.882, 0.818, 0.787, 0.358]),
    our_z=pl.col("z").round(3),
    paper_premium=pl.Series([46.058, 52.698, 71.386, 78.035, 79.653, 100.435, 129.919, 154.078]),
    our_premium=pl.col("estimate").round(3),
)
print(own)

print("\nTable 5: the average premium equals the average claim")
average = (pl.col("estimate").dot("weight") / pl.sum("weight")).round(3)
balance = fit.table.group_by("component", maintain_order=True).agg(ours=average)
print(balance.select("component", pl.Series("paper", [84.290, 85.658]), "ours"))

print("\nThe quadratic losses. The paper prints none, and says that credibility's is the least.")
print(fit.tables["losses"].filter(component="own").with_columns(pl.col(pl.Float64).round(2)))
