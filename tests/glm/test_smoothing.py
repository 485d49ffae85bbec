"""Curves, maps, pairs and "reml" against dense solves, mgcv and a known truth."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from scipy.special import digamma

import polars_cred as pc
from tests.glm.alternation import indicators
from tests.glm.penalised import CURVES, DESIGNS, FAMILIES, PLACE, dense_fit, motor
from tests.glm.portfolios import family, fitted, rates, term

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "smooths.json").read_text())
BESIDE_CREDIBILITY = {
    "curves and levels": CURVES | {"credibility": "place"},
    "everything": DESIGNS["pair"] | {"credibility": PLACE},
}


def penalised_solve(rows, dense, power, u=1.0):
    """The coefficients of the tariff, by Newton's method with a bounded least squares inside."""
    x, w, bound = dense.x, rows["weight"].to_numpy(), len(dense.rises)
    y, coefficients = rows["total"].to_numpy() / w, np.zeros(x.shape[1])
    # In these coordinates each constraint is a bound.
    change = np.linalg.inv(np.vstack([dense.rises, np.eye(x.shape[1])[~dense.rises.any(axis=0)]]))
    lowest = np.where(np.arange(x.shape[1]) < bound, 0, -np.inf)
    for _ in range(100):
        tariff = np.exp(x @ coefficients)
        root = np.sqrt(w * tariff ** (2 - power) * u)
        left = np.vstack([root[:, None] * x, np.diag(np.sqrt(dense.penalty))])
        right = np.r_[root * (x @ coefficients + y / (tariff * u) - 1), 0 * coefficients]
        found = lsq_linear(left @ change, right, (lowest, np.inf), "bvls", 1e-14).x
        step = change @ found - coefficients
        coefficients = coefficients + step / max(1, np.abs(x @ step).max())
        if np.abs(x @ step).max() < 1e-9:
            return coefficients
    raise AssertionError("The dense solve did not converge.")


def own_relativities(rows, fit):
    if "place" not in fit.tables:
        return 1.0
    table = fit.tables["place"].sort("place")
    return (table["estimate"] / table["complement"]).to_numpy()[rows["place"]]


@pytest.mark.parametrize("power", [1, 1.5])
@pytest.mark.parametrize("name", DESIGNS | BESIDE_CREDIBILITY)
def test_equals_a_dense_solve_at_its_own_smoothness(name, power):
    rows = motor(0, 700, power=power, slope=1, pair=1, between=0.1)
    dense = dense_fit(rows, **(DESIGNS | BESIDE_CREDIBILITY)[name], **family(power))
    u, w = own_relativities(rows, dense.fit), rows["weight"].to_numpy()
    mean = u * np.exp(dense.x @ penalised_solve(rows, dense, power, u))
    assert_allclose(rates(rows, dense.fit), mean, rtol=1e-6)
    pearson = w @ ((rows["total"].to_numpy() / w - mean) ** 2 / mean**power)
    assert dense.fit.statistics["pearson_chi2"] == pytest.approx(pearson, rel=1e-6)


@pytest.mark.parametrize("power", [1, 2])
def test_errors_and_degrees_of_freedom_equal_the_dense_ones(power):
    rows = motor(1, 700, power=power, pair=1)
    dense = dense_fit(rows, **DESIGNS["pair"], **family(power))
    weight = rows["weight"].to_numpy() * rates(rows, dense.fit) ** (2 - power)
    information = (dense.x.T * weight) @ dense.x
    covariance = np.linalg.inv(information + np.diag(dense.penalty))
    spent, statistics = np.diag(covariance @ information), dense.fit.statistics
    assert rows.height - statistics["df_residual"] == pytest.approx(spent.sum(), rel=1e-6)
    for name, df in dense.fit.structure.select("term", "df").rows():
        assert df == pytest.approx(spent[dense.columns[name]].sum(), abs=1e-6)
    at = dense.columns["age"]
    basis = dense.x[np.unique(rows["age"], return_index=True)[1]][:, at]
    variances = np.diag(basis @ covariance[np.ix_(at, at)] @ basis.T)
    scale = 1 if power == 1 else statistics["dispersion"]
    assert_allclose(term(dense.fit, "age")["std_error"] ** 2, scale * variances, rtol=1e-6)


@pytest.mark.parametrize("many", [None, "place"])
@pytest.mark.parametrize(("power", "monotone"), [(1, "up"), (1, "down"), (2, "down")])
def test_a_monotone_curve_equals_a_bounded_dense_solve(power, monotone, many):
    rows = motor(2, 700, power=power, between=0.1)
    curves = [pc.Smooth("age", monotone=monotone), pc.Smooth("value", monotone="up")]
    dense = dense_fit(rows, factors=["cover", *curves], credibility=many, **family(power))
    u = own_relativities(rows, dense.fit)
    coefficients = penalised_solve(rows, dense, power, u)
    assert (dense.rises @ coefficients < 1e-12).any()
    assert_allclose(rates(rows, dense.fit), u * np.exp(dense.x @ coefficients), rtol=1e-6)


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda e: f"{e['design']}-{e['family']}")
def test_the_smoothness_is_that_of_mgcv(case):
    rows = pl.DataFrame(REFERENCE["rows"], strict=False)
    fit = fitted(rows, **DESIGNS[case["design"]], **FAMILIES[case["family"]])
    assert_allclose(fit.structure["df"], case["df"], atol=0.02)
    assert_allclose(rates(rows.head(25), fit), case["rates"], rtol=1e-3)


@pytest.mark.parametrize("within", [None, "poisson"])
@pytest.mark.parametrize("design", [{"factors": ["cover"]}, CURVES])
def test_reml_solves_the_adjusted_likelihood_equation(design, within):
    rows = motor(3, 700, between=0.1)
    dense = dense_fit(rows, **design, credibility="place", estimator="reml", within=within)
    w, total, mean = rows["weight"].to_numpy(), rows["total"].to_numpy(), rates(rows, dense.fit)
    scale, between = dense.fit.structure.filter(term="place").select("within", "between").row(0)
    if within is None:
        fletcher = dense.fit.statistics["dispersion"] / np.mean(total / w / mean)
        assert scale == pytest.approx(fletcher, rel=1e-3)
    levels, u = indicators(rows, "place"), dense.fit.tables["place"].sort("place")["estimate"]
    x, u, shape = np.hstack([dense.x, levels]), u.to_numpy(), 1 / between
    joint = ((x.T * w * mean) @ x + np.diag(np.r_[dense.penalty, scale * shape * u])) / scale
    claims, expected = total @ levels / scale, (w * mean) @ levels / u / scale
    assert_allclose(u, (claims + shape) / (expected + shape), rtol=1e-6)
    gains = digamma(claims + shape) - digamma(shape) + np.log(shape / (shape + expected)) + 1 - u
    shared = (np.diag(np.linalg.inv(joint)) - 1 / np.diag(joint))[-len(u) :]
    assert gains.sum() == pytest.approx(u @ shared / 2, rel=0.01)


def test_a_fit_that_ends_on_the_edge_is_announced_beside_pairs():
    rows = motor(8, 100, power=1.5, curve=4, pair=1.5, rate=0.03)
    with pytest.warns(pc.CredWarning, match="did not converge"):
        fit = fitted(rows, **CURVES, interactions="auto", link="identity", **family(1.5))
    assert (rates(rows, fit) > 0).all()


def coverage(table, truth):
    """Of a term's intervals, for its true coefficients."""
    truth = np.exp(truth)
    return np.mean((table["lower"].to_numpy() < truth) & (truth < table["upper"].to_numpy()))


@pytest.mark.parametrize("power", [1, 2])
def test_a_curves_intervals_cover_the_truth(power):
    found = []
    for seed in range(20):
        rows = motor(seed, 3000, power=power)
        table = term(fitted(rows, **CURVES, **family(power)), "age")
        truth = rows.unique("age").sort("age")["true_age"].to_numpy()
        found.append(coverage(table, truth - np.average(truth, weights=table["weight"])))
    assert np.mean(found) == pytest.approx(0.95, abs=0.035)


@pytest.mark.parametrize("between", [0, 0.05])
def test_a_maps_intervals_cover_the_truth(between):
    place, found = replace(PLACE, knots=60), []
    for seed in range(15):
        rows = motor(seed, 3000, curve=0, slope=1, between=between)
        fit = fitted(rows, "cover", credibility=place, between=None if between else 0)
        table, truth = term(fit, "place"), rows.unique("place").sort("place")["true_place"]
        # The base rate and the places share one level between them.
        shift = (table["coefficient"] - truth).mean()
        found.append(coverage(table, (truth + shift).to_numpy()))
    assert np.mean(found) == pytest.approx(0.95, abs=0.035)


@pytest.mark.parametrize("seed", [38, 46, 50, 62, 93])
def test_a_map_and_its_places_settle_where_they_could_trade_their_variances(seed):
    rows = motor(seed, 3000, curve=0, slope=1, between=0.05)
    assert fitted(rows, "cover", credibility=replace(PLACE, knots=60)).statistics["converged"]


def test_noise_is_flat_and_takes_no_pair_as_a_rule():
    fits = [fitted(motor(seed, curve=0), **CURVES, interactions="auto") for seed in range(15)]
    assert np.median([fit.structure["df"][:2] for fit in fits]) < 0.1
    assert sum(fit.structure.height > 2 for fit in fits) <= 2


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_a_real_pair_is_found(power):
    fit = fitted(
        motor(0, 4000, power=power, pair=0.6), **CURVES, interactions="auto", **family(power)
    )
    assert fit.structure["term"].to_list() == ["age", "value", "cover:age"]


def test_counts_on_tiny_weights_do_not_sway_reml_and_bring_no_warning():
    random, fleet = np.random.default_rng(1), np.arange(6000) % 30
    claims = random.poisson(0.2 * random.gamma(4, 0.25, 30)[fleet])
    rows = pl.DataFrame({"fleet": fleet, "claims": claims, "exposure": 1.0})
    tiny = pl.DataFrame({"fleet": [1, 2, 3], "claims": 1, "exposure": 1e-5}, rows.schema)
    model = pc.GLM(credibility="fleet", total="claims", weight="exposure", estimator="reml")
    sound, mixed = (each.cred.fit(model).structure["k"] for each in (rows, rows.vstack(tiny)))
    assert_allclose(mixed, sound, rtol=0.1)
