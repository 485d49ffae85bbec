"""Ohlsson and Johansson, "Combining Credibility and GLM for Rating of Multi-Level Factors" (2004).

The paper does not print its bus companies' data. So this redoes the last step of its Table 2, and
then runs the whole algorithm on buses that are simulated from its Table 1.
"""

import numpy as np
import polars as pl

import polars_cred as pc

# Table 2. A company's expected claims are not printed, but follow from its z and k = 1.12.
table_2 = pl.DataFrame(
    {
        "company": [1, 2, 3, 4, 201, 202, 203, 204, 401, 402],
        "years": [219.81, 269.40, 181.84, 102.60, 12.01, 7.33, 5.13, 9.52, 1.89, 2.43],
        "observed": [1.81, 0.90, 1.36, 1.16, 0, 0.75, 0.75, 2.31, 2.96, 0],
        "z": [0.98, 0.98, 0.97, 0.97, 0.55, 0.55, 0.54, 0.54, 0.23, 0.23],
        "paper": [1.80, 0.90, 1.35, 1.15, 0.45, 0.86, 0.86, 1.70, 1.46, 0.77],
    }
)
tariff = 1.12 * pl.col("z") / (1 - pl.col("z")) / pl.col("years")
rows = table_2.with_columns(tariff=tariff, frequency=tariff * pl.col("observed"))
step = rows.cred.buhlmann_straub(
    "company", ratio="frequency", weight="years", prior="tariff", collective=1, k=1.12
)
print("Table 2: the companies' relativities, from figures that are rounded to two places")
print(table_2.with_columns(ours=step["estimate"].round(2)))

# Table 1's relativities are the truth here. Each company works in one zone, with a variance of 1.
ages, zones = (
    np.array([3.05, 1.78, 1.78, 1.37, 1]),
    np.array([1, 1.03, 1.41, 0.94, 1.39, 1.08, 0.95]),
)
rng, companies = np.random.default_rng(1), 624
company, age = np.indices((companies, len(ages))).reshape(2, -1)
zone = rng.integers(len(zones), size=companies)[company]
years = rng.lognormal(0, 1.5, companies)[company] * rng.uniform(0.5, 1.5, len(company))
frequency = 0.12 * ages[age] * zones[zone] * rng.gamma(1, 1, companies)[company]
buses = pl.DataFrame({"company": company, "age": age + 1, "zone": zone + 1, "years": years})
buses = buses.with_columns(claims=rng.poisson(years * frequency))

options = {"total": "claims", "weight": "years", "base": {"age": 5, "zone": 1}}
plain = buses.cred.fit(pc.GLM(["age", "zone"], **options))
fit = buses.cred.fit(pc.GLM(["age", "zone"], credibility=["company"], **options))

ordinary = pl.col("term").is_in(["age", "zone"])
table_1 = fit.table.filter(ordinary).select(
    "term",
    "level",
    paper=np.concatenate([ages, zones]),
    ours=pl.col("relativity").round(2),
    lower=pl.col("lower").round(2),
    upper=pl.col("upper").round(2),
    glm_only=plain.table.filter(ordinary)["relativity"].round(2),
)
print("\nTable 1 as the truth of a simulation, and what the fits make of it")
with pl.Config(tbl_rows=12):
    print(table_1)
print(f"The variance between companies: paper 1.00, ours {fit.structure['between'].item():.2f}")
print("All relativities of a factor move together with the luck of its base level.")
