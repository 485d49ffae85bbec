"""`Shrunk` pairs, and the screening that interactions="auto" asks for."""

import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.glm.drivers import MERGED, drivers, glm, quotes
from tests.glm.portfolios import fitted, rates, term

ROWS = drivers(pair=1.5)
MAINS = [pc.Smooth("age"), "zone", "year"]
PAIR = pc.Shrunk("age", "zone")


@pytest.fixture(scope="module")
def fit():
    return fitted(ROWS, MAINS, interactions="auto")


def test_auto_lists_every_pair_and_takes_the_real_one(fit):
    pairs = fit.tables["interactions"]
    assert set(pairs["term"]) == {"age:zone", "age:year", "zone:year"}
    assert pairs["gain"].is_sorted(descending=True)
    assert pairs.filter("taken").select("a", "b").rows() == [("age", "zone")]
    assert_allclose(rates(ROWS, fit), rates(ROWS, fitted(ROWS, MAINS, interactions=PAIR)), 1e-4)


def test_a_pair_is_a_table_that_multiplies_its_two_terms(fit):
    young = [term(fit, name)["relativity"][0] for name in ("intercept", "age", "year")]
    zones, cells = (term(fit, name).head(4) for name in ("zone", "age:zone"))
    assert [level.split(":")[1] for level in cells["level"]] == list("abcd")
    assert cells["relativity"][3] > 1.5 * cells["relativity"][0]
    product = zones["relativity"] * cells["relativity"] * young[0] * young[1] * young[2]
    assert_allclose(quotes(fit, age=18, year=2020, zone=list("abcd")), product)


def test_auto_leaves_out_what_it_cannot_or_need_not_pair():
    mains = [*MAINS, pc.Smooth("value", monotone="up"), "model"]
    fit = fitted(ROWS, mains, numeric="noise", interactions=[("year", "zone"), "auto", PAIR])
    assert fit.tables["interactions"]["term"].to_list() == ["age:year"]
    assert fitted(ROWS, ["zone"], interactions="auto").tables["interactions"].is_empty()


def test_a_combination_without_rows_has_a_rate():
    rows = ROWS.filter((pl.col("age") >= 30) | (pl.col("zone") != "c"))
    fit = fitted(rows, [pc.Band("age", [30, 50]), MERGED], interactions=PAIR)
    young, older = quotes(fit, age=[20, 40], zone="c")
    assert young > older > 0


def test_a_pair_does_not_undo_a_fixed_level():
    fit = fitted(ROWS, MAINS[:2], interactions=PAIR, fixed={"zone": {"d": 1.5}})
    cells = term(fit, "age:zone").filter(pl.col("level").str.ends_with(":d"))
    assert_allclose(cells["relativity"], 1)


def test_an_update_screens_again_unless_the_coefficients_are_kept():
    first = drivers(300, seed=1)
    fit = fitted(first, [pc.Band("age", [25, 40]), "zone"], interactions="auto")
    assert not fit.tables["interactions"]["taken"].any()
    assert fit.update(ROWS).tables["interactions"]["taken"].all()
    kept = fit.update(ROWS, refit=False)
    assert_frame_equal(kept.tables["interactions"], fit.tables["interactions"])
    assert_allclose(rates(ROWS, kept), rates(ROWS, fit))


@pytest.mark.parametrize(
    ("factors", "interactions", "message"),
    [
        ([pc.Smooth("age", monotone="up"), "zone"], PAIR, "'age' is monotone"),
        (MAINS, [("age", "zone")], r"Write pc.Shrunk\('age', 'zone'\)"),
        (["age", "zone"], [PAIR, ("zone", "age")], "there twice"),
        (["age"], PAIR, "names 'zone'"),
        (["age"], pc.Shrunk("age", "age"), "named twice"),
        (["age"], pc.Shrunk("age", "noise"), "'noise' is a numeric term"),
        (["age"], "all", 'or "auto"'),
    ],
)
def test_bad_pairs_are_refused(factors, interactions, message):
    with pytest.raises(pc.CredError, match=message):
        glm(factors, numeric="noise", interactions=interactions)


def test_a_pair_that_only_stands_in_for_another_is_dropped():
    rows = pc.datasets.motor(200_000)
    mains = [pc.Smooth("age"), pc.Smooth("vehicle_value"), pc.Band("vehicle_age", [3, 6, 10])]
    auto, told = (
        rows.cred.fit(pc.GLM(mains, interactions=pairs, total="claims", weight="exposure"))
        for pairs in ("auto", pc.Shrunk("age", "vehicle_value"))
    )
    real, stand_in, _ = auto.tables["interactions"].rows(named=True)
    assert real["taken"] and stand_in["gain"] > 10 and not stand_in["taken"]
    assert_allclose(rates(rows, auto), rates(rows, told), 1e-4)
