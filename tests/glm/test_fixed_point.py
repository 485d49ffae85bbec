"""Credibility factors against the plain alternation, our own earlier figures, and the limits."""

import math

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc
from tests.glm.alternation import alternate
from tests.glm.portfolios import (
    belgian,
    buses,
    credibility,
    family,
    fitted,
    french,
    portfolio,
    quietly_fitted,
    rates,
    term,
)

ONE, TWO = [("model",)], [("model",), ("area",)]
NESTED, NESTED_AND_ANOTHER = [("make", "model")], [("make", "model"), ("area",)]
ESTIMATORS = ["moments", "iterative", "likelihood"]
BUS_FACTORS = ["Area", "BusAgeClass"]


def assert_alternation_agrees(rows, many, factors=("age", "zone"), power=1, **options):
    fit = fitted(rows, factors, credibility=credibility(many), **family(power), **options)
    if options.get("within") == "poisson":
        options["within"] = 1.0
    given = options.pop("between", None)
    slow = alternate(rows, factors, many, power=power, given=given, **options)
    assert fit.statistics["converged"]
    assert_allclose(rates(rows, fit), slow.rates, rtol=1e-6)
    for name, within, between in fit.structure.select("term", "within", "between").rows():
        assert (within, between) == pytest.approx((slow.within[name], slow.between[name]), rel=1e-6)
        table = fit.tables[name]
        assert_allclose(table["estimate"], slow.relativities[name], rtol=1e-6)
        blend = table["z"] * table["observed"] + (1 - table["z"]) * table["complement"]
        assert_allclose(table["estimate"], blend, rtol=1e-7)
    return fit


@pytest.mark.parametrize("power", [1, 1.5, 2])
@pytest.mark.parametrize(
    ("many", "estimator"),
    [(many, each) for many in (ONE, TWO) for each in ESTIMATORS]
    + [(many, each) for many in (NESTED, NESTED_AND_ANOTHER) for each in ESTIMATORS[:2]],
    ids=str,
)
def test_equals_the_alternation(power, many, estimator):
    rows = portfolio(1, 800, power=power, variances=(0.2, 0.2, 0.1))
    assert_alternation_agrees(rows, many, power=power, estimator=estimator)


@pytest.mark.parametrize(
    "options",
    [
        {"within": "poisson"},
        {"within": 1.7, "power": 2},
        {"between": {"make": 0.03}},
        {"between": {"model": 0.0}, "power": 1.5},
        {"prior": "manual", "power": 1.5},
        {"numeric": ["x"], "prior": "manual", "power": 2},
        {"factors": []},
    ],
    ids=str,
)
def test_equals_the_alternation_with_options(options):
    rows = portfolio(2, 800, power=options.get("power", 1), variances=(0.2, 0.2, 0.1))
    assert_alternation_agrees(rows, NESTED, **options)


def test_three_nested_levels_whose_labels_repeat():
    rows = portfolio(3, 3000, variances=(0.2, 0.2, 0.1), sizes=(8, 40, 4))
    assert_alternation_agrees(rows, [("make", "model", "area")])


def test_the_swedish_buses_give_our_own_snapshot(real_data):
    rows = buses(real_data)
    fit = fitted(rows, BUS_FACTORS, credibility="IDpol", base={"BusAgeClass": "C4"})
    assert fit.statistics["converged"]
    assert fit.structure.select("within", "between").row(0) == pytest.approx(
        (5.027676, 4.679470), abs=5e-7
    )
    assert_allclose(
        term(fit, "BusAgeClass")["relativity"], [2.94898, 1.71583, 0.75761, 1.40410, 1], atol=5e-6
    )
    assert rates(rows, fit) @ rows["weight"].to_numpy() == pytest.approx(3012, rel=1e-12)


@pytest.mark.parametrize(
    ("estimator", "between"), list(zip(ESTIMATORS, [4.679, 0.118, 0.318], strict=True))
)
def test_the_estimators_disagree_on_the_buses_as_the_alternation_does(
    real_data, estimator, between
):
    fit = assert_alternation_agrees(
        buses(real_data), [("IDpol",)], BUS_FACTORS, estimator=estimator
    )
    assert fit.structure["between"].item() == pytest.approx(between, abs=5e-4)


@pytest.mark.parametrize(
    ("options", "deviance"),
    [
        ({}, 87_389.3),
        ({"credibility": "postcode"}, 86_950.8),
        ({"credibility": "postcode", "estimator": "likelihood"}, 86_952.6),
    ],
    ids=["plain", "moments", "likelihood"],
)
def test_the_belgian_hold_out_gives_our_own_snapshot(real_data, options, deviance):
    from scipy.special import xlogy

    rows, found = belgian(real_data).with_columns(fold=pl.int_range(pl.len()) % 5), 0.0
    for fold in range(5):
        factors, held = ["ageph", "bm", "coverage", "fuel"], rows.filter(fold=fold)
        fit = fitted(rows.filter(pl.col("fold") != fold), factors, **options)
        claims, expected = held["total"].to_numpy(), rates(held, fit) * held["weight"].to_numpy()
        found += 2 * (xlogy(claims, claims / expected) - claims + expected).sum()
    assert found == pytest.approx(deviance, abs=0.05)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_french_models_in_makes_beside_communes(real_data, estimator):
    rows = french(real_data)
    many = [("vh_make", "vh_model"), ("pol_insee_code",)]
    factors = ["pol_coverage", "vh_fuel", "pol_usage"]
    fit = quietly_fitted(rows, factors, credibility=credibility(many), estimator=estimator)
    assert fit.statistics["converged"]
    assert fit.tables["vh_model"].height == rows.select("vh_make", "vh_model").n_unique()
    assert_balanced(rows, fit, factors)
    if estimator == "moments":
        assert_allclose(rates(rows, fit), alternate(rows, factors, many).rates, rtol=1e-6)


def assert_balanced(rows, fit, factors):
    rated = rows.cred.rate(fit).with_columns(charged=pl.col("estimate") * pl.col("weight"))
    for name in factors:
        sums = rated.group_by(name).agg(pl.col("charged", "total").sum())
        assert_allclose(sums["charged"], sums["total"], rtol=1e-8)


@pytest.mark.parametrize("many", [ONE, TWO, NESTED_AND_ANOTHER], ids=str)
def test_poisson_balances_in_every_ordinary_level(many):
    rows = portfolio(1, variances=(0.2, 0.2, 0.1))
    fit = fitted(rows, credibility=credibility(many), prior="manual")
    assert_balanced(rows, fit, ["age", "zone"])


@pytest.mark.parametrize("power", [1.5, 2])
def test_other_powers_balance_on_thin_levels_seen_or_not(power):
    rows = portfolio(0, 200_000, power=power, sizes=(1, 50_000, 1), variances=(0, 0.2, 0))
    fit, weight = fitted(rows, credibility="model", **family(power)), rows["weight"].to_numpy()
    for rated in rows, rows.with_columns(model=-1):
        assert rates(rated, fit) @ weight == pytest.approx(rows["total"].sum(), rel=0.01)


@pytest.mark.parametrize("power", [1, 1.5, 2])
@pytest.mark.parametrize("between", [0.0, 1e-11])
def test_without_variance_it_is_the_plain_glm(power, between):
    rows = portfolio(power=power)
    fit = fitted(rows, credibility="model", between=between, **family(power))
    plain = fitted(rows, **family(power))
    for column in "coefficient", "std_error":
        assert_allclose(fit.table[column].head(8), plain.table[column], rtol=1e-6)
    for name in "deviance", "dispersion", "df_residual":
        assert fit.statistics[name] == pytest.approx(plain.statistics[name], rel=1e-6)


@pytest.mark.parametrize("power", [1, 1.5, 2])
@pytest.mark.parametrize("between", [1e8, math.inf])
def test_with_endless_variance_it_is_an_ordinary_factor(power, between):
    rows = portfolio(power=power)
    fit = fitted(rows, credibility="model", between=between, **family(power))
    # Under another power than 1, the tariff weighs a level by its relativity.
    lift = fit.tables["model"]["estimate"].gather(rows["model"]) ** (power - 1)
    plain = fitted(
        rows.with_columns(pl.col("weight", "total") * lift),
        ["age", "zone", "model"],
        **family(power),
    )
    assert_allclose(rates(rows, fit), rates(rows, plain), rtol=1e-6)
    if power == 1:
        assert_allclose(fit.table["std_error"][1:8], plain.table["std_error"][1:8], rtol=1e-6)
    assert fit.statistics["df_residual"] == pytest.approx(plain.statistics["df_residual"], abs=1e-4)


def test_a_variance_at_its_floor_is_announced():
    rows = portfolio(1, variances=(0, 0, 0))
    with pytest.warns(pc.CredWarning, match="between levels of 'model' is negative or 0"):
        fit = fitted(rows, credibility="model")
    assert fit.tables["model"].select("z", "estimate").unique().rows() == [(0, 1)]
    assert_allclose(rates(rows, fit), rates(rows, fitted(rows)), rtol=1e-9)


def test_a_nested_table_multiplies_out_to_the_rate():
    rows = portfolio(1, variances=(0.2, 0.2, 0))
    fit = fitted(rows, credibility=pc.Nested("make", "model"))
    relativity = {(t, at): r for t, at, r in fit.table.select("term", "level", "relativity").rows()}
    row = rows.row(0, named=True)
    parts = [(name, str(row[name])) for name in ("age", "zone", "make")]
    parts += [("intercept", None), ("model", f"{row['make']}:{row['model']}")]
    assert rates(rows, fit)[0] == pytest.approx(np.prod([relativity[part] for part in parts]))
