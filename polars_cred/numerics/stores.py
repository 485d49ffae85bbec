"""Chunks of arrays that an iteration passes over many times: in memory, on disk or on a cluster."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from polars_cred.errors import CredError

Chunk = dict[str, NDArray[Any]]
Totals = tuple[Any, ...]  # Numbers, arrays or sparse matrices, which add up across chunks.

MEMORY_BYTES = 1 << 30


class Store(Protocol):
    def fold(self, function: Callable[[Chunk], Totals]) -> Totals:
        """The function's totals, added up over all chunks. There is at least one."""

    def close(self) -> None:
        """Give back the memory or the file."""


def added(parts: Iterable[Totals]) -> Totals:
    rest = iter(parts)
    totals = next(rest)
    for part in rest:
        totals = tuple(mine + theirs for mine, theirs in zip(totals, part, strict=True))
    return totals


class SpilledStore:
    """Holds chunks in memory up to a limit, and the rest in a temporary file.

    The file has no name, so the system takes it back however the process ends.
    """

    def __init__(self) -> None:
        self._held: list[Chunk] = []
        self._bytes = 0
        self._file: IO[bytes] | None = None
        self._spilled: list[dict[str, tuple[np.dtype[Any], tuple[int, ...]]]] = []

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

    def _append(self, chunk: Chunk) -> None:
        self._bytes += sum(values.nbytes for values in chunk.values())
        if self._bytes <= MEMORY_BYTES:
            self._held.append(chunk)
            return
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            for values in chunk.values():
                unwritten = memoryview(np.ascontiguousarray(values).reshape(-1).view(np.uint8))
                while len(unwritten):
                    unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            raise CredError(
                f"The rows do not fit in memory, and writing them to {tempfile.gettempdir()!r} "
                f"failed: {error}. Free some space, or set TMPDIR to a larger disk."
            ) from error
        self._spilled.append({name: (each.dtype, each.shape) for name, each in chunk.items()})

    def __iter__(self) -> Iterator[Chunk]:
        yield from self._held
        if self._file is not None:
            self._file.seek(0)
            for arrays in self._spilled:
                yield {
                    name: np.fromfile(self._file, dtype, int(np.prod(shape))).reshape(shape)
                    for name, (dtype, shape) in arrays.items()
                }

    def fold(self, function: Callable[[Chunk], Totals]) -> Totals:
        return added(map(function, self))

    def close(self) -> None:
        self._held, self._spilled = [], []
        if self._file is not None:
            self._file.close()
            self._file = None
