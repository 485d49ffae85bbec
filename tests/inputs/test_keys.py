"""Keys: nulls, near-duplicates, and dtypes that match across fit, update and rate."""

import itertools

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.portfolio import CASES, MODELS, ROWS, Case, assert_same, clean_fit, rates_of, with_rows

every_case = pytest.mark.parametrize("case", CASES, ids=str)
PLAIN = Case("buhlmann_straub")
NUMBERED = ROWS.with_columns(pl.col("fleet").rank("dense").cast(pl.Int64))
TEXT = [pl.String, pl.Categorical, pl.Enum(list("ZIHGFEDCBA"))]
NUMBERS = [pl.UInt8, pl.Int64, pl.Float64, pl.Decimal(9, 2)]


def renamed(old, new):
    return ROWS.with_columns(pl.col("fleet").replace(old, new))


@every_case
def test_a_null_key_is_a_level_that_rate_matches(case):
    rows = renamed("C", None)
    with pytest.warns(pc.CredWarning, match="'fleet' is null in 10 rows"):
        fit = case.fit(rows)
    assert rates_of(rows, fit, unseen="error") == pytest.approx(rates_of(ROWS, clean_fit(case)))


@every_case
def test_keys_that_look_alike_are_kept_apart_with_a_warning(case):
    with pytest.warns(pc.CredWarning, match="'fleet' has 2 values .* 'A' and 'a'"):
        table = case.table(renamed("B", "a"))
    assert table.height == clean_fit(case).table.height


@pytest.mark.parametrize("twin", ["é ", "\u00a0é", "É", "e\u0301", "é\u200b", "\ufeffé", "é\0"])
def test_the_warnings_own_advice_pools_keys_that_look_alike(twin):
    rows = renamed(["A", "B"], ["é", twin])
    with pytest.warns(pc.CredWarning, match="rated apart") as caught:
        PLAIN.table(rows)
    advice = str(caught[0].message).split("clean the column: ")[1].rstrip(".")
    assert PLAIN.table(rows.with_columns(eval(f"pl.col('fleet'){advice}"))).height == 8


def test_a_nan_key_is_pointed_out():
    rows = NUMBERED.with_columns(pl.col("fleet").cast(pl.Float64).replace(3, float("nan")))
    with pytest.warns(pc.CredWarning, match="'fleet' has NaN"):
        assert PLAIN.table(rows).height == 9


@pytest.mark.parametrize("dtype", [*TEXT, *NUMBERS, pl.Date, pl.Duration("ms")], ids=str)
def test_keys_keep_their_dtype_are_sorted_and_show_in_errors(dtype):
    rows = with_rows({"claims": None}, to=ROWS if dtype in TEXT else NUMBERED)
    rows = rows.cast({"fleet": dtype})
    keys = PLAIN.table(rows.head(-1).reverse())["fleet"]
    assert keys.dtype == dtype
    assert keys.equals(rows["fleet"].unique().sort())
    with pytest.raises(pc.CredError, match="1 row, such as fleet = "):
        PLAIN.table(rows)


def test_a_duration_may_be_a_glms_level():
    rows = ROWS.with_columns(zone=pl.duration(days=pl.col("zone").rank("dense")))
    assert {"1d", "2d"} <= set(Case("glm").table(rows)["level"])


def test_a_boolean_key():
    rows = ROWS.with_columns(fleet=pl.col("region") == "west")
    fit = PLAIN.fit(rows)
    assert rates_of(pl.DataFrame({"fleet": [False, True]}), fit) == fit.table["estimate"].to_list()


@pytest.mark.parametrize(
    ("first", "second"),
    [*itertools.permutations(TEXT, 2), *itertools.permutations(NUMBERS, 2)],
    ids=lambda dtype: type(dtype).__name__ if isinstance(dtype, pl.DataType) else str(dtype),
)
def test_dtypes_of_one_kind_match(first, second):
    rows = ROWS if first in TEXT else NUMBERED
    old, new = rows.head(55).cast({"fleet": first}), rows.tail(-55).cast({"fleet": second})
    fit = PLAIN.fit(old).update(new)
    assert fit.table.schema["fleet"] == first
    assert rates_of(rows.cast({"fleet": second}), fit, unseen="error") == pytest.approx(
        rates_of(ROWS, clean_fit(PLAIN))
    )


@pytest.mark.parametrize("case", MODELS, ids=str)
def test_every_model_matches_an_enum_to_text_but_not_to_integers(case):
    early = pl.col("year") < 2024
    fit = case.fit(ROWS.filter(early).cast({"fleet": TEXT[2]})).update(ROWS.filter(~early))
    rates = rates_of(ROWS.cast({"fleet": pl.Categorical}), fit)
    assert rates == pytest.approx(rates_of(ROWS, clean_fit(case)))
    for use in fit.update, lambda rows: rows.lazy().cred.rate(fit):
        with pytest.raises(pc.CredError, match=r"'fleet' was .* but is Int64"):
            use(NUMBERED)


def test_update_widens_a_key_that_has_outgrown_its_dtype():
    rows = NUMBERED.with_columns(pl.col("fleet").replace(9, 265))
    fit = PLAIN.fit(rows.head(80).cast({"fleet": pl.UInt8})).update(rows.tail(10))
    assert_same(fit.table, PLAIN.table(rows))


def test_a_value_that_the_fits_dtype_cannot_hold_is_unseen():
    fit = PLAIN.fit(NUMBERED.cast({"fleet": pl.UInt8}))
    for values in [257, -255], [1.5, float("nan")]:
        assert rates_of(pl.DataFrame({"fleet": values}), fit, unseen="null") == [None, None]


def test_a_list_cannot_be_a_key():
    with pytest.raises(pc.CredError, match="cannot be a key"):
        PLAIN.table(ROWS.with_columns(pl.concat_list("fleet")))


def test_an_update_never_leaves_ordered_periods_as_text():
    def months(rows, names):
        month = pl.col("year").rank("dense").replace_strict(dict(enumerate(names, 1)))
        return rows.with_columns(year=month.cast(pl.Enum(names)))

    early = pl.col("year") < 2023
    old = months(ROWS.filter(early), ["Jan", "Feb", "Mar"])
    fit = Case("buhlmann_straub", period=True).fit(old, enough=0.9)
    with pytest.raises(pc.CredError, match="needs the periods in order"):
        fit.update(months(ROWS.filter(~early), ["Apr", "May"]))


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
@pytest.mark.parametrize("kind", [pc.BuhlmannStraub, pc.GLM])
def test_times_in_another_zone_match_by_their_instant(kind, unit):
    day = pl.datetime(2020, 1, pl.col("state"), time_zone="Europe/Berlin")
    rows = pc.datasets.hachemeister().with_columns(day=day)
    family = {"family": "gamma"} if kind is pc.GLM else {}
    model = kind("day", ratio="severity", weight="claims", **family)
    old, new = rows.filter(pl.col("quarter") <= 8), rows.filter(pl.col("quarter") > 8)
    in_utc = new.with_columns(pl.col("day").dt.convert_time_zone("UTC").dt.cast_time_unit(unit))
    assert_frame_equal(old.cred.fit(model).update(in_utc).table, rows.cred.fit(model).table)


NARROW = pl.Series("k", [0.1, 0.3, 1e15], pl.Float32)
FLOATS = {
    "narrow": NARROW,
    "widened": NARROW.cast(pl.Float64),
    "printed": pl.Series("k", [0.1, 0.3, 1e15]),
}


@pytest.mark.parametrize("wide", ["widened", "printed"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_float32_key_meets_both_its_float64_forms(wide, order):
    old, new = (pl.DataFrame({"k": FLOATS[n], "y": [1, 5, 9]}) for n in ("narrow", wide)[::order])
    fit = old.cred.fit(pc.BuhlmannStraub("k", total="y", k=0))
    assert new.cred.rate(fit, unseen="error")["estimate"].to_list() == [1, 5, 9]
    updated = fit.update(new).table
    assert updated["k"].equals(old["k"], check_dtypes=True)
    assert updated["n"].to_list() == [2, 2, 2]


def test_a_float64_that_float32_cannot_hold_is_a_new_level():
    fit = pl.DataFrame({"k": NARROW, "y": 1}).cred.fit(pc.BuhlmannStraub("k", total="y", k=0))
    new = pl.DataFrame({"k": [FLOATS["widened"][0], 0.3, 0.3 + 1e-12], "y": 1})
    assert new.cred.rate(fit, unseen="null")["estimate"].to_list() == [1, 1, None]
    assert fit.update(new).table["n"].to_list() == [2, 2, 1, 1]
