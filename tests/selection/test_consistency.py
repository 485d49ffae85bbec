import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

import polars_cred as pc
from tests.selection.selection_cases import CASES, COUNTS, ROWS, R, counting_scans

ZONE = pc.GLM(["zone"], **COUNTS)


def assert_same(found, expected):
    for mine, theirs in zip(found, expected, strict=True):
        assert_frame_equal(mine, theirs)


@pytest.mark.parametrize("case", CASES)
def test_equals_r(case):
    model = pc.GLM(["zone", "age"], numeric="km", **CASES[case])
    table, tests = ROWS.cred.consistency(model, "year", factors="zone")
    r, test = R["cases"][case]["consistency"], tests.row(0, named=True)
    assert (test["term"], test["df"]) == ("zone", r["df"])
    assert test["p_value"] == approx(r[f"{test['test']}_p"], 1e-6)
    others = table.filter(pl.col("level") != "A")
    assert others["coefficient", "std_error"].to_numpy() == approx(
        np.array(r["coefficients"]), 1e-5
    )
    assert table.filter(level="A")["coefficient", "std_error"].rows() == [(0, None)] * 3
    if model.link is None:
        coefficient, error = np.transpose(r["coefficients"])
        assert others["relativity"].to_numpy() == approx(np.exp(coefficient), 1e-6)
        assert others["upper"].to_numpy() == approx(np.exp(coefficient + 1.959964 * error), 1e-6)
    else:
        assert table["relativity"].null_count() == table.height


def by_hand(rows, base):
    cells = rows.cred.one_way(["zone", "year"], **COUNTS)
    at_base = pl.col("observed").filter(pl.col("zone") == base).first().over("year")
    relativity = pl.when(pl.col("observed") > 0, at_base > 0).then(pl.col("observed") / at_base)
    return cells.select(
        pl.col("zone").alias("level"), "year", "weight", "observed", relativity=relativity
    )


@pytest.mark.parametrize(("base", "zone"), [("A", "A"), ("C", "B")])
@pytest.mark.parametrize("year", [2021, 2022, 2023])
@pytest.mark.parametrize("gap", ["no rows", "no claims"])
def test_a_gap_in_one_cell_spoils_no_other(base, zone, year, gap):
    elsewhere = (pl.col("zone") != zone) | (pl.col("year") != year)
    rows = ROWS.with_columns(pl.col("claims") * elsewhere)
    rows = rows.filter(elsewhere) if gap == "no rows" else rows
    table, tests = rows.cred.consistency(pc.GLM(["zone"], base={"zone": base}, **COUNTS), "year")
    expected = by_hand(rows, base)
    assert_frame_equal(table.select(expected.columns), expected)
    assert tests["df"].item() == (5 if gap == "no rows" else 6)


def test_finds_the_factor_that_drifts_but_not_a_common_trend():
    rows = pc.datasets.simulate(60_000, fleets=30)
    late = pl.col("year") >= 2023
    drift = (1 + late) * (1 + 0.5 * (late & (pl.col("fuel") == "diesel")))
    lazy, heights = counting_scans(rows.with_columns(pl.col("exposure") / drift))
    model = pc.GLM(["age_band", "fuel"], credibility="fleet", **COUNTS)
    found = lazy.cred.consistency(model, "year")
    assert sum(heights) == rows.height
    assert found.tests["term", "df"].rows() == [("age_band", 16), ("fuel", 8)]
    assert found.tests["p_value"][0] > 0.05 > 1e-6 > found.tests["p_value"][1]
    assert found.relativities.height == (5 + 3) * 5


@pytest.mark.parametrize(
    "model",
    [
        pc.GLM(["year", "zone"], **COUNTS),
        pc.GLM(["zone"], numeric="year", **COUNTS),
        pc.GLM(["zone", "year"], interactions=[("year", "zone")], **COUNTS),
        pc.GLM(["zone"], fixed={"zone": {"B": 3.0}}, **COUNTS),
    ],
    ids=["a factor", "a trend", "interacting", "fixed"],
)
def test_what_the_model_already_says_of_the_two_does_not_matter(model):
    assert_same(ROWS.cred.consistency(model, "year"), ROWS.cred.consistency(ZONE, "year"))


def test_a_period_keeps_its_dtype_and_a_blank_row_is_skipped():
    rows = ROWS.with_columns(year=pl.date("year", 1, 1)).rename({"zone": "weight"})
    rows = pl.concat([rows, rows.clear(1)])
    table = rows.cred.consistency(pc.GLM(["weight"], **COUNTS), "year").relativities
    assert table["year"].dtype == pl.Date
    assert table["relativity"].to_list() == approx(by_hand(ROWS, "A")["relativity"].to_list())


def test_a_null_period_is_an_error_or_is_left_out():
    rows = ROWS.with_columns(year=pl.when(pl.int_range(pl.len()) >= 7).then("year"))
    with pytest.raises(pc.CredError, match="'year' is null in 7 rows"):
        rows.cred.consistency(ZONE, "year")
    with pytest.warns(pc.CredWarning, match="7 rows, which were left out") as caught:
        found = rows.cred.consistency(pc.GLM(["zone"], invalid="drop", **COUNTS), "year")
    assert len(caught) == 1
    assert_same(found, rows[7:].cred.consistency(ZONE, "year"))


@pytest.mark.parametrize(
    ("model", "period", "factors", "message"),
    [
        (ZONE, "years", None, "'year'"),
        (ZONE, "level", None, "Rename it"),
        (ZONE, "once", None, "only one period"),
        (ZONE, "year", "age", "ordinary factors"),
        (ZONE, ["year"], None, "flat list|one column"),
        (pc.GLM(**COUNTS), "year", None, "no ordinary factor"),
        (pc.GLM(["zone"], credibility="year", **COUNTS), "year", None, "credibility factor"),
    ],
)
def test_refuses(model, period, factors, message):
    with pytest.raises(pc.CredError, match=message):
        ROWS.with_columns(once=1, level="year").cred.consistency(model, period, factors=factors)
