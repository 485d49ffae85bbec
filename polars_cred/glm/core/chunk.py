"""A GLM's data: tariff cells and their entries, a chunk at a time.

A *cell* is a combination of the ordinary factors' levels. Its *entries* lie together: each is a
row, or the sum of the rows that also share a credibility level. Rows without weight are left out.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_cred.numerics.arrays import Flags, Floats, Ints

MOST_ENTRIES = 1 << 18  # In a chunk: enough to repay its tables, and its arrays stay in the cache.
_BY_CELL = ("sizes", "factors", "raw_weight", "saturated", "constant")


@dataclass(frozen=True)
class Chunk:
    """With a ratio y and a weight w for each row. Under `prior=` both are scaled by the prior."""

    # By cell.
    sizes: Ints  # Its number of entries, at least 1.
    factors: tuple[Ints, ...]  # Its code in each ordinary factor.
    raw_weight: Floats  # Σ w, before any prior.
    saturated: Floats  # The log-likelihood's kernel if every row were fitted exactly.
    constant: Floats  # The rest of the log-likelihood, for `Family.log_likelihood`.
    # By entry.
    weight: Floats  # Σ w
    total: Floats  # Σ w y
    levels: tuple[Ints, ...] = ()  # Its code in each credibility factor.
    numerics: tuple[Floats, ...] = ()
    offset: Floats | None = None  # Added to the linear predictor.
    # By entry, unless each is one row.
    count: Floats | None = None
    squares: Floats | None = None  # Σ w y²
    ratios: Floats | None = None  # Σ y, which only Fletcher's dispersion needs.

    @cached_property
    def starts(self) -> Ints:
        """Each cell's first entry, and lastly the number of entries."""
        return np.concatenate([[0], np.cumsum(self.sizes, dtype=np.intp)])

    @cached_property
    def claims(self) -> Ints | slice:
        """The entries that have any. Amounts that cancel still count, by their squares."""
        has_any = (self.total if self.squares is None else self.squares) != 0
        return slice(None) if has_any.all() else np.flatnonzero(has_any)

    def rows(self) -> Floats:
        """The number of rows in each entry."""
        return np.ones(len(self.weight)) if self.count is None else self.count

    def squares_at(self, entries: Ints | slice = slice(None)) -> Floats:
        """Σ w y² of these entries."""
        if self.squares is None:
            return self.total[entries] ** 2 / self.weight[entries]
        return self.squares[entries]

    def as_sums(self) -> Chunk:
        """The same, with all that an entry of several rows would have."""
        if self.count is not None:
            return self
        ratios = self.total / self.weight
        return replace(self, count=self.rows(), squares=self.total * ratios, ratios=ratios)

    def by_entry(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values by cell, repeated for each entry. Those by entry stay as they are."""
        return values if len(values) == len(self.weight) else np.repeat(values, self.sizes)

    def by_cell(self, values: Floats) -> Floats:
        """Values by entry, summed in each cell. Those by cell stay as they are."""
        if len(values) == len(self.sizes):
            return values
        return np.asarray(np.add.reduceat(values, self.starts[:-1]), dtype=np.float64)

    def where(self, kept: Flags) -> Chunk:
        """Only these cells."""
        return self.picked(kept, self.by_entry(kept))

    def picked(self, cells: Flags | Ints | slice, entries: Flags | Ints | slice) -> Chunk:
        """These cells and entries, which must belong together."""

        def pick(name: str, values: Any) -> Any:
            if isinstance(values, tuple):
                return tuple(pick(name, each) for each in values)
            return None if values is None else values[cells if name in _BY_CELL else entries]

        return Chunk(*(pick(each.name, getattr(self, each.name)) for each in fields(self)))

    def pieces(self) -> Iterator[Chunk]:
        """Views of the size that passes are quickest on."""
        entries = len(self.weight)
        starts = self.starts if len(self.sizes) < entries else np.arange(entries + 1)
        cuts = np.unique(np.searchsorted(starts, [each.stop for each in even_slices(entries)]))
        for first, last in pairwise([0, *cuts]):
            yield self.picked(slice(first, last), slice(starts[first], starts[last]))

    def has_codes_below(self, sizes: Sequence[int]) -> bool:
        """Whether the cells hold the entries, and each factor's codes lie below its size."""
        codes = zip((*self.factors, *self.levels), sizes, strict=True)
        return bool(
            all(each.dtype.kind == "i" for each in (self.sizes, *self.factors, *self.levels))
            and (self.sizes > 0).all()
            and self.starts[-1] == len(self.weight)
            and all(((each >= 0) & (each < size)).all() for each, size in codes)
        )


def joined(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Neighbours put together up to the size that passes are quickest on."""
    waiting: list[Chunk] = []
    for chunk in chunks:
        if waiting and sum(len(each.weight) for each in (*waiting, chunk)) > MOST_ENTRIES:
            yield _join(*waiting)
            waiting = []
        waiting.append(chunk)
    if waiting:
        yield _join(*waiting)


def _join(*parts: Any) -> Any:
    if isinstance(parts[0], Chunk):
        return Chunk(*(_join(*(getattr(each, f.name) for each in parts)) for f in fields(Chunk)))
    if isinstance(parts[0], tuple):
        return tuple(map(_join, *parts))
    return None if parts[0] is None else np.concatenate(parts)


def even_slices(entries: int) -> list[slice]:
    """At least one, and none longer than `MOST_ENTRIES`."""
    pieces = max(-(-entries // MOST_ENTRIES), 1)
    return [slice(*ends) for ends in pairwise(at * entries // pieces for at in range(pieces + 1))]


def narrowed(codes: Ints, size: int) -> Ints:
    """Codes in 16 bits where they fit, which halves their room and lets NumPy sort by radix."""
    return codes.astype(np.int16 if size < 1 << 15 else np.int32, copy=False)
