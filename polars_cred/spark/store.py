"""A GLM's chunks, cached on the executors."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from polars_cred.glm.core.stores import Chunk, Totals, added

if TYPE_CHECKING:
    from pyspark import RDD


class SparkStore:
    def __init__(self, chunks: RDD[Chunk]) -> None:
        from pyspark import StorageLevel

        self._chunks = chunks.persist(StorageLevel.MEMORY_AND_DISK)

    def fold(self, function: Callable[[Chunk], Totals]) -> Totals:
        # As a tree, since the driver may not have room for a matrix from every partition.
        return self._chunks.map(function).treeAggregate((), _plus, _plus)

    def map(self, function: Callable[[Chunk], Chunk]) -> SparkStore:
        return SparkStore(self._chunks.map(function))

    def close(self) -> None:
        self._chunks.unpersist()


def _plus(first: Totals, second: Totals) -> Totals:
    """An empty partition has no totals at all."""
    return added([first, second]) if first and second else first or second
