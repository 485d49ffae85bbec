"""Choose the bands of a curve: a band for each value, or else quantiles, with round edges.

Values are counted by the leading bits of their floats, with as many bits as leave a bounded number
of buckets. That depends on the rows alone, and not on their order or on how they were split.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from decimal import ROUND_FLOOR, Decimal
from itertools import pairwise

import numpy as np
import polars as pl

from polars_cred.inputs.keys import key
from polars_cred.inputs.layout import Layout
from polars_cred.inputs.rows import USABLE, classify
from polars_cred.inputs.source import Source
from polars_cred.levels.bands import Bands, as_numbers
from polars_cred.numerics.arrays import Floats, Ints, sum_by

MOST_BANDS = 256  # So fine that the steps cost no accuracy, and yet a table that can be printed.
_MOST_BUCKETS = 4096  # Enough for each quantile to lie within a fraction of a band.
_CAPPINGS = 50  # Rounds that find the cap on a value's rows. Each closes in by a fixed share.
_COUNTS = pl.Schema(dict.fromkeys(["column", "dropped_bits", "bucket", "rows"], pl.Int64()))


def chosen_bands(source: Source, layout: Layout, columns: Sequence[str]) -> dict[str, Bands]:
    """One pass over the usable rows for all the columns."""
    if not columns:
        return {}
    keys = _COUNTS.names()[:-1]

    def counted(batch: pl.DataFrame) -> pl.DataFrame:
        parts = [_counts(at, as_numbers(each.drop_nulls())) for at, each in enumerate(batch)]
        return pl.concat(parts)

    def step(frame: pl.LazyFrame) -> pl.LazyFrame:
        rows = classify(frame, layout).filter(USABLE).select(map(key, columns))
        fixed = {"predicate_pushdown": False, "projection_pushdown": False, "slice_pushdown": False}
        counts = rows.map_batches(counted, schema=_COUNTS, streamable=True, **fixed)
        return counts.group_by(keys).sum()

    counts = source.sums(step, keys, layout.columns)
    dtypes = {name: source.schema[name] for name in columns}
    return {
        name: Bands(_round_edges(_starting_values(counts.filter(column=at)), dtype), dtype)
        for at, (name, dtype) in enumerate(dtypes.items())
    }


def _flipped(bits: Ints) -> Ints:
    """A float's bits as an integer that rises with it, and back."""
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)


def _coarsened(buckets: Ints, running: Floats) -> tuple[int, Ints, Floats]:
    """Drop the fewest bits that leave few enough of these sorted buckets.

    `running` counts the rows up to and with each. Gives the bits, the new buckets and their rows.
    """
    changes, bits = (buckets[1:] ^ buckets[:-1]).view(np.uint64), 0
    if np.count_nonzero(changes) >= _MOST_BUCKETS:
        bits = int(np.partition(changes, -_MOST_BUCKETS)[-_MOST_BUCKETS]).bit_length()
    is_last = np.ones(len(buckets), bool)
    is_last[:-1] = changes >> np.uint64(bits) != 0
    return bits, buckets[is_last] >> bits, np.diff(running[is_last], prepend=0)


def _counts(column: int, values: Floats) -> pl.DataFrame:
    """One batch's rows by bucket. Adding 0 makes one value of 0 and −0."""
    ordered = _flipped((np.sort(values) + 0.0).view(np.int64))
    bits, buckets, rows = _coarsened(ordered, np.arange(1.0, len(values) + 1))
    columns = np.full(len(rows), column), np.full(len(rows), bits), buckets, rows
    return pl.DataFrame(dict(zip(_COUNTS, columns, strict=True))).cast(_COUNTS)


def _starting_values(counts: pl.DataFrame) -> Floats:
    """For each band, a value at which it could start, given the counts of all batches."""
    dropped = counts["dropped_bits"].to_numpy()
    most = int(dropped.max(initial=0))
    buckets, codes = np.unique(counts["bucket"].to_numpy() >> (most - dropped), return_inverse=True)
    rows = sum_by(codes, counts["rows"].to_numpy(), len(buckets))
    bits, buckets, rows = _coarsened(buckets, np.cumsum(rows))
    values = _flipped(buckets << (most + bits)).view(np.float64)
    if len(values) > MOST_BANDS:
        # A value with many rows takes one band, and leaves the others to the rest.
        for _ in range(_CAPPINGS):
            rows = np.minimum(rows, np.ceil(rows.sum() / MOST_BANDS))
        middles = (np.arange(MOST_BANDS) + 0.5) * rows.sum() / MOST_BANDS
        values = values[np.unique(np.searchsorted(np.cumsum(rows), middles))]
    return values


def _round_edges(values: Floats, dtype: pl.DataType) -> pl.Series:
    """The roundest edge that parts each of these values from the one before."""
    if dtype.is_numeric():
        # A Float32 stands for the decimal that it prints as.
        printed = values.astype(np.float32) if dtype == pl.Float32 else values
        decimals = sorted({Decimal(str(each)) for each in printed})
        return pl.Series([_roundest(*pair) for pair in pairwise(decimals)], dtype=pl.Float64)
    zone = getattr(dtype, "time_zone", None)
    moments = pl.Series(np.unique(values.astype(np.int64))).cast(pl.Datetime("us", zone))
    before, after = moments[:-1], moments[1:]
    edges = pl.select(pl.coalesce(pl.when(e > before).then(e) for e in _earlier(after))).to_series()
    return edges.cast(pl.Date) if dtype == pl.Date else edges


def _roundest(below: Decimal, most: Decimal) -> float:
    """The number with the fewest digits that is above the one and at most the other."""
    exponent = math.ceil(math.log10(max(abs(below), abs(most)))) + 1
    while (edge := most.scaleb(-exponent).to_integral(ROUND_FLOOR).scaleb(exponent)) <= below:
        exponent -= 1
    return float(edge) + 0.0


def _earlier(moments: pl.Series) -> Iterator[pl.Series]:
    """Ever closer round moments that are no later."""
    yield from (moments.dt.truncate(every) for every in ("1y", "1q", "1mo", "1d", "1h", "1m", "1s"))
    yield moments
