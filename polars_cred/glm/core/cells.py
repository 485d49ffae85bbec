"""A GLM's data, in chunks of tariff cells and their entries.

A *cell* is a combination of the ordinary factors' levels. Its *entries* lie together: each is a
row, or the sum of the rows that also share a credibility level. In a chunk, the arrays named
`cell:<name>` have a value per cell, and those named `entry:<name>` one per entry.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from polars_cred.glm.core.stores import Chunk
from polars_cred.numerics.arrays import Flags, Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_CHUNK_ENTRIES = 1 << 20
_CLAIMS = "claims:"


class Cells:
    def __init__(self, chunk: Chunk) -> None:
        self.chunk = chunk
        self.sizes: Ints = chunk["cell:size"]
        self.weight: Floats = chunk["entry:weight"]
        self.total: Floats = chunk["entry:total"]

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def starts(self) -> Ints:
        starts = np.zeros(len(self) + 1, np.int32)
        np.cumsum(self.sizes, out=starts[1:])
        return starts

    @property
    def squares(self) -> Floats:
        """Σ w y², which an entry of one row need not store."""
        squares: Floats | None = self.chunk.get("entry:squares")
        return self.total**2 / self.weight if squares is None else squares

    @property
    def count(self) -> NDArray[Any]:
        return self.chunk.get("entry:count", np.ones(len(self.weight)))

    @property
    def offset(self) -> Floats | None:
        return self.chunk.get("entry:offset")

    def claims(self) -> Cells:
        """The same cells, with only the entries that have claims if those were copied out."""
        held = [each for each in self.chunk if each.startswith(_CLAIMS)]
        return Cells({n.removeprefix(_CLAIMS): self.chunk[n] for n in held}) if held else self

    def summed(self, name: str) -> Floats:
        """One of the sums that are kept by cell."""
        return self.chunk[f"cell:{name}"]

    def factor(self, index: int) -> Ints:
        return self.chunk[f"cell:factor:{index}"]

    def numeric(self, index: int) -> Floats:
        return self.chunk[f"entry:numeric:{index}"]

    def level(self, index: int) -> Ints:
        return self.chunk[f"entry:level:{index}"]

    def spread(self, by_cell: NDArray[Any]) -> NDArray[Any]:
        return by_cell if len(self) == len(self.weight) else np.repeat(by_cell, self.sizes)

    def gather(self, by_entry: Floats) -> Floats:
        if len(self) == len(self.weight):
            return by_entry
        return np.asarray(np.add.reduceat(by_entry, self.starts[:-1]), dtype=np.float64)

    def matrix(self, by_entry: Floats, index: int, levels: int) -> csr_array[Any]:
        """Values as a sparse matrix of cells by the levels of a credibility factor."""
        from scipy.sparse import csr_array

        codes = self.level(index).astype(np.int32, copy=False)
        return csr_array((by_entry, codes, self.starts), shape=(len(self), levels))

    def crossed(
        self, by_entry: Floats, codes: Ints, size: int, index: int, levels: int
    ) -> Floats | csr_array[Any]:
        """`matrix`, with the cells of each code added up. It is dense if that takes little room."""
        from scipy.sparse import coo_array, csc_array

        codes = codes.astype(np.int32)
        if size * levels <= len(by_entry):
            places = self.spread(codes), self.level(index).astype(np.int32, copy=False)
            return np.asarray(coo_array((by_entry, places), shape=(size, levels)).toarray())
        starts = np.arange(len(self) + 1, dtype=np.int32)
        members = csc_array((np.ones(len(self)), codes, starts), shape=(size, len(self)))
        sums: csr_array[Any] = members.tocsr() @ self.matrix(by_entry, index, levels)
        return sums

    def where(self, kept: Flags) -> Chunk:
        """The chunk with only these cells."""
        return _with_claims(_picked(self.chunk, kept, self.spread(kept)))

    def pieces(self) -> Iterator[Chunk]:
        """Views that are small enough for their working arrays not to matter."""
        marks = np.arange(_CHUNK_ENTRIES, len(self.weight), _CHUNK_ENTRIES)
        cuts = np.unique(np.r_[np.searchsorted(self.starts, marks), len(self)])
        for first, last in zip(np.r_[0, cuts[:-1]], cuts, strict=True):
            entries = slice(self.starts[first], self.starts[last])
            yield _with_claims(_picked(self.chunk, slice(first, last), entries))


def _picked(chunk: Chunk, cells: Flags | slice, entries: Flags | slice) -> Chunk:
    return {
        name: values[cells if name.startswith("cell:") else entries]
        for name, values in chunk.items()
        if not name.startswith(_CLAIMS)
    }


def _with_claims(chunk: Chunk) -> Chunk:
    """Copy out the summed entries that have claims, if they are few, for every round to use."""
    if not {"entry:squares", "entry:level:0"} <= chunk.keys():
        return chunk
    cells = Cells(chunk)
    some = np.flatnonzero((cells.total != 0) | (cells.squares != 0))
    if 4 * len(some) > len(cells.total):
        return chunk
    claims = {name: each[some] for name, each in chunk.items() if name.startswith("entry:")}
    claims["cell:size"] = np.diff(np.searchsorted(some, cells.starts))
    return chunk | {_CLAIMS + name: values for name, values in claims.items()}


def chunk_of(
    cell: Ints, by_cell: Mapping[str, NDArray[Any]], by_entry: dict[str, NDArray[Any]], cells: int
) -> Chunk:
    """Bring each cell's entries together, without those that lack weight. Empties `by_entry`."""
    used = by_entry["weight"] > 0
    order: Ints | slice = slice(None)
    if not used.all() or (cell[1:] < cell[:-1]).any():
        order = np.argsort(narrowed(cell, cells), kind="stable")
        order = order if used.all() else order[used[order]]
    sizes = np.diff(np.searchsorted(cell[order], np.arange(cells + 1, dtype=cell.dtype)))
    sizes = sizes.astype(np.int32)
    chunk = {
        f"cell:{name}": values[sizes > 0] for name, values in {**by_cell, "size": sizes}.items()
    }
    # One at a time, so that only one array is ever held twice.
    chunk |= {f"entry:{name}": by_entry.pop(name)[order] for name in list(by_entry)}
    view = Cells(chunk)
    chunk["cell:weight"], chunk["cell:total"] = view.gather(view.weight), view.gather(view.total)
    chunk["cell:count"] = view.gather(view.count)
    return chunk


def narrowed(codes: Ints, size: int) -> Ints:
    """Codes in 16 bits where they fit, which halves their room and lets NumPy sort by radix."""
    return codes.astype(np.int16 if size < 1 << 15 else np.int32, copy=False)
