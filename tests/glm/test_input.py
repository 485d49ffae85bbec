"""Keys of every dtype, bad rows and bad arguments."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.glm.portfolios import COLUMNS, fitted, portfolio, rates, term

ROWS = portfolio(1, 600, variances=(0.2, 0.2, 0.1))
NESTED = pc.Nested("make", "model")
KEYS = pl.col("age", "zone", "make", "model", "area")
TEXT = ROWS.with_columns(KEYS.cast(pl.String))
SUMMED_AND_NOT = pytest.mark.parametrize(
    "options",
    [{"credibility": NESTED}, {"credibility": [NESTED, "area"], "numeric": "x"}],
    ids=["summed", "rows"],
)


def with_rows(rows, **values):
    """The rows and a copy of the first two, with these values."""
    changed = rows.head(2).with_columns(
        pl.lit(value, rows.schema[name]).alias(name) for name, value in values.items()
    )
    return pl.concat([rows, changed])


@pytest.mark.parametrize(
    "dtype",
    [
        *(pl.String, pl.Categorical, pl.Enum([str(code) for code in reversed(range(50))])),
        *(pl.Int8, pl.UInt64, pl.Int128, pl.Float32, pl.Decimal(5, 1)),
        *(pl.Date, pl.Datetime, pl.Time, pl.Duration),
    ],
    ids=lambda dtype: str(dtype)[:8],
)
def test_keys_of_any_dtype(dtype):
    options = {"credibility": NESTED, "interactions": [("age", "zone")]}
    rows = (TEXT if dtype in (pl.Categorical, pl.Enum) else ROWS).with_columns(KEYS.cast(dtype))
    fit = fitted(rows, base={"age": rows["age"][0]}, **options)
    assert_allclose(rates(rows, fit), rates(ROWS, fitted(ROWS, **options)), rtol=1e-8)
    assert fit.tables["model"].dtypes[:2] == [dtype, dtype]
    assert fit.tables["make"]["make"].is_sorted()


def test_boolean_keys():
    rows = ROWS.with_columns(pl.col("age") > 1)
    ages = term(fitted(rows, base={"age": True}), "age")
    assert ages["level"].to_list() == ["false", "true"]
    assert ages["relativity"][1] == 1


def test_keys_match_across_dtypes_but_not_across_kinds():
    fit = fitted(TEXT, credibility=NESTED)
    assert_allclose(rates(TEXT.with_columns(KEYS.cast(pl.Categorical)), fit), rates(TEXT, fit))
    with pytest.raises(pc.CredError, match="was String in the fit but is Int64"):
        rates(ROWS, fit)


@pytest.mark.parametrize("name", ["age", "make", "model"])
def test_a_null_key_is_a_level_of_its_own(name):
    rows = ROWS.with_columns(pl.col(name).replace(1, None))
    count = rows[name].null_count()
    with pytest.warns(pc.CredWarning, match=f"Key '{name}' is null in {count} rows"):
        fit = fitted(rows, credibility=NESTED)
    assert_allclose(rates(rows, fit), rates(ROWS, fitted(ROWS, credibility=NESTED)), rtol=1e-8)


def test_lookalike_keys_are_announced():
    with pytest.warns(pc.CredWarning, match="differ only in case"):
        fitted(TEXT.with_columns(pl.col("age").replace({"0": "a", "1": "A"})))


def test_a_totals_row_is_announced():
    rows = TEXT.select("age", "zone", "weight", "total")
    totals = rows.select(pl.lit("Total").alias("age"), pl.first("zone"), pl.sum("weight", "total"))
    with pytest.warns(pc.CredWarning, match="age = 'Total' is the sum of the other rows"):
        fitted(pl.concat([rows, totals]))


@pytest.mark.parametrize("name", ["level", "term", "coefficient", "count", "^a$", "*", "key:x", ""])
@pytest.mark.parametrize("column", ["age", "model", "x"])
def test_columns_may_have_any_name(column, name):
    def rated(names):
        age, model, x = (names.get(each, each) for each in ("age", "model", "x"))
        rows = ROWS.rename(names)
        return rates(rows, fitted(rows, [age], numeric=[x], credibility=[model]))

    assert_allclose(rated({column: name}), rated({}))


@SUMMED_AND_NOT
@pytest.mark.parametrize("blank", [None, "", " "])
def test_empty_and_blank_rows_change_nothing(options, blank):
    blanks = dict.fromkeys(TEXT.columns) | dict.fromkeys(TEXT.select(KEYS).columns, blank)
    fit = fitted(with_rows(with_rows(TEXT, weight=0, total=0), **blanks), **options)
    plain = fitted(TEXT, **options)
    assert_frame_equal(fit.table, plain.table, rel_tol=1e-9)
    assert fit.statistics == pytest.approx(plain.statistics | {"rows": 604, "rows_empty": 4})


def test_a_level_without_weight_is_listed():
    rows = with_rows(ROWS, weight=0, total=0, age=9, model=99)
    fit = fitted(rows, credibility="model")
    assert term(fit, "age").select("level", "weight", "relativity").row(-1) == ("9", 0, None)
    assert fit.tables["model"].drop("std_error").row(-1) == (99, 0, 0, None, 0, 1, 1)


@SUMMED_AND_NOT
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"total": None}, "'total' is null"),
        ({"total": -1}, "'total' is negative, which family='poisson' forbids"),
        ({"total": np.inf}, "'total' is infinite"),
        ({"weight": -1}, "'weight' is negative"),
        ({"weight": 0, "total": 1}, "'total' is not zero where the weight"),
        ({"manual": 0}, "'manual' is not positive"),
    ],
    ids=str,
)
def test_invalid_rows_are_an_error_or_dropped(values, message, options):
    rows, options = with_rows(ROWS, **values), options | {"prior": "manual"}
    with pytest.raises(pc.CredError, match=f"{message}.*2 rows"):
        fitted(rows, **options)
    with pytest.warns(pc.CredWarning, match=f"Left out 2 rows.*{message}"):
        fit = fitted(rows, invalid="drop", **options)
    assert fit.statistics["rows_dropped"] == 2
    assert_frame_equal(fit.table, fitted(ROWS, **options).table, rel_tol=1e-9)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"family": "gamma"}, "zero or negative, which family='gamma' forbids"),
        (ROWS, {"family": "tweedie", "power": 2.5}, "zero or negative.*amounts and the counts"),
        (ROWS, {"family": "binomial"}, "outside 0 to 1"),
        (with_rows(ROWS, x=None), {"numeric": "x"}, "'x' is null"),
        (ROWS.with_columns(total=-1), {"family": "normal"}, "link='log' cannot start"),
        (ROWS.with_columns(pl.col("x") * 1e200), {"numeric": "x"}, "sums of 'x' overflow"),
        (ROWS.with_columns(pl.col("total") * 1e200), {}, "sums of 'total' overflow"),
        (ROWS.with_columns(pl.col("total") * 1e200), {"numeric": "x"}, "'total' overflow"),
        (ROWS.clear(), {}, "no rows"),
        (ROWS.clear(), {"numeric": "x"}, "no rows"),
        (ROWS.with_columns(weight=0, total=0), {"credibility": ["model", "area"]}, "no rows"),
        (ROWS.with_columns(model=1), {"credibility": "model"}, "only one 'model'"),
        (ROWS.with_row_index(), {"credibility": "index"}, 'within="poisson"'),
        (ROWS, {"factors": ["Age"]}, "'age'"),
        (TEXT, {"factors": [], "numeric": "age"}, "must hold numbers but is text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_data_that_cannot_be_fitted(rows, options, message):
    with pytest.raises(pc.CredError, match=message):
        fitted(rows, **options)


@pytest.mark.parametrize(
    ("levels", "options", "named"),
    [(5001, {}, "age"), (30_000, {}, "age"), (80, {"interactions": [("age", "zone")]}, "age:zone")],
)
def test_too_many_columns(levels, options, named):
    codes = pl.int_range(30_000) % levels
    zone = codes if options else 0
    rows = pl.select(age=codes, zone=zone, weight=1, total=1)
    with pytest.raises(pc.CredError, match=f"5,000 columns.*'{named}'.*credibility="):
        fitted(rows, **options)


def test_an_exact_fit_has_null_errors():
    rows = pl.DataFrame({"age": [0, 1], "weight": [1, 2], "total": [3.0, 5.0]})
    fit = fitted(rows, ["age"], family="gamma")
    assert fit.table["std_error"].null_count() == 3
    assert fit.statistics["dispersion"] is None
    assert_allclose(rates(rows, fit), [3, 2.5])


def test_residuals_lost_in_rounding_are_announced():
    rows = ROWS.with_columns(pl.col("x") + 1e9)
    with pytest.warns(pc.CredWarning, match="lost in rounding"):
        rows.cred.glm("age", ratio="x", family="normal", link="identity")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "Poisson"}, "Did you mean 'poisson'"),
        ({"family": "tweedie"}, "needs power="),
        ({"family": "tweedie", "power": 0.5}, "at least 1"),
        ({"power": 1.5}, "sets its own power"),
        ({"link": "logit"}, 'is for family="binomial"'),
        ({"numeric": "age"}, "named in factors= and in numeric="),
        ({"credibility": ["model", NESTED]}, "'model' is named twice"),
        ({"credibility": "z"}, "name of a column of the result"),
        ({"credibility": "model", "link": "identity"}, 'needs link="log"'),
        ({"credibility": "model", "family": "gamma", "within": "poisson"}, "needs power 1"),
        ({"credibility": NESTED, "between": 0.1}, "takes a dict"),
        ({"credibility": NESTED, "between": {"make": np.inf}}, "finite number"),
        ({"between": 0.1}, "are for credibility="),
        ({"interactions": ["age", "zone"]}, "list of pairs"),
        ({"interactions": [("age", "x")]}, "names 'x'"),
        ({"interactions": [("age", "zone"), ("zone", "age")]}, "there twice"),
        ({"base": {"model": 1}}, "not among the ordinary factors"),
        ({"fixed": {"age": 1.2}}, "dict by level"),
        ({"fixed": {"age": {1: 0}}}, "above 0"),
        ({"fixed": {"age": {1: 1.2}}, "link": "identity"}, "no relativities"),
        ({"dispersion": 0}, "above 0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_arguments_that_cannot_work(options, message):
    with pytest.raises(pc.CredError, match=message):
        pc.GLM(["age", "zone"], **COLUMNS, **options)
