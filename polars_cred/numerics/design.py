"""A GLM's design, applied term by term to integer codes. No matrix of rows by columns is built.

A coefficient vector has a *slot* for every level of every term, base levels included.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np

from polars_cred.numerics.arrays import Floats, Ints, sum_by
from polars_cred.numerics.cells import Cells

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Term:
    """An indicator for each combination of some factors, times some numeric columns."""

    factors: tuple[int, ...] = ()
    shape: tuple[int, ...] = ()
    numerics: tuple[int, ...] = ()
    centre: float = 0.0  # Taken off a term without factors, to keep it apart from the intercept.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def codes(self, cells: Cells) -> Ints:
        codes = cells.factor(self.factors[0]) if self.factors else np.zeros(len(cells), np.intp)
        for factor, levels in zip(self.factors[1:], self.shape[1:], strict=True):
            codes = codes * levels + cells.factor(factor)
        return codes

    def multiplier(self, cells: Cells) -> Floats | None:
        if not self.numerics:
            return None
        product: Floats = reduce(np.multiply, map(cells.numeric, self.numerics))
        return product - self.centre


class Design:
    """The terms, of which the first is the intercept."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        ends = list(accumulate(term.size for term in terms))
        self.slots = [slice(end - term.size, end) for term, end in zip(terms, ends, strict=True)]
        self.size = ends[-1]

    def on(self, cells: Cells) -> ChunkDesign:
        return ChunkDesign(self, cells)

    def uncentring(self) -> Floats:
        """The row vector that gives the intercept of the uncentred terms."""
        row = np.concatenate([np.full(term.size, -term.centre) for term in self.terms])
        row[0] = 1
        return row


@dataclass(frozen=True)
class _Group:
    """Terms that share a multiplier, each with its slots and its code for every cell."""

    multiplier: Floats | None
    terms: list[tuple[slice, Ints]]
    has_factors: bool

    def times(self, values: Floats) -> Floats:
        return values if self.multiplier is None else values * self.multiplier


class ChunkDesign:
    """The design on one chunk. Its values are by entry if `by_entry`, and otherwise by cell."""

    def __init__(self, design: Design, cells: Cells) -> None:
        self._size, self._cells = design.size, cells
        grouped: dict[object, list[tuple[Term, slice]]] = {}
        for term, slots in zip(design.terms, design.slots, strict=True):
            grouped.setdefault((term.numerics, term.centre), []).append((term, slots))
        self._groups = [
            _Group(
                members[0][0].multiplier(cells),
                [(slots, term.codes(cells)) for term, slots in members],
                any(term.factors for term, _ in members),
            )
            for members in grouped.values()
        ]
        self.by_entry = len(self._groups) > 1 or cells.offset is not None
        self.weight = cells.weight if self.by_entry else cells.summed("weight")
        self.total = cells.total if self.by_entry else cells.summed("total")

    def to_entries(self, values: Floats) -> Floats:
        return values if self.by_entry else self._cells.spread(values)

    def from_entries(self, values: Floats) -> Floats:
        return values if self.by_entry else self._cells.gather(values)

    def predictor(self, coefficients: Floats) -> Floats:
        offset = self._cells.offset
        predictor = np.zeros(len(self.weight)) if offset is None else offset.copy()
        for group in self._groups:
            if group.multiplier is not None and not group.has_factors:
                predictor += group.times(coefficients[group.terms[0][0]])
                continue
            part = np.zeros(len(self._cells))
            for slots, codes in group.terms:
                part += coefficients[slots].take(codes)
            predictor += group.times(self._cells.spread(part) if self.by_entry else part)
        return predictor

    def _by_cell(self, values: Floats, has_factors: bool) -> Floats:
        """Sums by cell, or just their total if no term tells the cells apart."""
        return self._cells.gather(values) if self.by_entry and has_factors else values

    def score(self, values: Floats) -> Floats:
        """X′ values."""
        score = np.zeros(self._size)
        for group in self._groups:
            by_cell = self._by_cell(group.times(values), group.has_factors)
            for slots, codes in group.terms:
                score[slots] = sum_by(codes, by_cell, _width(slots))
        return score

    def information(self, values: Floats) -> Floats:
        """X′ diag(values) X."""
        information = np.zeros((self._size, self._size))
        for index, first in enumerate(self._groups):
            weighted = first.times(values)
            for second in self._groups[index:]:
                has_factors = first.has_factors or second.has_factors
                by_cell = self._by_cell(second.times(weighted), has_factors)
                for (rows, down), (columns, across) in _pairs(first, second):
                    height, width = _width(rows), _width(columns)
                    block = sum_by(down * width + across, by_cell, height * width)
                    information[rows, columns] = block.reshape(height, width)
                    information[columns, rows] = block.reshape(height, width).T
        return information

    def crossed(
        self, by_entry: Floats, factor: int, levels: int, by_cell: Floats | float = 1.0
    ) -> csr_array[Any]:
        """X′ diag(by_entry · by_cell) Z, for the indicators Z of a credibility factor's levels."""
        from scipy.sparse import csc_array, vstack

        blocks: dict[int, csr_array[Any]] = {}
        for group in self._groups:
            matrix = self._cells.matrix(group.times(by_entry), factor, levels)
            values = np.broadcast_to(by_cell, len(self._cells)).copy()
            starts, last = np.arange(len(values) + 1, dtype=np.int32), None
            for slots, codes in sorted(group.terms, key=lambda term: _width(term[0]) == 1):
                if _width(slots) == 1 and last is not None:
                    # Every term covers all cells, so a lone slot is the sum of another term's.
                    blocks[slots.start] = _summed_rows(last)
                    continue
                shape = _width(slots), len(values)
                indicators = csc_array((values, codes.astype(np.int32), starts), shape=shape)
                blocks[slots.start] = last = indicators.tocsr() @ matrix
        return vstack([blocks[start] for start in sorted(blocks)], format="csr")


def _summed_rows(matrix: csr_array[Any]) -> csr_array[Any]:
    from scipy.sparse import csr_array

    return csr_array(matrix.sum(axis=0)[None])


def _width(slots: slice) -> int:
    return int(slots.stop - slots.start)


def _pairs(first: _Group, second: _Group) -> Iterator[tuple[tuple[slice, Ints], ...]]:
    if first is second:
        return combinations_with_replacement(first.terms, 2)
    return ((mine, theirs) for mine in first.terms for theirs in second.terms)
