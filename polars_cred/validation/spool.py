"""Rows that are read from their source once and then many times from here."""

from __future__ import annotations

import io
import weakref
from collections.abc import Collection, Iterator
from functools import partial

import polars as pl
from polars.io.plugins import register_io_source

from polars_cred.inputs.source import column
from polars_cred.numerics.scratch import ScratchFile

MEMORY_BYTES = 1 << 28  # For each spool. A validation holds up to three at once.


class Spool:
    """Batches in numbered piles: in memory up to a limit, and the rest in a temporary file."""

    def __init__(self) -> None:
        self._piles: dict[int, list[pl.DataFrame | tuple[int, int]]] = {}
        self._file = ScratchFile()
        weakref.finalize(self, self._file.close)  # A lazy result keeps its spool while it lives.
        self._bytes = 0
        self._schema = pl.Schema()

    def add(self, batch: pl.DataFrame, pile: int = 0) -> None:
        """Put a batch at the end of a pile."""
        self._schema = batch.schema
        self._bytes += int(batch.estimated_size())
        pieces = self._piles.setdefault(pile, [])
        if self._bytes <= MEMORY_BYTES:
            pieces.append(batch)
            return
        content = io.BytesIO()
        batch.write_ipc(content, compression="lz4")
        pieces.append((self._file.append(content.getbuffer()), content.tell()))

    def pile(self, pile: int) -> Iterator[pl.DataFrame]:
        """A pile's batches, in the order in which they came."""
        for piece in self._piles.get(pile, ()):
            yield pl.read_ipc(self._file.read(*piece)) if isinstance(piece, tuple) else piece

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return self._batches(None)

    def _batches(self, piles: Collection[int] | None) -> Iterator[pl.DataFrame]:
        for pile in self._piles if piles is None else piles:
            yield from self.pile(pile)

    def lazy(self, piles: Collection[int] | None = None) -> pl.LazyFrame:
        """The rows of these piles or of all, of which there must be some."""
        if self._bytes <= MEMORY_BYTES:
            return pl.concat(self._batches(piles), rechunk=False).lazy()
        return register_io_source(partial(self._scan, piles), schema=self._schema)

    def _scan(
        self,
        piles: Collection[int] | None,
        columns: list[str] | None,
        predicate: pl.Expr | None,
        most: int | None,
        _: int | None,
    ) -> Iterator[pl.DataFrame]:
        for batch in self._batches(piles):
            if most is not None:
                batch = batch.head(most)
                most -= batch.height
            if predicate is not None:
                batch = batch.filter(predicate)
            yield batch if columns is None else batch.select(map(column, columns))
            if most == 0:
                return

    def close(self) -> None:
        """Let go of the rows."""
        self._piles = {}
        self._file.close()
