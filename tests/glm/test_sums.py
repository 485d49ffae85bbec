"""The same fit however the rows arrive: lazily, in batches, spilled, by update or from a file."""

import errno
import tempfile

import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cred as pc
from polars_cred.glm.core import solve
from tests.glm.portfolios import COLUMNS, fitted, portfolio, rates, term

ROWS = portfolio(1, 900, power=1.5, variances=(0.2, 0.2, 0.1)).with_columns(
    pl.col("zone", "model").cast(pl.String)
)
NESTED, TWEEDIE = pc.Nested("make", "model"), {"family": "tweedie", "power": 1.5}
SUMMED = {
    "plain": {"interactions": [("age", "zone")], "fixed": {"age": {1: 1.4}}},
    "one": {"credibility": "model", "prior": "manual", "estimator": "likelihood"},
    "nested": {"credibility": NESTED, **TWEEDIE},
}
UNSUMMED = {
    "numeric": {"numeric": "x", "interactions": [("age", "x")], **TWEEDIE},
    "crossed": {"credibility": [NESTED, "area"], "estimator": "iterative"},
}


def each_of(models):
    return pytest.mark.parametrize("options", models.values(), ids=models)


def assert_same(fit, other, tolerance=1e-10):
    close = {"rel_tol": tolerance, "abs_tol": tolerance}
    assert_frame_equal(fit.table, other.table, **close)
    assert_frame_equal(fit.structure, other.structure, **close)
    for name, table in other.tables.items():
        assert_frame_equal(fit.tables[name], table, **close)
    for name, value in other.statistics.items():
        if name != "iterations":
            assert fit.statistics[name] == (value and pytest.approx(value, rel=tolerance)), name


@each_of(SUMMED | UNSUMMED)
def test_lazy_equals_eager_whatever_follows(options):
    table = fitted(ROWS, **options).table
    plan = ROWS.lazy().cred.glm(["age", "zone"], **COLUMNS, **options)
    assert plan.collect_schema() == table.schema
    assert_frame_equal(ROWS.cred.glm(["age", "zone"], **COLUMNS, **options), table)
    later = plan.filter(term="age").select("relativity").head(2).collect(engine="streaming")
    assert_frame_equal(later, table.filter(term="age").select("relativity").head(2))


def test_a_lazy_call_checks_names_but_reads_no_rows():
    unreadable = ROWS.lazy().with_columns(total=-1)
    plan = unreadable.cred.glm("age", **COLUMNS)
    with pytest.raises(pc.CredError, match="is negative"):
        plan.collect()
    with pytest.raises(pc.CredError, match="'agee'"):
        unreadable.cred.glm("agee", **COLUMNS)


@pytest.mark.parametrize(
    ("name", "path"),
    [
        (name, path)
        for name in SUMMED | UNSUMMED
        for path in ("order", "batches", "spill", "threads")
    ]
    + [(name, "overflow") for name in SUMMED],
)
def test_order_batches_and_spilling_change_nothing(limits, name, path):
    options = (SUMMED | UNSUMMED)[name]
    whole = fitted(ROWS, **options)
    if path != "order":
        limits(batch_rows=200)
    if path in ("spill", "overflow"):
        limits(store_bytes=0)
    if path == "threads":
        limits(chunk_entries=7)
    if path == "overflow":
        limits(summed_entries=10, rows_summed_at_once=300, summed_cells=2)
    fit = fitted(ROWS.sort("model", "age", descending=True).lazy(), **options)
    assert_same(fit, whole)
    if path == "overflow":
        with pytest.raises(pc.CredError, match="holds no sums"):
            fit.update(ROWS)


@pytest.mark.parametrize("name", ["one", "nested"])
@pytest.mark.parametrize("order", ["x", "model", "age"])
def test_levels_and_cells_may_first_come_late_in_a_large_file(limits, name, order):
    """The first bulk of rows lays out the sums, and sorted rows leave most pairs outside that."""
    whole = fitted(ROWS, **SUMMED[name])
    limits(batch_rows=50, rows_summed_at_once=200)
    rows = ROWS.sort(order)
    assert_same(fitted(rows.lazy(), **SUMMED[name]), whole)
    assert_same(fitted(rows.head(700).lazy(), **SUMMED[name]).update(rows.tail(-700)), whole)


def test_a_batch_may_hold_no_row_that_is_fitted(limits):
    rows = ROWS.with_columns(
        pl.col("total") * (pl.col("age") > 1), pl.col("weight") * (pl.col("age") > 0)
    ).sort("age")
    options = {"numeric": "x", "credibility": ["model", "area"]}
    with pytest.warns(pc.CredWarning, match="no claims"):
        whole = fitted(rows, **options)
    limits(batch_rows=100)
    with pytest.warns(pc.CredWarning, match="no claims"):
        assert_same(fitted(rows, **options), whole)


@each_of(SUMMED)
@pytest.mark.parametrize(
    "is_old",
    [pl.col("x") < 0, (pl.col("age") != 3) & (pl.col("make") < 6), pl.lit(True)],
    ids=["same levels", "new levels", "no new rows"],
)
def test_update_equals_refit(options, is_old, tmp_path):
    fitted(ROWS.filter(is_old), **options).save(tmp_path / "old.cred")
    updated = pc.load(tmp_path / "old.cred").update(ROWS.filter(~is_old).lazy())
    assert_same(updated, fitted(ROWS, **options))


def test_update_twice_with_other_dtypes():
    first, second, third = ROWS.sort("make").iter_slices(300)
    first = first.cast({"age": pl.Int8, "model": pl.Enum(first["model"].unique().sort())})
    second = second.cast({"zone": pl.Categorical, "age": pl.UInt32, "total": pl.Float64})
    fit = fitted(first, credibility=NESTED).update(second).update(third)
    assert_same(fit, fitted(ROWS, credibility=NESTED))
    with pytest.raises(pc.CredError, match="'model' was String in the fit but is Int64"):
        fit.update(third.cast({"model": pl.Int64}))


@each_of(SUMMED)
def test_without_refit_or_new_rows_nothing_moves(options):
    fit = fitted(ROWS, **options)
    assert_same(fit.update(ROWS.clear(), refit=False), fit, tolerance=1e-8)


def test_without_refit_only_the_levels_move():
    is_old = (pl.col("x") < 0) & (pl.col("make") < 6)
    old = fitted(ROWS.filter(is_old), credibility="model")
    new = old.update(ROWS.filter(~is_old).cast({"age": pl.Int32}), refit=False)
    assert_frame_equal(new.structure, old.structure)
    kept = ["term", "level", "coefficient", "std_error"]
    assert_frame_equal(new.table.head(8).select(kept), old.table.head(8).select(kept))
    expected = rates(ROWS.with_columns(model=pl.lit("new")), old) * ROWS["weight"].to_numpy()
    sums = ROWS.with_columns(expected=expected).group_by("model").agg(pl.sum("total", "expected"))
    sums, k = sums.sort("model"), old.structure["k"].item()
    assert_allclose(
        new.tables["model"]["estimate"], (sums["total"] + k) / (sums["expected"] + k), rtol=1e-8
    )


@each_of({"plain": {}, "credibility": {"credibility": "model"}})
def test_without_refit_a_new_ordinary_level_waits_in_the_sums(options):
    old = fitted(ROWS.filter(pl.col("age") != 3), **options)
    with pytest.warns(pc.CredWarning, match="no rate for age = 3.*refit=True"):
        new = old.update(ROWS.filter(age=3), refit=False)
    assert term(new, "age")["relativity"][3] is None
    assert_allclose(rates(ROWS, new, unseen="null"), rates(ROWS, old, unseen="null"), rtol=1e-8)
    assert_same(new.update(ROWS.clear()), fitted(ROWS, **options))


@each_of(UNSUMMED)
def test_rows_that_cannot_be_summed_cannot_be_updated(options):
    with pytest.raises(pc.CredError, match=r"holds no sums.*Fit the old and new rows together"):
        fitted(ROWS, **options).update(ROWS)


@each_of(SUMMED | UNSUMMED)
def test_save_and_load(options, tmp_path):
    fit = fitted(ROWS, **options)
    fit.save(tmp_path / "fit.cred", updatable=False)
    loaded = pc.load(tmp_path / "fit.cred")
    assert (loaded.model, repr(loaded)) == (fit.model, repr(fit))
    assert_same(loaded, fit, tolerance=0)
    assert_frame_equal(ROWS.lazy().cred.rate(loaded).collect(), ROWS.cred.rate(fit))


@pytest.fixture
def temporary_files(monkeypatch, limits, tmp_path):
    """Spill everything, and list the files that are opened for it."""
    opened, make = [], tempfile.TemporaryFile

    def recorded(**options):
        opened.append(make(dir=tmp_path, **options))
        return opened[-1]

    monkeypatch.setattr(tempfile, "TemporaryFile", recorded)
    limits(store_bytes=0)
    limits(batch_rows=200)
    return opened


def assert_all_gone(files, folder):
    assert files
    assert all(each.closed for each in files)
    assert not list(folder.iterdir())


@each_of({"summed": SUMMED["nested"], "rows": UNSUMMED["crossed"]})
def test_an_interrupted_fit_leaves_no_files(temporary_files, monkeypatch, tmp_path, options):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(solve, "newton", interrupt)
    # A claim-free level makes a second store.
    rows = ROWS.with_columns(pl.col("total") * (pl.col("age") > 0))
    with pytest.warns(pc.CredWarning), pytest.raises(KeyboardInterrupt):
        fitted(rows, **options)
    assert len(temporary_files) == 2
    assert_all_gone(temporary_files, tmp_path)


@each_of({"summed": SUMMED["nested"], "rows": UNSUMMED["crossed"]})
def test_a_full_disk_is_a_clear_error_and_leaves_no_files(
    temporary_files, monkeypatch, tmp_path, options
):
    make = tempfile.TemporaryFile

    def filling(**options):
        file = make(**options)
        write = file.write

        def write_while_there_is_room(content):
            if file.tell() > 2000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(content)

        file.write = write_while_there_is_room
        return file

    monkeypatch.setattr(tempfile, "TemporaryFile", filling)
    with pytest.raises(pc.CredError, match=r"No space left.*TMPDIR"):
        fitted(ROWS, **options)
    assert_all_gone(temporary_files, tmp_path)


def test_a_finished_or_refused_fit_leaves_no_files(temporary_files, tmp_path):
    fitted(ROWS, credibility="model").update(ROWS)
    with pytest.raises(pc.CredError, match="is negative"):
        fitted(ROWS.with_columns(total=pl.col("x")), numeric="x")
    assert_all_gone(temporary_files, tmp_path)
