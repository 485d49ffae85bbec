import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

import polars_cred as pc
from tests.selection.selection_cases import CASES, COUNTS, ROWS, R, counting_scans, full_model


@pytest.fixture(scope="module")
def fit():
    return ROWS.cred.fit(full_model("poisson"))


def leverage(rows, fit):
    raw, standardised = (
        rows.cred.residuals(fit, kind="pearson", standardised=flag)["residual"].to_numpy()
        for flag in (False, True)
    )
    dispersion = 1 if fit.model.family == "poisson" else fit.statistics["dispersion"]
    return 1 - (raw / standardised) ** 2 / dispersion


@pytest.mark.parametrize("case", CASES)
def test_equals_r(case):
    fit = ROWS.cred.fit(full_model(case))
    for kind, expected in R["cases"][case]["residuals"].items():
        for standardised, values in (False, expected["raw"]), (True, expected["standardised"]):
            found = ROWS.cred.residuals(fit, kind=kind, standardised=standardised)
            assert found["residual"].head(20).to_list() == approx(values, abs=1e-6)
    assert_frame_equal(found.drop("residual"), ROWS.cred.rate(fit))


def test_a_prior_under_the_identity_link_scales_the_design():
    options = {"family": "normal", "link": "identity", "prior": "manual"}
    fit = ROWS.cred.fit(pc.GLM(numeric="km", ratio="size", **options))
    design = ROWS.select("manual", pl.col("km") * pl.col("manual")).to_numpy()
    assert leverage(ROWS, fit) == approx(np.diag(design @ np.linalg.pinv(design)))


def dense_leverage(rows, fit, power):
    """From Henderson's equations, with each level's penalty on the scale of its logarithm."""
    model, (within,) = fit.model, fit.structure["within"][-1:]
    weight = rows[model.weight].to_numpy() * rows.cred.rate(fit)["estimate"].to_numpy() ** (
        2 - power
    )
    blocks = [np.ones((rows.height, 1))]
    blocks += [rows[name].to_dummies(drop_first=True).to_numpy() for name in model.factors]
    penalties = [np.zeros(sum(each.shape[1] for each in blocks))]
    for name, between in fit.structure["term", "between"].rows():
        table = fit.tables[name]
        blocks.append(rows[name].to_numpy()[:, None] == table[name].to_numpy())
        penalties.append(within / between * table["estimate"].to_numpy() ** (2 - power))
    design = np.hstack(blocks)
    inverse = np.linalg.inv(design.T * weight @ design + np.diag(np.concatenate(penalties)))
    return weight * ((design @ inverse) * design).sum(axis=1)


def test_leverage_is_exact_for_a_credibility_factor_alone():
    rows = pc.datasets.hachemeister()
    model = pc.GLM(credibility="state", family="gamma", ratio="severity", weight="claims")
    fit = rows.cred.fit(model)
    assert leverage(rows, fit) == approx(dense_leverage(rows, fit, 2), 1e-6)


@pytest.mark.parametrize("credibility", ["fleet", pc.Nested("make", "model"), ["make", "fleet"]])
def test_leverage_is_close_with_credibility_and_ordinary_factors(credibility):
    rows = pc.datasets.simulate(10_000, makes=12, models=40, fleets=30)
    fit = rows.cred.fit(pc.GLM(["age_band", "fuel"], credibility=credibility, **COUNTS))
    assert leverage(rows, fit) == approx(dense_leverage(rows, fit, 1), rel=0.15)
    squares = (rows.cred.residuals(fit)["residual"] ** 2).sum()
    assert squares == approx(fit.statistics["deviance"])


def test_heavy_rows_whose_leverage_is_in_doubt_are_reported():
    rows = pc.datasets.simulate(50_000, fleets=30).group_by("fleet", "fuel")
    rows = rows.agg(pl.sum("claims", "exposure")).with_columns(trade=pl.col("fleet") % 4)
    fit = rows.cred.fit(pc.GLM(["fuel", "trade"], credibility="fleet", **COUNTS))
    with pytest.warns(pc.CredWarning, match="leverage is approximate"):
        rows.cred.residuals(fit, standardised=True)


def test_a_row_that_is_fitted_exactly_has_no_standardised_residual():
    rows = pl.DataFrame({"zone": ["A", "A", "B"], "claims": [2, 6, 3]})
    found = rows.cred.residuals(rows.cred.fit(pc.GLM(["zone"], total="claims")), standardised=True)
    assert found["residual"].is_null().to_list() == [False, False, True]


def test_a_lazy_frame_stays_lazy_and_in_order(fit):
    rows = pl.concat([ROWS] * 300).with_row_index()
    lazy, heights = counting_scans(rows)
    plan = lazy.cred.residuals(fit, standardised=True)
    assert plan.collect_schema().names() == [*rows.columns, "estimate", "residual"]
    assert not heights
    expected = rows.cred.residuals(fit, standardised=True)
    assert_frame_equal(plan.collect(engine="streaming"), expected)
    assert_frame_equal(rows.clear().cred.residuals(fit), expected.clear())


def test_a_saved_fit_gives_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.cred", updatable=False)
    found = ROWS.cred.residuals(pc.load(tmp_path / "fit.cred"), standardised=True)
    assert_frame_equal(found, ROWS.cred.residuals(fit, standardised=True))


def test_rows_without_weight_get_nulls(fit):
    idle = ROWS[:1].with_columns(pl.col("exposure", "claims") * 0)
    found = pl.concat([ROWS.clear(1), idle, ROWS]).cred.residuals(fit, standardised=True)
    assert found["estimate", "residual"][:2].rows() == [(None, None)] * 2
    assert_frame_equal(found[2:], ROWS.cred.residuals(fit, standardised=True))
    assert idle.cred.residuals(fit)["residual"].to_list() == [None]


def test_invalid_rows_are_treated_as_the_model_treats_them(fit):
    rows = pl.concat([ROWS.with_columns(pl.col("claims").replace(3, -3))] * 3, rechunk=False)
    with pytest.raises(pc.CredError, match="'claims' is negative"):
        rows.lazy().cred.residuals(fit).collect(engine="streaming")
    lenient = ROWS.cred.fit(full_model("poisson", invalid="drop"))
    with pytest.warns(pc.CredWarning, match="'claims' is negative.* no residual") as caught:
        found = rows.lazy().cred.residuals(lenient).collect(engine="streaming")
    assert len(caught) == 1
    assert found["residual"].is_null().equals(rows["claims"] < 0)


@pytest.mark.parametrize("case", ["poisson", "normal", "binomial"])
def test_a_level_without_a_rate(case):
    fit = ROWS.filter(pl.col("zone") != "D").cred.fit(full_model(case))
    with pytest.raises(pc.CredError, match='unseen="null"'):
        ROWS.cred.residuals(fit)
    found = ROWS.cred.residuals(fit, standardised=True, unseen="null")
    assert found["residual"].is_null().equals(ROWS["zone"] == "D")


def test_the_new_columns_can_be_named(fit):
    both = ROWS.cred.residuals(fit)
    with pytest.raises(pc.CredError, match="estimate=None"):
        both.lazy().cred.residuals(fit, name="pearson")
    with pytest.raises(pc.CredError, match="name="):
        both.lazy().cred.residuals(fit, estimate=None)
    assert both.cred.residuals(fit, name="r", estimate=None).columns == [*both.columns, "r"]
    named = ROWS.lazy().cred.residuals(fit, name="weight", estimate="usable").collect()
    assert_frame_equal(named, both.rename({"estimate": "usable", "residual": "weight"}))


def test_refuses(fit):
    other = ROWS.cred.fit(pc.BuhlmannStraub("age", **COUNTS))
    for given, options, message in [
        (fit.model, {}, "takes a Fit"),
        (other, {}, "need a family"),
        (fit, {"kind": "Pearson"}, "Did you mean 'pearson'"),
        (fit, {"standardised": "yes"}, "True or False"),
        (fit, {"estimate": "residual"}, "other than name="),
    ]:
        with pytest.raises(pc.CredError, match=message):
            ROWS.cred.residuals(given, **options)
    with pytest.raises(pc.CredError, match="'claims'"):
        ROWS.drop("claims").lazy().cred.residuals(fit)
