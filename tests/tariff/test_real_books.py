"""A whole premium on the Belgian and the French motor portfolios."""

import warnings

import numpy as np
import polars as pl
import pytest

import polars_cred as pc
from tests.tariff import databases
from tests.tariff.agreement import assert_quotes_and_steps


def fitted(rows, model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.CredWarning)
        return rows.cred.fit(model)


def assert_bills(tariff, rows, weight, target, run):
    rated = rows.cred.rate(tariff)["estimate"]
    assert rated.dot(rows[weight]) == pytest.approx(target, rel=1e-12)
    sample = rows.gather_every(50)
    billed = [row["estimate"] for row in run(tariff, sample)]
    np.testing.assert_allclose(billed, rated.gather_every(50), rtol=1e-10)
    assert_quotes_and_steps(tariff, sample.head(40))
    return rated


def test_curves_and_a_map_in_belgium(real_data):
    rows = real_data("beMTPL97.parquet").rename({"id": "policy"})
    place = pc.Spatial("postcode", longitude="long", latitude="lat", knots=40)
    curves = [pc.Smooth("ageph"), pc.Smooth("bm", monotone="up"), "coverage", "fuel"]
    frequency = fitted(rows, pc.GLM(curves, credibility=[place], total="nclaims", weight="expo"))
    amounts = {"family": "gamma", "total": "amount", "weight": "nclaims"}
    factors = [pc.Band("ageph", [30, 60]), "coverage"]
    severity = fitted(rows, pc.GLM(factors, credibility=[place], **amounts))
    rows = rows.with_columns(now=pl.when(pl.col("policy") % 7 > 0).then(180 + 10 * pl.col("bm")))
    parts = {"frequency": frequency, "severity": severity, "large claims": 1.1}
    tariff = pc.Tariff({"liability": parts, "own": [frequency, 400]}, covers={"own": "fleet"})
    cost = rows.cred.rate(tariff)["estimate_liability"].dot(rows["expo"])
    assert cost == pytest.approx(1.1 * rows["amount"].sum(), rel=0.01)
    tariff = (
        tariff.rebase()
        .cap("ageph", upper=1.8)
        .gross_up(fixed=25, share=0.12, minimum=120)
        .limit_change("now", down=0.1, up=0.15)
        .rebalance(rows.lazy(), 32e6, weight="expo")
    )
    rated = assert_bills(tariff, rows.drop("long", "lat"), "expo", 32e6, databases.on_duckdb)
    change = rated / rows["now"]
    assert (change.min(), change.max()) == pytest.approx((0.9, 1.15))


def test_half_a_book_without_damage_cover_in_france(real_data):
    claims = real_data("pg17trainclaim.parquet").filter(pl.col("claim_amount") > 0)
    rows = real_data("pg17trainpol.parquet").cred.join_claims(
        claims, on=["id_client", "id_vehicle"], amount="claim_amount"
    )
    rows = rows.with_columns(years=1, has_damage=pl.col("pol_coverage") == "Maxi")
    factors = [pc.Band("drv_age1", [25, 40, 70]), pc.Group("pol_usage", min_weight=1000)]
    levels = [pc.Nested("vh_make", "vh_model"), "pol_insee_code"]
    between = {"vh_make": 0.02, "vh_model": 0.02, "pol_insee_code": 0.03}
    frequency = fitted(rows, pc.GLM(factors, credibility=levels, between=between, total="claims"))
    amounts = {"family": "gamma", "total": "amount", "weight": "claims"}
    severity = fitted(rows, pc.GLM(["vh_fuel"], credibility="vh_make", between=0.01, **amounts))
    tariff = pc.Tariff(
        {"liability": [frequency, 500], "damage": [frequency, severity]},
        covers={"damage": "has_damage"},
    )
    tariff = tariff.gross_up(fixed=25, minimum=60).rebalance(rows, 2e7)
    assert_bills(tariff, rows, "years", 2e7, databases.on_sqlite)
