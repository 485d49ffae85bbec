"""The rounds on awkward portfolios: confounded factors, z near 1, variances at their floor."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc
from polars_cred.glm.core import newton
from tests.glm.portfolios import (
    buses,
    credibility,
    family,
    fitted,
    portfolio,
    quietly_fitted,
    rates,
    relativities,
    totals,
)

STRUCTURES = [
    [("model",)],
    [("model",), ("area",)],
    [("make", "model")],
    [("make", "model"), ("area",)],
]


def picker(seed):
    random = np.random.default_rng([seed, 7])
    return lambda *choices: choices[random.integers(len(choices))]


def estimator(seed):
    return ("moments", "iterative", "likelihood")[seed % 3]


def awkward(seed):
    pick = picker(seed)
    power = pick(1, 1, 1.5, 2)
    rows = portfolio(
        seed,
        pick(200, 1000, 3000),
        power=power,
        rate=pick(0.1, 1, 30, 3000),
        sizes=pick((3, 8, 5), (8, 40, 25), (10, 150, 150)),
        variances=[pick(0, 0, 0.01, 0.2, 1.0) for _ in range(3)],
        confounding=pick(0, 0.5, 0.95, 1),
        unevenness=pick(0, 1, 2),
    )
    many = credibility(pick(*STRUCTURES))
    return rows, {"credibility": many, "estimator": estimator(seed), **family(power)}


def assert_settled(rows, fit):
    assert fit.statistics["converged"]
    assert not any(each.is_nan().any() for each in fit.table.select(pl.col(pl.Float64)))
    for table in fit.tables.values():
        blend = table["z"] * table["observed"].fill_null(0) + (1 - table["z"]) * table["complement"]
        assert_allclose(table["estimate"], blend, rtol=1e-6)
    if fit.model.family == "poisson":
        charged = np.nansum(rates(rows, fit, unseen="null") * rows["weight"].to_numpy())
        assert charged == pytest.approx(rows["total"].sum(), rel=1e-10)


# In 393, two factors trade a variance very slowly.
@pytest.mark.parametrize("seed", [*range(26), *range(27, 45), 393])
def test_simulated_portfolios(seed):
    rows, options = awkward(seed)
    assert_settled(rows, quietly_fitted(rows, also=["Column 'total' varies"], **options))


# In 111, an outlying company sends the variance to its floor and back.
@pytest.mark.parametrize("seed", [*range(30), 111])
def test_subsets_of_the_buses(real_data, seed):
    pick = picker(seed)
    rows = buses(real_data).sample(fraction=pick(0.15, 0.3, 0.5, 0.8), seed=seed)
    options = {"credibility": "IDpol", "estimator": estimator(seed), **family(pick(1, 1, 1.5))}
    few_repeats = ["The within variance of 'total' rests on very little"]
    assert_settled(rows, quietly_fitted(rows, ["Area", "BusAgeClass"], few_repeats, **options))


def test_a_tariff_that_soars_still_settles():
    rows, options = awkward(26)
    with pytest.warns(pc.CredWarning, match="charges 7 times the claims"):
        assert_settled(rows, quietly_fitted(rows, **options))


def test_a_tariff_that_soars_is_announced_and_the_advice_works():
    rows, options = awkward(98)
    with pytest.warns(pc.CredWarning) as caught:
        fitted(rows, **options)
    assert any("times the claims" in str(each.message) for each in caught)
    # Any warning here would fail the test.
    fit = fitted(rows, **options, within="poisson", between={"make": 0.1, "model": 0.1})
    assert_settled(rows, fit)


@pytest.mark.parametrize("power", [1, 2])
def test_regions_of_unevenly_sized_postcodes_stay_level(power):
    random, region = np.random.default_rng(0), np.arange(2000) % 2
    truth = relativities(random, 2000, 0.3)
    truth /= (np.bincount(region, truth) / 1000)[region]
    postcode = np.repeat(np.arange(2000), np.where(region, 200, 10))
    weight = np.ones(len(postcode))
    total = totals(random, weight, truth[postcode], power)
    rows = pl.DataFrame({"region": region[postcode], "postcode": postcode, "total": total})
    options = {"weight": None, **family(power)}
    new = pl.DataFrame({"region": [0, 1], "postcode": -1})
    nested = quietly_fitted(rows, [], credibility=pc.Nested("region", "postcode"), **options)
    assert_allclose(rates(new, nested), 1, atol=0.01)
    ordinary = fitted(rows, ["region"], credibility="postcode", **options)
    # The smaller region's mean has a standard error of 0.011. Plain weights give 0.77 and 1.32.
    assert_allclose(rates(new, ordinary), 1, atol=0.03)


@pytest.mark.parametrize("least", [0.001, 0.003])
def test_acceleration_is_not_held_where_steps_are_short_but_not_0(least):
    def step_at(x):
        move = (least + x**2) * (1 - x)
        return newton.Step(move, abs(move[0]))

    point, converged = newton.newton(step_at, np.array([-0.3]), 1e-9)
    assert converged
    assert point == pytest.approx(1)


def test_running_out_of_rounds_is_announced(limits):
    limits(glm_rounds=2)
    rows = portfolio()
    with pytest.warns(pc.CredWarning, match="did not converge in \\d+ iterations"):
        fit = fitted(rows, credibility="model")
    assert fit.statistics["converged"] is False
    assert (rates(rows, fit) > 0).all()


def test_a_peak_on_the_edge_of_an_additive_model_is_announced():
    rows = pl.DataFrame(
        {"age": [0, 0, 1, 1], "zone": [0, 1, 0, 1], "weight": 10, "total": [0, 3, 4, 30]}
    )
    with pytest.warns(pc.CredWarning, match="did not converge.*default link"):
        assert not fitted(rows, link="identity").statistics["converged"]
