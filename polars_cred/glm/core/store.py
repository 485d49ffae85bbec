"""Chunks that a fit passes over many times: in memory, on disk or on a cluster."""

from __future__ import annotations

import os
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache, partial, reduce
from typing import Any, Protocol, TypeVar

import numpy as np

from polars_cred.glm.core.chunk import Chunk
from polars_cred.numerics.scratch import ScratchFile

TotalsT = TypeVar("TotalsT")
_Places = list[tuple[int, int]]  # The offset and size of a chunk's pickle, then of its arrays.

MEMORY_BYTES = 1 << 30  # Chunks past this go to a temporary file.
_AHEAD = 3  # Chunks for each thread, so that none waits while the results are added up.
_WORKING_BYTES = 1 << 24  # What a pass needs for one chunk.


class Store(Protocol):
    """At least one chunk."""

    def fold(self, function: Callable[[Chunk], TotalsT]) -> TotalsT:
        """One pass: what the function makes of each chunk, put together by `added`."""

    def map(self, function: Callable[[Chunk], Chunk]) -> Store:
        """A new store of what the function makes of each chunk. It must be closed too."""

    def close(self) -> None:
        """Give back the memory or the file."""


def added(first: Any, second: Any) -> Any:
    """The sum of numbers, arrays or sparse matrices, or of tuples, lists or dicts of them."""
    if isinstance(first, dict):
        return {name: added(each, second[name]) for name, each in first.items()}
    if isinstance(first, tuple | list):
        parts = [added(*pair) for pair in zip(first, second, strict=True)]
        return type(first)(*parts) if hasattr(first, "_fields") else type(first)(parts)
    return None if first is None else first + second


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Kept, since glibc sets memory aside for every new thread. A forked process needs its own."""
    return ThreadPoolExecutor(threads)


def in_order(jobs: Iterable[Callable[[], TotalsT]], threads: int) -> Iterator[TotalsT]:
    """The results in the jobs' order, so that sums round alike however the threads run."""
    pool, running = _pool(threads, os.getpid()), deque[Future[TotalsT]]()
    try:
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > _AHEAD * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        wait([each for each in running if not each.cancel()])


class LocalStore:
    """Holds chunks in memory up to a limit, and the rest in a temporary file."""

    def __init__(self, chunks: Iterable[Chunk], threads: int = 1, spills: bool = True) -> None:
        self._chunks: list[Chunk | _Places] = []
        self._file, self._threads = ScratchFile(), threads
        # glibc keeps twice the largest block that was freed. Otherwise every pass would hand its
        # working arrays back to the system, and take twice as long.
        np.empty(_WORKING_BYTES, np.uint8)
        size = 0
        try:
            for chunk in chunks:
                buffers: list[pickle.PickleBuffer] = []
                parts = [memoryview(pickle.dumps(chunk, 5, buffer_callback=buffers.append))]
                parts += [each.raw() for each in buffers]
                size += sum(map(len, parts))
                if spills and size > MEMORY_BYTES:
                    self._chunks.append([(self._file.append(each), len(each)) for each in parts])
                else:
                    self._chunks.append(chunk)
        except BaseException:
            self.close()
            raise

    def _opened(self, held: Chunk | _Places) -> Chunk:
        if isinstance(held, Chunk):
            return held
        head, *buffers = (self._file.read(*place) for place in held)
        chunk: Chunk = pickle.loads(head, buffers=buffers)
        return chunk

    def __iter__(self) -> Iterator[Chunk]:
        return map(self._opened, self._chunks)

    def fold(self, function: Callable[[Chunk], TotalsT]) -> TotalsT:
        jobs = (partial(lambda e: function(self._opened(e)), each) for each in self._chunks)
        alone = len(self._chunks) == 1
        results = map(function, self) if alone else in_order(jobs, self._threads)
        totals: TotalsT = reduce(added, results)
        return totals

    def map(self, function: Callable[[Chunk], Chunk]) -> LocalStore:
        return LocalStore(map(function, self), self._threads)

    def close(self) -> None:
        self._chunks = []
        self._file.close()
