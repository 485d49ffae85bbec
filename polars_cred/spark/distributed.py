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

_STREAMED_ROWS = 1 << 16  # In a packet, which Spark Connect refuses from 128 MB.


@dataclass(frozen=True)
class Packets:
    """A Spark frame with one column, of bytes."""

    frame: DataFrame

    def map(self, function: Callable[[Iterable[bytes]], Iterable[bytes]]) -> Packets:
        """What the function makes of each partition."""
        return _packets(self.frame, lambda batches: function(_bytes_in(batches)))

    def collect(self) -> Iterator[bytes]:
        """In the order of the partitions."""
        return _bytes_in(self.frame.toArrow().to_batches())


def _packets(
    frame: DataFrame, function: Callable[[Iterable[pa.RecordBatch]], Iterable[bytes]]
) -> Packets:
    def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for packet in function(batches):
            yield pa.record_batch({"packet": [packet]})

    return Packets(frame.mapInArrow(run, "packet binary"))


def _bytes_in(batches: Iterable[pa.RecordBatch]) -> Iterator[bytes]:
    return (packet.as_py() for batch in batches for packet in batch.column(0))


@dataclass(frozen=True)
class Distributed:
    """Rows, which functions see as Polars frames of up to about half a million."""

    frame: DataFrame  # Its columns are numbered.
    schema: pl.Schema  # The same columns, with their real names.

    def map(self, function: Callable[[pl.DataFrame], pl.DataFrame]) -> Distributed:
        """What the function makes of each part. It is first tried on no rows, for its schema."""
        given = self.schema
        made = function(pl.DataFrame(schema=given)).schema

        def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for part in gathered(batches, given):
                yield from to_spark(function(part))

        return Distributed(self.frame.mapInArrow(run, spark_schema(made)), made)

    def packed(self, function: Callable[[Iterable[pl.DataFrame]], Iterable[bytes]]) -> Packets:
        """The bytes that the function makes of each partition's parts."""
        schema = self.schema
        return _packets(self.frame, lambda batches: function(gathered(batches, schema)))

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
        """All the rows, on the driver."""
        return to_polars(self.frame.toArrow(), self.schema)

    def stream(self) -> Iterator[pl.DataFrame]:
        """Bring the rows to the driver, a few at a time."""
        for (packet,) in self.packed(_arrow_files).frame.toLocalIterator(prefetchPartitions=True):
            yield pl.read_ipc(bytes(packet))


def _arrow_files(parts: Iterable[pl.DataFrame]) -> Iterator[bytes]:
    for part in parts:
        for rows in part.iter_slices(_STREAMED_ROWS):
            # The oldest layout has no views, which would take all of the part's text with them.
            yield rows.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getvalue()
