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

from polars_cred.numerics.arrays import Flags, Floats, Ints
from polars_cred.numerics.stores import Chunk

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_CHUNK_ENTRIES = 1 << 20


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
        return np.concatenate([[0], np.cumsum(self.sizes)]).astype(np.int32)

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

    def summed(self, name: str) -> Floats:
        """One of the sums that are kept by cell."""
        return self.chunk[f"cell:{name}"]

    def factor(self, index: int) -> Ints:
        return self.chunk[f"cell:factor:{index}"].astype(np.intp)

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

    def where(self, kept: Flags) -> Chunk:
        """The chunk with only these cells."""
        return _picked(self.chunk, kept, self.spread(kept))

    def pieces(self) -> Iterator[Chunk]:
        """Views that are small enough for their working arrays not to matter."""
        marks = np.arange(_CHUNK_ENTRIES, len(self.weight), _CHUNK_ENTRIES)
        cuts = np.unique(np.r_[np.searchsorted(self.starts, marks), len(self)])
        for first, last in zip(np.r_[0, cuts[:-1]], cuts, strict=True):
            entries = slice(self.starts[first], self.starts[last])
            yield _picked(self.chunk, slice(first, last), entries)


def _picked(chunk: Chunk, cells: Flags | slice, entries: Flags | slice) -> Chunk:
    return {
        name: values[cells if name.startswith("cell:") else entries]
        for name, values in chunk.items()
    }


def chunk_of(
    cell: Ints, by_cell: Mapping[str, NDArray[Any]], by_entry: dict[str, NDArray[Any]], cells: int
) -> Chunk:
    """Bring each cell's entries together, without those that lack weight. Empties `by_entry`."""
    order = np.argsort(narrowed(cell, cells), kind="stable")
    used = by_entry["weight"] > 0
    if not used.all():
        order, cell = order[used[order]], cell[used]
    sizes = np.bincount(cell, minlength=cells).astype(np.int32)
    chunk = {
        f"cell:{name}": values[sizes > 0] for name, values in {**by_cell, "size": sizes}.items()
    }
    # One at a time, so that only one array is ever held twice.
    chunk |= {f"entry:{name}": by_entry.pop(name).take(order) for name in list(by_entry)}
    view = Cells(chunk)
    chunk["cell:weight"], chunk["cell:total"] = view.gather(view.weight), view.gather(view.total)
    chunk["cell:count"] = view.gather(view.count)
    return chunk


def narrowed(codes: Ints, size: int) -> Ints:
    """Codes in 16 bits where they fit, which halves their room and lets NumPy sort by radix."""
    return codes.astype(np.int16 if size < 1 << 15 else np.int32, copy=False)
