"""Rows are summed one slab after another, which must not show."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc
from polars_cred.inputs.source import LocalSource

ROW = pl.int_range(60)
ROWS = pl.select(fleet=ROW % 7, claims=ROW % 3, exposure=1.0 + ROW % 5)
MODEL = pc.BuhlmannStraub("fleet", total="claims", weight="exposure", k=1)


@pytest.fixture(autouse=True)
def small_slabs(limits):
    limits(slab_rows=10)


@pytest.mark.parametrize("rows", [0, 9, 10, 11, 60])
def test_each_row_counts_once_wherever_a_slab_ends(rows):
    def step(frame):
        return frame.filter(pl.col("claims") > 0).group_by("fleet").agg(pl.col("exposure").sum())

    sums = LocalSource(ROWS.head(rows)).sums(step, ["fleet"], ROWS.columns)
    assert_frame_equal(sums, step(ROWS.head(rows)), check_row_order=False)


def test_invalid_rows_are_counted_across_slabs_with_one_example():
    rows = ROWS.with_columns(exposure=pl.when(pl.col("fleet") == 3).then(-1.0).otherwise(1.0))
    example = "fleet = 3, claims = 0, exposure = -1.0"
    with pytest.raises(pc.CredError, match=f"is negative: 9 rows, such as {example}. If"):
        rows.cred.fit(MODEL)


def test_an_error_in_the_users_plan_keeps_its_type():
    fit = ROWS.cred.fit(pc.GLM("fleet", total="claims", weight="exposure"))
    rated = pl.concat([ROWS, ROWS.with_columns(pl.col("fleet") + 1)]).lazy().cred.rate(fit)
    with pytest.raises(pc.CredError, match="fleet"):
        rated.with_columns(claims="estimate").cred.fit(MODEL)


def test_a_step_that_needs_no_rows_ends():
    def step(frame):
        return frame.clear().group_by("fleet").len()

    assert LocalSource(ROWS).sums(step, ["fleet"], ROWS.columns).is_empty()


def test_a_step_that_branches_never_gets_half_the_rows():
    def step(frame):
        branches = [frame.select("fleet", value=pl.col(name) * 1.0) for name in ROWS.columns[1:]]
        return pl.concat(branches).group_by("fleet").sum()

    with pytest.raises(Exception, match="must not branch"):
        LocalSource(ROWS).sums(step, ["fleet"], ROWS.columns)
