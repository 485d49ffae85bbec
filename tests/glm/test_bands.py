"""A `Band` is an ordinary factor of bands, and a curve's own bands depend on the rows alone."""

from datetime import date, datetime, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.glm.drivers import drivers, quotes, reopened
from tests.glm.portfolios import fitted, rates, term

ROWS, AGE = drivers(), pl.col("age")
BAND = pc.Band("age", [30, 50])
BY_HAND = ROWS.with_columns(age=(AGE >= 30).cast(int) + (AGE >= 50))
BRUSSELS = ZoneInfo("Europe/Brussels")


def banded(values, kind=pc.Smooth, **options):
    rows = pl.DataFrame({"x": values}).with_columns(total=1, weight=1)
    return fitted(rows, [kind("x", **options)], dispersion=1).tables["x"]


@pytest.mark.parametrize(
    "options",
    [
        {"link": "identity"},
        {"link": "inverse"},
        {"family": "tweedie", "power": 1.5, "prior": "manual"},
        {"numeric": "noise", "interactions": [("age", "zone"), ("noise", "age")]},
        {"credibility": ["model", "place"]},
    ],
    ids=str,
)
def test_it_fits_as_a_column_that_was_banded_by_hand(options):
    fit, plain = fitted(ROWS, [BAND, "zone"], **options), fitted(BY_HAND, **options)
    assert_frame_equal(fit.table.drop("level"), plain.table.drop("level"), rel_tol=1e-6)
    assert_allclose(rates(ROWS, fit), rates(BY_HAND, plain), rtol=1e-8)


def test_its_table_gives_the_edges_as_numbers():
    assert fitted(ROWS, [BAND]).tables["age"].select("level", "start", "end").rows() == [
        ("< 30", -np.inf, 30),
        ("30 to < 50", 30, 50),
        (">= 50", 50, np.inf),
    ]


@pytest.mark.parametrize(
    ("values", "edge"),
    [
        ([np.nextafter(0.3, 0), 0.3], 0.3),
        ([-1e-300, -0.0], 0),
        (pl.Series([0.69, 0.7], dtype=pl.Float32), 0.7),
        ([0.0999999999, 0.1], np.float32(0.1)),
        (pl.Series([Decimal("0.69"), Decimal("0.7")], dtype=pl.Decimal(38, 18)), Decimal("0.7")),
        (pl.Series([0, 255], dtype=pl.UInt8), 0.5),
        ([date(2023, 12, 31), date(2024, 1, 1)], date(2024, 1, 1)),
        ([date(2023, 12, 31), date(2024, 1, 1)], np.datetime64("2024-01-01", "ns")),
        (pl.Series([-1, 0]).cast(pl.Datetime("ns")), datetime(1970, 1, 1)),
        ([datetime(2024, 1, *at, tzinfo=BRUSSELS) for at in [(1, 23), (2, 0)]], date(2024, 1, 2)),
        (
            [datetime(2024, 1, 1, hour, tzinfo=BRUSSELS) for hour in (0, 1)],
            datetime(2024, 1, 1, tzinfo=timezone.utc),
        ),
        # The clocks skipped the first of these edges, and showed the second twice.
        (
            [datetime(2020, 3, 29, hour, tzinfo=BRUSSELS) for hour in (1, 3)],
            datetime(2020, 3, 29, 2, 30),
        ),
        (
            [datetime(2020, 10, 25, 2, minute, tzinfo=BRUSSELS) for minute in (29, 30)],
            datetime(2020, 10, 25, 2, 30),
        ),
    ],
)
def test_a_value_on_an_edge_starts_its_band(values, edge, tmp_path):
    rows = pl.DataFrame({"x": values, "total": [1, 3], "weight": 1})
    fit = reopened(fitted(rows, [pc.Band("x", [edge])]), tmp_path)
    assert_allclose(rates(rows, fit), [1, 3])


@pytest.mark.parametrize("level", [30, 49.5, "30 to < 50"])
def test_base_and_fixed_take_a_label_or_a_value(level):
    assert term(fitted(ROWS, [BAND], base={"age": level}), "age")["relativity"][1] == 1
    fixed = fitted(ROWS, [BAND], fixed={"age": {level: 1.25}})
    assert term(fixed, "age")["relativity"][1:].to_list() == pytest.approx([1.25, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"base": {"age": "30-50"}}, "Its levels are '< 30', '30 to < 50', '>= 50'"),
        ({"base": {"age": np.nan}}, "not in the data"),
        ({"fixed": {"age": {20: 1.5, 25: 2}}}, "20 and 25 two relativities.* '< 30'"),
    ],
)
def test_a_band_must_be_named_clearly(options, message):
    with pytest.raises(pc.CredError, match=message):
        fitted(ROWS, [BAND], **options)


def test_a_band_without_rows_has_no_rate_unless_it_is_fixed():
    band = pc.Band("age", [30, 100])
    fit = fitted(ROWS, [band])
    with pytest.raises(pc.CredError, match="no rate for age = '>= 100'"):
        quotes(fit, age=[100])
    assert quotes(fit, "null", age=[100]) == [None]
    assert quotes(fit, "base", age=[100]) == quotes(fit, age=[40])
    old, usual = quotes(fitted(ROWS, [band], fixed={"age": {100: 2}}), age=[100, 40])
    assert old == pytest.approx(2 * usual)


@pytest.mark.parametrize("kind", [BAND, pc.Smooth("age")], ids=repr)
class TestValuesThatAreNoNumbers:
    def test_a_null_is_a_level_of_its_own(self, kind):
        rows = ROWS.with_columns(age=pl.when(pl.col("noise") < 1).then(AGE))
        with pytest.warns(pc.CredWarning, match="'age' is null in"):
            fit = fitted(rows, [kind])
        own = rows.filter(AGE.is_null()).select(pl.sum("total") / pl.sum("weight")).item()
        assert quotes(fit, age=[None, 20])[0] == pytest.approx(own)

    def test_a_null_that_the_fit_never_saw_has_no_rate(self, kind):
        fit = fitted(ROWS, [kind])
        assert quotes(fit, "null", age=[None, 20]) == [None, *quotes(fit, age=[20])]
        base = term(fit, "intercept")["relativity"].item()
        assert quotes(fit, "base", age=[None, 20])[0] == pytest.approx(base)
        with pytest.raises(pc.CredError, match="no rate for age = null"):
            quotes(fit, age=[None, 20])

    @pytest.mark.parametrize("value", [np.nan, -np.inf])
    def test_nan_and_infinity_are_errors(self, kind, value):
        rows = ROWS.with_columns(age=pl.when(AGE < 79).then(AGE).otherwise(value))
        with pytest.raises(pc.CredError, match=r"'age' is (NaN|infinite)"):
            fitted(rows, [kind])
        with pytest.warns(pc.CredWarning, match=r"'age' is (NaN|infinite)"):
            fit = fitted(rows, [kind], invalid="drop")
        assert_frame_equal(fit.table, fitted(ROWS.filter(AGE < 79), [kind]).table)
        with pytest.raises(pc.CredError, match="'age' must be a finite number"):
            rates(rows, fit, unseen="null")


@pytest.mark.parametrize(
    ("breaks", "message"),
    [
        ([40, 30], "30 follows 40"),
        ([30, 30], "30 follows 30"),
        *((each, "finite numbers") for each in ([], 5, [np.inf], [np.nan], [10**400], ["30"])),
        ([datetime(2020, 1, 1), datetime(2021, 1, 1, tzinfo=BRUSSELS)], "of one kind"),
    ],
)
def test_bad_breaks_are_refused(breaks, message):
    with pytest.raises(pc.CredError, match=message):
        pc.Band("age", breaks)


@pytest.mark.parametrize(
    ("values", "breaks", "message"),
    [
        (["18"], [30], "'x' is text"),
        ([18], [date(2020, 1, 1)], "breaks as numbers"),
        ([date(2020, 1, 1)], [2020], "breaks as dates"),
        ([datetime(2020, 1, 1)], [datetime(2020, 1, 1, tzinfo=BRUSSELS)], "without a time zone"),
        ([date(2020, 1, 1)], [datetime(2020, 1, 1, hour) for hour in (6, 12)], "tell apart"),
    ],
)
def test_breaks_must_suit_the_column(values, breaks, message):
    with pytest.raises(pc.CredError, match=message):
        banded(values, pc.Band, breaks=breaks)


def test_breaks_may_be_any_list_of_numbers():
    lists = range(30, 51, 20), np.array([30, 50]), list(np.array([30, 50])), pl.Series([30, 50])
    assert {repr(pc.Band("age", each)) for each in lists} == {"Band('age', [30, 50])"}


def test_an_update_refuses_another_kind_of_date():
    days = ROWS.with_columns(AGE.cast(pl.Date))
    fit = fitted(days, [pc.Band("age", [date(1970, 2, 1)])])
    zoned = AGE.cast(pl.Datetime).dt.replace_time_zone("Asia/Tokyo")
    with pytest.raises(pc.CredError, match="'age' was Date in the fit"):
        fit.update(days.with_columns(zoned))


def test_a_curve_has_a_band_for_each_of_few_values():
    starts = banded([-0.25, 0.5, 1.25, 250, 1750, 99999] * 2)["start"]
    assert starts.to_list() == [-np.inf, 0, 1, 200, 1000, 90000]


def test_many_values_get_even_bands_with_round_edges():
    table = banded(np.random.default_rng(0).lognormal(9, 0.7, 30_000))
    assert 240 < table.height <= 256
    assert table["weight"].max() < 3 * table["weight"].mean()
    # A band near 10,000 is narrower than the third digit.
    assert np.mean([edge == float(f"{edge:.3g}") for edge in table["start"]]) > 0.9
    assert all(edge == float(f"{edge:.4g}") for edge in table["start"])


def test_a_heavy_value_leaves_the_other_bands_to_the_rest():
    assert 240 < banded(np.r_[np.zeros(30_000), np.linspace(1, 2, 2000)]).height <= 256


def test_bands_do_not_depend_on_the_order_or_the_parts(limits, tmp_path):
    random = np.random.default_rng(1)
    values = np.r_[random.normal(size=9000), random.lognormal(9, 2, 9000), [99999.0] * 2000]
    whole = banded(values).select("level", "weight")
    limits(batch_rows=700, least_batch_rows=700)
    rows = pl.DataFrame({"x": np.sort(values)[::-1]}).with_columns(total=1, weight=1)
    for at, part in enumerate((rows[:10], rows[10:7000], rows[7000:])):
        part.write_parquet(tmp_path / f"{at}.parquet", row_group_size=900)
    for source in rows, pl.scan_parquet(tmp_path):
        table = fitted(source, [pc.Smooth("x")], dispersion=1).tables["x"]
        assert_frame_equal(table.select("level", "weight"), whole)
