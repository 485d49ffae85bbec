"""Bands of a number or a date: closed on the left, and open at both ends."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Floats, Ints

BAND = pl.Int16()  # The dtype of a band's number.
_GRID_STEPS = 1 << 15  # Fine enough to part most edges, and small enough for the cache.
_MOST_EDGES_IN_A_STEP = 3  # Past this, a binary search is quicker than the grid.


def as_numbers(values: pl.Series) -> Floats:
    """Numbers as they are, and dates as microseconds since 1970. Null becomes NaN."""
    values = values.alias("values")
    if values.dtype.is_temporal():
        values = values.dt.epoch("us")
    return np.asarray(values.cast(pl.Float64).to_numpy(), dtype=np.float64)


class Bands:
    """Band i holds the values from `edges[i - 1]` up to, but without, `edges[i]`."""

    def __init__(self, edges: pl.Series, column: pl.DataType | None = None) -> None:
        """The edges rise, and are Float64, Date or Datetime. `column` is the dtype they are for."""
        self.edges = edges.alias("edges")
        self.dtype = pl.Float32() if column == pl.Float32 else edges.dtype
        self._single_search = _Search(as_numbers(self.starts(single=True)))
        self._search = self._single_search if column == pl.Float32 else _Search(as_numbers(edges))

    def starts(self, single: bool = False) -> pl.Series:
        """The edges to compare with, for values of the column's dtype or in `single` precision."""
        edges = self.edges
        if edges.dtype != pl.Float64 or not (single or self.dtype == pl.Float32):
            return edges
        # The Float32 0.7 lies below the Float64 0.7, and yet belongs to the band that starts there.
        return pl.Series("edges", np.minimum(edges.to_numpy(), edges.cast(pl.Float32).to_numpy()))

    @classmethod
    def finest(cls, parts: Sequence[Bands]) -> Bands:
        """Bands that each lie within a band of every part."""
        is_single = all(each.dtype == pl.Float32 for each in parts)
        edges = [(each.edges if is_single else each.starts()).to_frame() for each in parts]
        every = pl.concat(edges, how="vertical_relaxed").to_series().unique().sort()
        return cls(every, pl.Float32() if is_single else None)

    def saved(self) -> pl.DataFrame:
        """The edges, beside nulls that keep the dtype."""
        return self.edges.to_frame().with_columns(column=pl.lit(None, self.dtype))

    @classmethod
    def restored(cls, saved: pl.DataFrame) -> Bands:
        """From what `saved` gave."""
        return cls(saved["edges"], saved.schema["column"])

    def __len__(self) -> int:
        return len(self.edges) + 1

    def find(self, values: pl.Series) -> Ints:
        """The band of each value. That of a null or a NaN means nothing."""
        search = self._single_search if values.dtype == pl.Float32 else self._search
        return search(as_numbers(values))

    def of(self, values: pl.Series) -> pl.Series:
        """The band of each value, and null for a null."""
        bands = pl.Series(values.name, self.find(values), BAND)
        if values.has_nulls():
            bands = bands.scatter(values.alias("values").is_null().arg_true(), None)
        return bands

    def labels(self) -> list[str]:
        """Each band's name, in order."""
        edges = [_edge_text(edge) for edge in self.edges]
        if not edges:
            return ["all"]
        inner = [f"{start} to < {end}" for start, end in pairwise(edges)]
        return [f"< {edges[0]}", *inner, f">= {edges[-1]}"]


def _edge_text(edge: object) -> str:
    return repr(edge).removesuffix(".0") if isinstance(edge, float) else str(edge)


class _Search:
    """`np.searchsorted(edges, values, "right")`, several times quicker by starting from a grid."""

    def __init__(self, edges: Floats) -> None:
        self._edges, self._ends = edges, np.append(edges, np.nan)
        self._low, high = (float(edges[0]), float(edges[-1])) if len(edges) else (0.0, 0.0)
        with np.errstate(all="ignore"):
            self._scale = np.nan_to_num(_GRID_STEPS / (high - self._low or 1.0))
        counts = np.bincount(self._steps(edges), minlength=_GRID_STEPS + 1)
        self._firsts = (np.cumsum(counts) - counts).astype(np.int16)
        self._corrections = int(counts.max())

    @np.errstate(all="ignore")
    def _steps(self, values: Floats) -> Ints:
        steps = values - self._low
        steps *= self._scale
        np.fmax(np.fmin(steps, _GRID_STEPS, out=steps), 0, out=steps)
        return steps.astype(np.intp)

    def __call__(self, values: Floats) -> Ints:
        if self._corrections > _MOST_EDGES_IN_A_STEP:
            return np.searchsorted(self._edges, values, "right").astype(np.int16)
        bands: Ints = self._firsts.take(self._steps(values))
        for _ in range(self._corrections):
            bands += values >= self._ends.take(bands)
        return bands
