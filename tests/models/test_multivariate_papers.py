"""Pacáková, Šoltés and Linda's summaries and losses, and Venter's diagonal within matrix."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc
from tests.models.dense_vectors import by_group
from tests.models.test_multivariate import NAMES, OWN, WEIGHTS, assert_dense, fitted, portfolio
from tests.portfolio import assert_same

TABLE_1 = pl.DataFrame(
    {
        "g": range(1, 9),
        "own": [40, 54, 71, 78, 79, 98, 133, 169],
        "own_sd": [78, 92, 110, 109, 146, 195, 246, 382],
        "own_w": [297, 1606, 5232, 6283, 5340, 3189, 2576, 353],
        "market": [48, 49, 73, 77, 83, 109, 116, 143],
        "market_sd": [73, 88, 120, 99, 113, 147, 181, 236],
        "market_w": [2893, 5982, 18704, 22981, 21056, 16795, 8994, 2703],
    }
).cast({"own_sd": pl.Float64})
MODEL = pc.Multivariate(
    "g", ratio=["own", "market"], weight=["own_w", "market_w"], std_dev=["own_sd", "market_sd"]
)


def in_class_8(**values):
    return TABLE_1.with_columns(TABLE_1[name].clone().scatter(7, v) for name, v in values.items())


def test_table_1_gives_the_papers_matrices_and_premiums():
    fit = TABLE_1.cred.fit(MODEL)
    assert_allclose(fit.within_matrix, np.diag([304_310 / 8, 160_109 / 8]))
    assert_allclose(fit.between_matrix, [[610.054, 539.495], [539.495, 521.790]], atol=5e-4)
    premiums = by_group(fit, "estimate")[[0, 7]]
    assert_allclose(premiums, [[46.058, 48.181], [154.078, 143.267]], atol=5e-4)
    assert_same(TABLE_1.lazy().cred.multivariate(**vars(MODEL)).collect(), fit.table)
    assert_same(TABLE_1[:5].cred.fit(MODEL).update(TABLE_1[5:]).table, fit.table)


@pytest.mark.parametrize("prior", [None, "manual"])
def test_summaries_give_the_fit_to_the_years_behind_them(prior):
    group, rng = np.arange(6).repeat(4), np.random.default_rng(0)
    years = pl.DataFrame({"g": group, "w": rng.uniform(1, 9, 24), "manual": 1 + group % 3})
    years = years.with_columns(x=rng.normal(10 + 3 * group))
    mean = pl.col("x").dot("w") / pl.sum("w")
    sd = (((pl.col("x") - mean) ** 2).dot("w") / 3).sqrt()
    classes = years.group_by("g").agg(pl.sum("w"), pl.first("manual"), x=mean, sd=sd)
    shared = {"ratio": "x", "weight": "w", "prior": prior}
    found = classes.cred.multivariate("g", std_dev="sd", **shared)
    expected = years.cred.buhlmann_straub("g", **shared)
    assert_allclose(found["z", "estimate", "std_error"], expected["z", "estimate", "std_error"])


@pytest.mark.parametrize("values", [{"own_sd": None}, {"own": None, "own_w": 0}])
def test_an_unknown_or_weightless_standard_deviation_is_left_out(values):
    within = in_class_8(**values).cred.fit(MODEL).within_matrix
    assert_allclose(np.diag(within), [(304_310 - 382**2) / 7, 160_109 / 8])


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf])
def test_a_faulty_standard_deviation_is_named(bad):
    with pytest.raises(pc.CredError, match=r"'own_sd' is negative.*1 row, such as where g = 8"):
        in_class_8(own_sd=bad).cred.fit(MODEL)


def test_standard_deviations_that_cannot_work():
    with pytest.raises(pc.CredError, match="'own_sd' is null on every row"):
        TABLE_1.with_columns(own_sd=pl.lit(None, pl.Float64)).cred.fit(MODEL)
    with pytest.raises(pc.CredError, match="no column 'own_sd'"):
        TABLE_1.drop("own_sd").cred.fit(MODEL)
    for changes, message in [
        ({"std_dev": "own_sd"}, "a column for each of 'own'"),
        ({"std_dev": [78, 73]}, "a column's name, not int"),
        ({"within": [1, 2]}, "cannot be combined with within="),
        ({"period": "year"}, "cannot be combined with period="),
        ({"losses": True, "by": "individual"}, "name of a column of the result"),
    ]:
        with pytest.raises(pc.CredError, match=message):
            replace(MODEL, **changes)


def test_the_losses_are_the_mean_squared_errors_of_a_simulation():
    rng, groups = np.random.default_rng(0), 200_000
    between, within, weight = np.array([[4, 3], [3, 5]]), np.array([6, 9]), np.array([2, 8])
    truth = rng.multivariate_normal([10, 20], between, groups)
    a, b = rng.normal(truth, np.sqrt(within / weight)).T
    rows = pl.DataFrame({"g": range(groups), "a": a, "b": b, "wa": 2, "wb": 8})
    fit = fitted(rows, NAMES[:2], weight=OWN[:2], within=within, between=between, losses=True)
    premiums = {"individual": "observed", "collective": "collective", "credibility": "estimate"}
    for loss, premium in premiums.items():
        errors = ((by_group(fit, premium) - truth) ** 2).mean(axis=0)
        assert_allclose(fit.tables["losses"][loss][:2], errors, rtol=0.01)


@WEIGHTS
def test_the_credibility_loss_is_the_least_and_that_of_a_known_collective(weight):
    fit = fitted(portfolio(0), weight=weight, collective=[21, 48, 6], losses=True)
    losses = fit.tables["losses"]
    assert_allclose(losses["credibility"], fit.table["std_error"] ** 2, rtol=1e-9)
    assert losses["individual"].is_null().equals(fit.table["weight"] == 0)
    assert (
        losses["credibility"] < losses.select("individual", "collective").min_horizontal()
    ).all()


@pytest.mark.parametrize("period", [None, "row"])
def test_a_diagonal_within_matrix_under_a_shared_weight(period):
    rows = portfolio(2).with_row_index("row").with_columns(wa="w", wb="w", wc="w")
    fit = fitted(rows, weight="w", within="diagonal", period=period)
    each = [rows.cred.fit(pc.BuhlmannStraub("g", ratio=name, weight="w")) for name in NAMES]
    assert_allclose(fit.within_matrix, np.diag([one.structure["within"].item() for one in each]))
    assert_dense(fit, rows)
    assert_same(fit.table, fitted(rows, weight=OWN).table)


def test_a_diagonal_within_matrix_allows_negative_ratios():
    rows = portfolio(2).with_columns(-pl.col("a"))
    assert_dense(fitted(rows, weight="w", within="diagonal", collective=[-21, 48, 6]), rows)


@pytest.mark.parametrize(
    ("options", "version"),
    [({}, 1), ({"within": "diagonal"}, 2), ({"losses": True}, 2), ({"std_dev": OWN}, 2)],
)
def test_only_what_is_new_is_saved_as_format_2(options, version, tmp_path):
    fit = fitted(portfolio(0), weight="w", between=np.eye(3), **options)
    fit.save(tmp_path / "fit.cred")
    with zipfile.ZipFile(tmp_path / "fit.cred") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == version
    assert pc.load(tmp_path / "fit.cred").model == fit.model
