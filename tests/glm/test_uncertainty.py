"""Standard errors against dense mixed-model equations, and estimates against a known truth."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import polars_cred as pc
from tests.glm.alternation import alternate, design, indicators
from tests.glm.portfolios import (
    AGE,
    ZONE,
    credibility,
    family,
    fitted,
    portfolio,
    rates,
    term,
)

BASE = {"age": 0, "zone": 0}


def dense_equations(rows, many, power):
    """The covariance of the ordinary coefficients, the trace of the hat matrix, and the rates."""
    slow = alternate(rows, ["age", "zone"], many, power=power, numeric=["x"])
    columns = [design(rows, ["age", "zone"], ["x"])]
    fixed = columns[0].shape[1]
    penalties = [np.zeros(fixed)]
    by_factor = [indicators(rows, *names) @ slow.relativities[names[-1]] for names in many]
    weight, u = rows["weight"].to_numpy(), np.prod(by_factor, axis=0)
    working = weight * slow.rates ** (2 - power)
    for names, scale, own in zip(many, slow.scales, by_factor, strict=True):
        credibility_weight = weight * (scale * slow.rates / own) ** (2 - power)
        for depth, name in enumerate(names, start=1):
            columns.append(z := indicators(rows, *names[:depth]))
            k = slow.within[names[-1]] / slow.between[name]
            penalties.append(
                k * slow.relativities[name] * (working @ z) / (credibility_weight * own @ z)
            )
    x = np.hstack(columns)
    gram = (x.T * working) @ x
    inverse = np.linalg.inv(gram + np.diag(np.concatenate(penalties)))
    pearson = weight * (rows["total"].to_numpy() / weight - slow.rates) ** 2 / slow.rates**power
    noise = working @ u ** (power - 2) * np.average(u**power, weights=pearson)
    inflation = 1 if power == 1 else noise * working.sum() / (working @ u ** (power - 1)) ** 2
    return inverse[:fixed, :fixed] * inflation, np.trace(inverse @ gram), slow.rates


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(
    ("many", "direct"),
    # One factor is eliminated whole, and leaves conjugate gradients nothing to do.
    [([("model",)], True)]
    + [
        (many, direct)
        for many in ([("model",), ("area",)], [("make", "model"), ("area",)])
        for direct in (True, False)
    ],
    ids=str,
)
def test_errors_and_trace_equal_the_dense_equations(limits, many, direct, power):
    if not direct:
        limits(direct_size=0)
    rows = portfolio(1, 800, power=power, variances=(0.2, 0.2, 0.1))
    fit = fitted(rows, numeric="x", credibility=credibility(many), base=BASE, **family(power))
    covariance, trace, mean = dense_equations(rows, many, power)
    assert_allclose(rates(rows, fit), mean, rtol=1e-6)
    parameters = rows.height - fit.statistics["df_residual"]
    # Conjugate gradients sample the trace, with a standard deviation of about 0.5 here.
    assert parameters == pytest.approx(trace, abs=1e-6 if direct else 1.5)
    assert direct or parameters != pytest.approx(trace, abs=1e-6)
    weight, total = rows["weight"].to_numpy(), rows["total"].to_numpy()
    pearson = weight @ ((total / weight - mean) ** 2 / mean**power) / (rows.height - parameters)
    assert fit.statistics["dispersion"] == pytest.approx(pearson, rel=1e-6)
    errors = fit.table.filter(pl.col("z").is_null())["std_error"].drop_nulls()
    assert_allclose(errors**2, np.diag(covariance) * (1 if power == 1 else pearson), rtol=1e-6)


def test_conjugate_gradients_that_stop_short_are_announced(limits):
    limits(direct_size=0)
    limits(gradient_steps=3)
    with pytest.warns(pc.CredWarning, match="standard errors did not converge"):
        fitted(portfolio(1, variances=(0, 0.2, 0.1)), credibility=["model", "area"])


def test_the_likelihood_is_that_of_the_counts_given_the_relativities():
    rows = portfolio()
    fit = fitted(rows, credibility="model")
    likelihood = poisson.logpmf(rows["total"], rates(rows, fit) * rows["weight"].to_numpy()).sum()
    parameters = rows.height - fit.statistics["df_residual"]
    assert fit.statistics["log_likelihood"] == pytest.approx(likelihood, rel=1e-10)
    assert fit.statistics["aic"] == pytest.approx(2 * (parameters - likelihood), rel=1e-10)


def test_a_poisson_level_has_the_spread_of_its_gamma_posterior():
    fit = fitted(portfolio(), credibility="model", within="poisson", between=0.25)
    levels = fit.tables["model"]
    shape = 4 + levels["weight"] * levels["observed"]
    assert_allclose(term(fit, "model")["std_error"], shape**-0.5, rtol=1e-7)
    assert_allclose(levels["std_error"] ** 2, 0.25 * (1 - levels["z"]))


@pytest.mark.parametrize("estimator", ["moments", "iterative", "likelihood"])
@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_the_true_variances_are_recovered(power, estimator):
    rows = portfolio(0, 100_000, power=power, sizes=(1, 4000, 1), variances=(0, 0.1, 0))
    fit = fitted(rows, credibility="model", estimator=estimator, **family(power))
    assert fit.structure["between"].item() == pytest.approx(0.1, rel=0.1)
    assert fit.structure["within"].item() == pytest.approx(1 + 0.05 * power * (power - 1), rel=0.03)


@pytest.mark.parametrize("estimator", ["moments", "likelihood"])
def test_the_true_variances_of_nested_and_crossed_factors_are_recovered(estimator):
    rows = portfolio(
        0, 150_000, sizes=(1000, 6000, 1500), variances=(0.06, 0.1, 0.04), confounding=0
    )
    many = [pc.Nested("make", "model"), "area"]
    fit = fitted(rows, credibility=many, estimator=estimator)
    # A model varies about its make by that make's relativity, whose mean square is 1.06.
    assert_allclose(fit.structure["between"], [0.06, 0.1 * 1.06, 0.04], rtol=0.15)


@pytest.mark.parametrize("power", [1, 2])
def test_ordinary_intervals_cover_the_truth_where_a_plain_glms_do_not(power):
    ours, plain, truth = [], [], np.r_[AGE[1:], ZONE[1:]]
    for seed in range(60):
        rows = portfolio(
            seed, 2000, power=power, sizes=(1, 200, 1), variances=(0, 0.1, 0), confounding=0.8
        )
        options = {"base": BASE, **family(power)}
        ours.append(covered(fitted(rows, credibility="model", **options).table[1:8], truth))
        if seed < 25:
            plain.append(covered(term(fitted(rows, **options), "age"), AGE[1:]))
    assert np.mean(ours) == pytest.approx(0.95, abs=0.03)
    assert np.mean(plain) < 0.9


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_the_levels_intervals_cover_the_truth(power):
    rows = portfolio(0, 40_000, power=power, sizes=(1, 4000, 1), variances=(0, 0.1, 0))
    fit = fitted(rows, credibility="model", **family(power))
    truth = rows.unique("model").sort("model")["true_model"].to_numpy()
    assert covered(term(fit, "model"), truth).mean() == pytest.approx(0.95, abs=0.02)


def covered(table, truth):
    table = table.drop_nulls("lower")
    return (table["lower"].to_numpy() < truth) & (truth < table["upper"].to_numpy())
