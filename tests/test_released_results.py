"""Fitting the fixtures' rows again gives what the release that saved them gave."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.fixtures.results import MODELS, results_of, with_claimed
from tests.test_format import FITS, FIXTURES, each_of

pytestmark = pytest.mark.filterwarnings("ignore::polars_cred.CredWarning")
CLOSE = {"rel_tol": 1e-6, "abs_tol": 1e-12}


# That of format 1 has credibility under a power of 1.5, whose bias has been corrected since.
@each_of([path for path in FITS if path.parts[-2:] != ("v1", "glm_without_sums.cred")])
def test_a_refit_gives_the_saved_tables(path):
    then = pc.load(path)
    now = pl.read_parquet(path.with_name("rows.parquet")).cred.fit(then.model)
    assert_frame_equal(now.table, then.table, **CLOSE)
    assert_frame_equal(now.structure, then.structure, **CLOSE)
    assert list(now.tables) == list(then.tables)
    for name, table in then.tables.items():
        assert_frame_equal(now.tables[name], table, **CLOSE)
    figures = (
        pl.DataFrame(fit.statistics).select(list(then.statistics)).drop("iterations", strict=False)
        for fit in (now, then)
    )
    assert_frame_equal(*figures, **CLOSE)


@pytest.mark.parametrize("name", MODELS)
def test_a_refit_gives_the_stored_results(name):
    rows = with_claimed(pl.read_parquet(FIXTURES / "v1" / "rows.parquet"))
    for part, now in results_of(rows.cred.fit(MODELS[name]), rows).items():
        then = pl.read_parquet(FIXTURES / "results" / f"{name}.{part}.parquet")
        assert_frame_equal(now.select(then.columns), then, **CLOSE)
