"""From a policy file and a claim file to a premium. docs/tutorial.md explains each step.

It needs the extras plot, excel and sql, and writes to ./motor_tariff/.
"""

from pathlib import Path

import polars as pl

import polars_cred as pc

folder = Path("motor_tariff")  # for all that we write
folder.mkdir(exist_ok=True)

policies, claims = pc.datasets.motor_files(100_000)
rows = policies.cred.join_claims(claims, on="policy", amount="paid", by="peril", cap=20_000)
rows = rows.with_columns(damage_exposure=pl.col("exposure") * pl.col("has_damage"))
for name in "claims_liability", "amount_liability", "excess_liability":
    print(f"{name} {rows[name].sum():10,.0f}")

# Fit each peril
models, perils = {}, {}
for peril, exposure in {"liability": "exposure", "damage": "damage_exposure"}.items():
    frequency = pc.GLM(
        [pc.Smooth("age"), pc.Smooth("bonus"), pc.Band("vehicle_age", [3, 6, 10]), "cover", "use"],
        credibility=["postcode"],
        total=f"claims_{peril}",
        weight=exposure,
    )
    severity = pc.GLM(
        [pc.Smooth("vehicle_value"), "fuel"],
        family="gamma",
        total=f"amount_{peril}",
        weight=f"claims_{peril}",
    )
    loading = 1 + rows[f"excess_{peril}"].sum() / rows[f"amount_{peril}"].sum()
    models[peril] = [frequency, severity, loading]
    perils[peril] = {
        "frequency": rows.cred.fit(frequency),
        "severity": rows.cred.fit(severity),
        "large claims": loading,
    }

tariff = pc.Tariff(perils, covers={"damage": "has_damage"}).rebase({"age": 45})
(tariff.plot.relativities("age") | tariff.plot.relativities("use")).save(folder / "factors.svg")

# Check it on policies that it has not seen
models["damage"].append("has_damage")  # a further multiplier, so 0 without the cover
held_out = rows.cred.out_of_fold(models).drop_nulls("current_premium")
held_out = held_out.with_columns(
    new=pl.col("liability") + pl.col("damage"),
    cost=pl.sum_horizontal(pl.col(f"amount_{each}") + pl.col(f"excess_{each}") for each in perils),
)
cost = {"total": "cost", "weight": "exposure"}
for rate in "new", "current_premium":
    print(f"Gini of {rate}: {held_out.cred.gini(rate, **cost):.2f}")

lift = held_out.cred.lift("new", **cost)
disputed = held_out.cred.double_lift("new", "current_premium", **cost)
(pc.plot.lift(lift) | pc.plot.lift(disputed)).save(folder / "lift.svg")

# Add expenses, and see who pays more
tariff = tariff.gross_up(fixed=15, share=0.10, minimum=150)
book = rows.filter(year=2024)
free = book.cred.rate(tariff, name="premium")
target = free["premium"].dot(free["exposure"])

tariff = tariff.limit_change("current_premium", down=0.15, up=0.15)
tariff = tariff.rebalance(book, target, weight="exposure")
limited = book.cred.rate(tariff, name="premium")
billed = limited["premium"].dot(limited["exposure"])
print(f"Target {target / 1e6:.2f} million, billed {billed / 1e6:.2f} million")

before = free.cred.impact("premium", "current_premium", weight="exposure")
after = limited.cred.impact("premium", "current_premium", weight="exposure")
(pc.plot.impact(before) | pc.plot.impact(after)).save(folder / "impact.svg")

# Hand it over
tariff.write_excel(folder / "motor.xlsx", book=book, weight="exposure", details=False)
sql = tariff.to_sql("policies", dialect="duckdb", name="premium")
(folder / "motor.sql").write_text(sql, encoding="utf-8")
tariff.save(folder / "motor.cred")

driver = {"age": 30, "bonus": 2, "use": "private", "postcode": "P252", "current_premium": None}
car = {"vehicle_age": 4, "vehicle_value": 18_000, "fuel": "petrol"}
cover = {"cover": "comprehensive", "has_damage": True}
quote = pc.load(folder / "motor.cred").quote(driver | car | cover, name="premium")
print({name: round(value) for name, value in quote.items()})
