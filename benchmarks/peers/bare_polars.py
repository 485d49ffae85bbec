"""The floor: reading the columns, and summing them by the keys."""

from __future__ import annotations

from collections.abc import Callable

import polars as pl

from benchmarks.data import Data


def group_by(data: Data, keys: list[str], also: tuple[str, ...] = ()) -> Callable[[], object]:
    sums = pl.col("claims", "exposure", *also).sum()
    if not keys:
        return lambda: data.scan().select(sums).collect(engine="streaming")
    return lambda: data.scan().group_by(keys).agg(sums).collect(engine="streaming")
