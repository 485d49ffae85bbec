"""Rate five states from a published table, then the postcodes of a motor portfolio."""

import polars as pl

import polars_cred as pc

# Hachemeister's average claims: each state's own mean, blended with the collective.
states = pc.datasets.hachemeister()
print(states.cred.fit(pc.BuhlmannStraub("state", ratio="severity", weight="claims")))

# A row per policy. Age and region are ordinary factors; postcodes are many and thin.
policies = pc.datasets.simulate(300_000, seed=1)
model = pc.GLM(["age_band", "region"], credibility=["postcode"], total="claims", weight="exposure")
fit = policies.lazy().cred.fit(model)
print(f"\n{fit}")

rated = policies.lazy().cred.rate(fit, name="frequency")
print("\nThe first policies, rated")
print(rated.select("age_band", "region", "postcode", "frequency").head(5).collect())

totals = rated.select(pl.sum("claims"), expected=pl.col("frequency").dot("exposure")).collect()
print("Claims observed: {:,}. Expected under these rates: {:,.0f}.".format(*totals.row(0)))
