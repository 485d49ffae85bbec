"""Find the few rows that have to be sorted to cut the weight into equal steps.

One pass sums the rows in narrow *buckets* of their key. A bucket that lies wholly inside a step can
then stand for its rows. Only the buckets that a step ends in are looked at again, row by row.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing

import numpy as np
import polars as pl

from polars_cred.levels.codes import IntegerCodes
from polars_cred.numerics.arrays import Flags, Floats, Ints, sum_by
from polars_cred.storage.array_spool import ArraySpool

# A bucket is a Float32 less this many bits: a ten-thousandth wide, and one of 4 million at most.
_DROPPED_BITS = 10


def condensed(
    batches: Iterable[pl.DataFrame], columns: Sequence[pl.Expr], steps: int
) -> Iterator[Sequence[Floats]]:
    """Fewer rows, whose running sums in order of key are the same at the end of each step.

    `columns` gives a key, a positive weight and any further values, and so does each result. If
    there are no more distinct keys than steps, the running sums are the same at every key.
    """
    histogram = _Histogram(len(columns) - 1)
    with closing(ArraySpool()) as spool:
        for batch in map(pl.DataFrame.rechunk, batches):
            buckets = histogram.add(*arrays(batch, columns))
            spool.add({"bucket": buckets, **{each.name: each.to_numpy() for each in batch}})
        is_cut = histogram.is_cut(steps)
        yield [each[~is_cut] for each in (histogram.lowest, *histogram.sums)]
        for kept in spool if is_cut.any() else ():
            rows = np.flatnonzero(is_cut.take(kept.pop("bucket")))
            yield arrays(pl.DataFrame({name: kept[name].take(rows) for name in kept}), columns)


def arrays(batch: pl.DataFrame, columns: Sequence[pl.Expr]) -> list[Floats]:
    """The value of each expression in each row."""
    named = batch.select(each.alias(str(index)) for index, each in enumerate(columns))
    return [each.to_numpy() for each in named]


class _Histogram:
    """The lowest and highest key of each bucket that has rows, and the sums of their values."""

    def __init__(self, values: int) -> None:
        self._buckets = IntegerCodes()
        self.lowest, self._highest = np.empty(0), np.empty(0)
        self.sums = np.empty((values, 0))

    def add(self, keys: Floats, *values: Floats) -> Ints:
        """Count these rows, and give the bucket of each."""
        rounded = keys.astype(np.float32)
        rounded += 0  # Turns -0 into 0, with which it ties.
        buckets = self._buckets.add((rounded.view(np.int32) >> _DROPPED_BITS).astype(np.int64))
        codes = buckets.astype(np.intp)
        if new := self._buckets.size - len(self.lowest):
            self.lowest = np.append(self.lowest, np.full(new, np.inf))
            self._highest = np.append(self._highest, np.full(new, -np.inf))
            self.sums = np.pad(self.sums, [(0, 0), (0, new)])
        np.minimum.at(self.lowest, codes, keys)
        np.maximum.at(self._highest, codes, keys)
        for sums, each in zip(self.sums, values, strict=True):
            sums += sum_by(codes, each, len(sums))
        return buckets

    def is_cut(self, steps: int) -> Flags:
        """The buckets that hold several keys, and in which a step ends."""
        order = np.argsort(self.lowest)
        reached = np.cumsum(self.sums[0, order])
        ends_step = np.full(len(order), len(order) <= steps)
        ends = np.linspace(0, reached[-1], steps + 1)[1:-1]
        ends_step[order.take(np.searchsorted(reached, ends), mode="clip")] = True
        ends_step &= self.lowest < self._highest
        return ends_step
