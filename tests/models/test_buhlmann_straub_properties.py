import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import polars_cred as pc
from tests.models.dense import Dense
from tests.models.portfolios import (
    XW,
    allow_no_variance,
    assert_close,
    assert_same,
    collectives,
    ragged,
    seeds,
)

pytestmark = allow_no_variance
estimators = st.sampled_from(["moments", "iterative", "likelihood"])
spreads = st.sampled_from([0.0, 1.0, 3.0])
variants = pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimator": "iterative", "period": "t"},
        {"estimator": "likelihood"},
        {"shock": True, "period": "t"},
        {"enough": 0.7, "period": "t"},
        {"stein": True, "transform": "log"},
    ],
    ids=str,
)
few = settings(max_examples=3)


@given(seeds, spreads, collectives, estimators)
def test_equals_the_dense_solve(seed, spread, collective, estimator):
    rows = ragged(seed, spread=spread)
    fit = rows.cred.fit(pc.BuhlmannStraub("g", collective=collective, estimator=estimator, **XW))
    within, between = fit.structure.select("within", "between").row(0)
    estimates, errors = Dense.nested(rows, fit.table, ["g"], [between], within).best(collective)
    assert_close(fit.table["estimate"], estimates)
    assert_close(fit.table["std_error"], errors)
    assert_close(fit.table.select(pc.blend("observed", "complement", "z"))["estimate"], estimates)


@given(seeds, spreads, estimators)
def test_balances(seed, spread, estimator):
    rows = ragged(seed, spread=spread)
    table = rows.cred.buhlmann_straub("g", estimator=estimator, **XW)
    assert_close(table["weight"].dot(table["estimate"]), rows["w"].dot(rows["x"]))


@variants
@few
@given(seed=seeds)
def test_order_chunks_laziness_and_engine_change_nothing(options, seed):
    rows = ragged(seed, shock=0.01)
    expected = rows.cred.buhlmann_straub("g", **XW, **options)
    shuffled = rows.sample(fraction=1, shuffle=True, seed=seed)
    chunked = pl.concat(shuffled.iter_slices(3), rechunk=False)
    plan = chunked.lazy().cred.buhlmann_straub("g", **XW, **options)
    assert plan.collect_schema() == expected.schema
    for engine in "in-memory", "streaming":
        assert_same(plan.collect(engine=engine), expected)


@variants
@few
@given(seed=seeds, unit=st.sampled_from([1e-9, 365.0, 1e12]))
def test_the_units_of_weight_change_nothing(options, seed, unit):
    rows = ragged(seed, shock=0.01)
    expected = rows.cred.buhlmann_straub("g", **XW, **options)
    table = rows.with_columns(pl.col("w") * unit).cred.buhlmann_straub("g", **XW, **options)
    assert_same(table.drop("weight"), expected.drop("weight"))


@variants
@few
@given(seed=seeds)
def test_update_equals_a_refit(options, seed):
    rows, model = ragged(seed, shock=0.01), pc.BuhlmannStraub("g", **XW, **options)
    old = (pl.col("t") < 2) & (pl.col("g") < 6)
    updated, whole = (
        rows.filter(old).cred.fit(model).update(rows.filter(~old)),
        rows.cred.fit(model),
    )
    assert_same(updated.table, whole.table)
    assert_same(updated.structure, whole.structure)


@few
@given(seeds)
def test_what_follows_in_the_plan_changes_no_estimate(seed):
    rows = ragged(seed)
    table, plan = (each.cred.buhlmann_straub("g", **XW) for each in (rows, rows.lazy()))
    assert_same(plan.filter(pl.col("g") > 1).collect(), table.filter(pl.col("g") > 1))
    assert_same(plan.head(2).select("estimate").collect(), table.head(2).select("estimate"))


@settings(max_examples=10)
@given(seeds, st.sampled_from([None, "t"]), st.sampled_from(["moments", "iterative"]))
def test_a_mean_that_dwarfs_the_spread_leaves_five_digits(seed, period, estimator):
    rows = ragged(seed, spread=3)
    model = pc.BuhlmannStraub("g", period=period, estimator=estimator, **XW)
    expected = rows.cred.fit(model).structure.select("within", "between")
    far = rows.with_columns(pl.col("x") + 1e8 * np.sqrt(expected["within"][0]))
    assert_same(far.cred.fit(model).structure.select("within", "between"), expected, 1e-5)
