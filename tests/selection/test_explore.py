import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.stats.contingency import association

import polars_cred as pc

ROWS = pl.DataFrame(
    {
        "zone": ["B", "A", "A", "B", "C", "D"],
        "claims": [3, 0, 1, 1, 0, 2],
        "exposure": [1.0, 0.5, 1.5, 3.0, 0.0, 1.0],
        "rate": [2.0, 0.4, 0.8, 1.0, None, 0.0],
    }
)
RESPONSE = {"total": "claims", "weight": "exposure"}


@pytest.mark.parametrize("frame", [ROWS, ROWS.lazy()])
def test_one_way_by_hand(frame):
    expected = {
        "zone": ["A", "B", "C", "D"],
        "n": [2, 2, 0, 1],
        "weight": [2.0, 4.0, 0.0, 1.0],
        "observed": [0.5, 1.0, None, 2.0],
        "estimate": [0.7, 1.25, None, 0.0],
        "actual_to_expected": [1 / 1.4, 0.8, None, None],
    }
    table = frame.cred.one_way("zone", prediction="rate", **RESPONSE)
    assert_frame_equal(table, pl.DataFrame(expected), rel_tol=1e-12)
    assert_frame_equal(frame.cred.one_way("zone", **RESPONSE), table[:, :4])


def test_one_way_takes_several_factors_and_names_like_its_own():
    rows = pl.DataFrame({"total": [1, 1, 2], "rows": ["a", "b", "b"], "observed": [1.0, 2.0, 4.0]})
    table = rows.cred.one_way(["total", "rows"], ratio="observed")
    assert table.rows() == [(1, "a", 1, 1.0, 1.0), (1, "b", 1, 1.0, 2.0), (2, "b", 1, 1.0, 4.0)]
    with pytest.raises(pc.CredError, match="name of a column of the result"):
        rows.cred.one_way("observed", ratio="total")


def test_one_way_needs_a_prediction_wherever_there_is_weight():
    rows = ROWS.with_columns(pl.col("rate").replace(2.0, None))
    with pytest.raises(pc.CredError, match="'rate' is null: 1 row"):
        rows.cred.one_way("zone", prediction="rate", **RESPONSE)
    with pytest.warns(pc.CredWarning, match="Left out 1 row as invalid, with a total of 3"):
        table = rows.cred.one_way("zone", prediction="rate", invalid="drop", **RESPONSE)
    assert table.row(1) == pytest.approx(("B", 1, 3.0, 1 / 3, 1.0, 1 / 3))


@pytest.mark.parametrize("weight", [None, "weight"])
def test_cramers_v_equals_scipy(weight, limits):
    limits(batch_rows=64)
    rng = np.random.default_rng(0)
    first = rng.integers(0, 6, 300)
    codes = {"a": first, "b": first // 2 + rng.integers(0, 2, 300), "c": rng.integers(0, 3, 300)}
    weights = rng.integers(1, 9, 300)
    rows = pl.DataFrame({**codes, "weight": weights}).with_columns(pl.col("b").cast(pl.String))
    table = rows.lazy().cred.cramers_v(["a", "b", "c"], weight=weight)
    assert table.select("factor", "other").rows() == [("a", "b"), ("a", "c"), ("b", "c")]
    for factor, other, value in table.rows():
        counts = np.zeros((codes[factor].max() + 1, codes[other].max() + 1), int)
        np.add.at(counts, (codes[factor], codes[other]), weights if weight else 1)
        assert value == pytest.approx(association(counts), rel=1e-12)


def test_cramers_v_keeps_its_digits_for_independent_factors():
    shares = np.outer([0.1, 0.7, 0.3], [1.3, 0.9, 0.7]).ravel()
    rows = pl.DataFrame({"a": np.repeat([1, 2, 3], 3), "b": [1, 2, 3] * 3, "w": shares})
    assert rows.cred.cramers_v(["a", "b"], weight="w")["cramers_v"].item() < 1e-14


def test_cramers_v_counts_no_level_without_weight_and_no_blank_row():
    rows = pl.DataFrame({"a": [1, 2, 1, None], "b": [1, 1, 2, None], "w": [1.0, 2.0, 0.0, None]})
    assert rows.cred.cramers_v(["a", "b"], weight="w").row(0) == ("a", "b", None)
    assert rows.cred.cramers_v(["a", "b"])["cramers_v"].item() == pytest.approx(0.5)


def test_cramers_v_takes_null_as_a_level():
    rows = pl.DataFrame({"a": ["x", "x", None, None], "b": [1, 1, 2, 2]})
    with pytest.warns(pc.CredWarning, match="'a' is null in 2 rows"):
        assert rows.cred.cramers_v(["a", "b"])["cramers_v"].item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("factors", "weight", "message"),
    [
        (["a"], None, "at least 2 columns"),
        (["a", "a"], None, "named twice"),
        (["a", "B"], None, "Did you mean 'b'"),
        (["a", "b"], "w", "'w' is negative: 1 row"),
    ],
)
def test_cramers_v_refuses(factors, weight, message):
    rows = pl.DataFrame({"a": [1, 2], "b": [1, 2], "w": [1, -1]})
    with pytest.raises(pc.CredError, match=message):
        rows.cred.cramers_v(factors, weight=weight)
