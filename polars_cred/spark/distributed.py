"""A Spark frame that is worked on with Polars, part by part, on the executors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import polars as pl
import pyarrow as pa

from polars_cred.spark.columns import gathered, numbered, spark_schema, to_polars, to_spark

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


@dataclass(frozen=True)
class Distributed:
    frame: DataFrame  # Its columns are numbered.
    schema: pl.Schema  # The same columns, with their real names.

    def map(self, function: Callable[[pl.DataFrame], pl.DataFrame]) -> Distributed:
        given = self.schema
        made = function(pl.DataFrame(schema=given)).schema

        def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for part in gathered(batches, given):
                yield from to_spark(function(part))

        return Distributed(self.frame.mapInArrow(run, spark_schema(made)), made)

    def encoded(self, encode: Callable[[pl.DataFrame], bytes]) -> DataFrame:
        """A row for each part, with the bytes that the function makes of it."""
        schema = self.schema

        def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for part in gathered(batches, schema):
                yield pa.record_batch({"part": [encode(part)]})

        return self.frame.mapInArrow(run, "part binary")

    def merged(self, keys: Sequence[str]) -> Distributed:
        """A row per key, with the sum of each number and the least of each text."""
        from pyspark.sql import functions

        names = dict(zip(self.schema, numbered(len(self.schema)), strict=True))
        merges = [
            (functions.min if dtype == pl.String else functions.sum)(names[name]).alias(names[name])
            for name, dtype in self.schema.items()
            if name not in keys
        ]
        # Grouped by nothing, Spark would make a row of nulls out of no rows.
        groups = self.frame.groupBy(functions.lit(True), *(names[name] for name in keys))
        return Distributed(groups.agg(*merges).select(*names.values()), self.schema)

    def collect(self) -> pl.DataFrame:
        return to_polars(self.frame.toArrow(), self.schema)

    def stream(self) -> Iterator[pl.DataFrame]:
        """Bring the parts to the driver, which holds at most two partitions at once."""
        arrow_files = self.encoded(lambda part: part.write_ipc(None).getvalue())
        for (part,) in arrow_files.toLocalIterator(prefetchPartitions=True):
            yield pl.read_ipc(bytes(part))
