"""Sort more rows than memory holds, adding up those whose keys tie.

A *block* is a distinct key, then the sums of its rows' values. Rows and blocks are the columns of a
matrix, of shape (1 + values, rows).

Rows are sorted a memoryful at a time, and written to disk in *pages*. The merge takes one range of
keys after another, and reads the pages that reach into it.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from polars_cred.numerics.arrays import Flags, Floats, Ints
from polars_cred.numerics.scratch import ScratchFile

# Rows are sorted once this many are held. More would no longer fit the processor's cache.
BLOCKS_IN_MEMORY = 1 << 19
# Smaller pages cost more reads, and larger ones reach into more ranges.
_PAGES_IN_MEMORY = 1 << 8
# NumPy sorts on one core, so this many ranges are merged side by side.
_THREADS = 2
# From this many rows to a block, adding up block by block is quicker than row by row.
_LONG_BLOCK = 8

_Rows = Floats | Sequence[Floats]


class _Page(NamedTuple):
    first_key: float
    last_key: float
    offset: int
    size: int


class SortedBlocks:
    """An external merge sort. `totals` holds the sum of each value over all the rows."""

    def __init__(self, values: int) -> None:
        self.totals: Floats = np.zeros(values)
        self._held: list[_Rows] = []
        self._file = ScratchFile()
        self._pages: list[_Page] = []
        self._runs = 0

    def add(self, keys: Floats, *values: Floats) -> None:
        """Take rows, as arrays of one length that are not changed later. No key may be NaN."""
        if not len(keys):
            return
        self.totals += [each.sum() for each in values]
        self._held.append((keys, *values))
        if sum(len(rows[0]) for rows in self._held) >= BLOCKS_IN_MEMORY:
            rows = _sorted(self._held)
            # Where most rows tie, as under a small tariff, the disk is never needed.
            if 2 * np.count_nonzero(_is_first(rows[0])) <= BLOCKS_IN_MEMORY:
                self._held = [_blocks(rows)]
            else:
                self._spill(rows)

    def _spill(self, rows: Floats) -> None:
        size = max(BLOCKS_IN_MEMORY // _PAGES_IN_MEMORY, 2)
        # No range can split a key, so one that fills pages would fill the memory.
        if not _is_first(rows[0, ::size]).all():
            rows = _blocks(rows)
        for start in range(0, rows.shape[1], size):
            page = rows[:, start : start + size].copy()
            offset = self._file.append(page.data)
            self._pages.append(_Page(page[0, 0], page[0, -1], offset, page.nbytes))
        self._held, self._runs = [], self._runs + 1

    def __iter__(self) -> Iterator[Floats]:
        """The blocks in increasing order of key, a matrix of them at a time."""
        if self._pages:
            if self._held:
                self._spill(_sorted(self._held))
            yield from self._merged()
        elif self._held:
            yield _blocks(_sorted(self._held))

    def _merged(self) -> Iterator[Floats]:
        self._pages.sort()
        # A page of each run reaches in from the range before, so no fewer should start in this.
        step = max(_PAGES_IN_MEMORY, self._runs)
        lows = sorted({page.first_key for page in self._pages[::step]})
        unread, pages = deque(self._pages), list[_Page]()
        ranges: deque[Future[Floats]] = deque()
        with ThreadPoolExecutor(_THREADS) as pool:
            for low, high in zip(lows, [*lows[1:], None], strict=True):
                pages = [page for page in pages if page.last_key >= low]
                while unread and (high is None or unread[0].first_key < high):
                    pages.append(unread.popleft())
                ranges.append(pool.submit(self._between, low, high, pages))
                if len(ranges) > _THREADS:
                    yield ranges.popleft().result()
            yield from (each.result() for each in ranges)

    def _between(self, low: float, high: float | None, pages: list[_Page]) -> Floats:
        """The blocks from the key `low` up to, but without, `high`."""
        parts = []
        for page in pages:
            content = self._file.read(page.offset, page.size)
            rows = np.frombuffer(content).reshape(1 + len(self.totals), -1)
            start = rows[0].searchsorted(low) if page.first_key < low else 0
            end = None if high is None or page.last_key < high else rows[0].searchsorted(high)
            parts.append(rows[:, start:end])
        return _blocks(_sorted([np.hstack(parts)]))

    def close(self) -> None:
        """Give back the memory and the temporary file."""
        self._held, self._pages = [], []
        self._file.close()


def _sorted(parts: Sequence[_Rows]) -> Floats:
    keys, *values = (
        np.concatenate(pieces) if len(parts) > 1 else pieces[0]
        for pieces in zip(*parts, strict=True)
    )
    rows = np.empty((1 + len(values), len(keys)))
    order = _rough_order(keys)
    # Nothing needs clipping, but NumPy would buffer the output to check that.
    keys = keys.take(order, out=rows[0], mode="clip")
    if (keys[1:] < keys[:-1]).any():
        # The stable sort is quick on what is nearly in order.
        order = order.take(np.argsort(keys, kind="stable"))
        keys.sort(kind="stable")
    for unsorted, row in zip(values, rows[1:], strict=True):
        unsorted.take(order, out=row, mode="clip")
    return rows


def _rough_order(keys: Floats) -> Ints:
    """An argsort that may misplace keys which differ only in their last bits.

    Those bits make way for the row's number, since a plain sort is nearly three times as quick.
    """
    bits = keys.view(np.int64)
    # Floats order as their bits do, once all but the sign are flipped in the negative ones.
    rising = bits >> 63
    rising &= np.iinfo(np.int64).max
    rising ^= bits
    rising -= rising.min()
    tagged, row_bits = rising.view(np.uint64), len(keys).bit_length()
    tagged >>= max(int(tagged.max()).bit_length() + row_bits - 64, 0)
    tagged <<= row_bits
    tagged |= np.arange(len(keys), dtype=np.uint64)
    tagged.sort()
    tagged &= (1 << row_bits) - 1
    return tagged.view(np.int64)


def _is_first(keys: Floats) -> Flags:
    return np.append(True, keys[1:] != keys[:-1])


def _blocks(rows: Floats) -> Floats:
    """Add up the sorted rows that tie."""
    is_first = _is_first(rows[0])
    starts = np.flatnonzero(is_first)
    keys = rows[0].take(starts)
    if len(is_first) >= _LONG_BLOCK * len(starts):
        return np.vstack([keys, np.add.reduceat(rows[1:], starts, axis=1)])
    block = np.cumsum(is_first)
    return np.vstack([keys, *(np.bincount(block, values)[1:] for values in rows[1:])])
