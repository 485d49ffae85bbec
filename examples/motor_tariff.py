"""From motor policies to a signed-off tariff, on a simulated portfolio.

Run it with `python examples/motor_tariff.py`, after `pip install ".[plot,excel]"` in a clone. It
writes a workbook, the saved tariff and charts to ./motor_tariff/.

The comparison of four ways to rate the car's make follows Coskun's thesis on credibility in GLM
motor pricing.
"""

from dataclasses import replace
from pathlib import Path

import polars as pl

import polars_cred as pc

OUTPUT = Path("motor_tariff")
FACTORS = ["age_band", "region", "vehicle_age", "fuel", "cover"]
THIN_YEARS = 300
TARGET_LOSS_RATIO = 0.7


def main() -> None:
    OUTPUT.mkdir(exist_ok=True)
    policies = load_policies()
    explore(policies)
    frequency, severity = select_terms(policies)
    compare_ways_to_rate_make(policies, frequency)
    fits = policies.cred.fit(replace(frequency, credibility="make")), policies.cred.fit(severity)
    check(policies, *fits)
    hand_over(policies, *fits)
    print(f"\nWrote {', '.join(sorted(path.name for path in OUTPUT.iterdir()))} to {OUTPUT}/")


def load_policies() -> pl.DataFrame:
    policies = pc.datasets.simulate(100_000, makes=300, models=300)
    colours = pl.Series(["black", "blue", "red", "white"])  # Noise, for the selection to reject.
    is_thick = pl.col("exposure").sum().over("make") >= THIN_YEARS
    return policies.with_columns(
        colour=colours.sample(policies.height, with_replacement=True, seed=0),
        mileage_band=(pl.col("mileage") // 5 * 5).clip(0, 25).cast(pl.Int64),
        make_group=pl.when(is_thick).then("make").otherwise(pl.lit("other")),
    )


def explore(policies: pl.DataFrame) -> None:
    by_age = policies.cred.one_way("age_band", total="claims", weight="exposure")
    show("Claim frequency by age", by_age)
    pc.plot.one_way(by_age).save(OUTPUT / "one_way_age.png")
    pairs = policies.cred.cramers_v([*FACTORS, "mileage_band"], weight="exposure")
    show("The most closely associated factors", pairs.sort("cramers_v", descending=True).head(3))


def select_terms(policies: pl.DataFrame) -> tuple[pc.GLM, pc.GLM]:
    candidates = [*FACTORS, "mileage_band", "colour", ("age_band", "cover")]
    frequency, path = policies.cred.stepwise(pc.GLM(total="claims", weight="exposure"), candidates)
    show("Frequency: stepwise by AIC", path)
    show("Frequency: each term's test", policies.cred.drop1(frequency))

    by_year, tests = policies.cred.consistency(frequency, "year")
    show("Frequency: do the relativities change over the years?", tests)
    ages = by_year.filter(term="age_band").pivot("year", index="level", values="relativity")
    show("Frequency: age by year", ages)

    start = pc.GLM(family="gamma", total="amount", weight="claims")
    severity, path = policies.cred.stepwise(start, FACTORS, credibility="make")
    show("Severity: stepwise by the scaled deviance", path)
    return frequency, severity


def compare_ways_to_rate_make(policies: pl.DataFrame, tariff: pc.GLM) -> None:
    models = {
        "no make": tariff,
        "make as a factor": replace(tariff, factors=[*tariff.factors, "make"]),
        "thin makes grouped": replace(tariff, factors=[*tariff.factors, "make_group"]),
        "make by credibility": replace(tariff, credibility="make"),
    }
    # Expect warnings for "make as a factor", which has no rate for a thin make without claims.
    summary = (
        policies.cred.cross_validate(models, folds=5)
        .group_by("model")
        .agg(pl.sum("deviance"), pl.mean("gini", "balance"))
        .sort("deviance")
    )
    show("Four models on held-out rows, best first", summary)


def check(policies: pl.DataFrame, frequency: pc.Fit, severity: pc.Fit) -> None:
    frequency.plot.relativities().save(OUTPUT / "frequency_relativities.png")
    show("The credibility structure of the make", frequency.structure)
    (frequency.plot.estimates() | frequency.plot.credibility()).save(OUTPUT / "make.png")
    rated = policies.cred.rate(frequency)
    lift = rated.cred.lift("estimate", total="claims", weight="exposure")
    gain = rated.cred.gain("estimate", total="claims", weight="exposure")
    (pc.plot.lift(lift) | pc.plot.gain(gain)).save(OUTPUT / "frequency_lift_and_gain.png")
    residuals = policies.filter(pl.col("claims") > 0).cred.residuals(severity, standardised=True)
    pc.plot.residuals(residuals).save(OUTPUT / "severity_residuals.png")


def hand_over(policies: pl.DataFrame, frequency: pc.Fit, severity: pc.Fit) -> None:
    latest = policies.filter(year=2024)
    fitted = pc.Tariff({"damage": [frequency, severity]})
    pure = latest.cred.rate(fitted)
    premium = pure["estimate"].dot(pure["exposure"]) / TARGET_LOSS_RATIO
    tariff = (
        fitted.override("age_band", {"18-24": 2.0}, reason="Stay in the market for young drivers")
        .cap("make", lower=0.7, upper=1.5, reason="Limit the spread between makes")
        .rebalance(latest, premium, weight="exposure")
    )
    tariff.save(OUTPUT / "tariff.cred")
    tariff.write_excel(OUTPUT / "tariff.xlsx")
    quotes = latest.head(5).cred.rate(pc.load(OUTPUT / "tariff.cred"), name="premium")
    show("Five quotes", quotes.select(*FACTORS, "make", "premium"))


def show(title: str, table: pl.DataFrame) -> None:
    layout = {"tbl_hide_dataframe_shape": True, "tbl_hide_column_data_types": True}
    with pl.Config(**layout, tbl_rows=20, tbl_cols=12, tbl_width_chars=120, float_precision=3):
        print(f"\n{title}\n{table}")


if __name__ == "__main__":
    main()
