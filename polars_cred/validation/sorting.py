"""Sort more rows than memory holds, adding up those whose keys tie."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polars_cred.numerics.arrays import Floats
from polars_cred.numerics.scratch import ScratchFile

# The blocks that are sorted at once, and so also the most that are held beside a new batch.
BLOCKS_IN_MEMORY = 1 << 20


@dataclass
class _Run:
    """A reader of sorted blocks on disk."""

    offset: int
    unread: int
    ahead: Floats

    def read_ahead(self, file: ScratchFile, blocks: int) -> None:
        # Waiting until half are used spares many small reads where runs barely overlap.
        if self.unread and 2 * len(self.ahead) <= blocks:
            count = min(blocks - len(self.ahead), self.unread)
            content = file.read(self.offset, count * self.ahead.shape[1] * self.ahead.itemsize)
            self.ahead = np.concatenate([self.ahead, np.frombuffer(content).reshape(count, -1)])
            self.offset += len(content)
            self.unread -= count

    def take(self, last_key: float) -> Floats:
        count = np.searchsorted(self.ahead[:, 0], last_key, side="right")
        taken, self.ahead = self.ahead[:count], self.ahead[count:]
        return taken


class SortedBlocks:
    """An external merge sort. A *block* is a distinct key, then the sums of its rows' values."""

    def __init__(self, values: int) -> None:
        self.totals: Floats = np.zeros(values)
        self._held: list[Floats] = []
        self._file = ScratchFile()
        self._runs: list[tuple[int, int]] = []

    def add(self, keys: Floats, *values: Floats) -> None:
        if not len(keys):
            return
        self.totals += [each.sum() for each in values]
        self._held.append(_blocks(np.column_stack([keys, *values])))
        if sum(map(len, self._held)) >= BLOCKS_IN_MEMORY:
            self._spill()

    def _merged(self) -> Floats:
        if len(self._held) > 1:
            self._held = [_blocks(np.concatenate(self._held))]
        return self._held[0]

    def _spill(self) -> None:
        run = self._merged()
        self._runs.append((self._file.append(run.data), len(run)))
        self._held = []

    def __iter__(self) -> Iterator[Floats]:
        """The blocks in increasing order of key, a matrix of them at a time."""
        if self._runs:
            if self._held:
                self._spill()
            yield from self._merged_runs()
        elif self._held:
            yield self._merged()

    def _merged_runs(self) -> Iterator[Floats]:
        runs = [_Run(*each, np.empty((0, 1 + len(self.totals)))) for each in self._runs]
        while runs:
            for run in runs:
                run.read_ahead(self._file, max(BLOCKS_IN_MEMORY // len(runs), 1))
            # A run's keys are distinct, so no block up to this key can still be on disk.
            last_key = min((run.ahead[-1, 0] for run in runs if run.unread), default=np.inf)
            yield _blocks(np.concatenate([run.take(last_key) for run in runs]))
            runs = [run for run in runs if run.unread or len(run.ahead)]

    def close(self) -> None:
        self._held, self._runs = [], []
        self._file.close()


def _blocks(rows: Floats) -> Floats:
    rows = rows.take(np.argsort(np.ascontiguousarray(rows[:, 0])), axis=0)
    starts = np.flatnonzero(np.r_[True, rows[1:, 0] != rows[:-1, 0]])
    if len(starts) == len(rows):
        return rows
    sums = [np.add.reduceat(values, starts) for values in rows.T[1:]]
    return np.column_stack([rows[starts, 0], *sums])
