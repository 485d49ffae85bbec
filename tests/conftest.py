import os
from pathlib import Path

import polars as pl
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """Read a real portfolio, or skip the test. POLARS_CRED_DATA may name their folder."""
    beside = Path(__file__).parents[2] / "shared" / "data"

    def read(name):
        if not (path := Path(os.environ.get("POLARS_CRED_DATA", beside)) / name).exists():
            pytest.skip("the real portfolios are absent: set POLARS_CRED_DATA to their folder")
        return pl.read_csv(path) if path.suffix == ".csv" else pl.read_parquet(path)

    return read
