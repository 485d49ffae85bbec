"""Add up a GLM's rows by tariff cell and credibility level."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_cred.glm.coder import RowCoder, grouped, small
from polars_cred.glm.core.chunk import Chunk
from polars_cred.glm.read import CELL_SUMS, Addends
from polars_cred.inputs.keys import keys_of
from polars_cred.levels.codes import Combinations
from polars_cred.numerics.arrays import Ints

MOST_ENTRIES = 20_000_000  # Past this the sums are no longer small, and are set aside like rows.
MOST_CELLS = 4_000_000  # The same.
# The table of entries is too large for the cache and dear to rebuild, so rows enter it in bulk.
_ROWS_PER_ENTERING = 1 << 21
_GRID_PER_ROW = 3  # Pairs for each row of the first bulk, up to which all get room at once.
_TALLY = "tally"  # Weight + i × count. Every row adds to both, and so misses the cache once.
_SAMPLE_ROWS = 1 << 14  # Enough to tell half a million cells from fewer,
_WIDE = 0.984  # by this share of them having a cell of their own.


def summed_chunks(batches: Iterable[pl.DataFrame], coder: RowCoder) -> Iterator[Chunk]:
    """One chunk, unless the sums outgrow the limits."""
    batches, early, rows = iter(batches), list[pl.DataFrame](), 0
    for batch in batches:
        early.append(batch)
        if (rows := rows + batch.height) > _ROWS_PER_ENTERING or not (
            early[1:] or _is_wide(batch, coder)
        ):
            break
    else:
        if early:
            yield coder.learn(pl.concat(early))()
            return
    sums, outgrown = _Accumulator(coder), False
    for batch in chain((early.pop(0) for _ in range(len(early))), batches):
        if sums.is_full():
            yield sums.finish()
            sums, outgrown = _Accumulator(coder), True
        if outgrown and _is_wide(batch, coder):
            yield coder.learn(batch)()
        else:
            coder.tally(batch)
            sums.add(batch)
    yield sums.finish()


def _is_wide(batch: pl.DataFrame, coder: RowCoder) -> bool:
    """Whether these are single rows, of which so few share a cell that summing gains nothing."""
    if "saturated" in batch.columns or batch.height < _SAMPLE_ROWS or not coder.cells.factors:
        return False
    cells = batch.head(_SAMPLE_ROWS).select(keys_of(coder.cells.factors)).hash_rows()
    return cells.n_unique() > _WIDE * _SAMPLE_ROWS


class _CodedBatch(NamedTuple):
    cell: Ints
    level: Ints
    addends: Mapping[str, Addends]


class _Entries:
    """Numbers the pairs of cell and level. Those within a grid need no search."""

    def __init__(self, cells: int = 0, levels: int = 0) -> None:
        self._cells, self._levels, self.in_grid = cells, levels, cells * levels
        self.others = Combinations(2)

    def __len__(self) -> int:
        return self.in_grid + len(self.others)

    def add(self, cell: Ints, level: Ints) -> Ints:
        if not self.in_grid:
            return self.others.add([cell, level], len(cell))
        codes = cell * self._levels + level
        if len(beyond := np.flatnonzero((cell >= self._cells) | (level >= self._levels))):
            codes[beyond] = self.in_grid + self.others.add(
                [cell[beyond], level[beyond]], len(beyond)
            )
        return codes

    def columns(self) -> list[Ints]:
        grid = np.indices((self._cells, self._levels), np.int32).reshape(2, -1)
        others = self.others.columns()
        return list(np.hstack([grid, others])) if self.in_grid else others


class _Accumulator:
    def __init__(self, coder: RowCoder) -> None:
        self._coder = coder
        self._cells = Combinations(len(coder.cells.factors))
        self._entries = _Entries()
        self._by_cell: dict[str, NDArray[Any]] = {name: np.zeros(0) for name in CELL_SUMS}
        self._by_entry: dict[str, Any] = {name: np.zeros(0) for name in coder.cells.entry_sums}
        self._by_entry[_TALLY] = self._by_entry.pop("weight") + 1j * self._by_entry.pop("count")
        self._waiting: list[_CodedBatch] = []

    def is_full(self) -> bool:
        return len(self._entries.others) > MOST_ENTRIES or len(self._cells) > MOST_CELLS

    def add(self, batch: pl.DataFrame) -> None:
        cell = self._cells.add(self._coder.factor_codes(batch), batch.height)
        addends = self._coder.cells.addends(batch)
        _add(self._by_cell, cell, len(self._cells), addends)
        if self._coder.cells.credibility:
            (names,) = self._coder.cells.credibility
            self._waiting.append(_CodedBatch(cell, self._coder.codes(batch, names), addends))
            # Beside a grid few pairs are searched for, so rows need not wait for a bulk.
            due = len(self._entries.others) if self._entries.in_grid else math.inf
            if sum(len(each.cell) for each in self._waiting) >= min(due, _ROWS_PER_ENTERING):
                self._enter_waiting()
        else:
            _add(self._by_entry, cell, len(self._cells), addends)

    def _enter_waiting(self) -> None:
        if not self._waiting:
            return
        cells, levels, addends = zip(*self._waiting, strict=True)
        self._waiting = []
        ends = np.cumsum([len(each) for each in cells])
        cell, level = np.concatenate(cells), np.concatenate(levels)
        if not len(self._entries) and ends[-1] >= _ROWS_PER_ENTERING:
            grid = len(self._cells), int(level.max()) + 1
            if math.prod(grid) <= _GRID_PER_ROW * _ROWS_PER_ENTERING:
                self._entries = _Entries(*grid)
        entries = self._entries.add(cell, level)
        for entry, each in zip(np.split(entries, ends[:-1]), addends, strict=True):
            _add(self._by_entry, entry, len(self._entries), each)

    def finish(self) -> Chunk:
        self._enter_waiting()
        cell: Ints = np.arange(len(self._by_cell["constant"]))
        tally = self._by_entry.pop(_TALLY)
        self._by_entry |= {"weight": tally.real.copy(), "count": tally.imag.copy()}
        del tally
        if self._coder.cells.credibility:
            cell, level = self._entries.columns()
            self._by_entry["levels"] = (small(level),)
            self._entries = _Entries()
        return grouped(cell, self._cells.columns(), self._by_cell, self._by_entry)


def _add(
    sums: dict[str, NDArray[Any]], codes: Ints, size: int, addends: Mapping[str, Addends]
) -> None:
    codes = codes.astype(np.intp)
    for name, held in sums.items():
        if len(held):
            # In place, since a second copy of the largest arrays would set the peak of memory.
            held.resize(size, refcheck=False)
        else:
            sums[name] = held = np.zeros(size, held.dtype)
        if name == _TALLY:
            both = np.empty(len(codes), complex)
            both.real, both.imag = addends["weight"].values, addends["count"].values
            np.add.at(held, codes, both)
        else:
            addends[name].add_to(held, codes)
