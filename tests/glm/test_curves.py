"""What a user can count on in a `Smooth`, whatever the column and the claims look like."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc
from tests.glm.drivers import FAMILIES, drivers, glm, quotes, reopened
from tests.glm.portfolios import fitted, rates, term

ROWS, AGE = drivers(), pl.col("age")
CURVE = pc.Smooth("age")


def freedom(fit):
    return fit.structure["df"].item()


@pytest.fixture(scope="module")
def fit():
    return fitted(ROWS, [CURVE])


def test_the_table_has_a_row_for_each_band_in_order(fit):
    rows, table = term(fit, "age"), fit.tables["age"]
    own = ROWS.group_by("age").agg(pl.sum("total") / pl.sum("weight")).sort("age")
    assert table["start"].to_list() == [-np.inf, *range(19, 80)]
    assert rows["level"].equals(table["level"])
    assert_allclose(rows["observed"], own["total"])
    assert rows.select(pl.col("relativity").is_between("lower", "upper", "none").all()).item()
    assert (rows["weight"] * rows["relativity"].log()).sum() == pytest.approx(0, abs=1e-8)
    base = term(fit, "intercept")["relativity"].item()
    assert_allclose(quotes(fit, age=range(18, 80)), base * rows["relativity"])


def test_it_is_a_step_function_that_is_flat_beyond_both_ends(fit):
    assert quotes(fit, age=[-1e300, 0, 18.9, 40.5, 99999]) == quotes(fit, age=[18, 18, 18, 40, 79])


@pytest.mark.parametrize(
    "column",
    [
        AGE.cast(pl.UInt8),
        (AGE / 10).cast(pl.Float32),
        (AGE / 100).cast(pl.Decimal(10, 2)),
        AGE - 1000,
        AGE * 1e300,
        AGE * 1e-300,
        AGE.cast(pl.Date),
        AGE.cast(pl.Date).cast(pl.Datetime("ns")).dt.replace_time_zone("Asia/Tokyo"),
        AGE.cast(pl.String).cast(pl.Enum([str(age) for age in range(18, 80)])),
        (1000 - AGE * 15).cast(str).cast(pl.Enum([str(1000 - n * 15) for n in range(18, 80)])),
    ],
    ids=lambda column: str(ROWS.select(column).dtypes[0])[:8],
)
def test_the_units_and_the_dtype_do_not_matter(fit, column, tmp_path):
    rows = ROWS.with_columns(age=column)
    other = reopened(fitted(rows, [CURVE]), tmp_path)
    assert_allclose(rates(rows, other), rates(ROWS, fit), rtol=1e-5)
    assert_allclose(other.tables["age"]["weight"], fit.tables["age"]["weight"])


def test_a_column_may_span_nearly_all_floats(fit):
    rows = ROWS.with_columns((AGE - 50) * 5e306)
    assert freedom(fitted(rows, [CURVE])) == pytest.approx(freedom(fit), abs=0.1)


def test_an_enum_rates_the_categories_that_have_no_rows():
    order = pl.Enum(["a", "b", "between", "c", "d"])
    fit = fitted(ROWS.cast({"zone": order}), [pc.Smooth("zone", df=1)])
    low, middle, high = quotes(fit, zone=["b", "between", "c"])
    assert low < middle < high
    with pytest.raises(pc.CredError, match=r"'zone' was Enum.* in the fit"):
        fit.update(ROWS.cast({"zone": pl.Enum(list("dcbae"))}))


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize(
    ("family", "link"),
    [("poisson", "log"), ("normal", "identity"), ("gamma", "inverse"), ("binomial", "logit")],
)
def test_a_monotone_curve_is_exactly_so(family, link, df):
    rows = drivers(power=FAMILIES.get(family, ({}, 1))[1])
    if family == "binomial":
        rows = rows.with_columns(total=pl.col("total").clip(0, 1), weight=1)

    def curve(monotone):
        factors = [pc.Smooth("age", monotone=monotone, df=df), "zone"]
        fit = fitted(rows, factors, family=family, link=link)
        return np.array(quotes(fit, age=range(10, 90), zone="a"))

    falling, against_the_data = curve("down"), curve("up")
    assert (np.diff(falling) <= 0).all() and falling[0] > 1.3 * falling[-1]
    assert (np.diff(against_the_data) >= 0).all()
    assert against_the_data[-1] < 1.1 * against_the_data[0]


def test_a_monotone_curve_keeps_its_shape_in_tiny_units():
    curve, options = [pc.Smooth("age", monotone="down")], {"family": "normal", "link": "identity"}
    tiny = fitted(ROWS.with_columns(pl.col("total") * 1e-12), curve, **options)
    assert_allclose(rates(ROWS, tiny) * 1e12, rates(ROWS, fitted(ROWS, curve, **options)), 1e-3)


@pytest.mark.parametrize("df", [1, 2.5, 30])
def test_it_takes_the_degrees_of_freedom_that_it_is_given(df):
    assert freedom(fitted(ROWS, [pc.Smooth("age", df=df)])) == pytest.approx(df, abs=1e-3)


def test_with_all_the_freedom_of_its_breaks_it_is_a_band():
    breaks = [25, 40, 60]
    curve = fitted(ROWS, [pc.Smooth("age", breaks=breaks, df=8)])
    band = fitted(ROWS, [pc.Band("age", breaks)])
    assert curve.table["level"].equals(band.table["level"])
    assert_allclose(rates(ROWS, curve), rates(ROWS, band), rtol=1e-3)


def test_a_constant_column_is_flat():
    fit = fitted(ROWS.with_columns(age=3), [CURVE])
    assert term(fit, "age").select("level", "relativity").rows() == [("all", 1)]
    assert freedom(fit) == 0


def test_a_column_of_nulls_has_no_curve():
    with pytest.warns(pc.CredWarning, match="null"):
        assert freedom(fitted(ROWS.with_columns(age=pl.lit(None, pl.Int64)), [CURVE])) == 0


def test_two_values_are_a_shrunk_factor():
    rows = ROWS.with_columns(age=AGE // 30 > 0).cast({"age": int})
    young, old = term(fit := fitted(rows, [CURVE]), "age").select("observed", "relativity").rows()
    assert 1 < young[1] / old[1] < young[0] / old[0]
    assert 0.9 < freedom(fit) < 1


def test_a_value_with_nearly_all_the_weight_leaves_the_rest_their_curve(fit):
    usual = quotes(fit, age=[40])[0]
    heavy = ROWS.filter(age=40).head(1).with_columns(weight=1e8, total=float(round(1e8 * usual)))
    assert_allclose(rates(ROWS, fitted(pl.concat([ROWS, heavy]), [CURVE])), rates(ROWS, fit), 0.05)


def test_a_code_does_not_flatten_the_curve(fit):
    coded = pl.concat([ROWS, ROWS.head(100).with_columns(age=pl.lit(99999, pl.Int64))])
    assert_allclose(rates(ROWS, fitted(coded, [CURVE])), rates(ROWS, fit), rtol=0.1)


def test_a_thin_tail_without_claims_leans_on_its_neighbours(fit):
    tail = ROWS.head(10).with_columns(age=80 + 2 * pl.int_range(10), total=0.0, weight=0.1)
    oldest, last = quotes(fitted(pl.concat([ROWS, tail]), [CURVE]), age=[98, 79])
    assert 0.7 * last < oldest < 1.1 * last


def test_a_heavy_tail_without_claims_is_warned_of():
    rows = ROWS.with_columns(total=pl.col("total") * (AGE < 60))
    with pytest.warns(pc.CredWarning, match="curve of 'age' falls to almost 0"):
        assert fitted(rows, [CURVE]).statistics["converged"]


def test_noise_is_flat_and_no_failure():
    # Each value has the same rows, so there is nothing at all to find.
    rows = ROWS.head(300).drop("age").join(pl.DataFrame({"age": range(10)}), how="cross")
    fit = fitted(rows, [CURVE])
    assert fit.statistics["converged"] and freedom(fit) < 1e-3
    assert_allclose(term(fit, "age")["relativity"], 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pc.Smooth("age", monotone="rising"), "'up', 'down'"),
        (lambda: pc.Smooth("age", df=0.5), "at least 1"),
        (lambda: pc.Smooth("age", breaks=[40, 30]), "must rise"),
        (lambda: pc.Smooth(AGE), "a column's name"),
        (lambda: glm(["age", CURVE]), "'age' is named twice"),
        (lambda: glm([CURVE], numeric="age"), "named in factors= and in numeric="),
        (lambda: glm(numeric=CURVE), "belongs in factors="),
        (lambda: glm([CURVE], base={"age": 40}), "not among the ordinary factors"),
        (lambda: fitted(ROWS, [pc.Smooth("zone")]), "'zone' is text"),
        (lambda: fitted(ROWS.head(0), [CURVE]), "no rows"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(pc.CredError, match=message):
        make()
