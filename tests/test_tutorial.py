"""The tutorial's path on real files, and its advice on development, trend and deductibles."""

import numpy as np
import openpyxl
import polars as pl
import pytest
from pytest import approx

import polars_cred as pc
from tests.tariff import databases

POLICIES, CLAIMS = pc.datasets.motor_files(20_000)
CLAIMS = CLAIMS.join(POLICIES.select("policy", "year"), on="policy")
FREQUENCY = pc.GLM(["use"], total="claims", weight="exposure")
SEVERITY = pc.GLM(family="gamma", total="amount", weight="claims")


def joined(claims):
    return POLICIES.cred.join_claims(claims, on="policy", amount="paid")


def test_from_the_french_files_to_the_workbook_and_sql(real_data, tmp_path):
    keys = ["id_client", "id_vehicle"]
    policies = real_data("pg17trainpol.parquet").with_columns(
        pl.col("vh_age").fill_null(10),
        exposure=1.0,
        has_damage=pl.col("pol_coverage") == "Maxi",
        current=pl.when(pl.col("pol_duration") > 1).then(100 + 150 * pl.col("pol_bonus")),
    )
    # The file names no peril, so every other claim of those with the cover is taken for damage.
    is_damage = pl.col("has_damage") & (pl.int_range(pl.len()) % 2 == 0)
    claims = (
        real_data("pg17trainclaim.parquet")
        .filter(pl.col("claim_amount") > 0)
        .join(policies.select(*keys, "has_damage"), on=keys, maintain_order="left")
        .with_columns(peril=pl.when(is_damage).then(pl.lit("damage")).otherwise(pl.lit("third")))
    )
    rows = policies.cred.join_claims(claims, on=keys, amount="claim_amount", by="peril", cap=20_000)
    models, perils = {}, {}
    for peril, exposure in {"third": "exposure", "damage": "has_damage"}.items():
        count, amount = f"claims_{peril}", f"amount_{peril}"
        factors = [pc.Smooth("vh_age"), "pol_coverage"]
        frequency = pc.GLM(factors, credibility="vh_make", total=count, weight=exposure)
        severity = pc.GLM(
            [pc.Band("vh_value", [15_000])], family="gamma", total=amount, weight=count
        )
        loading = 1 + rows[f"excess_{peril}"].sum() / rows[amount].sum()
        models[peril] = [frequency, severity, loading, exposure]
        perils[peril] = [rows.cred.fit(frequency), rows.cred.fit(severity), loading]
    paid = claims["claim_amount"].sum()

    held_out = rows.cred.out_of_fold(models, folds=3).with_columns(
        new=pl.col("third") + pl.col("damage"), cost=pl.sum_horizontal("^(amount|excess)_.*$")
    )
    assert held_out["new"].sum() == approx(paid, rel=0.01)
    new, old = (
        held_out.drop_nulls("current").cred.gini(n, total="cost") for n in ("new", "current")
    )
    assert new > old + 0.1

    tariff = pc.Tariff(perils, covers={"damage": "has_damage"}).rebase()
    assert rows.cred.rate(tariff)["estimate"].sum() == approx(paid, rel=0.01)
    tariff = tariff.gross_up(fixed=15, share=0.1, minimum=150)
    tariff = tariff.limit_change("current", down=0.15, up=0.15).rebalance(rows, 17e6)
    tariff.save(tmp_path / "motor.cred")
    tariff = pc.load(tmp_path / "motor.cred")
    sample = rows.gather_every(20)
    billed = [row["estimate"] for row in databases.on_duckdb(tariff, sample)]
    np.testing.assert_allclose(billed, sample.cred.rate(tariff)["estimate"], rtol=1e-10)

    tariff.write_excel(tmp_path / "motor.xlsx", book=rows, details=False)
    overview = openpyxl.load_workbook(tmp_path / "motor.xlsx")["Overview"]
    (premium,) = (row for row in overview.values if row[0] == "Premium")
    assert approx(17e6) in premium


def test_exposure_times_the_reported_share_makes_up_for_late_claims():
    is_latest = pl.col("year") == 2024
    rows = joined(CLAIMS.filter(~is_latest | (pl.int_range(pl.len()) % 2 == 0)))
    rows = rows.with_columns(pl.col("exposure") * pl.when(is_latest).then(0.5).otherwise(1))
    rated = POLICIES.cred.rate(rows.cred.fit(FREQUENCY))
    assert rated["estimate"].dot(rated["exposure"]) == approx(len(CLAIMS), rel=0.01)


def test_a_fitted_trend_is_carried_to_the_year_that_is_rated():
    model = pc.GLM(numeric=["year"], family="gamma", total="amount", weight="claims")
    inflated = CLAIMS.with_columns(pl.col("paid") * 1.04 ** (pl.col("year") - 2024))
    fitted = pc.Tariff({"all": joined(inflated).cred.fit(model)})
    loaded = pc.Tariff({"all": {"severity": joined(CLAIMS).cred.fit(model), "trend": 1.04**2}})
    assert fitted.quote({"year": 2026}) == approx(loaded.quote({"year": 2026}))


@pytest.mark.parametrize("deductible", [300, 1500])
def test_claims_net_of_a_deductible_give_the_net_cost(deductible):
    net = CLAIMS.with_columns(pl.col("paid") - deductible).filter(pl.col("paid") > 0)
    rows = joined(net)
    rated = rows.cred.rate(pc.Tariff({"all": [rows.cred.fit(FREQUENCY), rows.cred.fit(SEVERITY)]}))
    expected = (CLAIMS["paid"] - deductible).clip(0).sum()
    assert rated["estimate"].dot(rated["exposure"]) == approx(expected)


def test_a_chosen_deductible_takes_a_fixed_relativity():
    rows = joined(CLAIMS).with_columns(deductible=pl.col("policy") % 3 // 2 * 500)
    chosen = {"base": {"deductible": 0}, "fixed": {"deductible": {500: 0.85}}}
    fit = rows.cred.fit(pc.GLM(["deductible"], total="claims", weight="exposure", **chosen))
    without, having = pl.DataFrame({"deductible": [0, 500]}).cred.rate(fit)["estimate"]
    assert having / without == approx(0.85)
