"""Venter's refinements, against the dense solve, by hand, and in simulations of known truth."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import polars_cred as pc
from tests.models.dense import Dense, same
from tests.models.portfolios import (
    XW,
    allow_no_variance,
    assert_close,
    assert_same,
    collectives,
    panel,
    ragged,
    seeds,
)

pytestmark = allow_no_variance


def fitted(rows, **options):
    return rows.cred.fit(pc.BuhlmannStraub("g", period="t", **XW, **options))


def squared_error(rows, truth, **options):
    return np.mean((fitted(rows, **options).table["estimate"].to_numpy() - truth.ravel()) ** 2)


@given(seeds, collectives, st.sampled_from([True, 0.0, 2.0]))
def test_shock_equals_the_dense_solve(seed, collective, shock):
    rows = ragged(seed, shock=0.02)
    fit = fitted(rows, shock=shock, collective=collective)
    within, between, shock = fit.structure.select("within", "between", "shock").row(0)
    dense = Dense.nested(rows, fit.table, ["g"], [between], within, shock)
    dense.w = 1 / (shock + within / dense.w)  # What "weighted" weighs by.
    estimates, errors = dense.best(collective)
    assert_close(fit.table["estimate"], estimates)
    assert_close(fit.table["std_error"], errors)


def test_no_shock_is_the_plain_model_at_the_same_within_variance():
    assert_same(fitted(ragged(1), shock=0).table, fitted(ragged(1)).table)


@pytest.mark.parametrize("given", [{}, {"within": 20.0}, {"shock": 0.5}], ids=str)
def test_shock_recovers_simulated_variances(given):
    rng = np.random.default_rng(1)
    w = rng.lognormal(3, 1.5, (5000, 1)) * rng.uniform(0.5, 1.5, (5000, 6))
    x = rng.normal(rng.normal(10, np.sqrt(2), (5000, 1)), np.sqrt(0.5 + 20 / w))
    fit = fitted(panel(x, w, g=0, t=1), **({"shock": True} | given))
    assert_close(fit.structure.select("within", "shock", "between").row(0), [20, 0.5, 2], 0.05)


def test_equal_weights_leave_no_shock_to_find():
    rows = ragged(1).with_columns(w=3.0)
    fit = fitted(rows, shock=True)
    assert fit.structure["shock"].item() == 0
    assert_same(fit.table, fitted(rows).table)


def test_a_pure_shock_counts_every_period_alike():
    rows = ragged(1).filter(pl.col("w") > 0)
    unweighted = rows.cred.buhlmann_straub("g", ratio="x", within=2)
    assert_same(fitted(rows, shock=2, within=0).table, unweighted)


def test_max_k_binds_only_above_it():
    rows = ragged(1)
    plain = fitted(rows)
    within, k = plain.structure.select("within", "k").row(0)
    assert_same(fitted(rows, max_k=2 * k).table, plain.table)
    assert_same(fitted(rows, max_k=k / 2).table, fitted(rows, within=within, k=k / 2).table)


def test_max_k_gives_credibility_where_no_variance_was_found():
    rows = pl.DataFrame({"g": [1, 1, 2, 2], "t": [1, 2, 1, 2], "x": [1, 9, 2, 10], "w": 1})
    assert fitted(rows).table["z"].to_list() == [0, 0]
    assert fitted(rows, max_k=6).table["z"].to_list() == [0.25, 0.25]


@given(seeds, collectives, st.sampled_from([0.0, 1.0]), st.sampled_from([False, 1.0]))
def test_stein_and_its_error_by_its_linear_weights(seed, collective, spread, shock):
    rows = ragged(seed, spread=spread).filter(pl.col("w") > 0)
    rows = pl.concat([rows, rows.head(1).with_columns(g=pl.lit(99, pl.Int64), w=0.0)])
    plain, fit = (fitted(rows, collective=collective, shock=shock, stein=s) for s in (False, True))
    z, groups = plain.table["z"].to_numpy(), plain.table.height - 1
    z = np.where(z > 0, 1 - (1 - z) * (groups - 3) / (groups - 1), 0)
    assert_close(fit.table["z"], z)
    assert_same(fit.structure, plain.structure)

    within, between = fit.structure.select("within", "between").row(0)
    dense = Dense.nested(rows, fit.table, ["g"], [between], within, shock)
    dense.w = 1 / (shock + within / dense.w)
    own = same(fit.table, rows.head(-1), ["g"]) * dense.w
    own *= (z / own.sum(axis=1).clip(1e-300))[:, None]
    estimates, errors = dense.linear(own, collective)
    assert_close(fit.table["estimate"], estimates)
    assert_close(fit.table["std_error"], errors)


def test_a_saved_stein_fit_keeps_its_number_of_groups(tmp_path):
    rows, old = ragged(2, spread=2), pl.col("g") != 0
    fit = fitted(rows.filter(old), stein=True)
    fit.save(tmp_path / "stein.cred")
    updated = pc.load(tmp_path / "stein.cred").update(rows.filter(~old), refit=False)
    assert_close(updated.table.filter(old)["estimate"], fit.table["estimate"])


def test_stein_needs_four_groups():
    with pytest.raises(pc.CredError, match="too few groups"):
        fitted(ragged(1).filter(pl.col("g") < 3), stein=True)


def test_stein_lowers_the_error_on_few_groups_of_high_credibility():
    rng = np.random.default_rng(1)
    truth = rng.normal(10, 1, (4000, 6, 1))
    rows = panel(rng.normal(truth, 0.8, (4000, 6, 5)), 1.0, book=0, g=1, t=2)
    plain, stein = (squared_error(rows, truth, over="book", stein=s) for s in (False, True))
    assert stein < 0.98 * plain


@settings(max_examples=12)
@given(seeds, st.sampled_from([0.3, 0.7, 0.95]), collectives)
def test_enough_keeps_the_latest_periods_that_reach_z(seed, enough, collective):
    rows = ragged(seed)
    whole = fitted(rows, collective=collective).structure.row(0, named=True)
    kept, so_far = [], dict.fromkeys(rows["g"], 0.0)
    for row in rows.sort("t", descending=True).iter_rows(named=True):
        if so_far[row["g"]] / (so_far[row["g"]] + whole["k"]) < enough:
            kept.append(row)
            so_far[row["g"]] += row["w"]
    variances = {name: whole[name] for name in ("within", "between")}
    expected = fitted(pl.DataFrame(kept), collective=collective, **variances)
    fit = fitted(rows, enough=enough, collective=collective)
    assert_same(fit.table, expected.table)
    assert_same(fit.structure, expected.structure)


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_enough_finds_the_latest_periods_across_many_batches(engine):
    rows = panel(np.tile(np.arange(6.0), (50_000, 1)), 1.0, g=0, t=1)
    rows = rows.sample(fraction=1, shuffle=True, seed=1).lazy()
    plan = rows.cred.buhlmann_straub("g", period="t", k=1.5, enough=0.5, **XW)
    assert plan.collect(engine=engine)["observed"].unique().to_list() == [4.5]


def test_enough_lowers_the_error_where_the_means_drift():
    rng = np.random.default_rng(1)
    truth = rng.normal(10, 2, (500, 1)) + rng.normal(0, 0.4, (500, 10)).cumsum(axis=1)
    rows = panel(rng.normal(truth, 0.5), 1.0, g=0, t=1)
    assert squared_error(rows, truth[:, -1], enough=0.95) < 0.5 * squared_error(rows, truth[:, -1])


@settings(max_examples=12)
@given(seeds, st.sampled_from(["log", 0.5, 2]))
def test_transform_estimates_on_its_scale_and_balances(seed, transform):
    rows = ragged(seed)
    x = pl.col("x")
    there = fitted(rows.with_columns(x.log() if transform == "log" else x**transform)).table
    both = there.select("estimate", "complement").to_numpy()
    back = np.exp(both) if transform == "log" else both ** (1 / transform)
    scale = rows["w"].dot(rows["x"]) / (there["weight"].to_numpy() @ back[:, 0])
    fit = fitted(rows, transform=transform)
    assert_close(fit.table.select("estimate", "complement").to_numpy(), scale * back)
    assert_close(fit.structure["scale"], scale)
    assert_same(fit.table.select("observed"), fitted(rows).table.select("observed"))
    assert fit.table["std_error"].is_null().all()
    assert_close(pl.DataFrame({"g": [99]}).cred.rate(fit)["estimate"], scale * back[0, 1])


def test_log_lowers_the_error_on_lognormal_data():
    rng = np.random.default_rng(1)
    centre = rng.normal(0, 0.5, (3000, 1))
    rows = panel(rng.lognormal(centre, 1, (3000, 5)), 1.0, g=0, t=1)
    truth = np.exp(centre + 0.5)
    assert squared_error(rows, truth, transform="log") < 0.85 * squared_error(rows, truth)


def test_log_of_zero_points_to_a_power():
    with pytest.raises(pc.CredError, match=r"transform=0\.5"):
        fitted(ragged(1).with_columns(pl.col("x") * (pl.col("t") > 0)), transform="log")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shock": True}, "period="),
        ({"enough": 0.9}, "period="),
        ({"enough": 1, "period": "t"}, "below 1"),
        ({"shock": -1, "period": "t"}, "at least 0"),
        ({"shock": True, "period": "t", "k": 1}, "cannot be combined"),
        ({"shock": True, "period": "t", "over": "shock"}, "Rename it"),
        ({"max_k": 5, "k": 1}, "cannot be combined"),
        ({"stein": True, "between": 1}, "cannot be combined"),
        ({"stein": True, "enough": 0.9, "period": "t"}, "cannot be combined"),
        ({"transform": "sqrt"}, "or a power"),
        ({"transform": 0}, "above 0"),
        ({"transform": "log", "collective": 1}, "untransformed"),
        ({"transform": 0.5, "within": "poisson"}, "untransformed"),
        ({"transform": 0.5, "estimator": "likelihood"}, "untransformed"),
    ],
)
def test_options_that_cannot_work_raise_at_once(options, message):
    with pytest.raises(pc.CredError, match=message):
        pc.BuhlmannStraub("g", **XW, **options)
