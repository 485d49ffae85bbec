"""The root-finding estimators, against the definitions that they solve."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.special import gammaln

import polars_cred as pc
from polars_cred.numerics.variances import Groups, iterative_between, likelihood_between


def one_portfolio(weight, observed, within, parent=None):
    zeros = np.zeros(len(weight), dtype=np.int64)
    return Groups(weight, observed, zeros if parent is None else parent, zeros, np.array([within]))


def frequencies(seed, size=60, shape=4.0, unevenness=1.5):
    rng = np.random.default_rng(seed)
    exposure = rng.lognormal(3, unevenness, size)
    return exposure, rng.poisson(0.1 * exposure * rng.gamma(shape, 1 / shape, size)) / exposure


def log_likelihood(counts, expected, shape):
    """The negative binomial's, without the terms in the counts alone."""
    terms = gammaln(counts + shape) - gammaln(shape) - shape * np.log1p(expected / shape)
    return (terms + counts * np.log(expected / (expected + shape))).sum()


def most_likely_shape(objective):
    grid = np.linspace(-6, 12, 400)
    best = grid[np.argmax([objective(np.exp(point)) for point in grid])]
    bounds, options = (best - 0.1, best + 0.1), {"xatol": 1e-10}
    return np.exp(
        minimize_scalar(lambda x: -objective(np.exp(x)), bounds=bounds, options=options).x
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("known", [False, True])
def test_iterative_is_the_limit_of_bichsel_and_straubs_iteration(seed, known):
    weight, observed = frequencies(seed)
    between = 1.0
    for _ in range(2000):
        z = weight / (weight + 0.1 / between)
        mean = 0.1 if known else z @ observed / z.sum()
        between = z @ (observed - mean) ** 2 / (len(z) - (not known))
    known_mean = np.full_like(weight, 0.1) if known else None
    roots = iterative_between(one_portfolio(weight, observed, 0.1), known_mean)
    assert roots.converged
    assert roots.values[0] == pytest.approx(between, rel=1e-10, abs=0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dispersion", [1.0, 1.3])
@pytest.mark.parametrize("near", [0.0, 0.003, 50.0])
def test_likelihood_about_a_known_mean_equals_a_direct_maximisation(seed, dispersion, near):
    weight, observed = frequencies(seed)
    counts, expected = weight * observed / dispersion, weight * 0.1 / dispersion
    shape = most_likely_shape(lambda shape: log_likelihood(counts, expected, shape))
    groups = one_portfolio(weight, observed, 0.1 * dispersion)
    roots = likelihood_between(groups, np.array([0.1]), near=near)
    assert roots.converged
    assert roots.values[0] == pytest.approx(0.1**2 / shape, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_model_maximises_the_likelihood_in_mean_and_variance_together(seed):
    weight, observed = frequencies(seed)
    rows = pl.DataFrame({"g": range(len(weight)), "x": observed, "w": weight})
    model = pc.BuhlmannStraub("g", ratio="x", weight="w", within="poisson", estimator="likelihood")
    found = rows.cred.fit(model).structure.row(0, named=True)
    units = weight * found["collective"] / found["within"]

    def loss(logs):
        return -log_likelihood(units * observed, units * np.exp(logs[0]), np.exp(logs[1]))

    best = minimize(loss, [-2, 0], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13})
    mean, shape = np.exp(best.x)
    assert found["collective"] == pytest.approx(mean, rel=1e-6)
    assert found["between"] == pytest.approx(mean**2 / shape, rel=1e-5)


@pytest.mark.parametrize(("small", "apart"), [(12, 0.04), (25, 0.04), (60, 0.04), (12, 0.01)])
def test_likelihood_takes_the_highest_of_several_peaks(small, apart):
    # Large groups that hardly differ, beside small ones that differ widely.
    weight = np.repeat([1e5, 3.0], [10, small])
    observed = np.concatenate([1 + np.resize([apart, -apart], 10), np.resize([0, 0, 3], small)])
    shape = most_likely_shape(lambda shape: log_likelihood(weight * observed, weight, shape))
    roots = likelihood_between(one_portfolio(weight, observed, 1.0), np.ones(1))
    assert roots.values[0] == pytest.approx(1 / shape, rel=1e-3)


def test_counts_that_vary_less_than_poisson_have_no_between_variance():
    groups = one_portfolio(np.full(4, 100.0), np.array([0.1, 0.11, 0.09, 0.1]), 0.1)
    for roots in iterative_between(groups), likelihood_between(groups):
        assert (roots.values[0], roots.converged) == (0, True)


def test_nested_likelihood_recovers_the_variance_inside_small_parents():
    rng = np.random.default_rng(1)
    parent, weight = np.repeat(np.arange(1500), 3), rng.lognormal(4, 0.5, 4500)
    means = rng.gamma(100, 0.01, 1500)[parent] * rng.gamma(20, 0.05, 4500)
    groups = one_portfolio(weight, rng.poisson(weight * means) / weight, 1.0, parent)
    roots = likelihood_between(groups, np.ones(1), nested=True)
    assert roots.converged
    assert roots.values[0] == pytest.approx(0.05, rel=0.08)


@pytest.mark.parametrize("estimator", [iterative_between, likelihood_between])
def test_many_thin_portfolios_all_converge(estimator):
    weight, observed = frequencies(1, size=300 * 8, shape=3.0, unevenness=2)
    portfolio = np.repeat(np.arange(300), 8)
    within = np.bincount(portfolio, weight * observed) / np.bincount(portfolio, weight)
    roots = estimator(Groups(weight, observed, portfolio, portfolio, within))
    assert roots.converged
    assert 0 < np.count_nonzero(roots.values) < 300
    for index in range(0, 300, 30):
        own = portfolio == index
        alone = estimator(one_portfolio(weight[own], observed[own], within[index]))
        assert roots.values[index] == pytest.approx(alone.values[0], rel=1e-9, abs=0)
