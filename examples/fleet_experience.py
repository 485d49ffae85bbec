"""A fleet renewal: from a policy file and a claim file to a saved tariff and its impact."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import polars_cred as pc

CAP = 10_000
COST = {"total": "amount", "weight": "exposure"}
FACTORS = ["age_band", "region", "vehicle_age", "cover"]

# Stand-ins for your two files, which may be scans: a row per vehicle and year, and one per claim.
simulated = pc.datasets.simulate(400_000, seed=2, fleets=300).with_row_index("policy")
policies = simulated.select("policy", "fleet", "year", *FACTORS, "exposure")
claims = simulated[np.repeat(simulated["policy"], simulated["claims"])].select(
    "policy", paid=pl.col("amount") / pl.col("claims")
)

# One large claim should not decide a fleet's rate, so what lies above the cap is shared by all.
rows = policies.cred.join_claims(claims, on="policy", amount="paid", cap=CAP)
large_claims = 1 + rows["excess"].sum() / rows["amount"].sum()
print(f"{rows['claims'].sum():,} claims; the excess over {CAP:,} adds {large_claims - 1:.1%}.\n")

# The manual rate knows the vehicles, and the modifier each fleet's own record against it.
# The manual is fitted to the early years alone, so that the backtest has not seen its answers.
manual = rows.filter(pl.col("year") < 2023).cred.fit(
    pc.GLM(FACTORS, family="tweedie", power=1.5, **COST)
)
rows = rows.cred.rate(manual, name="manual")
experience = {"by": "fleet", "period": "year", "prior": "manual", **COST}
candidates = {
    "manual alone": "manual",
    "modified": pc.BuhlmannStraub(**experience),
    "old years fading": pc.BuhlmannStraub(**experience, decay=0.9),
}
scores = rows.cred.backtest(candidates, "year", start=2023, power=1.5, **COST)
print("Backtest on 2023 and 2024: a lower deviance is better")
print(
    scores.group_by("model", maintain_order=True).agg(
        pl.col("deviance").sum().round().cast(pl.Int64), pl.col("gini", "balance").mean().round(3)
    )
)


def tariff_with(modifier: pc.Fit) -> pc.Tariff:
    """Manual rate, modifier, large claims and expenses as one, which rates raw rows."""
    motor = {"experience": modifier, "large claims": large_claims}
    return pc.Tariff({"motor": motor}, priors={"manual": manual}).gross_up(fixed=30, share=0.15)


with tempfile.TemporaryDirectory() as folder:
    # Last year's renewal saved its tariff.
    saved = Path(folder) / "fleets.cred"
    tariff_with(rows.filter(pl.col("year") < 2024).cred.fit(candidates["modified"])).save(saved)

    # The file holds each fleet's sums by year, so the update reads only the new year's rows.
    expiring = pc.load(saved, kind=pc.Tariff)
    modifier = expiring.perils["motor"][0].update(rows.filter(year=2024))
    tariff_with(modifier).limit_change("expiring", down=0.05, up=0.10).save(saved)
    renewal = pc.load(saved, kind=pc.Tariff)

print(f"\n{modifier}")

book = policies.filter(year=2024).cred.rate(expiring, name="expiring")
book = book.cred.rate(renewal, name="renewal")
rounded = pl.col("weight", "current", "proposed").round().cast(pl.Int64), pl.col("change").round(3)

bands = book.cred.impact("renewal", "expiring", weight="exposure", breaks=[-0.02, 0.02, 0.05])
print("\nThe renewal, by band of change")
print(bands.with_columns(rounded))

fleets = book.cred.impact("renewal", "expiring", weight="exposure", by="fleet")
print("\nThe largest fleets")
print(fleets.sort("weight", descending=True).head(5).with_columns(rounded))
