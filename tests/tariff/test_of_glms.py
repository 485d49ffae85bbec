import polars as pl
import pytest
from polars.testing import assert_series_equal

import polars_cred as pc
from tests.fits import COUNTS, fit_of, policies


def test_the_tables_alone_multiply_out_to_the_rate():
    rows = policies()
    frequency = pc.GLM(
        ["age_band", "fuel"],
        interactions=[("age_band", "fuel")],
        credibility=[pc.Nested("make", "model")],
        between={"make": 0.05, "model": 0.05},
        **COUNTS,
    )
    severity = pc.GLM(
        ["age_band"],
        credibility=["model"],
        between=0.02,
        family="gamma",
        total="amount",
        weight="claims",
    )
    claimed = rows.filter(pl.col("claims") > 0, pl.col("model") != rows["model"][0])
    tariff = (
        pc.Tariff({"damage": [rows.cred.fit(frequency), claimed.cred.fit(severity)]})
        .override("age_band", {"18-24": 1.5})
        .cap("make:model", lower=0.95, upper=1.05)
        .cap("make", upper=1)
        .rebalance(rows, 1e7, weight="exposure")
    )
    tables = tariff.tables
    assert set(tables.pop("changes")["factor"]) == {"age_band", "make:model", "make", None}
    by_hand = pl.repeat(tables.pop("perils")["base_rate"].item(), rows.height, eager=True)
    for table in tables.values():
        looked_up = rows.join(table, on=table.columns[1:-3], how="left", maintain_order="left")
        by_hand *= looked_up["relativity"].fill_null(1)
    rated = rows.cred.rate(tariff)["estimate"]
    assert_series_equal(rated, by_hand, check_names=False, rel_tol=1e-12)
    assert rated.dot(rows["exposure"]) == pytest.approx(1e7, rel=1e-12)


def test_a_level_that_one_fit_cannot_rate_stays_unrated():
    rows = pl.DataFrame({"zone": list("AABC"), "claims": [1, 1, 2, 4], "size": [9, 11, 30, 0]})
    frequency = rows.cred.fit(pc.GLM(["zone"], total="claims"))
    severity = rows.head(3).cred.fit(pc.GLM(["zone"], ratio="size", family="gamma"))
    tariff = pc.Tariff({"all": [frequency, severity]}).cap("zone", upper=2)
    assert tariff.tables["zone"]["relativity"].to_list() == [1, 2, None]
    with pytest.raises(pc.CredError, match=r"no relativity to override for zone = 'C'.*fixed="):
        tariff.override("zone", {"C": 1})
    with pytest.raises(pc.CredError, match="no rate for zone = 'C'"):
        rows.cred.rate(tariff)
    assert rows.cred.rate(tariff, unseen="null")["estimate"][3] is None
    assert rows.cred.rate(tariff, unseen="base")["estimate"].to_list() == pytest.approx(
        [10, 10, 20, 20]
    )


def test_a_floored_relativity_is_not_scaled_up():
    rows = pl.DataFrame({"fleet": list("AABBCC"), "claims": [0, 0, 2, 2, 4, 4]})
    with pytest.warns(pc.CredWarning, match="0 or less"):
        fit = rows.cred.fit(pc.GLM(credibility="fleet", total="claims", between=1.0))
    tariff = pc.Tariff({"all": fit}).cap("fleet", lower=0.5)
    assert tariff.tables["fleet"]["relativity"][0] is None
    rates = [rows.cred.rate(each, unseen="base")["estimate"][0] for each in (fit, tariff)]
    assert rates[0] == rates[1]


def test_a_crossed_fit_multiplies_out_from_its_collective():
    fit, cell = fit_of("crossed"), fit_of("crossed").table.row(0, named=True)
    tariff = pc.Tariff({"all": fit}).override("make", {cell["make"]: 2})
    tables = tariff.tables
    expected = tables["perils"]["base_rate"].item() * 2
    expected *= tables["region"]["relativity"][0] * tables["make:region"]["relativity"][0]
    assert fit.table.head(1).cred.rate(tariff, name="pure")["pure"][0] == pytest.approx(expected)


def test_odds_are_no_base_rate():
    rows = pl.DataFrame({"zone": list("AABBB"), "lapsed": [0, 1, 0, 1, 1]})
    tariff = pc.Tariff(
        {"lapse": rows.cred.fit(pc.GLM(["zone"], ratio="lapsed", family="binomial"))}
    )
    assert list(tariff.tables) == ["perils", "changes"]
    assert tariff.tables["perils"]["base_rate"].item() is None


def test_several_components_are_no_single_rate():
    with pytest.raises(pc.CredError, match="several components"):
        pc.Tariff({"all": fit_of("multivariate")})
