import json
import math
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy import stats

import polars_cred as pc

ACTUAR = json.loads((Path(__file__).parents[1] / "reference" / "bayes.json").read_text())
PARAMETERS = {
    "poisson": {"shape": 3, "rate": 2},
    "exponential": {"shape": 12, "rate": 250},
    "gamma": {"shape": 12, "rate": 30, "shape_lik": 2.5},
    "normal": {"mean": -1, "sd": 2, "sd_lik": 3},
    "bernoulli": {"shape1": 2, "shape2": 5},
    "binomial": {"shape1": 2, "shape2": 5, "size": 7},
    "geometric": {"shape1": 12, "shape2": 9},
    "negative_binomial": {"shape1": 12, "shape2": 9, "size": 2.5},
}
COLUMNS = {"total": "total", "weight": "weight"}
each_likelihood = pytest.mark.parametrize("likelihood", PARAMETERS)


def close(left, right):
    assert_frame_equal(left, right, rel_tol=1e-10, abs_tol=1e-12)


def own(likelihood):
    return {k: v for k, v in PARAMETERS[likelihood].items() if k in ("shape_lik", "sd_lik", "size")}


def simulated(likelihood, groups=40, periods=5, seed=0):
    """Rows that each sum a few draws, and each group's true mean."""
    rng, p = np.random.default_rng(seed), PARAMETERS[likelihood]
    weight, size = rng.integers(1, 6, (periods, groups)), p.get("size", p.get("shape_lik", 1))
    if likelihood == "poisson":
        truth = rng.gamma(p["shape"], 1 / p["rate"], groups)
        total = rng.poisson(weight * truth)
    elif likelihood == "normal":
        truth = rng.normal(p["mean"], p["sd"], groups)
        total = rng.normal(weight * truth, p["sd_lik"] * weight**0.5)
    elif likelihood in ("exponential", "gamma"):
        rate = rng.gamma(p["shape"], 1 / p["rate"], groups)
        truth, total = size / rate, rng.gamma(weight * size, 1 / rate)
    elif likelihood in ("bernoulli", "binomial"):
        chance = rng.beta(p["shape1"], p["shape2"], groups)
        truth, total = size * chance, rng.binomial(weight * size, chance)
    else:
        chance = rng.beta(p["shape1"], p["shape2"], groups)
        truth, total = size * (1 - chance) / chance, rng.negative_binomial(weight * size, chance)
    period, group = np.indices(weight.shape)
    columns = {"group": group, "period": period, "weight": weight, "total": total}
    return pl.DataFrame({name: values.ravel() for name, values in columns.items()}), truth


def textbook_posterior(likelihood, n, total):
    p = PARAMETERS[likelihood]
    size = p.get("size", p.get("shape_lik", 1))
    if likelihood == "poisson":
        return stats.gamma(p["shape"] + total, scale=1 / (p["rate"] + n))
    if likelihood == "normal":
        precision = 1 / p["sd"] ** 2 + n / p["sd_lik"] ** 2
        mean = (p["mean"] / p["sd"] ** 2 + total / p["sd_lik"] ** 2) / precision
        return stats.norm(mean, precision**-0.5)
    if likelihood in ("exponential", "gamma"):
        return stats.invgamma(p["shape"] + n * size, scale=size * (p["rate"] + total))
    if likelihood in ("bernoulli", "binomial"):
        return stats.beta(p["shape1"] + total, p["shape2"] + n * size - total, scale=size)
    return stats.betaprime(p["shape2"] + total, p["shape1"] + n * size, scale=size)


def model(likelihood="poisson", parameters=None, **options):
    return pc.Bayes("group", likelihood=likelihood, parameters=parameters, **COLUMNS, **options)


@pytest.mark.parametrize("case", ACTUAR, ids=lambda case: case["likelihood"])
def test_equals_actuar_in_its_own_spelling(case):
    rows = pl.DataFrame(
        [(group, x) for group, xs in enumerate(case["observations"]) for x in xs],
        schema={"group": pl.Int64, "x": pl.Float64},
        orient="row",
    )
    arguments = {name: case[name] for name in ("likelihood", "parameters")}
    fit = rows.cred.fit(pc.Bayes("group", ratio="x", **arguments))
    for name in "z", "estimate":
        np.testing.assert_allclose(fit.table[name], case[name], rtol=1e-12)
    assert fit.structure["collective"].item() == pytest.approx(case["collective"], rel=1e-12)
    for name in "within", "between":
        assert fit.structure[name].item() == pytest.approx(case[name], rel=1e-12)


@each_likelihood
def test_the_posterior_equals_scipys(likelihood):
    rows, _ = simulated(likelihood)
    rows.extend(rows.head(1).with_columns(pl.col("weight", "total") * 0, pl.col("group") + 99))
    fit = rows.cred.fit(model(likelihood, PARAMETERS[likelihood], level=0.9))
    sums = rows.group_by("group").sum().sort("group")
    posterior = textbook_posterior(likelihood, *sums.select("weight", "total").to_numpy().T)
    np.testing.assert_allclose(
        fit.table.select("estimate", "std_error", "lower", "upper").to_numpy().T,
        [posterior.mean(), posterior.std(), *posterior.interval(0.9)],
        rtol=1e-9,
    )
    assert fit.tables["prior"].row(0, named=True) == pytest.approx(PARAMETERS[likelihood])


@given(st.sampled_from(list(PARAMETERS)), st.integers(0, 10**6), st.floats(1, 20))
def test_jewells_theorem(likelihood, seed, stretch):
    rows, _ = simulated(likelihood, groups=6, seed=seed)
    parameters = {name: value * stretch for name, value in PARAMETERS[likelihood].items()}
    fit = rows.cred.fit(model(likelihood, parameters | own(likelihood)))
    structure = fit.structure.select("collective", "within", "between").row(0, named=True)
    linear = rows.cred.buhlmann_straub("group", **COLUMNS, **structure)
    close(fit.table.drop("std_error", "lower", "upper"), linear.drop("std_error"))


@each_likelihood
def test_a_matched_prior_has_buhlmann_straubs_mean_and_variance(likelihood):
    rows, _ = simulated(likelihood)
    fit = rows.cred.fit(model(likelihood, own(likelihood)))
    linear = rows.cred.fit(pc.BuhlmannStraub("group", **COLUMNS))
    again = rows.cred.fit(model(likelihood, fit.tables["prior"].row(0, named=True)))
    close(again.table, fit.table)
    close(*(each.structure.select("collective", "between") for each in (again, linear)))


@each_likelihood
@pytest.mark.parametrize("periods", [1, 4])
def test_a_matched_prior_recovers_the_truth_and_its_intervals_cover(likelihood, periods):
    rows, truth = simulated(likelihood, groups=40_000, periods=periods)
    fit = rows.cred.fit(model(likelihood, own(likelihood)))
    prior = textbook_posterior(likelihood, 0, 0)
    assert fit.structure["collective"].item() == pytest.approx(prior.mean(), abs=prior.std() / 20)
    assert fit.structure["between"].item() == pytest.approx(prior.var(), rel=0.15)
    covered = (fit.table["lower"].to_numpy() < truth) & (truth < fit.table["upper"].to_numpy())
    assert covered.mean() == pytest.approx(0.95, abs=0.015)


def test_without_repeats_poisson_is_buhlmann_straub_with_the_poisson_variance():
    rows, _ = simulated("poisson", periods=1)
    linear = rows.cred.fit(pc.BuhlmannStraub("group", **COLUMNS, within="poisson"))
    matched = rows.cred.fit(model())
    close(*(each.structure.select("collective", "between") for each in (matched, linear)))


@pytest.mark.parametrize("likelihood", ["gamma", "normal"])
def test_an_estimated_dispersion_gives_buhlmann_straubs_estimates(likelihood):
    rows, _ = simulated(likelihood, groups=4000)
    fit = rows.cred.fit(model(likelihood))
    linear = rows.cred.fit(pc.BuhlmannStraub("group", **COLUMNS))
    close(fit.table.select("z", "estimate"), linear.table.select("z", "estimate"))
    close(fit.structure, linear.structure)
    [(name, value)] = own(likelihood).items()
    assert fit.tables["prior"][name].item() == pytest.approx(value, rel=0.05)


def test_a_prior_without_a_variance_still_rates():
    rows = pl.DataFrame({"group": ["a", "b"], "weight": [3, 0], "total": [30.0, 0.0]})
    fit = rows.cred.fit(model("exponential", {"shape": 1.5, "rate": 4}))
    assert fit.structure.row(0) == ("group", 8, math.inf, math.inf, 0.5)
    assert fit.table["estimate"].to_list() == pytest.approx([34 / 3.5, 8])
    assert fit.table["std_error"].to_list() == pytest.approx([34 / 3.5 / 2.5**0.5, math.inf])
    assert fit.table["upper"][1] == pytest.approx(stats.invgamma(1.5, scale=4).ppf(0.975))


@each_likelihood
@pytest.mark.parametrize("matched", [False, True])
def test_lazy_update_and_load_all_give_the_same_fit(likelihood, matched, tmp_path):
    rows, _ = simulated(likelihood)
    parameters = own(likelihood) if matched else PARAMETERS[likelihood]
    whole = rows.cred.fit(model(likelihood, parameters))
    plan = rows.lazy().cred.bayes("group", likelihood=likelihood, parameters=parameters, **COLUMNS)
    assert plan.collect_schema() == whole.table.schema
    close(plan.collect(engine="streaming"), whole.table)
    close(plan.filter(group=3).collect(), whole.table.filter(group=3))
    rows.filter(pl.col("period") < 4).cred.fit(whole.model).save(tmp_path / "fit.cred")
    updated = pc.load(tmp_path / "fit.cred").update(rows.filter(period=4))
    assert updated.model == whole.model
    close(updated.table, whole.table)
    close(updated.tables["prior"], whole.tables["prior"])


@pytest.mark.parametrize("likelihood", ["poisson", "gamma", "normal", "bernoulli"])
def test_without_refit_the_matched_prior_stays(likelihood):
    rows, _ = simulated(likelihood)
    first = rows.filter(pl.col("period") < 4).cred.fit(model(likelihood))
    updated = first.update(rows.filter(period=4), refit=False)
    close(updated.structure, first.structure)
    given_prior = model(likelihood, first.tables["prior"].row(0, named=True))
    close(updated.table, rows.cred.fit(given_prior).table)


@pytest.fixture
def books():
    parts = [simulated("poisson", periods=n, seed=n)[0].with_columns(book=n) for n in (1, 5)]
    return pl.concat(parts)


def test_over_equals_separate_fits(books):
    fit = books.cred.fit(model(over="book"))
    for (book,), rows in books.group_by("book"):
        alone = rows.cred.fit(model())
        close(fit.table.filter(book=book).drop("book"), alone.table)
        close(fit.tables["prior"].filter(book=book).drop("book"), alone.tables["prior"])


def test_a_portfolio_without_a_prior_gets_nulls(books):
    lone = books.head(1).with_columns(book=9)
    fit = books.cred.fit(model(over="book"))
    for refit, problem in (True, "only one"), (False, "no prior to keep"):
        with pytest.warns(pc.CredWarning, match=f"book = 9: there is {problem}"):
            table = fit.update(lone, refit=refit).table
        assert table.row(-1)[-6:] == (None,) * 6
        close(table.head(-1), fit.table)


def test_rate_with_each_unseen():
    fit = simulated("poisson")[0].cred.fit(model(parameters=PARAMETERS["poisson"]))
    quotes, seen = pl.DataFrame({"group": [-1, 2]}), fit.table["estimate"][2]
    for unseen, rate in {"complement": 1.5, "base": 1.5, "null": None}.items():
        assert quotes.cred.rate(fit, unseen=unseen)["estimate"].to_list() == [rate, seen]
    with pytest.raises(pc.CredError, match="never saw group = -1"):
        quotes.cred.rate(fit, unseen="error")


@pytest.mark.parametrize("totals", [[1, 3, 2, 2], [0, 0, 0, 0]])
def test_groups_that_are_alike_get_a_point_prior(totals):
    rows = pl.DataFrame({"group": [1, 1, 2, 2], "weight": 1, "total": totals})
    with pytest.warns(pc.CredWarning, match="a single point"):
        fit = rows.cred.fit(model())
    mean = sum(totals) / 4
    assert fit.table.row(0)[-6:] == (0, mean, mean, 0, mean, mean)
    assert fit.tables["prior"].row(0) == (None, None)


@pytest.mark.parametrize(
    ("likelihood", "groups", "totals", "message"),
    [
        ("poisson", [1, 1, 1, 1], [0, 1, 2, 3], "only one 'group' with weight"),
        ("gamma", [1, 2, 3, 4], [1, 2, 3, 4], "which shape_lik is estimated from"),
        ("bernoulli", [1, 2, 3, 4], [0, 1, 0, 1], "nothing shows how they differ"),
        ("bernoulli", [1, 1, 2, 2], [0, 0, 1, 1], "than a beta has"),
    ],
)
def test_data_that_no_prior_can_be_matched_to(likelihood, groups, totals, message):
    rows = pl.DataFrame({"group": groups, "weight": 1, "total": totals})
    with pytest.raises(pc.CredError, match=message):
        rows.cred.fit(model(likelihood))


@pytest.mark.parametrize(
    ("likelihood", "total"),
    [
        ("poisson", -1),
        ("poisson", 1.5),
        ("exponential", -1),
        ("gamma", 0),
        ("bernoulli", 3),
        ("bernoulli", 0.5),
        ("binomial", 15),
        ("geometric", 0.5),
        ("negative_binomial", -2),
    ],
)
def test_data_outside_the_support(likelihood, total):
    rows = pl.DataFrame({"group": 1, "weight": 2, "total": [2.0, float(total)]})
    with pytest.raises(pc.CredError, match=f"Column 'total' .*{likelihood}.*: 1 row, such as"):
        rows.cred.fit(model(likelihood, PARAMETERS[likelihood]))
    with pytest.warns(pc.CredWarning, match="Left out 1 row"):
        fit = rows.cred.fit(model(likelihood, PARAMETERS[likelihood], invalid="drop"))
    assert fit.table["observed"].item() == 1


def test_amounts_taken_for_counts_get_a_warning():
    rows = pc.datasets.hachemeister()
    with pytest.warns(pc.CredWarning, match="'severity' varies 82,627 times as much within"):
        rows.cred.bayes("state", ratio="severity", weight="claims")


def test_counts_may_come_as_float32_ratios():
    rows = pc.datasets.simulate(5000).with_columns(
        frequency=(pl.col("claims") / pl.col("exposure")).cast(pl.Float32)
    )
    options = {"weight": "exposure", "parameters": {"shape": 3, "scale": 0.03}}
    assert_frame_equal(
        rows.cred.bayes("make", ratio="frequency", **options),
        rows.cred.bayes("make", total="claims", **options),
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"likelihood": "Poisson"}, "Did you mean 'poisson'"),
        ({"parameters": [3, 2]}, "takes a dict with 'shape', 'rate', 'scale'"),
        ({"parameters": {"shape": 3}}, "needs 'rate' in parameters="),
        ({"parameters": {"shape": 3, "size": 2}}, "not 'size'"),
        ({"parameters": {"shape": 3, "rate": 2, "scale": 0.5}}, "the rate twice"),
        ({"parameters": {"shape": 0, "rate": 2}}, r"parameters\['shape'\]= takes .* above 0"),
        ({"likelihood": "exponential", "parameters": {"shape": 1, "rate": 2}}, "no mean"),
        ({"likelihood": "geometric", "parameters": {"shape1": 0.5, "shape2": 2}}, "no mean"),
        ({"likelihood": "normal", "parameters": {"mean": 0, "sd": 1}}, "needs 'sd_lik'"),
        ({"likelihood": "negative_binomial"}, "needs 'size'"),
        ({"likelihood": "binomial", "parameters": {"size": 2.5}}, "number of trials"),
        ({"level": 95}, "level="),
        ({"over": "lower"}, "name of a column of the result"),
        ({"over": "shape"}, "name of a column of the result"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(pc.CredError, match=message):
        model(**arguments)
