"""A GLM's chunks, which stay on the executors."""

from __future__ import annotations

import io
import math
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import polars as pl

from polars_cred.errors import CredError
from polars_cred.glm.coder import RowCoder
from polars_cred.glm.core.chunk import Chunk
from polars_cred.glm.core.store import TotalsT, added
from polars_cred.numerics.arrays import Floats
from polars_cred.spark.distributed import Distributed, Packets

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_Change = Callable[[Chunk], Chunk]
_Checked = tuple[Floats, Any]  # `_checksums`, and a chunk or its totals, or None for no such thing.

_PARTITION_ROWS = 2_000_000  # Each pass pays for a task per partition, so small ones are joined.
_MOST_CORES = 1 << 16  # More than any cluster has.
_MOST_COLLECTED = 16  # The driver may not have room for a matrix from each of more partitions.
_MESSAGE_BYTES = 1 << 24  # Well below the 128 MB at which Spark Connect refuses a row.
_SAME_SUM = 1e-9  # Numbers that Spark has summed differ in their last digits from scan to scan.


@dataclass(frozen=True)
class SparkStore:
    """Cached where that is allowed. Elsewhere each pass reads and codes the rows again."""

    chunks: Packets  # From `_coded`.
    partitions: int  # At most.
    checksums: Floats  # What every pass must find.
    changes: tuple[_Change, ...] = ()

    def fold(self, function: Callable[[Chunk], TotalsT]) -> TotalsT:
        checksums, totals = _pass(self.chunks, self.partitions, self.changes, function)
        _require(len(checksums) == len(self.checksums))
        _require(np.allclose(checksums, self.checksums, _SAME_SUM, atol=0, equal_nan=True))
        return cast(TotalsT, totals)

    def map(self, function: _Change) -> SparkStore:
        """The change is made anew in each pass, which saves a second cache."""
        return replace(self, changes=(*self.changes, function))

    def close(self) -> None:
        if not self.changes:
            _release(self.chunks)


def stored(rows: Distributed, coder: RowCoder) -> SparkStore:
    """The coded rows. The coder must have met every level, and counted every row."""
    from pyspark.cloudpickle import dumps

    partitions = max(_cores(rows.frame), sum(coder.counts.values()) // _PARTITION_ROWS)
    # Spark finds a cache by its plan. The coder is pickled once, so that the plan stays the same,
    # and with a random name, so that no other fit's cache is taken for this one's.
    coded = partial(_coded, dumps((uuid.uuid4(), coder)))  # type: ignore[no-untyped-call]
    chunks = replace(rows, frame=rows.frame.coalesce(partitions)).packed(coded)
    with suppress(Exception):  # Each platform that forbids caching has an error of its own.
        chunks.frame.persist()
    try:
        checksums, _ = _pass(chunks, partitions, (), lambda chunk: None)
        _require(list(checksums[:2]) == [0, coder.counts["count"]])
    except BaseException:
        _release(chunks)
        raise
    return SparkStore(chunks, partitions, checksums)


def _cores(frame: DataFrame) -> int:
    """Spark Connect does not tell them, but by default a range has a partition for each."""
    numbers = frame.sparkSession.range(_MOST_CORES).selectExpr("spark_partition_id()")
    return len(numbers.distinct().collect())


def _release(chunks: Packets) -> None:
    with suppress(Exception):
        chunks.frame.unpersist()


def _require(same_rows: bool) -> None:
    if not same_rows:
        raise CredError(
            "The frame gave different rows when it was read again. If it samples, takes a limit "
            "or reads a table that is being written, fix its rows first with localCheckpoint(), "
            "or write them to a table."
        )


def _coded(pickled: bytes, parts: Iterable[pl.DataFrame]) -> Iterator[bytes]:
    """A level that only this scan meets would get a different code on each executor."""
    _, coder = pickle.loads(pickled)
    sizes = [len(keys) for keys in coder.keys().values()]
    for rows in parts:
        chunk = coder.chunk(coder.cells.step(rows.lazy()).collect())
        is_known = chunk.has_codes_below(sizes)
        yield pickle.dumps((_checksums(chunk, is_known), chunk if is_known else None))


@np.errstate(all="ignore")
def _checksums(chunk: Chunk, is_known: bool) -> Floats:
    """Whether a level is new, the number of rows, and a sum for each column."""
    offsets = () if chunk.offset is None else (chunk.offset,)
    codes = *map(chunk.by_entry, chunk.factors), *chunk.levels
    columns = chunk.weight, chunk.total, *chunk.numerics, *offsets, *codes
    sums = (np.abs(each).sum(dtype=np.float64) for each in columns)
    return np.array([not is_known, len(chunk.weight), *sums])


def _pass(
    chunks: Packets, partitions: int, changes: Sequence[_Change], function: Callable[[Chunk], Any]
) -> _Checked:
    """One Spark job. It has one Python step, unless the partitions are added up as a tree."""

    def of_chunk(packet: bytes) -> _Checked:
        checksums, chunk = pickle.loads(packet)
        if chunk is None:
            return checksums, None
        return checksums, function(reduce(lambda each, change: change(each), changes, chunk))

    if partitions <= _MOST_COLLECTED:
        totals = chunks.map(partial(_added_up, of_chunk, _MESSAGE_BYTES))
    else:
        totals = chunks.map(partial(_added_up, of_chunk, None))
        totals = Packets(totals.frame.repartition(math.isqrt(partitions)))
        totals = totals.map(partial(_added_up, pickle.loads, _MESSAGE_BYTES))
    return _sum(_unpickled(b"".join(totals.collect()))) or (np.zeros(2), None)


def _added_up(
    read: Callable[[bytes], _Checked], most_bytes: int | None, packets: Iterable[bytes]
) -> Iterator[bytes]:
    """A partition's sum as a pickle, in pieces of that size."""
    if (total := _sum(map(read, packets))) is not None:
        whole = io.BytesIO(pickle.dumps(total))
        yield from iter(partial(whole.read, most_bytes), b"")


def _unpickled(pickles: bytes) -> Iterator[_Checked]:
    stream = io.BytesIO(pickles)
    while stream.tell() < len(pickles):
        yield pickle.load(stream)


def _sum(parts: Iterable[_Checked]) -> _Checked | None:
    """Once a part has no totals, only the checksums matter."""
    total = None
    for part in parts:
        if total is not None and part[1] is None:
            total = total[0], None
        total = part if total is None else added(total, part)
    return total
