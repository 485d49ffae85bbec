"""Bands, groups, curves, maps and pairs work wherever a GLM does."""

import json
import pickle
import zipfile

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.glm.drivers import FAMILIES, MAP, MERGED, drivers, glm, reopened
from tests.glm.portfolios import fitted, rates

ROWS = drivers(pair=1.5)
CURVE, BAND, PAIR = pc.Smooth("age"), pc.Band("value", [5000, 9000]), pc.Shrunk("age", "zone")
MODEL = glm([CURVE, BAND, MERGED], interactions="auto", credibility=MAP)
ESTIMATED = {"family": "tweedie", "power": "estimate"}


@pytest.fixture(scope="module")
def fit():
    return ROWS.cred.fit(MODEL)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_takes_every_term(family):
    options, power = FAMILIES[family]
    rows = drivers(power=power).with_columns(pl.col("total", "mean") * pl.col("manual"))
    fit = fitted(
        rows,
        [CURVE, BAND, MERGED, "year"],
        numeric="noise",
        interactions=[PAIR, ("value", "year")],
        credibility=[MAP, pc.Nested("make", "model")],
        prior="manual",
        family=family,
        **options,
    )
    assert fit.statistics["converged"]
    assert np.corrcoef(np.log(rates(rows, fit)), rows["mean"].log())[0, 1] > 0.9
    assert fit.structure.drop_nulls("df")["term"].to_list() == ["place", "age", "age:zone"]


def test_files_that_spill_give_the_same_fit(fit, limits, tmp_path):
    ROWS.reverse().write_parquet(tmp_path / "rows.parquet", row_group_size=400)
    limits(batch_rows=500, least_batch_rows=500, chunk_entries=700, store_bytes=0)
    limits(summed_entries=800, summed_cells=800)
    scan = pl.scan_parquet(tmp_path / "rows.parquet")
    spilled = scan.cred.fit(MODEL)
    assert_frame_equal(spilled.table, fit.table, rel_tol=1e-5, abs_tol=1e-7)
    assert_allclose(scan.cred.rate(spilled).collect()["estimate"][::-1], rates(ROWS, fit), 1e-6)


def test_a_fit_survives_saving_and_pickling(fit, tmp_path):
    for copy in reopened(fit, tmp_path), pickle.loads(pickle.dumps(fit)):
        assert copy.model == MODEL and repr(copy) == repr(fit)
        assert (rates(ROWS, copy) == rates(ROWS, fit)).all()
        assert_frame_equal(copy.update(ROWS[:99]).table, fit.update(ROWS[:99]).table)


@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({"interactions": [("zone", "year")], "credibility": "model"}, 1),
        ({"credibility": "model", "estimator": "likelihood", "family": "tweedie", "power": 1.5}, 1),
        *(({"factors": [each]}, 2) for each in (CURVE, BAND, MERGED)),
        ({"interactions": pc.Shrunk("zone", "year")}, 2),
        ({"interactions": "auto"}, 2),
        ({"credibility": MAP}, 2),
        ({"credibility": "model", "estimator": "reml"}, 2),
        (ESTIMATED, 2),
    ],
    ids=str,
)
def test_only_what_is_new_is_saved_as_format_2(options, version, tmp_path):
    model = glm(**{"factors": ["zone", "year"]} | options)
    assert reopened(drivers(500, power=1.5).cred.fit(model), tmp_path).model == model
    assert eval(repr(model), {name: getattr(pc, name) for name in pc.__all__}) == model
    with zipfile.ZipFile(tmp_path / "fit.cred") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == version


def test_reml_is_the_default_beside_a_penalised_term():
    assert glm([BAND, MERGED], credibility="model").estimator == "moments"
    assert {glm([CURVE], credibility="model").estimator, MODEL.estimator} == {"reml"}
    assert repr(glm(credibility=MAP, estimator="moments")).endswith("estimator='moments')")


@pytest.mark.parametrize(
    "names",
    [("^a.*$", "*", "a:b", "", "len"), ("level", "band", "value", "key:x", "longitude")],
    ids=["patterns", "taken"],
)
def test_columns_may_have_any_name(fit, names, tmp_path):
    age, value, zone, place, lon = names
    rows = ROWS.rename(dict(zip(["age", "value", "zone", "place", "lon"], names, strict=True)))
    other = fitted(
        rows,
        [pc.Smooth(age), pc.Band(value, BAND.breaks), pc.Group(zone, MERGED.groups)],
        interactions="auto",
        credibility=pc.Spatial(place, longitude=lon, latitude="lat", knots=MAP.knots),
    )
    assert_allclose(rates(rows, reopened(other, tmp_path)), rates(ROWS, fit))


def test_an_update_keeps_the_bands(fit):
    new = drivers(500, seed=1).with_columns(pl.col("age") + 20)
    updated, kept = fit.update(new), fit.update(new, refit=False)
    assert updated.tables["age"]["level"].equals(fit.tables["age"]["level"])
    together = pl.concat([ROWS, new]).with_columns(pl.col("age").clip(18, 79)).cred.fit(MODEL)
    assert_frame_equal(updated.table, together.table, rel_tol=1e-5, abs_tol=1e-7)
    assert kept.tables["age"]["relativity"].equals(fit.tables["age"]["relativity"])
    assert_frame_equal(kept.structure, fit.structure)


def test_an_estimated_power_is_rated_and_scored_like_a_given_one():
    rows, model = drivers(1000, power=1.5), glm([CURVE], **ESTIMATED)
    fit = rows.cred.fit(model)
    given = fitted(rows, [CURVE], family="tweedie", power=fit.statistics["power"])
    assert f"tweedie with power {given.model.power}, link" in repr(fit)
    assert_frame_equal(rows.cred.residuals(fit), rows.cred.residuals(given))
    assert_frame_equal(rows.cred.drop1(model), rows.cred.drop1(given.model))
    scores = (rows.cred.cross_validate({"a": model}, folds=2, power=p) for p in (None, 1.5))
    assert_frame_equal(*scores)
    with pytest.raises(pc.CredError, match="an estimated power"):
        fit.update(rows)


def test_drop1_leaves_out_each_term_that_no_pair_needs():
    table = ROWS.cred.drop1(MODEL)
    assert table["term"].to_list() == [None, "value", "age:zone", "place"]
    assert table["test"].to_list() == [None, "chi2", None, None]
    without = fitted(ROWS, [CURVE, BAND, MERGED], credibility=MAP)
    assert table["deviance"][2] == pytest.approx(without.statistics["deviance"])


def test_stepwise_takes_the_real_terms():
    model, path = ROWS.cred.stepwise(glm(), [CURVE, MERGED, PAIR], credibility=MAP)
    assert model == glm([CURVE, MERGED], interactions=[PAIR], credibility=[MAP])
    assert path["criterion"][-1] == pytest.approx(ROWS.cred.fit(model).statistics["aic"])


def test_stepwise_compares_under_one_estimator():
    path = ROWS.cred.stepwise(glm(credibility="model"), [pc.Smooth("noise")]).path
    start = fitted(ROWS, [], credibility="model", estimator="reml")
    assert path["criterion"][0] == pytest.approx(start.statistics["aic"], rel=1e-9)


def test_stepwise_refuses_two_forms_of_one_term():
    with pytest.raises(pc.CredError, match="two forms of one term"):
        ROWS.cred.stepwise(glm(credibility="place"), credibility=MAP)
    with pytest.raises(pc.CredError, match="two forms of one term"):
        ROWS.cred.stepwise(glm(["age", "zone"]), [PAIR, ("age", "zone")])


def test_consistency_follows_bands_and_groups():
    relativities, tests = ROWS.cred.consistency(glm([CURVE, BAND, MERGED]), "year")
    assert tests.select("term", "df").rows() == [("value", 6), ("zone", 6)]
    levels = relativities["level"].unique(maintain_order=True).to_list()
    assert levels == ["< 5000", "5000 to < 9000", ">= 9000", "ab", "c", "d"]
    with pytest.raises(pc.CredError, match="Make it a plain factor"):
        ROWS.cred.consistency(glm([pc.Smooth("year"), "zone"]), "year")


def test_the_leverages_add_up_to_the_degrees_of_freedom():
    fit = fitted(ROWS, [CURVE, BAND, MERGED], interactions=PAIR, dispersion=1)
    raw, scaled = (ROWS.cred.residuals(fit, standardised=e)["residual"] for e in (False, True))
    assert (raw**2).sum() == pytest.approx(fit.statistics["deviance"])
    assert ((raw / scaled) ** 2).sum() == pytest.approx(fit.statistics["df_residual"])


@pytest.mark.parametrize(
    "model",
    [
        glm([pc.Smooth("value"), CURVE, "zone"], interactions="auto"),
        glm([pc.Group("model", min_weight=95), BAND], credibility=MAP),
    ],
    ids=["bands and pairs", "groups and maps"],
)
def test_each_fold_makes_its_own_choices(model):
    rows = ROWS.with_columns(fold=pl.col("year") // 2022)
    early, late = rows.filter(fold=0), rows.filter(fold=1)
    expected = rates(late, early.cred.fit(model))
    held_out = rows.cred.out_of_fold({"rate": model}, folds="fold").filter(fold=1)
    assert_allclose(held_out["rate"], expected, rtol=1e-6)
    error = np.average((late["total"] / late["weight"] - expected) ** 2, weights=late["weight"])
    assert rows.cred.backtest({"a": model}, period="fold")["mse"].item() == pytest.approx(error)


def test_negative_responses_beside_a_curve_are_sent_to_the_moments():
    rows = pl.DataFrame({"age": [1, 2, 3, 4], "g": [*"abab"], "x": [3.0, -1, 2, 5]})
    model = pc.GLM([pc.Smooth("age")], credibility=["g"], family="normal", ratio="x")
    with pytest.raises(pc.CredError, match='Give estimator="moments"'):
        rows.cred.fit(model)
