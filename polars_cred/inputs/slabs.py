"""Sum rows in bounded memory, however many keys they have.

Polars' streaming group-by sums a few thousand frequent keys as they pass, and keeps the rows of all
others until the end. Where that comes to too many, the pass starts again in slabs, which is slower.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import count

import polars as pl

_MOST_ROWS_KEPT = 1 << 24
_SAMPLE_ROWS, _SAMPLE_EVERY = 1 << 14, 8


class TooManyKeysError(Exception):
    pass


def watching(rows: pl.LazyFrame, keys: Sequence[pl.Expr]) -> pl.LazyFrame:
    """The rows, which raise `TooManyKeysError` once too many have passed with scattered keys."""
    batches, kept = count(), []

    def watch(batch: pl.DataFrame) -> pl.DataFrame:
        if next(batches) % _SAMPLE_EVERY == 0:
            sample = batch.head(_SAMPLE_ROWS).select(keys)
            if 2 * sample.n_unique() > _SAMPLE_ROWS:
                kept.append(batch.height * _SAMPLE_EVERY)
            if sum(kept) > _MOST_ROWS_KEPT:
                raise TooManyKeysError
        return batch

    return rows.map_batches(watch, streamable=True) if keys else rows


def summed_in_slabs(
    slabs: Iterable[pl.DataFrame], step: Callable[[pl.LazyFrame], pl.LazyFrame], keys: Sequence[str]
) -> pl.DataFrame:
    parts: list[pl.DataFrame] = []
    for slab in slabs:
        parts.append(step(slab.lazy()).collect(engine="streaming"))
        if sum(map(len, parts[1:])) > len(parts[0]):
            parts = [_added_up(parts, keys)]
    return _added_up(parts, keys)


def _added_up(parts: Sequence[pl.DataFrame], keys: Sequence[str]) -> pl.DataFrame:
    return parts[0] if len(parts) == 1 else pl.concat(parts).group_by(keys).sum()
