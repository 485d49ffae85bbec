import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc

SUMS = ["n", "weight", "current", "proposed", "change"]


@pytest.fixture(scope="module")
def book():
    policies, _ = pc.datasets.motor_files(5000)
    return policies.rename({"true_cost": "new", "current_premium": "old"})


def by_hand(rows):
    weight, old, new = rows.select("exposure", "old", "new").to_numpy().T
    return len(rows), weight.sum(), weight @ old, weight @ new, weight @ new / (weight @ old) - 1


def test_bands_hold_the_rows_whose_change_lies_in_them(book):
    table = book.lazy().cred.impact("new", "old", weight="exposure", breaks=[-0.125, 0, 0.07])
    assert table.columns == ["band", *SUMS]
    labels = ["< -12.5%", "-12.5% to < 0%", "0% to < +7%", ">= +7%", "new business"]
    assert table["band"].to_list() == labels
    change, edges = pl.col("new") / pl.col("old") - 1, [-np.inf, -0.125, 0, 0.07, np.inf]
    for at, row in enumerate(table.head(4).select(SUMS).rows()):
        assert row == pytest.approx(by_hand(book.filter(change.is_between(*edges[at : at + 2]))))
    assert table["n"].sum() == book.height
    assert table["proposed"].sum() == pytest.approx(book["new"].dot(book["exposure"]))


def test_new_business_stands_apart_so_that_a_change_is_like_for_like(book):
    table = book.cred.impact("new", "old", weight="exposure", by="has_damage")
    assert table["has_damage"].to_list() == [False, True] * 2
    for held, *sums in table.head(2).rows():
        assert sums == pytest.approx(by_hand(book.drop_nulls("old").filter(has_damage=held)))
    assert table.tail(2).select("current", "change").rows() == [(None, None)] * 2
    assert table.tail(2)["n"].sum() == book["old"].null_count()
    assert "new business" not in book.drop_nulls("old").cred.impact("new", "old")["band"]


@pytest.mark.parametrize(("limit", "band"), [(1.1, "+10% to < +20%"), (0.9, "-10% to < -5%")])
def test_premiums_held_at_a_limit_share_one_band(book, limit, band):
    held = book.drop_nulls("old").with_columns(new=pl.col("old") * limit)
    table = held.cred.impact("new", "old")
    assert table.filter(pl.col("n") > 0).select("band", "n").rows() == [(band, held.height)]
    assert table.filter(n=0).select(SUMS).unique().rows() == [(0, 0, 0, 0, None)]


def test_zeros_blank_rows_and_large_integers():
    rows = pl.DataFrame({"new": [0, 5, 2**31 - 1, 2**31 - 1, None], "old": [0, 0, 1, 1, None]})
    table = rows.cast(pl.Int32).cred.impact("new", "old", breaks=[0, 1])
    assert table.select("n", "proposed").rows() == [(0, 0), (1, 0), (3, 2**32 + 3)]
    assert table["change"][1] is None


def test_any_names_and_many_keys_in_slabs(book, limits):
    expected = book.cred.impact("new", "old", by=["postcode", "fuel"])
    limits(slab_rows=700)
    renamed = book.rename({"postcode": "is_new", "fuel": "^b.*$", "new": "current", "old": "*"})
    table = renamed.lazy().cred.impact("current", "*", by=["is_new", "^b.*$"])
    assert_frame_equal(table.rename({"is_new": "postcode", "^b.*$": "fuel"}), expected)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("old", -5.0, "'old' is negative: 1 row, such as new = .*, old = -5.0.*Net refunds"),
        ("old", np.nan, "'old' is NaN or infinite: 1 row.*new business with a null"),
        ("new", None, "'new' is null: 1 row"),
        ("new", -np.inf, "^Column 'new' is NaN or infinite: 1 row.*$"),
        ("exposure", None, "'exposure' is null: 1 row"),
        ("exposure", -1.0, "'exposure' is negative: 1 row"),
    ],
)
def test_a_bad_row_is_named(book, column, value, message):
    spoilt = book.with_columns(book[column].clone().scatter(7, value))
    with pytest.raises(pc.CredError, match=message):
        spoilt.cred.impact("new", "old", weight="exposure")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": [0.1, 0]}, "rising list"),
        ({"breaks": [-10, 0, 10]}, "10% either way"),
        ({"breaks": []}, "rising list"),
        ({"breaks": 0.1}, "rising list"),
        ({"breaks": [0, np.nan]}, "finite number"),
        ({"breaks": [25], "by": "age"}, "cannot be combined"),
        ({"by": "Fuel"}, "Did you mean 'fuel'"),
        ({"weight": "fuel"}, "must hold numbers"),
    ],
)
def test_bad_arguments(book, options, message):
    with pytest.raises(pc.CredError, match=message):
        book.cred.impact("new", "old", **options)


def test_no_rows(book):
    with pytest.raises(pc.CredError, match="no premiums to compare"):
        book.clear().cred.impact("new", "old")
