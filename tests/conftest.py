import os
from importlib import import_module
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


LIMITS = {
    "batch_rows": "inputs.source._BATCH_ROWS",
    "least_batch_rows": "inputs.source._LEAST_BATCH_ROWS",
    "slab_rows": "inputs.slabs._SLAB_ROWS",
    "spare_claim_pairs": "claims.join.SPARE_PAIRS",
    "drift_block_groups": "models.drift.kalman.BLOCK_GROUPS",
    "scale_frequencies": "models.bonus_malus.MOST_FREQUENCIES",
    "spool_bytes": "validation.spool.MEMORY_BYTES",
    "array_spool_bytes": "storage.array_spool.MEMORY_BYTES",
    "sorted_in_memory": "validation.sorting.BLOCKS_IN_MEMORY",
    "spark_batch_rows": "spark.columns._GATHERED_ROWS",
    "spark_partition_rows": "spark.store._PARTITION_ROWS",
    "spark_collected_partitions": "spark.store._MOST_COLLECTED",
    "spark_message_bytes": "spark.store._MESSAGE_BYTES",
    "simulated_part_rows": "datasets.parts.PART_ROWS",
    "matrix_block_entries": "numerics.matrices._BLOCK_ENTRIES",
    "vector_chunk_rows": "models.vectors._CHUNK_ROWS",
    "regression_rounds": "models.regression.covariances.MOST_ROUNDS",
    "texts_in_an_enum": "levels.finders._MOST_IN_AN_ENUM",
    "direct_size": "numerics.mixed.DIRECT_SIZE",
    "gradient_steps": "numerics.mixed._MOST_STEPS",
    "chunk_entries": "glm.core.chunk.MOST_ENTRIES",
    "store_bytes": "glm.core.store.MEMORY_BYTES",
    "summed_entries": "glm.accumulator.MOST_ENTRIES",
    "summed_cells": "glm.accumulator.MOST_CELLS",
    "rows_summed_at_once": "glm.accumulator._ROWS_PER_ENTERING",
    "glm_rounds": "glm.core.newton.MOST_ROUNDS",
    "loaded_bytes": "storage.archive.TABLE_BYTES",
    "cells_in_a_grid": "tariff.coded.MOST_IN_A_GRID",
    "sqlite_joins": "tariff.sql.MOST_SQLITE_JOINS",
}


@pytest.fixture
def limits(monkeypatch):
    """Lower size limits by name, as `limits(batch_rows=100)`, so that small data reaches them."""

    def lower(**values):
        for name, value in values.items():
            module, _, constant = LIMITS[name].rpartition(".")
            monkeypatch.setattr(import_module(f"polars_cred.{module}"), constant, value)

    return lower
