"""What Multivariate and Regression must both do, from a lazy call to a saved file."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.models.dense_vectors import by_group

MODELS = {
    "shared": pc.Multivariate("g", total=["a", "b"], weight="w"),
    "own": pc.Multivariate("g", total=["a", "b"], weight=["w", "v"]),
    "moments": pc.Regression("g", "year", total="a", weight="w"),
    "iterative": pc.Regression("g", "year", total="a", weight="w", estimator="iterative"),
    "shortcut": pc.Regression("g", "year", total="a", weight="w", estimator="buhlmann_gisler"),
}
pytestmark = pytest.mark.filterwarnings('ignore:estimator="buhlmann_gisler" assumes')


@pytest.fixture(params=MODELS)
def model(request):
    return MODELS[request.param]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    group, year = np.repeat(np.arange(10), 8), np.tile(np.arange(8), 10)
    w, v = rng.uniform(4, 6, (2, 80))
    a = rng.normal(50, 9, 10)[group] + rng.normal(2, 2, 10)[group] * year + rng.normal(size=80)
    b = a / 2 + rng.normal(0, 5, 10)[group] + rng.normal(size=80)
    columns = {"year": 2018 + year, "w": w, "v": v, "a": a * w, "b": b * v}
    return pl.DataFrame({"g": [f"fleet {each}" for each in group], **columns})


def table_of(frame, model):
    return getattr(frame.cred, type(model).__name__.lower())(**vars(model))


def assert_same(first, second):
    assert_frame_equal(first, second, rel_tol=1e-10, abs_tol=1e-12)


def test_lazy_equals_eager(rows, model):
    rows = rows.with_columns(pl.col("g").cast(pl.Enum(rows["g"].unique().sort())))
    eager, lazy = table_of(rows, model), table_of(rows.reverse().lazy(), model)
    assert lazy.collect_schema() == eager.schema
    assert_same(lazy.collect(), eager)
    assert_same(lazy.filter(g="fleet 3").collect(), eager.filter(g="fleet 3"))
    with pytest.raises(pc.CredError, match="no column 'g'"):
        table_of(rows.lazy().drop("g"), model)


@pytest.mark.parametrize("period", [None, "year"])
def test_update_equals_a_fit_to_all_rows(rows, model, period):
    model, old = replace(model, period=period), (pl.col("year") < 2023) & (pl.col("g") != "fleet 0")
    updated, whole = (
        rows.filter(old).cred.fit(model).update(rows.filter(~old)),
        rows.cred.fit(model),
    )
    assert_same(updated.table, whole.table)
    assert_same(updated.structure, whole.structure)
    assert updated.statistics == whole.statistics


def test_without_refit_only_groups_with_new_rows_move(rows, model):
    fit, new = rows.cred.fit(model), rows.filter(g="fleet 1").with_columns(pl.col("year") + 8)
    updated = fit.update(new, refit=False)
    assert_same(updated.structure, fit.structure)
    assert_allclose(updated.between_matrix, fit.between_matrix, rtol=1e-12)
    for name in "estimate", "z":
        moved = ~np.isclose(by_group(updated, name), by_group(fit, name), rtol=1e-10)
        assert np.flatnonzero(moved.any(axis=1)).tolist() == [1]


def test_without_refit_a_line_follows_the_old_structure(rows):
    fit = rows.filter(pl.col("year") < 2023).cred.fit(MODELS["moments"])
    updated = fit.update(rows.filter(pl.col("year") >= 2023), refit=False)
    own, line = rows.filter(g="fleet 0"), fit.structure["collective"].to_numpy()
    design, w = np.column_stack([np.ones(8), own["year"]]), own["w"].to_numpy()
    target = design @ fit.between_matrix
    weights = np.linalg.solve(target @ design.T + np.diag(fit.within_matrix.item() / w), target)
    expected = line + (own["a"].to_numpy() / w - design @ line) @ weights
    assert_allclose(by_group(updated, "estimate")[0], expected, rtol=1e-7)


def test_without_refit_components_follow_the_old_structure(rows):
    fit = rows.filter(pl.col("year") < 2023).cred.fit(MODELS["shared"])
    updated = fit.update(rows.filter(pl.col("year") >= 2023), refit=False)
    known = fit.structure["collective"].to_numpy()
    given = replace(
        fit.model, collective=known, within=fit.within_matrix, between=fit.between_matrix
    )
    assert_same(updated.table, rows.cred.fit(given).table)


def test_a_saved_fit_rates_and_updates_alike(rows, model, tmp_path):
    fit = rows.cred.fit(model)
    if getattr(model, "estimator", "moments") == "moments":
        fit = rows.cred.fit(replace(model, between=fit.between_matrix))
    fit.save(tmp_path / "fit.cred")
    loaded = pc.load(tmp_path / "fit.cred")
    assert loaded.model == fit.model
    assert repr(loaded) == repr(fit)
    assert_frame_equal(rows.cred.rate(loaded), rows.cred.rate(fit))
    for refit in True, False:
        assert_same(*(each.update(rows.head(9), refit=refit).table for each in (loaded, fit)))


@pytest.mark.parametrize("lazy", [False, True])
def test_rate_with_each_unseen(rows, model, lazy):
    fit, quotes = rows.cred.fit(model), pl.DataFrame({"g": ["new", "fleet 2"], "year": 2030})
    is_line = isinstance(model, pc.Regression)
    at = np.array([[1], [2030]]) if is_line else np.eye(2)
    expected = np.array([by_group(fit, "collective")[0], by_group(fit, "estimate")[2]]) @ at

    def rates(unseen):
        rated = (quotes.lazy() if lazy else quotes).cred.rate(fit, name="rate", unseen=unseen)
        return rated.lazy().collect().drop("g", "year")

    assert rates("base").columns == (["rate"] if is_line else ["rate_a", "rate_b"])
    assert_allclose(rates("complement"), expected, rtol=1e-10)
    assert_allclose(rates("base"), expected, rtol=1e-10)
    assert set(rates("null").row(0)) == {None}
    assert_allclose(rates("null").row(1), expected[1], rtol=1e-10)
    with pytest.raises(pc.CredError, match="never saw g = 'new'"):
        rates("error")


def test_period_pools_rows(rows, model):
    parts = [
        rows.with_columns(pl.col("w", "v") * share, pl.col("a", "b") * claims)
        for share, claims in [(0.7, 0.1), (0.5, 0.9), (-0.2, 0)]
    ]
    assert_same(table_of(pl.concat(parts), replace(model, period="year")), table_of(rows, model))


def test_a_group_without_weight_gets_the_collective(rows, model):
    empty = rows.head(1).with_columns(pl.col("w", "v", "a", "b") * 0, g=pl.lit("idle"))
    table = table_of(pl.concat([rows, empty]), model)
    assert_same(table.filter(pl.col("g") != "idle"), table_of(rows, model))
    idle = table.filter(g="idle")
    assert idle.select("n", "observed", "z").rows() == [(0, None, 0)] * 2
    assert_allclose(idle["estimate"], idle["collective"], rtol=1e-12)


def test_columns_may_be_named_like_outputs(rows, model):
    names = {"g": "^group$", "w": "weight", "a": "estimate", "b": "z", "year": "n"}
    renamed = {
        option: [names.get(name, name) for name in value]
        if isinstance(value, tuple)
        else names.get(value, value)
        for option, value in vars(model).items()
    }
    frame = rows.rename(names)
    rates = frame.cred.rate(frame.cred.fit(type(model)(**renamed)), name="rate")
    expected = rows.cred.rate(rows.cred.fit(model))
    assert_allclose(rates.to_series(-1), expected.to_series(-1), rtol=1e-10)


def test_too_little_data_says_what_to_supply(rows, model):
    with pytest.raises(pc.CredError, match=r"only one 'g' with weight.*between="):
        table_of(rows.filter(g="fleet 0"), model)
    with pytest.raises(pc.CredError, match=r"no 'g' with more.*within="):
        table_of(rows.gather_every(9), model)
    with pytest.raises(pc.CredError, match="no rows to fit"):
        table_of(rows.clear(), model)
