"""Bühlmann–Straub against published figures and actuar, and what it says of odd input."""

import math

import numpy as np
import polars as pl
import pytest

import polars_cred as pc
from tests.models.portfolios import XW, actuar_case, assert_close, panel, ragged

HACHEMEISTER = {"ratio": "severity", "weight": "claims"}


def fitted(rows, by="g", **options):
    return rows.cred.fit(pc.BuhlmannStraub(by, **options))


def structure(fit):
    return fit.structure.row(0, named=True)


def test_hachemeister_as_actuar_prints_it():
    fit = fitted(pc.datasets.hachemeister(), "state", **HACHEMEISTER)
    assert round(structure(fit)["collective"], 6) == 1683.713437
    assert round(structure(fit)["within"], 3) == 139_120_025.925
    assert round(structure(fit)["between"], 5) == 89_638.72623
    published = [2055.165350, 1523.706278, 1793.443604, 1442.966549, 1603.285404]
    assert fit.table["estimate"].round(6).to_list() == published


def test_hachemeister_iterative():
    fit = fitted(pc.datasets.hachemeister(), "state", estimator="iterative", **HACHEMEISTER)
    assert round(structure(fit)["between"], 3) == 64_366.507
    assert fit.statistics["converged"]


def test_workers_compensation_as_actuar_prints_it(real_data):
    fit = fitted(real_data("usworkcomp.csv"), "CL", total="LOSS", weight="PR")
    assert round(structure(fit)["collective"], 10) == 0.0162685217
    assert round(structure(fit)["within"], 6) == 7556.879002
    assert round(structure(fit)["between"], 14) == 7.825970901e-05
    published = [0.02598483675, 0.01887354191, 0.01263715027]
    assert fit.table["estimate"].head(3).round(11).to_list() == published
    assert fit.statistics["rows_empty"] == 2


@pytest.fixture
def companies():
    """The two companies of Coskun's thesis."""
    amounts = [8000, 12000, 13000, 14000, 16000, 15000]
    return pl.DataFrame({"g": [*"AAABBB"], "amount": amounts, "w": [35, 50, 80, 105, 115, 140]})


def test_coskun_weighted(companies):
    fit = fitted(companies, total="amount", weight="w", collective="weighted")
    assert round(structure(fit)["within"], 2) == 73_991.98
    assert round(structure(fit)["between"], 2) == 2485.52
    assert fit.table["z"].round(3).to_list() == [0.847, 0.924]
    assert fit.table["estimate"].round(2).to_list() == [192.14, 126.80]


def test_coskun_unweighted(companies):
    fit = fitted(companies.with_columns(x=pl.col("amount") / 1000), ratio="x")
    assert round(structure(fit)["within"], 10) == 4
    assert round(structure(fit)["between"], 4) == 6.6667
    assert fit.table["z"].round(4).to_list() == [0.8333, 0.8333]
    assert fit.table["estimate"].round(3).to_list() == [11.333, 14.667]


@pytest.fixture
def six_by_six():
    """Coskun's six levels in six tariff cells."""
    exposure = [
        [1000, 1074, 791, 920, 652, 1350],
        [589, 158, 655, 408, 974, 358],
        [2354, 69, 628, 1864, 2047, 1265],
        [974, 977, 458, 1050, 614, 106],
        [654, 1810, 602, 1760, 2013, 900],
        [175, 97, 105, 40, 35, 36],
    ]
    percent = [
        [8.0, 10.2, 11.2, 8.1, 10.7, 11.9],
        [8.2, 10.4, 12.5, 9.8, 11.8, 12.9],
        [10.9, 12.1, 13.8, 11.0, 13.0, 15.2],
        [12.3, 13.3, 15.5, 12.0, 14.3, 18.4],
        [10.4, 11.8, 14.2, 11.1, 12.2, 15.0],
        [13.8, 15.2, 17.2, 13.9, 16.3, 18.8],
    ]
    tariff = 0.1 * np.outer([1, 1.07], [1, 1.17, 1.30]).ravel()
    rows = panel(np.array(percent) / 100, np.array(exposure), g=0)
    return rows.with_columns(tariff=np.tile(tariff, 6))


def test_coskun_one_step_under_a_prior(six_by_six):
    fit = fitted(six_by_six, prior="tariff", collective=1, **XW)
    assert round(structure(fit)["within"], 6) == 0.176712
    assert round(structure(fit)["between"], 7) == 0.0124119
    assert fit.table["estimate"].round(3).to_list() == [0.841, 0.923, 1.060, 1.161, 1.024, 1.267]


def test_coskun_as_printed_with_his_summed_within_variance(six_by_six):
    table = fitted(six_by_six, prior="tariff", collective=1, within=1.06027, **XW).table
    assert table["weight"].round(1).to_list() == [696.3, 377.9, 956.8, 475.2, 920.9, 56.2]
    assert table["z"].round(3).to_list() == [0.877, 0.795, 0.908, 0.830, 0.904, 0.366]
    assert table["estimate"].round(3).to_list() == [0.857, 0.936, 1.055, 1.138, 1.022, 1.123]


@pytest.mark.parametrize("case", ["few_groups", "many_groups"])
@pytest.mark.parametrize(("ours", "theirs"), [("moments", "Ohlsson"), ("iterative", "iterative")])
def test_ragged_portfolios_equal_actuar(case, ours, theirs):
    rows, fits = actuar_case(case)
    fit, expected = fitted(rows, "group", estimator=ours, **XW), fits[theirs]
    assert_close(fit.structure.select("between", "within").row(0), expected["variances"])
    assert_close(fit.table["complement"], expected["collective"])
    assert_close(fit.table["z"], expected["z"][0])
    assert_close(fit.table["estimate"], expected["estimates"][0])
    assert fit.table.select("n", "observed", "z").row(2) == (0, None, 0)


@pytest.mark.parametrize("estimator", ["moments", "iterative"])
def test_a_negative_between_variance_is_floored_with_a_warning(estimator):
    rows, fits = actuar_case("negative_between")
    unfloored, within = fits["Ohlsson"]["variances"]
    with pytest.warns(pc.CredWarning, match=rf"negative \({unfloored:.4g}\)"):
        fit = fitted(rows, "group", estimator=estimator, **XW)
    assert fit.structure.select("between", "k").row(0) == (0, math.inf)
    assert_close(fit.table["estimate"], fits["Buhlmann-Gisler"]["estimates"][0])
    assert_close(fit.table["std_error"], math.sqrt(within / rows["w"].sum()))


def test_any_two_of_within_between_and_k_give_the_third():
    given = {"within": 6.0, "between": 2.0, "k": 3.0}
    for left_out in given:
        fit = fitted(ragged(1), **XW, **(given | {left_out: None}))
        assert fit.structure.select(*given).row(0, named=True) == given
        assert_close(fit.table["z"], fit.table["weight"] / (fit.table["weight"] + 3))


def test_k_alone_needs_no_repeats_and_gives_no_std_error():
    table = fitted(pl.DataFrame({"g": [1, 2], "x": [1, 4], "w": [1, 3]}), k=1, **XW).table
    assert_close(table["estimate"], [1.9, 3.7])
    assert table["std_error"].null_count() == 2


@pytest.mark.parametrize("options", [{"k": 0}, {"between": math.inf}])
def test_full_credibility(options):
    table = fitted(ragged(1), within=2, **XW, **options).table.filter(pl.col("weight") > 0)
    assert_close(table["estimate"], table["observed"])
    assert_close(table["std_error"], (2 / table["weight"]).sqrt())


def test_poisson_within_is_the_weighted_mean_or_the_known_one():
    rows = ragged(2, spread=3)
    mean = (rows["x"] * rows["w"]).sum() / rows["w"].sum()
    assert_close(structure(fitted(rows, within="poisson", **XW))["within"], mean)
    assert structure(fitted(rows, within="poisson", collective=9, **XW))["within"] == 9


@pytest.mark.parametrize("power", [0, 1, 1.5, 2])
def test_a_prior_rescales_ratios_and_weights(power):
    rows = ragged(3).with_columns(m=1 + pl.col("t") / 20)
    by_hand = rows.with_columns(pl.col("x") / pl.col("m"), pl.col("w") * pl.col("m") ** (2 - power))
    fit, expected = fitted(rows, prior="m", power=power, **XW), fitted(by_hand, **XW)
    assert_close(fit.table["weight"], expected.table["weight"])
    rates = rows["m"] * by_hand.cred.rate(expected)["estimate"]
    assert_close(rows.cred.rate(fit)["estimate"], rates)


def test_several_key_columns_name_one_group():
    rows = ragged(4)
    split = rows.with_columns(a=pl.col("g") // 2, b=pl.col("g") % 2)
    fit = fitted(split, ["a", "b"], **XW)
    assert structure(fit)["term"] == "a:b"
    assert_close(fit.table["estimate"], fitted(rows, **XW).table["estimate"])


@pytest.mark.parametrize("name", ["shock", "scale", "weight@1", "node@0", "squares"])
def test_keys_may_be_named_like_working_columns(name):
    rows = ragged(4)
    table = fitted(rows.with_columns(pl.lit("A").alias(name)), over=name, **XW).table
    assert_close(table["estimate"], fitted(rows, **XW).table["estimate"])


@pytest.mark.parametrize(
    ("keep", "message"),
    [
        (pl.col("t") == 0, "no 'g' with more than one observation"),
        (pl.col("g") == 0, "only one 'g'"),
    ],
)
def test_data_that_cannot_give_a_variance_is_an_error(keep, message):
    rows = ragged(1).filter(keep)
    with pytest.raises(pc.CredError, match=message):
        rows.cred.buhlmann_straub("g", **XW)
    plan = rows.lazy().cred.buhlmann_straub("g", **XW)
    with pytest.raises(pc.CredError, match=message):
        plan.collect()


def test_one_group_is_enough_beside_a_known_mean():
    rows = pl.DataFrame({"g": 1, "x": [4, 8]})
    assert structure(fitted(rows, ratio="x", collective=2))["between"] == (2 * 16 - 8) / 2


@pytest.mark.parametrize("estimator", ["moments", "iterative", "likelihood"])
@pytest.mark.parametrize("seed", range(3))
def test_rounding_does_not_pass_for_variance(estimator, seed):
    rows = ragged(seed).with_columns(x=0.1)
    with pytest.warns(pc.CredWarning, match="within variance is 0"):
        fit = fitted(rows, estimator=estimator, **XW)
    assert fit.structure.select("within", "between").row(0) == (0, 0)
    assert_close(fit.table["estimate"], 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": 1, "between": 1, "k": 1}, "at most two"),
        ({"k": -1}, "at least 0"),
        ({"k": 1, "between": 0}, "above 0"),
        ({"k": 1, "estimator": "iterative"}, "nothing to estimate"),
        ({"estimator": "moment"}, "Did you mean 'moments'"),
        ({"estimator": "likelihood", "collective": 0}, "above 0"),
        ({"within": "poisson", "prior": "m", "power": 2}, "needs power 1"),
        ({"over": "g"}, "Name it once"),
    ],
)
def test_options_that_cannot_work_raise_at_once(options, message):
    with pytest.raises(pc.CredError, match=message):
        pc.BuhlmannStraub("g", **XW, **options)
