"""Credibility on top of another model's predictions: what do fleets add to what it knows?"""

import polars as pl

import polars_cred as pc

CLAIMS = {"total": "claims", "weight": "exposure"}

policies = pc.datasets.simulate(500_000, seed=4)
past = pl.col("year") < 2024

# Any column of expected frequencies will do, such as a boosted model's or a rate manual's.
other = policies.filter(past).cred.fit(pc.GLM(["age_band", "region", "cover"], **CLAIMS))
policies = policies.cred.rate(other, name="predicted")

# With a prior, the table holds each fleet's multiple of the prediction.
fit = policies.filter(past).cred.fit(pc.BuhlmannStraub("fleet", prior="predicted", **CLAIMS))
print(fit)

latest = policies.filter(~past).cred.rate(fit, name="adjusted")
print("\nGini on the year that neither model saw")
for prediction in "predicted", "adjusted":
    print(f"  {prediction}: {latest.cred.gini(prediction, **CLAIMS):.3f}")
