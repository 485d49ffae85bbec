import math
import warnings

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import polars_cred as pc
from polars_cred.models.crossed.henderson import Table, henderson, henderson_by_level
from tests.models.crosses import GISLER_MULLER, XW, cross
from tests.models.dense import Dense, same


def additive(rows, by=("a", "b"), **options):
    return rows.cred.fit(pc.Crossed(list(by), form="additive", **XW, **options))


def dense_estimates(rows, fit, collective):
    model, cells = fit.model, fit.table
    x, w = rows["x"].to_numpy(), rows["w"].to_numpy()
    covariance, shared = np.diag(fit.structure["within"][0] / w), 0
    for term, between in fit.structure.select("term", "between").iter_rows():
        if ":" in term and isinstance(model.interaction, str):
            own = fit.tables[model.interaction].select(model.interaction, "between")
            between = rows.join(own, on=model.interaction, maintain_order="left")["between"]
        covariance += same(rows, rows, term.split(":")) * np.asarray(between)
        shared += same(cells, rows, term.split(":")) * np.asarray(between)
    return Dense(x, w, covariance, shared, np.zeros(cells.height)).best(collective)[0]


def test_gisler_and_muller_figures():
    fit = additive(GISLER_MULLER, estimator="marginal", within=32_647_932, collective="weighted")
    assert fit.structure["collective"].round().to_list() == [3512, 3512]
    # They print 41,434 and 112,348, from figures that the table rounds.
    assert fit.structure["between"].round().to_list() == [41_525, 112_327]
    empty = fit.table.filter(a=3, b=12)
    assert empty["observed"].item() is None
    assert empty["estimate"].item() == pytest.approx(
        fit.structure["collective"][0]
        + fit.tables["a"]["effect"][2]
        + fit.tables["b"]["effect"][11]
    )


def test_marginal_is_buhlmann_straub_on_the_cells():
    rows = cross(1)
    fit = additive(rows, estimator="marginal")
    for name, other in ("a", "b"), ("b", "a"):
        one_way = rows.cred.fit(pc.BuhlmannStraub(name, period=other, **XW)).structure
        variances = ["within", "between", "k"]
        assert_allclose(fit.structure.filter(term=name)[variances], one_way[variances], 1e-10)


@given(
    seed=st.integers(0, 10_000),
    sizes=st.sampled_from([(5, 7), (8, 3), (3, 4, 3)]),
    interaction=st.sampled_from([False, True, "a"]),
    collective=st.sampled_from(["credibility", "weighted", 19.5]),
)
def test_equals_the_dense_solve(seed, sizes, interaction, collective):
    rows = cross(seed, sizes)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The estimated variance between")
        fit = additive(rows, "abc"[: len(sizes)], interaction=interaction, collective=collective)
    assert_allclose(fit.table["estimate"], dense_estimates(rows, fit, collective), 1e-10)
    for table in fit.tables.values():
        assert_allclose(table["effect"], table["z"] * table["observed"], atol=1e-9)
    if collective == "credibility":
        assert fit.table["weight"].dot(fit.table["estimate"]) == pytest.approx(
            rows["w"].dot(rows["x"]), rel=1e-12
        )


@pytest.mark.parametrize("sizes", [(30, 40), (9, 30, 12)])
@pytest.mark.filterwarnings("ignore:The within variance of .x. rests on very little")
def test_conjugate_gradients_equal_the_dense_solve(limits, sizes):
    limits(direct_size=0)
    rows = cross(2, sizes, rows=400)
    fit = additive(rows, "abc"[: len(sizes)])
    assert_allclose(fit.table["estimate"], dense_estimates(rows, fit, "credibility"), 1e-10)


def test_equal_weights_give_the_closed_form():
    x, mean = np.random.default_rng(0).normal(10, 2, (4, 6)), 9.0
    rows = pl.DataFrame({"a": np.repeat(range(4), 6), "b": np.tile(range(6), 4), "x": x.ravel()})
    fit = additive(rows.with_columns(w=1), within=3, between={"a": 2, "b": 0.5}, collective=mean)
    alpha, beta = 6 / (6 + 3 / 2), 4 / (4 + 3 / 0.5)
    gamma = alpha * beta * (2 - alpha - beta) / (1 - alpha * beta)
    closed = mean + alpha * (x.mean(1, keepdims=True) - mean) + beta * (x.mean(0) - mean)
    assert_allclose(fit.table["estimate"], (closed - gamma * (x.mean() - mean)).ravel(), 1e-12)


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("collective", ["credibility", "weighted"])
def test_full_credibility_is_weighted_least_squares(limits, direct, collective):
    limits(direct_size=100 * direct)
    rows = GISLER_MULLER.drop_nulls()
    fit = additive(rows, between={"a": math.inf, "b": math.inf}, collective=collective)
    design, root = rows.select("a", "b").to_dummies().to_numpy(), rows["w"].sqrt().to_numpy()
    effects = np.linalg.lstsq(design * root[:, None], rows["x"].to_numpy() * root, rcond=None)[0]
    assert_allclose(fit.table["estimate"], design @ effects, 1e-9)
    assert fit.statistics["converged"]


def simulated_tables(repeats, cell_variances):
    random = np.random.default_rng(3)
    a, b = np.nonzero(random.random((5, 8)) < 0.8)
    w = random.gamma(1.5, 3, (repeats, len(a))) + 0.5
    for _ in range(3000):
        x = 20 + random.normal(0, 1, 5)[a] + random.normal(0, 0.7, 8)[b]
        x = x + random.normal(0, np.sqrt(cell_variances[a])) + random.normal(0, np.sqrt(4 / w))
        means = np.average(x, 0, w)
        yield Table([a, b], [5, 8], w.sum(0), means, w.size, (w * (x - means) ** 2).sum())


def assert_unbiased(estimates, truth):
    errors = np.std(estimates, axis=0) / np.sqrt(len(estimates))
    assert (np.abs(np.mean(estimates, axis=0) - truth) <= 3.5 * errors).all()
    assert (errors <= 0.04 * np.array(truth)).all()


@pytest.mark.parametrize(
    ("repeats", "cell", "mean"), [(1, 0.0, None), (3, 0.5, None), (1, 0.0, 20.0), (3, 0.5, 20.0)]
)
def test_henderson_is_unbiased_before_flooring(repeats, cell, mean):
    unknown = np.array([np.nan, np.nan, np.nan, np.nan if cell else 0])
    tables = simulated_tables(repeats, np.full(5, cell))
    assert_unbiased([henderson(each, unknown, mean) for each in tables], [4, 1, 0.49, cell])


def test_variances_by_level_are_unbiased_before_flooring():
    cells = np.array([0.5, 1, 2, 0.7, 1.5])
    found = [
        np.concatenate(henderson_by_level(each, 0, np.full(3, np.nan), pooled=0))
        for each in simulated_tables(3, cells)
    ]
    assert_unbiased(found, [4, 1, 0.49, *cells])


def test_henderson_is_the_analysis_of_variance_on_a_balanced_table():
    random = np.random.default_rng(1)
    x = sum(random.normal(0, 1, shape) for shape in [(4, 1, 1), (1, 6, 1), (4, 6, 1), (4, 6, 3)])
    a, b, _ = np.indices(x.shape).reshape(3, -1)
    rows = pl.DataFrame({"a": a, "b": b, "x": x.ravel(), "w": 1})
    cells = x.mean(2)
    residual = cells - cells.mean(0) - cells.mean(1, keepdims=True) + cells.mean()
    within, both = x.var(2, ddof=1).mean(), 3 * (residual**2).sum() / 15
    first, second = 18 * cells.mean(1).var(ddof=1), 12 * cells.mean(0).var(ddof=1)
    structure = additive(rows, interaction=True).structure
    assert_allclose(structure["within"], within)
    expected = [(first - both) / 18, (second - both) / 12, (both - within) / 3]
    assert_allclose(structure["between"], expected)


def test_a_mean_that_dwarfs_the_spread_changes_no_variance():
    rows = cross(4)
    far = additive(rows.with_columns(pl.col("x") + 1e8), interaction=True)
    variances = ["within", "between"]
    assert_allclose(
        far.structure[variances], additive(rows, interaction=True).structure[variances], 1e-5
    )


def test_a_negative_variance_is_floored_with_a_warning():
    rows = cross(0).with_columns(
        pl.col("x") - pl.col("x").dot("w").over("b") / pl.sum("w").over("b")
    )
    with pytest.warns(pc.CredWarning, match="between levels of 'b' is negative"):
        fit = additive(rows)
    assert fit.tables["b"].select("z", "effect").unique().rows() == [(0, 0)]


def test_no_noise_gives_each_cell_its_own_mean():
    fit = additive(cross(0), interaction=True, within=0, between={"a": 1, "b": 1, "a:b": 1})
    assert_allclose(fit.table["estimate"], fit.table["observed"], 1e-7)


def test_an_interaction_needs_repeated_cells_or_within():
    with pytest.raises(pc.CredError, match=r"cannot tell the variances apart.*within="):
        additive(GISLER_MULLER, interaction=True)
    given = additive(GISLER_MULLER, interaction=True, within=1e7)
    assert given.structure["between"].min() > 0
