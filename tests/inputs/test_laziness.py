"""When rows are read, how often, and what a later step may change."""

import polars as pl
import pytest

import polars_cred as pc
from tests.portfolio import CASES, ROWS, Case, assert_same, clean_fit

lazy_cases = pytest.mark.parametrize("case", [each for each in CASES if each.lazy], ids=str)


def watched(rows):
    """A lazy frame, and the sizes of the batches of `exposure` that have been read from it."""
    read = []

    def note(values):
        read.append(len(values))
        return values

    exposure = pl.col("exposure").map_batches(note, pl.Float64, is_elementwise=True)
    return rows.lazy().with_columns(exposure), read


@lazy_cases
def test_nothing_is_read_until_collect_and_then_only_once(case):
    frame, read = watched(ROWS)
    plan = case.call(frame)
    assert isinstance(plan, pl.LazyFrame)
    assert plan.collect_schema() == clean_fit(case).table.schema
    assert not read
    assert_same(plan.collect(), clean_fit(case).table)
    assert sum(read) == ROWS.height


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_fit_reads_the_rows_once(case):
    frame, read = watched(ROWS)
    case.fit(frame)
    assert sum(read) == ROWS.height


# A GLM has no slabs. Its batches are tested with its sums.
@pytest.mark.parametrize("case", [each for each in CASES if each.method != "glm"], ids=str)
def test_summing_in_slabs_changes_nothing_and_reads_once(case, limits):
    whole = clean_fit(case)
    limits(slab_rows=ROWS.height // 7)
    frame, read = watched(ROWS.sample(fraction=1, shuffle=True, seed=0))
    fit = case.fit(frame)
    assert sum(read) == ROWS.height
    assert_same(fit.table, whole.table)
    assert fit.statistics["rows"] == whole.statistics["rows"]


@lazy_cases
def test_mistakes_in_names_and_dtypes_raise_before_collect(case):
    with pytest.raises(pc.CredError, match="no column 'fleet'"):
        case.call(ROWS.drop("fleet"))
    with pytest.raises(pc.CredError, match="'claims' must hold numbers"):
        case.call(ROWS.cast({"claims": pl.String}))


@lazy_cases
def test_a_later_filter_head_or_select_changes_no_estimate(case):
    plan, whole = case.call(ROWS), clean_fit(case).table
    key, last = whole.columns[0], whole.columns[-1]
    for step in (
        lambda table: table.filter(pl.col(key) == whole[key][-1]),
        lambda table: table.head(2).select(last),
    ):
        assert_same(step(plan).collect(), step(whole))


@lazy_cases
def test_row_order_chunks_and_engine_do_not_matter(case):
    shuffled = ROWS.sample(fraction=1, shuffle=True, seed=1)
    plan = case.call(pl.concat(shuffled.iter_slices(7), rechunk=False))
    for engine in "streaming", "in-memory":
        assert_same(plan.collect(engine=engine), clean_fit(case).table)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_mean_that_dwarfs_the_spread_costs_a_second_pass_and_no_digits(lazy):
    case = Case("buhlmann_straub", lazy=lazy)
    frame, read = watched(ROWS.with_columns(pl.col("claims") + 1e7 * pl.col("exposure")))
    assert case.table(frame)["z"].to_list() == pytest.approx(clean_fit(case).table["z"], rel=1e-7)
    assert sum(read) == 2 * ROWS.height


def test_a_lazy_rate_reads_nothing_until_collect():
    frame, read = watched(ROWS)
    plan = frame.cred.rate(clean_fit(Case("buhlmann_straub")))
    assert plan.collect_schema() == pl.Schema({**ROWS.schema, "estimate": pl.Float64})
    assert not read
    plan.collect()
    assert sum(read) == ROWS.height
