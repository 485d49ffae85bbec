"""Chunks of arrays that an iteration passes over many times: in memory, on disk or on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from polars_cred.numerics.scratch import ScratchFile

Chunk = dict[str, NDArray[Any]]
Totals = tuple[Any, ...]  # Numbers, arrays or sparse matrices, which add up across chunks.

MEMORY_BYTES = 1 << 30


class Store(Protocol):
    def fold(self, function: Callable[[Chunk], Totals]) -> Totals:
        """The function's totals, added up over all chunks. There is at least one."""

    def map(self, function: Callable[[Chunk], Chunk]) -> Store:
        """A new store of what the function makes of each chunk. It must be closed too."""

    def close(self) -> None:
        """Give back the memory or the file."""


def added(parts: Iterable[Totals]) -> Totals:
    rest = iter(parts)
    totals = next(rest)
    for part in rest:
        totals = tuple(mine + theirs for mine, theirs in zip(totals, part, strict=True))
    return totals


class SpilledStore:
    """Holds chunks in memory up to a limit, and the rest in a temporary file."""

    def __init__(self) -> None:
        self._held: list[Chunk] = []
        self._bytes = 0
        self._file = ScratchFile()
        self._spilled: list[dict[str, tuple[int, int, np.dtype[Any]]]] = []

    @classmethod
    def of(cls, chunks: Iterable[Chunk]) -> SpilledStore:
        store = cls()
        try:
            for chunk in chunks:
                store._append(chunk)
        except BaseException:
            store.close()
            raise
        return store

    @classmethod
    def holding(cls, chunk: Chunk) -> SpilledStore:
        """A store of arrays that are in memory already, whatever their size."""
        store = cls()
        store._held.append(chunk)
        return store

    def _append(self, chunk: Chunk) -> None:
        self._bytes += sum(values.nbytes for values in chunk.values())
        if self._bytes <= MEMORY_BYTES:
            self._held.append(chunk)
            return
        places = {}
        for name, values in chunk.items():
            offset = self._file.append(np.ascontiguousarray(values).data)
            places[name] = offset, values.nbytes, values.dtype
        self._spilled.append(places)

    def __iter__(self) -> Iterator[Chunk]:
        yield from self._held
        for places in self._spilled:
            yield {
                name: np.frombuffer(self._file.read(offset, size), dtype)
                for name, (offset, size, dtype) in places.items()
            }

    def fold(self, function: Callable[[Chunk], Totals]) -> Totals:
        return added(map(function, self))

    def map(self, function: Callable[[Chunk], Chunk]) -> SpilledStore:
        return SpilledStore.of(map(function, self))

    def close(self) -> None:
        self._held, self._spilled = [], []
        self._file.close()
