"""Names and dtypes of number columns."""

import polars as pl
import pytest

import polars_cred as pc
from tests.portfolio import BUHLMANN, CASES, MODELS, ROWS, Case, assert_same, clean_fit

every_model = pytest.mark.parametrize("case", MODELS, ids=str)
PLAIN = Case("buhlmann_straub")


@pytest.mark.parametrize("case", CASES, ids=str)
def test_small_integers_and_decimals_are_summed_in_float64(case):
    # A group's exposure is far past what an Int8 holds.
    rows = ROWS.cast({"exposure": pl.Int8, "claims": pl.Decimal(10, 2), "year": pl.Int16})
    assert_same(case.table(rows), clean_fit(case).table)


@pytest.mark.parametrize("dtype", [pl.UInt16, pl.UInt64, pl.Int128, pl.Float32], ids=str)
def test_other_number_dtypes(dtype):
    rows = ROWS.cast({"exposure": dtype, "claims": dtype})
    assert_same(PLAIN.table(rows), clean_fit(PLAIN).table)


def test_an_int32_sum_does_not_wrap():
    rows = ROWS.with_columns((pl.col("exposure") * 1e7).cast(pl.Int32))
    assert PLAIN.table(rows)["weight"].sum() == ROWS["exposure"].sum() * 1e7


def test_booleans_are_zeros_and_ones():
    rows = ROWS.with_columns(pl.col("claims") > 50)
    assert_same(PLAIN.table(rows), PLAIN.table(rows.cast({"claims": pl.Float64})))


@every_model
def test_a_missing_column_gets_the_nearest_name(case):
    with pytest.raises(pc.CredError, match=r"no column 'exposure'. Did you mean 'exposures'"):
        case.table(ROWS.rename({"exposure": "exposures"}))


@every_model
def test_a_number_column_of_text_shows_a_value_and_the_cause(case):
    rows = ROWS.with_columns(exposure=pl.lit("1,5"))
    with pytest.raises(pc.CredError, match=r"'exposure' .* '1,5'.*decimal_comma=True"):
        case.table(rows)


def test_a_duration_is_not_a_weight():
    with pytest.raises(pc.CredError, match="total_days"):
        PLAIN.table(ROWS.with_columns(exposure=pl.duration(days="exposure")))


@pytest.mark.parametrize("case", CASES, ids=str)
def test_columns_may_be_named_like_outputs_and_working_columns(case):
    names = {"claims": "weight", "exposure": "total", "fleet": "rows", "manual": "estimate"}
    if case.method == "multivariate":
        del names["claims"]
    rows = ROWS.rename(names).with_columns(z=1, n=None, usable=False, **{"key:rows": 0})

    def renamed(value):
        if isinstance(value, list):
            return [renamed(each) for each in value]
        return names.get(value, value) if isinstance(value, str) else value

    table = case.table(rows, **{name: renamed(each) for name, each in case.arguments().items()})
    numbers = pl.selectors.numeric()
    assert_same(table.select(numbers), clean_fit(case).table.select(numbers))


@pytest.mark.parametrize("case", BUHLMANN, ids=str)
def test_a_key_may_not_be_named_like_an_output(case):
    with pytest.raises(pc.CredError, match=r"key 'z' has the name of a column .*rename"):
        case.table(ROWS.rename({"fleet": "z"}), by="z")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"by": pl.col("fleet")}, "with_columns"),
        ({"by": []}, "at least 1 column"),
        ({"by": ["fleet", None]}, "without None"),
        ({"by": ["fleet", "fleet"]}, "twice in by="),
        ({"period": "fleet"}, "in by= and in period="),
        ({"period": ["year", "zone"]}, "one column's name"),
        ({"ratio": "claims"}, "exactly one"),
        ({"invalid": "Drop"}, "Did you mean 'drop'"),
        ({"k": -1}, "at least 0"),
        ({"k": float("nan")}, "not nan"),
        ({"k": True}, "not True"),
        ({"within": "Poisson"}, "Did you mean 'poisson'"),
        ({"power": 2}, "Give prior="),
    ],
)
def test_arguments_are_checked_when_the_model_is_made(changes, message):
    with pytest.raises(pc.CredError, match=message):
        PLAIN.model(**changes)


def test_other_libraries_frames_are_told_how_to_convert():
    with pytest.raises(pc.CredError, match="from_arrow"):
        pc.cred(ROWS.to_arrow())
