import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import polars_cred as pc
from polars_cred.inputs.source import LocalSource
from tests.models.dense import Dense
from tests.models.portfolios import (
    XW,
    actuar_case,
    allow_no_variance,
    assert_close,
    assert_same,
    collectives,
    panel,
    ragged,
    seeds,
)

ACTUAR = {"moments": "Ohlsson", "buhlmann_gisler": "Buhlmann-Gisler", "iterative": "iterative"}
SECTORS, TWO, THREE = ["sector", "unit", "group"], ["a", "b"], ["a", "b", "c"]
estimators = st.sampled_from(list(ACTUAR))


def fitted(rows, by, **options):
    return rows.cred.fit(pc.Hierarchical(by, **XW, **options))


def assert_dense(fit, rows, levels, betweens, collective):
    for level in levels:
        table = fit.tables[level]
        dense = Dense.nested(rows, table, levels, betweens, fit.structure["within"][-1])
        estimates, errors = dense.best(collective)
        assert_close(table["estimate"], estimates)
        assert_close(table["std_error"], errors)
        assert_close(table.select(pc.blend("observed", "complement", "z"))["estimate"], estimates)


@pytest.mark.parametrize("case", ["three_levels", "three_faint_levels"])
@pytest.mark.parametrize("estimator", ACTUAR)
def test_three_ragged_levels_equal_actuar(case, estimator):
    rows, fits = actuar_case(case)
    fit, expected = fitted(rows, SECTORS, estimator=estimator), fits[ACTUAR[estimator]]
    assert_close([*fit.structure["between"], fit.structure["within"][-1]], expected["variances"])
    assert_close(fit.structure["collective"], expected["collective"])
    for depth, level in enumerate(SECTORS):
        assert_close(fit.tables[level]["z"], expected["z"][depth])
        assert_close(fit.tables[level]["estimate"], expected["estimates"][depth])


def test_a_level_without_variance_is_passed_over():
    # actuar carries the negative variance upwards, so it is no guide above that level.
    rows, fits = actuar_case("flat_middle_level")
    _, unfloored, lowest, _ = fits["Ohlsson"]["variances"]
    with pytest.warns(pc.CredWarning, match=rf"'unit' is negative \({unfloored:.4g}\)"):
        fit = fitted(rows, SECTORS)
    without = fitted(rows, ["sector", "group"], between={"group": lowest})
    assert_close(fit.structure["between"], [without.structure["between"][0], 0, lowest])
    assert_same(fit.table.drop("unit"), without.table)


def test_parents_of_one_child_each_take_all_the_variance():
    rows = ragged(1, ["a"]).with_columns(b=0)
    with pytest.warns(pc.CredWarning, match="No 'a' has more than one 'b'"):
        fit = fitted(rows, TWO)
    assert_close(fit.table["estimate"], rows.cred.buhlmann_straub("a", **XW)["estimate"])


@allow_no_variance
@given(seeds, st.sampled_from([TWO, THREE]), collectives, estimators, st.sampled_from([0.0, 1.0]))
def test_every_level_equals_the_dense_solve(seed, levels, collective, estimator, spread):
    rows = ragged(seed, levels, spread=spread)
    fit = fitted(rows, levels, collective=collective, estimator=estimator)
    assert_dense(fit, rows, levels, fit.structure["between"], collective)
    assert_same(fit.table, fit.tables[levels[-1]])


@settings(max_examples=12)
@given(seeds, collectives, st.lists(st.sampled_from([0.0, 0.3, 5.0]), min_size=4, max_size=4))
def test_four_levels_of_given_variances_equal_the_dense_solve(seed, collective, betweens):
    levels = [*"abcd"]
    rows = ragged(seed, levels).filter(pl.col("a") < 3)
    between = dict(zip(levels, betweens, strict=True))
    fit = fitted(rows, levels, collective=collective, within=4, between=between)
    assert_dense(fit, rows, levels, betweens, collective)


@allow_no_variance
@settings(max_examples=15)
@given(seeds, collectives)
def test_heckman_equals_the_dense_solve_with_a_variance_per_parent(seed, collective):
    rows = ragged(seed, TWO)
    fit = fitted(rows, TWO, collective=collective, estimator="heckman")
    own = fit.tables["a"]["between"].to_numpy()
    betweens = [fit.structure["between"][0], lambda frame: own[frame["a"].to_numpy()]]
    assert_dense(fit, rows, TWO, betweens, collective)


@pytest.mark.parametrize("collective", ["credibility", 10.0])
def test_heckman_is_unbiased_before_flooring(collective):
    rng = np.random.default_rng(1)
    books, own = 4000, np.array([0.1, 0.5, 2.0])
    w = rng.lognormal(1, 0.8, (3, 3, 2))
    means = rng.normal(10, np.sqrt(0.4), (books, 3, 1, 1))
    means = means + rng.normal(0, np.sqrt(own)[:, None, None], (books, 3, 3, 1))
    rows = panel(rng.normal(means, np.sqrt(3 / w)), w, book=0, a=1, b=2)
    model = pc.Hierarchical(TWO, over="book", estimator="heckman", collective=collective, **XW)
    # Results show floored variances only.
    rated = model._rated(model._summarise(LocalSource(rows)).checked(), None).collect()
    found = np.column_stack(
        [rated["unbiased@1"].to_numpy()[::9], rated["own_between@2"].to_numpy()[::3].reshape(-1, 3)]
    )
    assert (found < 0).any(axis=0).all()
    assert (abs(found.mean(axis=0) - [0.4, *own]) < 3 * found.std(axis=0) / np.sqrt(books)).all()


def test_heckman_does_not_claim_that_z_is_0_while_one_parent_varies():
    x = np.array([[[0, 2], [5, 7]], *[[[m, m + 8], [m + 8, m]] for m in (10, 20)]], dtype=float)
    fit = fitted(panel(x, 1.0, a=0, b=1), TWO, estimator="heckman", within=12)
    assert fit.structure["between"][1] == 0
    assert fit.tables["a"]["between"].to_list() == [6.5, 0, 0]


@allow_no_variance
@settings(max_examples=12)
@given(seeds, st.sampled_from([*ACTUAR, "heckman"]))
def test_balances(seed, estimator):
    rows = ragged(seed, TWO)
    table = fitted(rows, TWO, estimator=estimator).table
    assert_close(table["weight"].dot(table["estimate"]), rows["w"].dot(rows["x"]))


@allow_no_variance
@settings(max_examples=12)
@given(seeds, collectives, estimators)
def test_one_level_is_buhlmann_straub(seed, collective, estimator):
    rows, same = ragged(seed), "iterative" if estimator == "iterative" else "moments"
    expected = rows.cred.buhlmann_straub("g", collective=collective, estimator=same, **XW)
    assert_same(fitted(rows, "g", collective=collective, estimator=estimator).table, expected)


@allow_no_variance
@pytest.mark.parametrize("estimator", [*ACTUAR, "heckman"])
def test_order_units_laziness_and_updates_change_nothing(estimator):
    rows = ragged(5, TWO)
    expected = fitted(rows, TWO, estimator=estimator).table
    other = rows.sample(fraction=1, shuffle=True, seed=1).with_columns(pl.col("w") * 1024)
    plan = other.lazy().cred.hierarchical(TWO, estimator=estimator, **XW)
    plan = plan.with_columns(pl.col("weight") / 1024).filter(pl.col("a") > 0)
    for engine in "in-memory", "streaming":
        assert_same(plan.collect(engine=engine), expected.filter(pl.col("a") > 0))
    old = (pl.col("t") < 2) & (pl.col("a") < 4)
    fit = fitted(rows.filter(old), TWO, estimator=estimator)
    assert_same(fit.update(rows.filter(~old)).table, expected)


@pytest.mark.parametrize("prior", [None, "m"])
def test_an_unseen_node_is_rated_at_its_nearest_known_ancestor(prior):
    rows = ragged(1, THREE, spread=2).with_columns(m=2.0)
    fit = fitted(rows, THREE, prior=prior)
    quotes = pl.DataFrame({"a": [0, 0, 0, 99], "b": [0, 0, 99, 0], "c": [0, 99, 0, 0], "m": 2.0})
    known = [fit.tables[level]["estimate"][0] for level in "cba"]
    expected = np.array([*known, fit.structure["collective"][0]]) * (2 if prior else 1)
    assert len(set(expected)) == 4
    assert_close(quotes.cred.rate(fit)["estimate"], expected)


def test_a_null_parent_is_a_parent():
    rows = ragged(1, TWO, spread=2)
    with pytest.warns(pc.CredWarning, match="is null"):
        fit = fitted(rows.with_columns(pl.col("a").replace(0, None)), TWO)
    assert_close(fit.table["estimate"], fitted(rows, TWO).table["estimate"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "heckman"}, "exactly two levels"),
        ({"between": 1.0}, "takes a dict"),
        ({"between": {"d": 1.0}}, "the terms are"),
        ({"estimator": "likelihood"}, "estimator= takes"),
    ],
)
def test_options_that_cannot_work_raise_at_once(options, message):
    with pytest.raises(pc.CredError, match=message):
        pc.Hierarchical(THREE, **XW, **options)
