"""What Bühlmann–Straub and the hierarchical model share: `over`, and a kept structure."""

import re
from dataclasses import replace

import polars as pl
import polars.selectors as cs
import pytest

import polars_cred as pc
from tests.models.dense import Dense
from tests.models.portfolios import (
    XW,
    allow_no_variance,
    assert_close,
    assert_same,
    ragged,
    recorded_warnings,
)

pytestmark = allow_no_variance
LEVELS = ["a", "b"]
ONE_LEVEL = [
    {},
    {"estimator": "iterative", "collective": 10.0},
    {"estimator": "iterative"},
    {"estimator": "likelihood"},
    {"estimator": "likelihood", "collective": "weighted", "within": "poisson"},
    {"k": 2.0},
    {"shock": True},
    {"max_k": 1.0},
    {"stein": True},
    {"enough": 0.7},
    {"transform": 0.5},
    {"shock": True, "enough": 0.7, "transform": 0.5, "max_k": 5.0, "estimator": "iterative"},
]
MODELS = [pc.BuhlmannStraub(LEVELS, period="t", **XW, **options) for options in ONE_LEVEL] + [
    pc.Hierarchical(LEVELS, estimator=estimator, **XW)
    for estimator in ("moments", "buhlmann_gisler", "iterative", "heckman")
]
every_model = pytest.mark.parametrize("model", MODELS, ids=repr)


def books():
    rows = ragged(1, LEVELS, spread=2, shock=0.01)
    return {
        "all zeros": rows.with_columns(x=0.0),
        "flat": ragged(3, LEVELS, spread=0),
        "no noise": rows.with_columns(x=1.1 + pl.col("a") + pl.col("b") / 3),
        "no repeats": rows.filter(pl.col("t") == 0),
        "no weight": rows.with_columns(w=0.0),
        "one group": rows.filter(a=0, b=0),
        "plain": rows,
        "wide": ragged(2, LEVELS, spread=3).with_columns(pl.col("x") * 1e4, pl.col("w") / 1e3),
    }


def stacked(parts):
    return pl.concat(rows.with_columns(book=pl.lit(name)) for name, rows in parts.items())


def of_book(table, name):
    return table.filter(book=name).drop("book")


@every_model
def test_over_equals_separate_fits(model):
    with recorded_warnings() as caught:
        together = stacked(books()).cred.fit(replace(model, over="book"))
    messages = "\n".join(str(each.message) for each in caught)
    assert {each.category for each in caught} == {pc.CredWarning}
    for table in together.table, together.structure, *together.tables.values():
        assert not any(table.select(cs.float().is_nan().any()).row(0))
    for name, rows in books().items():
        table = of_book(together.table, name)
        try:
            with recorded_warnings():
                alone = rows.cred.fit(model)
        except pc.CredError:
            assert name in ("no weight", "no repeats", "one group")
            unknown = table.select("z", "complement", "estimate", "std_error")
            assert unknown.null_count().row(0) == (table.height,) * 4
            assert re.search(
                f"estimates are null in 1 portfolio, such as book = '{name}'", messages
            )
        else:
            assert_same(table, alone.table)
            assert_same(of_book(together.structure, name), alone.structure)
    assert of_book(together.table, "all zeros").filter(pl.col("n") > 0)["estimate"].max() == 0
    if getattr(model, "k", None) is None:
        assert re.search(r"within variance is 0 in \d portfolios?, such as book = 'all z", messages)


def test_each_portfolio_rates_unseen_groups_at_its_own_collective():
    parts = {name: books()[name] for name in ("no repeats", "plain", "wide")}
    with pytest.warns(pc.CredWarning, match="estimates are null"):
        fit = stacked(parts).cred.fit(pc.BuhlmannStraub(LEVELS, over="book", **XW))
    rates = pl.DataFrame({"book": list(parts), "a": 99, "b": 0}).cred.rate(fit)["estimate"]
    assert rates.to_list() == [None, *fit.structure["collective"][1:]]


@every_model
def test_a_kept_structure_moves_only_the_rates_with_new_experience(model):
    rows = books()["plain"]
    new = (pl.col("a") == 2) | ((pl.col("a") == 1) & (pl.col("t") > 0))
    before = rows.filter(~new).cred.fit(model)
    after = before.update(rows.filter(new), refit=False)
    assert_same(after.structure, before.structure)
    untouched = ~pl.col("a").is_in([1, 2])
    rates = [fit.table.filter(untouched).drop("std_error") for fit in (after, before)]
    assert_same(*rates)
    assert after.table.filter(a=2)["z"].max() > 0


@pytest.mark.parametrize("estimator", ["moments", "heckman"])
def test_new_parents_and_children_under_a_kept_structure_equal_the_dense_solve(estimator):
    rows = books()["plain"]
    new = (pl.col("a") == 2) | (pl.col("b") == 2) | (pl.col("t") > 3)
    before = rows.filter(~new).cred.fit(pc.Hierarchical(LEVELS, estimator=estimator, **XW))
    after = before.update(rows.filter(new), refit=False)
    top, pooled = before.structure["between"]
    own = dict(before.tables["a"].select("a", "between").rows()) if estimator == "heckman" else {}
    betweens = [top, lambda frame: pl.Series(own.get(a, pooled) for a in frame["a"]).to_numpy()]
    dense = Dense.nested(rows, after.table, LEVELS, betweens, before.structure["within"][1])
    estimates, errors = dense.best(before.structure["collective"][0])
    assert_close(after.table["estimate"], estimates)
    assert_close(after.table["std_error"], errors)


def test_new_groups_under_a_kept_structure_equal_that_structure_given():
    rows, old = ragged(1), (pl.col("g") < 4) & (pl.col("t") < 3)
    before = rows.filter(old).cred.fit(pc.BuhlmannStraub("g", **XW))
    given = before.structure.select("collective", "within", "between").row(0, named=True)
    after = before.update(rows.filter(~old), refit=False)
    assert_same(after.table, rows.cred.buhlmann_straub("g", **XW, **given))


@every_model
def test_a_portfolio_without_a_kept_structure_is_null_with_a_warning(model):
    rows = books()["plain"]
    old = stacked({"plain": rows.filter(pl.col("t") < 3), "was empty": books()["no weight"]})
    with pytest.warns(pc.CredWarning, match="no weight"):
        before = old.cred.fit(replace(model, over="book"))
    new = stacked({"new": rows, "plain": rows.filter(pl.col("t") >= 3), "was empty": rows})
    with pytest.warns(pc.CredWarning, match="null in 2 portfolios, such as book = 'new'.*refit"):
        after = before.update(new, refit=False)
    assert after.table.filter(pl.col("book") != "plain")["estimate"].is_null().all()
    alone = rows.filter(pl.col("t") < 3).cred.fit(model)
    alone = alone.update(rows.filter(pl.col("t") >= 3), refit=False)
    assert_same(of_book(after.table, "plain"), alone.table)
