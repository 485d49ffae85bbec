import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

import polars_cred as pc
from tests.selection.selection_cases import CASES, COUNTS, ROWS, R, counting_scans, full_model

FIGURES = "deviance", "aic", "aicc", "bic"


def row_of(table, term):
    return table.filter(pl.col("term").eq_missing(term)).row(0, named=True)


def assert_same_figures(row, fit):
    assert [row[name] for name in FIGURES] == approx([fit.statistics[n] for n in FIGURES], 1e-8)


@pytest.mark.parametrize("case", CASES)
def test_equals_r(case):
    table, expected = ROWS.cred.drop1(full_model(case)), R["cases"][case]
    assert table["term"].to_list() == [None, "zone", "km", "age:fuel"]
    for row, theirs in zip(table.to_dicts(), [expected, *expected["dropped"]], strict=True):
        assert row["deviance"] == approx(theirs["deviance"], 1e-9)
        if case == "tweedie":
            assert (row["aic"], row["aicc"], row["bic"]) == (None, None, None)
        elif case != "quasi_poisson":
            assert (row["aic"], row["bic"]) == approx((theirs["aic"], theirs["bic"]), 1e-9)
    is_known = case.startswith(("poisson", "binomial"))
    assert table["test"].to_list() == [None, *["chi2" if is_known else "f"] * 3]
    by_chi2 = ROWS.cred.drop1(full_model(case), test="chi2")
    for theirs in expected["dropped"]:
        row = row_of(table, theirs["term"])
        assert row["df"] == theirs["df"]
        assert row_of(by_chi2, theirs["term"])["p_value"] == approx(theirs["chi2_p"], 1e-5)
        if not is_known:
            assert (row["statistic"], row["p_value"]) == approx((theirs["f"], theirs["f_p"]), 1e-5)


@pytest.mark.parametrize("case", CASES)
def test_the_deviance_dispersion_gives_the_f_of_r_drop1(case):
    table = ROWS.cred.drop1(full_model(case, dispersion="deviance"))[1:]
    expected = R["cases"][case]["dropped"]
    assert table["statistic"].to_list() == approx([each["drop1_f"] for each in expected], 1e-6)
    assert table["p_value"].to_list() == approx([each["drop1_p"] for each in expected], 1e-5)


def test_an_f_test_of_a_poisson_model_allows_for_overdispersion():
    found = ROWS.cred.drop1(full_model("poisson"), test="f")["p_value"][1:].to_list()
    assert found == approx([each["f_p"] for each in R["cases"]["quasi_poisson"]["dropped"]], 1e-5)


def test_aicc_is_hurvich_and_tsai_s():
    full = row_of(ROWS.cred.drop1(full_model("poisson")), None)
    assert full["aicc"] == approx(R["cases"]["poisson"]["aic"] + 2 * 10 * 11 / (400 - 10 - 1))


def test_a_lazy_frame_is_read_once_even_for_credibility_factors():
    model = pc.GLM(
        ["age"], credibility=["zone", "fuel"], between={"zone": 0.1, "fuel": 1}, **COUNTS
    )
    lazy, heights = counting_scans(ROWS)
    assert_frame_equal(lazy.cred.drop1(model), ROWS.cred.drop1(model))
    assert sum(heights) == ROWS.height


def test_every_model_loses_the_same_invalid_rows():
    rows = ROWS.with_columns(km=pl.when(pl.col("km") < 25).then("km"))
    model = full_model("poisson", invalid="drop")
    with pytest.warns(pc.CredWarning, match="Left out") as caught:
        table = rows.cred.drop1(model)
    assert len(caught) == 1
    assert_frame_equal(table, rows.drop_nulls().cred.drop1(model))


def test_only_the_full_model_warns_and_only_once():
    rows = ROWS.with_columns(zone=pl.col("zone").replace("D", None))
    with pytest.warns(pc.CredWarning, match="'zone' is null") as caught:
        rows.cred.drop1(full_model("poisson"))
    assert [each.filename for each in caught] == [__file__]


def test_a_factor_that_another_repeats_has_no_test():
    rows = ROWS.with_columns(city=pl.col("zone") == "A")
    with pytest.warns(pc.CredWarning, match="aliased"):
        table = rows.cred.drop1(pc.GLM(["city", "zone"], **COUNTS))
    assert table.select("df", pl.col("p_value").is_null())[1:].rows() == [(0, True), (2, False)]


def test_a_level_without_claims_counts_at_its_limit():
    rows = pl.DataFrame({"zone": list("AABBCC"), "claims": [1, 3, 4, 4, 0, 0]})
    with pytest.warns(pc.CredWarning, match="no claims"):
        row = row_of(rows.cred.drop1(pc.GLM(["zone"], total="claims")), "zone")
    assert (row["df"], row["statistic"]) == approx((2, 2 * 8 * np.log(4 / 2)))


def test_a_factor_takes_its_settings_with_it_and_a_fixed_one_has_no_test():
    model = pc.GLM(["age", "zone"], base={"age": "old"}, fixed={"zone": {"B": 1.5}}, **COUNTS)
    table = ROWS.cred.drop1(model)
    assert_same_figures(row_of(table, "zone"), ROWS.cred.fit(pc.GLM(["age"], **COUNTS)))
    assert table["p_value"].is_null().to_list() == [True, False, True]


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_a_dropped_credibility_factor_equals_a_fit_without_it(family):
    rows = pc.datasets.simulate(30_000, makes=8, models=40, fleets=30)
    response = COUNTS
    if family == "gamma":
        rows, response = rows.filter(pl.col("claims") > 0), {"total": "amount", "weight": "claims"}
    nested = pc.Nested("make", "model")
    model = pc.GLM(["fuel"], credibility=[nested, "fleet"], family=family, **response)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The estimated variance")
        table = rows.cred.drop1(model)
        assert table["term"].to_list() == [None, "fuel", "model", "fleet"]
        assert table["p_value"].is_null().to_list() == [True, False, True, True]
        for term, left in ("model", ["make", "fleet"]), ("fleet", [nested]):
            fit = rows.cred.fit(replace(model, credibility=left))
            assert_same_figures(row_of(table, term), fit)


def test_the_last_credibility_factor_takes_its_settings_with_it():
    settings = {"within": "poisson", "between": 0.05, "estimator": "iterative"}
    table = ROWS.cred.drop1(pc.GLM(["age"], credibility="zone", **settings, **COUNTS))
    assert_same_figures(row_of(table, "zone"), ROWS.cred.fit(pc.GLM(["age"], **COUNTS)))
    assert 2 < row_of(table, "zone")["df"] < 3


def test_beside_credibility_a_factor_of_the_levels_is_tested_at_its_stated_size():
    """A test that ignored the postcodes' own spread would reject most of these."""
    random, model = np.random.default_rng(0), pc.GLM(["region"], credibility="code", total="claims")
    code, p_values = np.arange(60).repeat(5), []
    for _ in range(40):
        claims = random.poisson(10 * random.gamma(10, 0.1, 60)[code])
        rows = pl.DataFrame({"code": code, "region": code % 4, "claims": claims})
        row = row_of(rows.cred.drop1(model), "region")
        assert row["df"] == 3
        p_values.append(row["p_value"])
    assert 0.4 < np.mean(p_values) < 0.6
    assert np.mean(np.less(p_values, 0.05)) < 0.12


def test_a_model_that_did_not_converge_is_reported(monkeypatch):
    solve = pc.GLM._solve

    def failing_without_km(model, sums):
        solution = solve(model, sums)
        return replace(solution, statistics={**solution.statistics, "converged": model.numeric})

    monkeypatch.setattr(pc.GLM, "_solve", failing_without_km)
    with pytest.warns(pc.CredWarning, match=r"1 model .* not converge, .* without 'km'"):
        ROWS.cred.drop1(full_model("poisson"))


@pytest.mark.parametrize(
    ("model", "test", "message"),
    [
        (pc.BuhlmannStraub("zone", **COUNTS), None, "takes a pc.GLM"),
        (full_model("poisson"), "F", "Did you mean 'f'"),
        (full_model("gamma", dispersion=0.3), "f", "is given its own"),
        (pc.GLM(["zones"], **COUNTS), None, "'zone'"),
    ],
)
def test_refuses(model, test, message):
    with pytest.raises(pc.CredError, match=message):
        ROWS.cred.drop1(model, test=test)
