"""A `Group` is an ordinary factor whose levels are merged."""

from datetime import date

import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.glm.drivers import MERGED, drivers, quotes, reopened
from tests.glm.portfolios import fitted, rates, term

ROWS = drivers()
BY_HAND = ROWS.with_columns(pl.col("zone").replace(["a", "b"], "ab"))
THIN = pl.DataFrame({"x": list("abcde"), "total": [9, 4, 1, 5, 3], "weight": [10, 5, 2, 1, 1]})
LUMPED = pc.Group("x", {"kept": ["e"]}, min_weight=5)


@pytest.mark.parametrize(
    "options",
    [
        {"link": "identity", "base": {"zone": "c"}},
        {"link": "inverse"},
        {"fixed": {"zone": {"ab": 0.9}}, "prior": "manual"},
        {"numeric": "noise", "interactions": [("year", "zone"), ("zone", "noise")]},
        {"credibility": "model", "family": "tweedie", "power": 1.5},
    ],
    ids=str,
)
def test_it_fits_as_a_column_that_was_merged_by_hand(options):
    fit = fitted(ROWS, ["year", MERGED], **options)
    plain = fitted(BY_HAND, ["year", "zone"], **options)
    assert_frame_equal(fit.table, plain.table, rel_tol=1e-6)
    assert_allclose(rates(ROWS, fit), rates(BY_HAND, plain), rtol=1e-8)


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ([1, 2, 3], pl.UInt8),
        ([0.1, 0.2, 0.3], pl.Float32),
        (["a", None, "c"], pl.Categorical),
        (["a", "b", "c"], pl.Enum(["c", "b", "a", "z"])),
        ([date(2020, 1, day) for day in (1, 2, 3)], pl.Date),
    ],
)
def test_levels_may_have_any_dtype(values, dtype, tmp_path):
    rows = pl.DataFrame({"x": pl.Series(values, dtype=dtype), "total": [1, 3, 5], "weight": 1})
    fit = reopened(fitted(rows, [pc.Group("x", {"both": values[:2]})]), tmp_path)
    assert_allclose(rates(rows, fit), [2, 2, 5])


def test_thin_levels_that_are_not_named_go_to_other():
    fit = fitted(THIN, [LUMPED])
    assert fit.tables["x"]["value"].to_list() == list("eabcd")
    assert fit.tables["x"]["level"].to_list() == ["kept", "a", "b", "other", "other"]
    assert term(fit, "x")["level"].to_list() == ["kept", "a", "b", "other"]
    assert_allclose(rates(THIN, fit), [0.9, 0.8, 2, 2, 3])


def test_a_new_level_goes_to_other_if_there_is_one():
    fit = fitted(THIN, [LUMPED])
    assert quotes(fit, x=["new", "a"]) == quotes(fit, x=["c", "a"])
    assert quotes(fit, "null", x=["new", "a"])[0] is None
    with pytest.raises(pc.CredError, match="never saw x = 'new'"):
        quotes(fit, "error", x=["new"])
    with pytest.raises(pc.CredError, match="no rate for zone = 'new'"):
        quotes(fitted(ROWS, [MERGED]), zone=["new"])


def test_an_update_merges_afresh_unless_the_coefficients_are_kept():
    fit, more = fitted(THIN, [LUMPED]), THIN.filter(x="c").with_columns(weight=pl.lit(4, pl.Int64))
    assert_frame_equal(fit.update(more).table, fitted(pl.concat([THIN, more]), [LUMPED]).table)
    assert "c" in fit.update(more).table["level"]
    assert_allclose(rates(THIN, fit.update(more, refit=False)), rates(THIN, fit))


def test_base_takes_a_level_that_stays_as_it_is():
    group = pc.Group("make", {"low": [0, 1]})
    assert term(fitted(ROWS, [group], base={"make": 3}), "make")["relativity"][-1] == 1
    with pytest.raises(pc.CredError, match="merged into 'low'"):
        fitted(ROWS, [group], fixed={"make": {1: 1.2}})


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"a": "north", "b": "south"}, "No level that the groups of 'zone' name is in the data"),
        ({"ab": ["a", "B"]}, "differ only in case"),
    ],
)
def test_groups_that_miss_their_levels_are_warned_of(groups, message):
    with pytest.warns(pc.CredWarning, match=message):
        fitted(ROWS, [pc.Group("zone", groups)])


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (None, "needs groups=, min_weight= or both"),
        ([["a", "b"]], "levels by name of group"),
        ({"x": ["a"], "y": ["a", "b"]}, "'a' of 'zone' is in the groups 'x' and 'y'"),
        ({"x": []}, "one or more levels"),
        ({"x": [["a", "b"]]}, "one or more levels"),
        ({"x": [1, 2]}, "'zone' is String, but its groups name 1, 2"),
        ({"x": ["a", 2]}, "one type"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(pc.CredError, match=message):
        fitted(ROWS, [pc.Group("zone", groups)])


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(["new", "first"])])
def test_a_groups_name_does_not_go_to_other_in_silence(dtype):
    rows = pl.DataFrame({"x": [*"aaabbbc"], "n": [1, 2, 3, 1, 1, 1, 5]})
    fit = rows.cred.fit(pc.GLM([pc.Group("x", {"first": ["a"]}, min_weight=2)], total="n"))
    merged = pl.DataFrame({"x": ["new", "first"]}, {"x": dtype})
    for rater in fit, pc.Tariff({"all": fit}):
        with pytest.warns(pc.CredWarning, match="'first', which names a group"):
            merged.cred.rate(rater)
    with pytest.warns(pc.CredWarning, match="'first', which names a group"):
        rater.quote({"x": "first"})


def test_a_quote_warns_of_a_groups_name_where_two_fits_group_differently():
    rows = pl.DataFrame({"x": [*"aaabbbc"], "n": [1, 2, 3, 1, 1, 1, 5]})
    groups = [pc.Group("x", each, min_weight=2) for each in ({"first": ["a"]}, {"second": ["b"]})]
    fits = [rows.cred.fit(pc.GLM([group], total="n")) for group in groups]
    for name in "first", "second":
        with pytest.warns(pc.CredWarning, match=f"'{name}', which names a group"):
            pc.Tariff({"all": fits}).quote({"x": name})


@pytest.mark.parametrize("level", [300, -1, 2.5])
def test_a_named_level_that_the_fitted_dtype_cannot_hold_keeps_its_group(level):
    rows = THIN.with_columns(x=pl.Series([1, 2, 3, 4, 5], dtype=pl.UInt8))
    group = pc.Group("x", {"named": [1, level]}, min_weight=5)
    fit = rows.cred.fit(pc.GLM([group], total="total", weight="weight"))
    later = pl.Series("x", [level, 1, 2, 301], strict=False).to_frame()
    for each in fit, fit.update(rows), pc.Tariff({"all": fit}).rebase():
        assert_allclose(later.cred.rate(each)["estimate"], [0.9, 0.9, 0.8, 2.25])
        assert_allclose(rows.cred.rate(each)["estimate"], [0.9, 0.8, 2.25, 2.25, 2.25])
