"""`prior=` on limited fluctuation, exact Bayes and the multivariate model."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import polars_cred as pc
from tests.models.dense_vectors import by_group, dense_solve
from tests.portfolio import ROWS as COUNTED
from tests.portfolio import assert_same, rates_of

_RNG = np.random.default_rng(3)
_MANUAL = _RNG.uniform(0.4, 1.2, COUNTED.height)
_MEAN = _MANUAL * np.linspace(0.5, 1.8, 9).repeat(10)
_CLAIMS = _RNG.poisson(COUNTED["exposure"].to_numpy() * _MEAN)
ROWS = COUNTED.with_columns(
    manual=_MANUAL, last_year=1.1, claims=_CLAIMS, count=_CLAIMS, size=_RNG.gamma(200, _MEAN / 200)
)
ROWS = ROWS.with_columns(manual_large=_RNG.uniform(0.1, 0.2, ROWS.height))
COUNTS = {"total": "claims", "weight": "exposure", "prior": "manual"}
SIZES = {"ratio": "size", "weight": "count", "prior": "manual"}
GAMMA = {"shape": 5, "rate": 2, "shape_lik": 2}
FACTORS = {
    "limited": pc.LimitedFluctuation("fleet", claims="count", **COUNTS),
    "limited over": pc.LimitedFluctuation("fleet", claims="count", over="zone", **COUNTS),
    "poisson": pc.Bayes("fleet", **COUNTS),
    "exponential": pc.Bayes("fleet", likelihood="exponential", **SIZES),
    "gamma": pc.Bayes("fleet", likelihood="gamma", parameters=GAMMA, **SIZES),
    "lognormal": pc.Bayes("fleet", likelihood="lognormal", ratio="size", prior="manual"),
}
ONE_RATE = FACTORS | {
    "limited column": replace(FACTORS["limited"], complement="last_year"),
}
MULTIVARIATE = pc.Multivariate("fleet", **COUNTS | {"total": ["claims", "large"]})
OWN_PRIORS = replace(MULTIVARIATE, prior=["manual", "manual_large"])
MODELS = ONE_RATE | {
    "own priors": OWN_PRIORS,
    "own priors period": replace(OWN_PRIORS, period="year"),
    "one component": pc.Multivariate("fleet", **COUNTS),
    "multivariate": MULTIVARIATE,
    "multivariate period": replace(MULTIVARIATE, period="year"),
}


def each_of(models):
    return pytest.mark.parametrize("model", models.values(), ids=list(models))


@pytest.mark.parametrize("complement", [None, 1, "last_year"])
def test_limited_fluctuation_credits_actual_over_expected(complement):
    fit = ROWS.cred.fit(replace(FACTORS["limited"], complement=complement, standard=900))
    actual, expected = pl.sum("claims"), pl.col("exposure").dot("manual")
    other = {None: actual / expected, 1: 1, "last_year": 1.1}[complement]
    z = (actual / 900).sqrt().clip(0, 1).over("fleet")
    rate = (z * (actual / expected).over("fleet") + (1 - z) * other) * pl.col("manual")
    assert_allclose(rates_of(ROWS, fit), ROWS.select(rate).to_series(), rtol=1e-12)


@pytest.mark.parametrize("likelihood", ["poisson", "exponential", "gamma"])
def test_bayes_equals_the_posterior_by_integration(likelihood):
    rows = pl.DataFrame({"g": 1, "y": [3, 1, 7], "w": [2, 1, 3], "m": [0.5, 1.5, 4.0]})
    y, w, m = (rows[name].to_numpy()[:, None] for name in "ywm")
    own = 2 if likelihood == "gamma" else 1
    u = np.geomspace(1e-3, 1e3, 200_001)
    if likelihood == "poisson":
        density = stats.gamma.pdf(u, 5, scale=1 / 2) * stats.poisson.pmf(y, w * m * u).prod(0)
    else:
        density = stats.invgamma.pdf(u, 5, scale=2 * own)
        density *= stats.gamma.pdf(y, w * own, scale=m * u / own).prod(0)
    mass = density * u / (density @ u)
    parameters = GAMMA if likelihood == "gamma" else {"shape": 5, "rate": 2}
    found = rows.cred.bayes(
        "g", total="y", weight="w", prior="m", likelihood=likelihood, parameters=parameters
    ).row(0, named=True)
    mean = mass @ u
    assert_allclose([found["estimate"], found["std_error"] ** 2], [mean, mass @ (u - mean) ** 2])
    bounds = np.interp([0.025, 0.975], mass.cumsum() - mass / 2, u)
    assert_allclose([found["lower"], found["upper"]], bounds, rtol=1e-6)


def test_a_matched_gamma_prior_is_buhlmann_straub_at_power_2():
    ours = ROWS.cred.bayes("fleet", likelihood="gamma", **SIZES)
    assert_allclose(
        ours["estimate"], ROWS.cred.buhlmann_straub("fleet", power=2, **SIZES)["estimate"]
    )


@pytest.mark.parametrize("model", [MULTIVARIATE, OWN_PRIORS], ids=["shared", "own"])
def test_multivariate_equals_the_dense_solve_in_the_ratios_own_units(model):
    fit, exposure = ROWS.cred.fit(model), ROWS["exposure"].to_numpy()
    manual = np.broadcast_to(ROWS.select(pl.col(model.prior)).to_numpy(), (ROWS.height, 2)).ravel()
    root = np.sqrt(manual / exposure.repeat(2))
    estimate, std_error, _ = dense_solve(
        ROWS["fleet"].to_numpy().repeat(2),
        np.tile(np.eye(2), (ROWS.height, 1)) * manual[:, None],
        (ROWS.select("claims", "large").to_numpy() / exposure[:, None]).ravel(),
        np.kron(np.eye(ROWS.height), fit.within_matrix) * np.outer(root, root),
        fit.between_matrix,
        groups="ABCDEFGHI",
    )
    assert_allclose(by_group(fit, "estimate"), estimate, rtol=1e-9)
    assert_allclose(by_group(fit, "std_error"), std_error, rtol=1e-8)
    rated = ROWS.cred.rate(fit).select(pl.col("^estimate_.*$").dot("exposure"))
    assert_allclose(rated, ROWS.select("claims", "large").sum(), rtol=1e-11)


@pytest.mark.parametrize("period", [None, "year"])
def test_a_component_that_a_row_lacks_needs_no_prior(period):
    has = pl.col("fleet") != "A"
    rows = ROWS.with_columns(pl.col("large") * has, insured=pl.col("exposure") * has)
    model = replace(OWN_PRIORS, weight=["exposure", "insured"], period=period)
    unpriced = rows.with_columns(pl.when(has).then("manual_large"))
    assert_same(unpriced.cred.fit(model).table, rows.cred.fit(model).table)
    with pytest.raises(pc.CredError, match="Column 'manual_large' is null: 10 rows"):
        unpriced.cred.fit(replace(model, weight="exposure"))


@each_of(MODELS)
def test_rate_multiplies_each_rows_prior(model):
    fit = ROWS.cred.fit(model)
    quotes = ROWS.head(4).with_columns(
        fleet=pl.Series(["A", "A", "new", "A"]), zone=pl.lit("rural"), manual=1.0
    )
    plain = np.array(rates_of(quotes, fit))
    assert plain[0] == pytest.approx(fit.table["estimate"][0])
    assert plain[2] == pytest.approx(fit.table[0].select("^complement|collective$").item())
    found = rates_of(quotes.with_columns(manual=pl.Series([2, 3, 4, None])).lazy(), fit)
    assert found == pytest.approx([*(plain[:3] * [2, 3, 4]), None])
    if fit.structure.height == 1:
        assert_allclose(rates_of(ROWS, pc.Tariff({"all": fit})), rates_of(ROWS, fit))
    with pytest.raises(pc.CredError, match="'manual' must be a finite positive number"):
        rates_of(quotes.with_columns(manual=0), fit)


@each_of(MODELS)
def test_it_is_lazy_saved_as_format_2_and_updated(model, tmp_path):
    whole = ROWS.cred.fit(model)
    method = {pc.Bayes: "bayes", pc.Multivariate: "multivariate"}.get(type(model))
    lazy = getattr(ROWS.lazy().cred, method or "limited_fluctuation")(**vars(model))
    assert_same(lazy.collect(), whole.table)
    ROWS.filter(pl.col("year") < 2023).cred.fit(model).save(tmp_path / "fit.cred")
    with zipfile.ZipFile(tmp_path / "fit.cred") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == 2
    early, late = pc.load(tmp_path / "fit.cred"), ROWS.filter(pl.col("year") >= 2023)
    assert_same(early.update(late).table, whole.table)
    assert_same(early.update(late, refit=False).structure, early.structure)


@each_of(MODELS)
@pytest.mark.parametrize("bad", [0.0, None, float("nan")])
def test_a_row_needs_a_positive_prior(model, bad):
    rows = ROWS.with_columns(ROWS["manual"].clone().scatter(5, bad))
    with pytest.raises(pc.CredError, match=r"Column 'manual' is .*: 1 row"):
        rows.cred.fit(model)


@each_of(FACTORS)
def test_a_tariff_shows_and_caps_the_modifiers(model):
    fit = ROWS.cred.fit(model)
    tariff, upper = pc.Tariff({"all": fit}), fit.table["estimate"].median()
    assert_allclose(tariff.tables["fleet"]["relativity"], fit.table["estimate"])
    capped = np.minimum(rates_of(ROWS, fit), upper * ROWS["manual"].to_numpy())
    assert_allclose(rates_of(ROWS, tariff.cap("fleet", upper=upper)), capped)


@each_of(ONE_RATE)
def test_a_backtest_scores_the_rate_with_its_prior(model):
    fit, late = ROWS.filter(pl.col("year") < 2024).cred.fit(model), ROWS.filter(year=2024)
    weight = late[model.weight].to_numpy() if model.weight else np.ones(late.height)
    ratio = late["size"].to_numpy() if model.ratio else late["claims"].to_numpy() / weight
    error = np.average((ratio - rates_of(late, fit)) ** 2, weights=weight)
    scores = ROWS.cred.backtest({"it": model}, period="year", start=2024)
    assert scores.filter(model="it")["mse"].item() == pytest.approx(error)


def test_what_cannot_modify_a_prior_says_so():
    with pytest.raises(pc.CredError, match="'bernoulli' has no exact estimate of a relativity"):
        pc.Bayes("fleet", likelihood="bernoulli", **COUNTS)
    with pytest.raises(pc.CredError, match=r"'manual' would count twice.*complement=1"):
        replace(FACTORS["limited"], complement="manual")
    for model in FACTORS["limited"], FACTORS["poisson"], MULTIVARIATE:
        with pytest.raises(pc.CredError, match="prior= takes a column's name"):
            replace(model, prior=0.1)
