import errno
import io
import tempfile
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import polars_cred as pc

RESPONSE = {"total": "claims", "weight": "exposure"}
COLUMNS = ["rate", "old", "claims", "exposure"]
tied_rows = st.lists(
    st.tuples(st.integers(0, 4), st.integers(1, 3), st.integers(0, 5), st.integers(1, 4)),
    min_size=1,
    max_size=15,
).filter(lambda rows: any(claims for _, _, claims, _ in rows))


def frame_of(rows):
    return pl.DataFrame(rows, COLUMNS, orient="row")


def portfolio(rows, decimals=12):
    rng = np.random.default_rng(1)
    rate, exposure = rng.gamma(3, 0.3, rows).round(decimals), rng.uniform(0.1, 1, rows)
    columns = [rate, rng.choice([0.5, 1.0], rows), rng.poisson(rate * exposure), exposure]
    return pl.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def exact_bands(rows, order, bins):
    """Cut every row into equal units of weight, give tied units their mean, and deal them out."""
    units = []
    for tie in sorted({order(row) for row in rows}):
        block = [row for row in rows if order(row) == tie]
        weight = sum(row[3] for row in block)
        sums = np.sum([[claims, rate * w, old * w] for rate, old, claims, w in block], axis=0)
        units += [sums / weight] * (weight * bins)
    return np.reshape(units, (bins, -1, 3)).mean(axis=1)


@pytest.fixture
def small_memory(limits):
    limits(batch_rows=70, sorted_in_memory=100, array_spool_bytes=3000)


@pytest.fixture
def temporary_files(monkeypatch):
    made, make = [], tempfile.TemporaryFile

    def recorded(**options):
        made.append(make(**options))
        return made[-1]

    monkeypatch.setattr(tempfile, "TemporaryFile", recorded)
    return made


@given(tied_rows)
def test_gini_equals_a_count_of_all_pairs(rows):
    count = sum(
        claims * weight * ((mine > theirs) - (mine < theirs))
        for mine, _, claims, _ in rows
        for theirs, _, _, weight in rows
    )
    pairs = sum(row[2] for row in rows) * sum(row[3] for row in rows)
    assert frame_of(rows).cred.gini("rate", **RESPONSE) == pytest.approx(count / pairs, abs=1e-14)


@given(tied_rows)
def test_gini_is_the_area_above_the_diagonal_over_a_half(rows):
    frame = frame_of(rows)
    x, y = frame.cred.gain("rate", **RESPONSE).to_numpy().T
    assert (x[0], y[0], x[-1], y[-1], len(x)) == (0, 0, 1, 1, frame["rate"].n_unique() + 1)
    area = np.sum(np.diff(x) * (y[1:] + y[:-1]) / 2) - 0.5
    assert frame.cred.gini("rate", **RESPONSE) == pytest.approx(area / 0.5, abs=1e-14)


@given(tied_rows, st.integers(1, 7))
def test_bands_share_ties_in_proportion(rows, bins):
    frame = frame_of(rows)
    lift = frame.cred.lift("rate", bins=bins, **RESPONSE)
    assert lift.columns == ["bin", "weight", "observed", "estimate"]
    assert lift["bin"].to_list() == list(range(1, bins + 1))
    np.testing.assert_allclose(lift["weight"], frame["exposure"].sum() / bins)
    expected = exact_bands(rows, lambda row: row[0], bins)[:, :2]
    np.testing.assert_allclose(lift[:, 2:], expected, rtol=0, atol=1e-12)

    double = frame.cred.double_lift("rate", "old", bins=bins, **RESPONSE)
    assert double.columns == [*lift.columns, "other"]
    expected = exact_bands(rows, lambda row: Fraction(row[0], row[1]), bins)
    np.testing.assert_allclose(double[:, 2:], expected, rtol=0, atol=1e-12)


def test_a_long_gain_curve_is_read_at_equal_steps():
    rows = portfolio(500)
    whole = rows.cred.gain("rate", points=501, **RESPONSE).to_numpy()
    x, y = rows.cred.gain("rate", points=11, **RESPONSE).to_numpy().T
    np.testing.assert_allclose(x, np.arange(11) / 10, atol=1e-14)
    np.testing.assert_allclose(y, np.interp(x, *whole.T), atol=1e-14)


def results(rows):
    return [
        rows.cred.lift("rate", **RESPONSE),
        rows.cred.double_lift("rate", "old", **RESPONSE),
        rows.cred.gain("rate", points=40, **RESPONSE),
        rows.cred.gain("rate", points=2000, **RESPONSE),
        pl.DataFrame({"gini": rows.cred.gini("rate", **RESPONSE)}),
    ]


@pytest.mark.parametrize("decimals", [1, 2, 12])
@pytest.mark.parametrize("order", ["exposure", "rate"])
def test_sorting_on_disk_in_any_row_order_changes_nothing(
    decimals, order, request, temporary_files
):
    rows = portfolio(1000, decimals)
    in_memory = results(rows)
    assert not temporary_files
    request.getfixturevalue("small_memory")
    for got, expected in zip(results(rows.sort(order).lazy()), in_memory, strict=True):
        assert_frame_equal(got, expected, rel_tol=1e-11, abs_tol=1e-13)
    assert temporary_files
    assert all(file.closed for file in temporary_files)


AWKWARD_RATES = {
    "alike in all but their last bits": lambda u: 1 + np.floor(u * 300) * 2.0**-52,
    "alike, beside huge ones": lambda u: np.where(u < 0.9, 1 + u * 1e-12, (u - 0.95) * 1e300),
    "of both signs and any size": lambda u: np.sign(np.sin(1e4 * u)) * 10 ** (600 * u - 300),
    "zeros of both signs, and tiny": lambda u: np.round(8 * u - 4) * 1e-44,
    "half of them the same": lambda u: np.where(u < 0.45, 0.7, u),
    "in close pairs": lambda u: np.ceil(u * 8) + 1e-9 * (np.sin(1e4 * u) > 0),
}


@pytest.mark.parametrize("rates", AWKWARD_RATES)
@pytest.mark.parametrize("on_disk", [False, True])
def test_awkward_rates_are_ranked_exactly(rates, on_disk, request):
    if on_disk:
        request.getfixturevalue("small_memory")
    rng = np.random.default_rng(2)
    rate = AWKWARD_RATES[rates](rng.random(700))
    claims, exposure = rng.integers(-1, 5, 700), rng.gamma(0.5, 2, 700)
    rows = pl.DataFrame({"rate": rate, "claims": claims, "exposure": exposure})
    place = np.unique(rate, return_inverse=True)[1]
    x, y = (np.r_[0, np.cumsum(np.bincount(place, each))] for each in (exposure, claims))

    pairs = claims @ np.sign(place[:, None] - place) @ exposure
    assert rows.cred.gini("rate", **RESPONSE) == pytest.approx(pairs / x[-1] / y[-1], abs=1e-13)
    observed = np.diff(np.interp(np.linspace(0, x[-1], 8), x, y)) * 7 / x[-1]
    np.testing.assert_allclose(rows.cred.lift("rate", bins=7, **RESPONSE)["observed"], observed)
    whole = np.column_stack([1 - x / x[-1], 1 - y / y[-1]])[::-1]
    np.testing.assert_allclose(rows.cred.gain("rate", points=len(x), **RESPONSE), whole, atol=1e-13)
    steps = np.linspace(0, 1, len(x) - 1)
    read = np.column_stack([steps, np.interp(steps, *whole.T)])
    got = rows.cred.gain("rate", points=len(steps), **RESPONSE)
    np.testing.assert_allclose(got, read, atol=1e-12)


@pytest.mark.parametrize("method", ["lift", "gain", "gini"])
def test_the_rows_are_read_once(method, small_memory):
    read = []

    def note(batch):
        read.append(batch.height)
        return batch

    rows = portfolio(500).lazy().map_batches(note, streamable=True)
    getattr(rows.cred, method)("rate", **RESPONSE)
    assert sum(read) == 500


@pytest.mark.parametrize("method", ["lift", "gini"])
def test_an_error_after_spilling_closes_the_file(method, small_memory, temporary_files):
    rows = pl.concat([portfolio(500), portfolio(1).with_columns(rate=np.inf)])
    with pytest.raises(pc.CredError, match="'rate' is infinite: 1 row"):
        getattr(rows.cred, method)("rate", **RESPONSE)
    assert [file.closed for file in temporary_files] == [True]


@pytest.mark.parametrize("method", ["lift", "gini"])
def test_a_full_disk_is_a_clear_error(method, small_memory, monkeypatch):
    class FullDisk(io.BytesIO):
        def write(self, content):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: FullDisk())
    with pytest.raises(pc.CredError, match=r"No space left on device.*TMPDIR"):
        getattr(portfolio(500).cred, method)("rate", **RESPONSE)


def test_a_ratio_gives_what_its_total_does_under_any_names():
    rows = portfolio(200)
    renamed = rows.select(
        observed=pl.col("claims") / pl.col("exposure"), weight="exposure", usable="rate"
    )
    got = renamed.cred.lift("usable", ratio="observed", weight="weight")
    assert_frame_equal(got, rows.cred.lift("rate", **RESPONSE), rel_tol=1e-12)


def test_empty_rows_need_no_prediction_and_invalid_ones_can_be_dropped(small_memory):
    rows = portfolio(200)
    expected = pytest.approx(rows.cred.gini("rate", **RESPONSE), rel=1e-12)
    empty = pl.DataFrame([(None, None, 0, 0.0), (None,) * 4], rows.schema, orient="row")
    assert pl.concat([empty, rows]).cred.gini("rate", **RESPONSE) == expected
    faulty = pl.DataFrame([(None, 1.0, 2, 1.0), (np.nan, 1.0, 3, 1.0)], rows.schema, orient="row")
    both = pl.concat([faulty, rows, faulty])
    with pytest.raises(pc.CredError, match=r"'rate' is null: 2 rows.*\n.*'rate' is NaN: 2 rows"):
        both.cred.gini("rate", **RESPONSE)
    with pytest.warns(pc.CredWarning, match="Left out 4 rows as invalid, with a total of 10 "):
        assert both.cred.gini("rate", invalid="drop", **RESPONSE) == expected


def test_a_null_total_beside_a_prediction_is_not_a_blank_row():
    rows = pl.DataFrame({"rate": [1.0, 2.0], "claims": [1, None]})
    with pytest.raises(pc.CredError, match="fill_null"):
        rows.cred.gini("rate", total="claims")


def test_double_lift_places_zero_predictions():
    rows = pl.DataFrame(
        {"new": [1.0, 0.0, 0.0, 2.0], "old": [-0.0, 0.0, 1.0, 1.0], "y": [4, 2, 1, 3]}
    )
    bands = rows.cred.double_lift("new", "old", total="y", bins=4)
    assert bands["observed"].to_list() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cred: cred.lift("rate", total="claims", bins=0), "bins= takes a number from 1"),
        (lambda cred: cred.lift("rate", total="claims", bins=2.5), "whole number"),
        (lambda cred: cred.lift(pl.col("rate"), total="claims"), "column's name"),
        (lambda cred: cred.lift("rate"), "exactly one of ratio="),
        (lambda cred: cred.lift("Rate", total="claims"), "Did you mean 'rate'"),
        (lambda cred: cred.lift("rate", total="claims", invalid="skip"), "invalid= takes"),
        (lambda cred: cred.lift("rate", total="none", weight="none"), "none of the 2 rows"),
        (lambda cred: cred.lift("rate", total="huge"), "overflow"),
        (lambda cred: cred.gain("rate", total="none"), "total of 0"),
        (lambda cred: cred.gini("rate", total="none"), "total of 0"),
        (lambda cred: cred.double_lift("claims", "rate", total="claims"), "'rate' is negative"),
    ],
)
def test_refusals(call, message):
    rows = pl.DataFrame({"rate": [-1.0, 2.0], "claims": [1, 2], "none": 0, "huge": 1e308})
    with pytest.raises(pc.CredError, match=message):
        call(rows.cred)


def test_lift_score_by_hand():
    bands = pl.DataFrame({"weight": [1, 1, 2], "observed": [1, 3, 6], "estimate": [2, 3, 4]})
    assert pc.lift_score(bands).row(0) == pytest.approx((9 / 4, 1 - 9 / 18))
    for faulty in bands.clear(), bands.with_columns(observed=None):
        with pytest.raises(pc.CredError, match="lift_score needs bands"):
            pc.lift_score(faulty)


def test_a_flat_rate_has_no_gini_and_no_r_squared():
    rows = portfolio(200).with_columns(rate=0.3)
    assert rows.cred.gini("rate", **RESPONSE) == pytest.approx(0, abs=1e-14)
    assert pc.lift_score(rows.cred.lift("rate", **RESPONSE))["r_squared"].item() is None
