"""Venter's exact Bayes for the lognormal and the transformed gamma."""

import json
import math
import zipfile

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import polars_cred as pc
from tests.portfolio import assert_same, rates_of

LOGNORMAL = {"mean": 1.0, "sd": 0.4, "sd_lik": 0.9}
GAMMA = {"shape": 9, "rate": 12, "shape_lik": 1.5}
CASES = [
    ("lognormal", LOGNORMAL),
    ("transformed_gamma", GAMMA | {"power": 0.5}),
    ("transformed_gamma", GAMMA | {"power": 2}),
]
each_case = pytest.mark.parametrize(("likelihood", "parameters"), CASES)
ROWS = pl.DataFrame({"g": [1, 1, 1, 1, 2], "x": [0.7, 2.0, 9.5, 3.1, 1.2]})


def model(likelihood, parameters, **options):
    return pc.Bayes("g", ratio="x", likelihood=likelihood, parameters=parameters, **options)


def to_match(parameters):
    return {name: value for name, value in parameters.items() if name == "power"}


def distributions(p):
    """SciPy's: of a group's scale B, and of an amount given B."""
    if "sd" in p:
        scales = stats.lognorm(p["sd"], scale=math.exp(p["mean"]))
        return scales, lambda scale: stats.lognorm(p["sd_lik"], scale=scale)
    scales = stats.gengamma(p["shape"], -p["power"], scale=p["rate"] ** (1 / p["power"]))
    return scales, lambda scale: stats.gengamma(p["shape_lik"], p["power"], scale=scale)


def simulated(parameters, groups, claims=6):
    rng, (scales, amounts) = np.random.default_rng(1), distributions(parameters)
    scale = scales.rvs(groups, random_state=rng)
    x = amounts(np.tile(scale, claims)).rvs(random_state=rng)
    return pl.DataFrame({"g": np.tile(np.arange(groups), claims), "x": x}), amounts(scale).mean()


@each_case
def test_equals_the_posterior_by_integration(likelihood, parameters):
    fit = ROWS.cred.fit(model(likelihood, parameters, level=0.9))
    (scales, amounts), scale = distributions(parameters), np.geomspace(1e-2, 1e5, 200_001)
    mean = amounts(1).mean() * scale
    for found in fit.table.iter_rows(named=True):
        x = ROWS.filter(g=found["g"]).select("x").to_numpy()
        mass = scales.pdf(scale) * amounts(scale).pdf(x).prod(axis=0) * scale
        mass /= mass.sum()
        assert found["observed"] == pytest.approx(x.mean())
        assert_allclose(found["estimate"], mass @ mean, rtol=1e-9)
        assert_allclose(found["std_error"] ** 2, mass @ (mean - mass @ mean) ** 2, rtol=1e-8)
        bounds = np.interp([0.05, 0.95], mass.cumsum() - mass / 2, mean)
        assert_allclose([found["lower"], found["upper"]], bounds, rtol=1e-6)
    unseen = rates_of(pl.DataFrame({"g": [3]}), fit)
    assert unseen == pytest.approx([scales.mean() * amounts(1).mean()])


@each_case
def test_a_matched_prior_finds_the_truth_and_beats_the_linear_estimate(likelihood, parameters):
    rows, truth = simulated(parameters, 20_000)
    fit = rows.cred.fit(model(likelihood, to_match(parameters)))
    found = fit.tables["prior"].row(0, named=True) | to_match(parameters)
    assert found == pytest.approx(parameters, rel=0.05)
    assert_same(rows.cred.fit(model(likelihood, found)).table, fit.table)
    lower, upper = fit.table.select("lower", "upper").to_numpy().T
    assert np.mean((lower < truth) & (truth < upper)) == pytest.approx(0.95, abs=0.01)
    linear = rows.cred.buhlmann_straub("g", ratio="x")
    ours, theirs = (((each["estimate"] - truth) ** 2).mean() for each in (fit.table, linear))
    assert ours < theirs


def test_a_power_of_1_is_the_gamma():
    table = ROWS.cred.fit(model("transformed_gamma", GAMMA | {"power": 1})).table
    assert_same(table, ROWS.cred.fit(model("gamma", GAMMA)).table)


@each_case
def test_it_is_lazy_saved_as_format_2_and_updated(likelihood, parameters, tmp_path):
    rows, matched = simulated(parameters, 100)[0], model(likelihood, to_match(parameters))
    whole = rows.cred.fit(matched).table
    assert_same(rows.lazy().cred.bayes(**vars(matched)).collect(), whole)
    rows[:400].cred.fit(matched).save(tmp_path / "fit.cred")
    with zipfile.ZipFile(tmp_path / "fit.cred") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == 2
    early = pc.load(tmp_path / "fit.cred")
    assert_same(early.update(rows[400:]).table, whole)
    kept = model(likelihood, early.tables["prior"].row(0, named=True) | to_match(parameters))
    assert_same(early.update(rows[400:], refit=False).table, rows.cred.fit(kept).table)


@each_case
def test_groups_that_do_not_differ_get_the_priors_mean(likelihood, parameters):
    rows = pl.DataFrame({"g": [1, 1, 2, 2], "x": [1.0, 4, 4, 1]})
    with pytest.warns(pc.CredWarning, match="single point"):
        table = rows.cred.fit(model(likelihood, to_match(parameters))).table
    assert table["std_error"].to_list() == [0, 0]
    for name in "complement", "lower", "upper":
        assert_allclose(table[name], table["estimate"].to_list())


def test_a_heavy_prior_has_an_infinite_variance():
    heavy = {"shape": 2.2, "rate": 1, "shape_lik": 1, "power": 0.5}
    table = ROWS.cred.fit(model("transformed_gamma", heavy)).table
    assert table["std_error"].is_infinite().to_list() == [False, True]
    assert table["estimate"].is_finite().all()


@each_case
@pytest.mark.parametrize(("x", "w"), [(0.0, 1), (-1.0, 1), (5.0, 2)])
def test_a_row_is_one_positive_amount(likelihood, parameters, x, w):
    rows = pl.concat([ROWS.with_columns(w=1), pl.select(g=1, x=x, w=w)], how="vertical_relaxed")
    with pytest.raises(pc.CredError, match=r"not one positive amount.*1 row.*a row for each"):
        rows.cred.fit(model(likelihood, parameters, weight="w"))


@pytest.mark.parametrize(
    ("likelihood", "parameters", "message"),
    [
        ("transformed_gamma", GAMMA, "needs 'power'"),
        ("transformed_gamma", None, "needs 'power'"),
        ("transformed_gamma", {"power": 0.01}, "at least 0.1"),
        ("transformed_gamma", GAMMA | {"power": 0.1}, "shape above 10"),
        ("gamma", GAMMA | {"power": 2}, "not 'power'"),
        ("lognormal", LOGNORMAL | {"mean": 1500}, "those of the log"),
    ],
)
def test_parameters_that_cannot_work(likelihood, parameters, message):
    with pytest.raises(pc.CredError, match=message):
        model(likelihood, parameters)


@pytest.mark.parametrize(
    ("x", "message"), [([1, 1, 9, 9], "whose amounts differ"), ([1, 2, 1e9, 2e9], "has no mean")]
)
def test_data_that_matches_no_prior(x, message):
    rows = pl.DataFrame({"g": [1, 1, 2, 2], "x": pl.Series(x, dtype=pl.Float64, strict=False)})
    with pytest.raises(pc.CredError, match=message):
        rows.cred.fit(model("transformed_gamma", {"power": 0.25}))
