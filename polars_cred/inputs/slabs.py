"""Sum rows in bounded memory, however many keys they have.

Polars' streaming group-by sums a few thousand frequent keys as they pass, and keeps the rows of all
others until the end. So the rows go through it one *slab* after another, and the sums are added up.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import polars as pl
from polars.io.plugins import register_io_source

# At worst Polars keeps them all, in under a gigabyte. Each slab pays again for each of its keys.
_SLAB_ROWS = 1 << 24
# A frame in memory arrives in a few huge batches, which neither fit the cache nor share the cores.
_PIECE_ROWS = 1 << 17


def summed_in_slabs(
    batches: Iterable[pl.DataFrame],
    schema: pl.Schema,
    step: Callable[[pl.LazyFrame], pl.LazyFrame],
    keys: Sequence[str],
) -> pl.DataFrame:
    """What `Source.sums` gives for these batches of rows."""
    size = min(_PIECE_ROWS, _SLAB_ROWS)
    rows = (piece for batch in batches for piece in batch.iter_slices(size))
    parts: list[pl.DataFrame] = []
    while True:
        slab = _Slab(rows)
        parts.append(step(slab.lazy(schema)).collect(engine="streaming"))
        if slab.finish() < _SLAB_ROWS:
            return _added_up(parts, keys)
        # Waiting until the new sums outnumber the old keeps the work in proportion to the rows.
        if sum(map(len, parts[1:])) > len(parts[0]):
            parts = [_added_up(parts, keys)]


class _Slab:
    """The next rows of a stream, which pass through a query without being gathered first."""

    def __init__(self, stream: Iterator[pl.DataFrame]) -> None:
        self._batches = self._taken_from(stream)
        self._rows = self._scans = 0
        self._error: Exception | None = None

    def _taken_from(self, stream: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        try:
            while self._rows < _SLAB_ROWS and (batch := next(stream, None)) is not None:
                self._rows += batch.height
                yield batch
        except Exception as error:
            self._error = error  # Raised from here, it would reach the user as another type.

    def _scan(self, *_: object) -> Iterator[pl.DataFrame]:
        self._scans += 1
        if self._scans > 1:
            raise RuntimeError("A step that is summed must not branch: its rows pass once.")
        return self._batches

    def lazy(self, schema: pl.Schema) -> pl.LazyFrame:
        # Polars would otherwise leave a query's filters and selections to `_scan`.
        return register_io_source(self._scan, schema=schema).map_batches(
            lambda batch: batch,
            streamable=True,
            predicate_pushdown=False,
            projection_pushdown=False,
            slice_pushdown=False,
        )

    def finish(self) -> int:
        """Pass over any rows that the query had no use for, and give the number of all."""
        for _ in self._batches:
            pass
        if self._error is not None:
            raise self._error
        return self._rows


def _added_up(parts: Sequence[pl.DataFrame], keys: Sequence[str]) -> pl.DataFrame:
    if len(parts) == 1:
        return parts[0]
    merges = [
        pl.nth(index).min() if dtype == pl.String else pl.nth(index).sum()
        for index, (name, dtype) in enumerate(parts[0].schema.items())
        if name not in keys
    ]
    rows = pl.concat(parts).lazy()
    sums = rows.group_by(keys).agg(merges) if keys else rows.select(merges)
    return sums.collect(engine="streaming")
