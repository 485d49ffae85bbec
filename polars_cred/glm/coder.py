"""From batches of a GLM's rows to chunks of integer codes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_cred.errors import CredError
from polars_cred.glm.core.chunk import Chunk, narrowed
from polars_cred.glm.read import CELL_SUMS, COUNTS, CellLayout
from polars_cred.inputs.keys import key
from polars_cred.levels.codes import Combinations
from polars_cred.levels.index import Levels
from polars_cred.numerics.arrays import Flags, Ints

Keys = Mapping[tuple[str, ...], pl.DataFrame]

MOST_COLUMNS = 5000  # Of a GLM: its covariance then takes 200 MB.
_LEAST_ROWS_IN_A_CELL = 2  # On average, for it to pay to sort a batch by cell.


class RowCoder:
    """Gives each level a code when it is first met, and counts the rows that pass."""

    def __init__(self, cells: CellLayout, dtypes: Mapping[str, pl.DataType]) -> None:
        self.cells = cells
        self.counts = dict.fromkeys(COUNTS, 0)
        self._levels = {name: Levels(pl.Series(key(name), dtype=of)) for name, of in dtypes.items()}
        self._nested = {names: Combinations(len(names)) for names in cells.credibility if names[1:]}

    def codes(self, batch: pl.DataFrame, names: Sequence[str]) -> Ints:
        """The codes for one of the `key_sets`. Once all levels are met, this changes nothing."""
        columns = [self._levels[name].add(batch[key(name)]) for name in names]
        if len(names) > 1:
            return self._nested[tuple(names)].add(columns, batch.height)
        limited = names[0] in self.cells.factors and names[0] not in self.cells.merged
        if limited and len(self._levels[names[0]]) > 2 * MOST_COLUMNS:
            raise too_many_columns(names[0])
        return columns[0]

    def tally(self, batch: pl.DataFrame) -> None:
        """Count the batch's usable, empty and invalid rows."""
        for name in COUNTS:
            self.counts[name] += int(batch[name].sum())

    def factor_codes(self, batch: pl.DataFrame) -> list[Ints]:
        """Each row's code in each ordinary factor."""
        return [self.codes(batch, [name]) for name in self.cells.factors]

    def _shape(self) -> list[int]:
        return [len(self._levels[name]) for name in self.cells.factors]

    def chunk(self, batch: pl.DataFrame) -> Chunk:
        """The batch's rows, each an entry of its own."""
        return self._coded(batch)()

    def learn(self, batch: pl.DataFrame) -> Callable[[], Chunk]:
        """Count and code the batch's rows now, and leave making their chunk to any thread."""
        self.tally(batch)
        return self._coded(batch)

    def _coded(self, batch: pl.DataFrame) -> Callable[[], Chunk]:
        factors = self.factor_codes(batch)
        levels = [self.codes(batch, names) for names in self.cells.credibility]
        return partial(_chunk, self.cells, batch, factors, levels, self._shape())

    def keys(self) -> Keys:
        """For each of the `key_sets`, the keys that its codes stand for."""
        keys = {}
        for names in self.cells.key_sets:
            values = [self._levels[name].values for name in names]
            if len(names) > 1:
                codes = self._nested[names].columns()
                values = [each.gather(at) for each, at in zip(values, codes, strict=True)]
            keys[names] = pl.DataFrame(values)
        return keys


def _chunk(
    cells: CellLayout,
    batch: pl.DataFrame,
    factors: list[Ints],
    levels: list[Ints],
    shape: list[int],
) -> Chunk:
    addends = cells.addends(batch)
    by_entry: dict[str, Any] = {name: batch[name].to_numpy() for name in ("weight", "total")}
    by_entry["levels"] = tuple(map(small, levels))
    numerics = (name for name in batch.columns if name.startswith("numeric:"))
    by_entry["numerics"] = tuple(batch[name].to_numpy() for name in numerics)
    by_entry["offset"] = batch["offset"].to_numpy() if cells.has_offset else None
    by_cell: dict[str, Any]
    if _LEAST_ROWS_IN_A_CELL * math.prod(shape) <= batch.height:
        cell = np.zeros(batch.height, np.int32)
        for codes, size in zip(factors, shape, strict=True):
            cell *= size
            cell += codes
        by_cell = {name: addends[name].by(cell, math.prod(shape)) for name in CELL_SUMS}
        own = np.indices(shape).reshape(len(shape), math.prod(shape))
        return grouped(cell, list(own), by_cell, by_entry)
    # Few rows would share a cell, so each is one.
    by_cell = {name: addends[name].by_row(batch.height) for name in CELL_SUMS}
    chunk = Chunk(np.ones(batch.height, np.int8), tuple(map(small, factors)), **by_cell, **by_entry)
    return chunk if (used := chunk.weight > 0).all() else chunk.where(used)


def small(codes: Ints) -> Ints:
    """Codes in as few bits as will do."""
    return narrowed(codes, int(codes.max(initial=0)) + 1)


def grouped(
    cell: Ints,
    factors: Sequence[Ints],
    by_cell: Mapping[str, Any],
    by_entry: dict[str, Any],
) -> Chunk:
    """Bring each cell's entries together, without those that lack weight. Empties `by_entry`."""
    order, sizes = _by_cell(cell, len(by_cell["constant"]), by_entry["weight"] > 0)

    def ordered(values: Any) -> Any:
        if isinstance(values, tuple):
            return tuple(map(ordered, values))
        return None if values is None else values[order]

    # One at a time, so that only one array is ever held twice.
    entries = {name: ordered(by_entry.pop(name)) for name in list(by_entry)}
    chunk = Chunk(sizes, tuple(map(small, factors)), **by_cell, **entries)
    return chunk if sizes.all() else chunk.picked(sizes > 0, slice(None))


def _by_cell(cell: Ints, cells: int, used: Flags) -> tuple[Ints | slice, Ints]:
    """The order that sorts the used entries by cell, and how many of them each cell has."""
    # Sorting cells that carry their entry in their low bits is far quicker than an argsort.
    bits = len(cell).bit_length()
    dtype: Any = np.int32 if cells << bits < 1 << 31 else np.int64
    tagged = np.left_shift(cell, bits, dtype=dtype)
    tagged |= np.arange(len(cell), dtype=dtype)
    tagged = tagged if used.all() else tagged[used]
    if not (is_sorted := (tagged[1:] > tagged[:-1]).all()):
        tagged.sort()
    sizes = np.diff(np.searchsorted(tagged, np.arange(cells + 1, dtype=dtype) << bits))
    tagged &= (1 << bits) - 1
    stays = is_sorted and len(tagged) == len(cell)
    return slice(None) if stays else tagged.astype(np.intp, copy=False), sizes.astype(np.int32)


def too_many_columns(largest: str) -> CredError:
    """The error for a GLM that is too wide, given its largest term."""
    return CredError(
        f"The GLM would have more than {MOST_COLUMNS:,} columns, most of them for {largest!r}. "
        "Rate a factor with that many levels by credibility=, or group its levels."
    )
