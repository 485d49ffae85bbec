"""A GLM's chunks, cached on the executors."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from polars_cred.glm.core.chunk import Chunk
from polars_cred.glm.core.store import TotalsT, added

if TYPE_CHECKING:
    from pyspark import RDD


class SparkStore:
    def __init__(self, chunks: RDD[Chunk]) -> None:
        from pyspark import StorageLevel

        self._chunks = chunks.persist(StorageLevel.MEMORY_AND_DISK)

    def fold(self, function: Callable[[Chunk], TotalsT]) -> TotalsT:
        # As a tree, since the driver may not have room for a matrix from every partition.
        totals: Any = self._chunks.map(function).treeAggregate(None, _plus, _plus)
        return cast(TotalsT, totals)

    def map(self, function: Callable[[Chunk], Chunk]) -> SparkStore:
        return SparkStore(self._chunks.map(function))

    def close(self) -> None:
        self._chunks.unpersist()


def _plus(first: Any, second: Any) -> Any:
    """An empty partition has no totals at all."""
    return second if first is None else first if second is None else added(first, second)
