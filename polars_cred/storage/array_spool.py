"""Put arrays aside for a second look."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_cred.numerics.scratch import ScratchFile

# Enough for a few million rows, so that most portfolios never need the disk.
MEMORY_BYTES = 1 << 27
# Arrow's LZ4 passes over what it cannot shrink, such as predictions, 20 times as fast as Polars'.
_CODEC = "lz4_raw"

_Fetch = Callable[[], NDArray[Any]]


class ArraySpool:
    """Batches of named, flat arrays: in memory up to a limit, and the rest in a temporary file."""

    def __init__(self) -> None:
        self._batches: list[Future[dict[str, _Fetch]]] = []
        self._writer = ThreadPoolExecutor(1)
        self._file = ScratchFile()
        self._bytes = 0

    def add(self, batch: Mapping[str, NDArray[Any]]) -> None:
        """Keep contiguous arrays, which must not be changed later."""
        # One batch is written while the caller prepares the next.
        if self._batches:
            self._batches[-1].result()
        self._batches.append(self._writer.submit(lambda: {n: self._kept(batch[n]) for n in batch}))

    def _kept(self, values: NDArray[Any]) -> _Fetch:
        self._bytes += values.nbytes
        if self._bytes <= MEMORY_BYTES:
            return values.view
        import pyarrow as pa

        packed = memoryview(pa.compress(values, _CODEC))
        place = self._file.append(packed), packed.nbytes
        size, dtype = values.nbytes, values.dtype
        return lambda: np.frombuffer(pa.decompress(self._file.read(*place), size, _CODEC), dtype)

    def __iter__(self) -> Iterator[dict[str, NDArray[Any]]]:
        for batch in self._batches:
            yield {name: fetch() for name, fetch in batch.result().items()}

    def close(self) -> None:
        """Give back the memory, the thread and the temporary file."""
        self._writer.shutdown()
        self._batches = []
        self._file.close()
