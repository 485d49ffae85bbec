"""A GLM's design, applied to integer codes. No matrix of rows by columns is built.

A coefficient vector has a *slot* for every level of every term, base levels included.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import accumulate, combinations_with_replacement, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polars_cred.glm.core.cells import Cells
from polars_cred.glm.core.terms import Bundle, Term, bundled
from polars_cred.numerics.arrays import Floats, Ints, sum_by

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Sums by two bundles, or by a bundle and a credibility factor, should fit in the processor's cache.
_MOST_COMBINATIONS, _MOST_WITH_LEVELS = 256, 1 << 17


class Design:
    """The terms, of which the first is the intercept."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        ends = list(accumulate(term.size for term in terms))
        self.slots = [slice(end - term.size, end) for term, end in zip(terms, ends, strict=True)]
        self.size = ends[-1]
        self._bundles: dict[int, list[Bundle]] = {}

    def bundles(self, most: int = _MOST_COMBINATIONS) -> list[Bundle]:
        if most not in self._bundles:
            self._bundles[most] = bundled(zip(self.terms, self.slots, strict=True), most)
        return self._bundles[most]

    def on(self, cells: Cells) -> ChunkDesign:
        return ChunkDesign(self, cells)

    def uncentring(self) -> Floats:
        """The row vector that gives the intercept of the uncentred terms."""
        row = np.concatenate([np.full(term.size, -term.centre) for term in self.terms])
        row[0] = 1
        return row


class _Coded(NamedTuple):
    bundle: Bundle
    codes: Ints  # Each cell's combination.

    @property
    def size(self) -> int:
        return self.bundle.joint.size


class _Group(NamedTuple):
    """Bundles that share a multiplier."""

    multiplier: Floats | None
    members: list[_Coded]
    has_factors: bool

    def times(self, values: Floats) -> Floats:
        return values if self.multiplier is None else values * self.multiplier


def _groups(bundles: Sequence[Bundle], cells: Cells) -> list[_Group]:
    grouped: dict[object, list[Bundle]] = {}
    for bundle in bundles:
        grouped.setdefault((bundle.joint.numerics, bundle.joint.centre), []).append(bundle)
    return [
        _Group(
            members[0].joint.multiplier(cells),
            [_Coded(each, each.joint.codes(cells)) for each in members],
            any(each.joint.factors for each in members),
        )
        for members in grouped.values()
    ]


class ChunkDesign:
    """The design on one chunk. Its values are by entry if `by_entry`, and otherwise by cell."""

    def __init__(self, design: Design, cells: Cells) -> None:
        self._design, self._cells = design, cells
        self._groups = _groups(design.bundles(), cells)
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
                predictor += group.times(coefficients[group.members[0].bundle.slots])
                continue
            part = np.zeros(len(self._cells))
            for bundle, codes in group.members:
                part += (bundle.spreading @ coefficients[bundle.slots]).take(codes)
            predictor += group.times(self._cells.spread(part) if self.by_entry else part)
        return predictor

    def _by_cell(self, values: Floats, has_factors: bool) -> Floats:
        """Sums by cell, or just their total if no term tells the cells apart."""
        return self._cells.gather(values) if self.by_entry and has_factors else values

    def score(self, values: Floats) -> Floats:
        """X′ values."""
        score = np.zeros(self._design.size)
        for group in self._groups:
            by_cell = self._by_cell(group.times(values), group.has_factors)
            for bundle, codes in group.members:
                score[bundle.slots] = bundle.margins @ sum_by(codes, by_cell, bundle.joint.size)
        return score

    def information(self, values: Floats) -> Floats:
        """X′ diag(values) X."""
        information = np.zeros((self._design.size,) * 2)
        for index, first in enumerate(self._groups):
            weighted = first.times(values)
            for second in self._groups[index:]:
                has_factors = first.has_factors or second.has_factors
                by_cell = self._by_cell(second.times(weighted), has_factors)
                for down, across in _pairs(first, second):
                    block = _products(down, across, by_cell)
                    information[np.ix_(down.bundle.slots, across.bundle.slots)] = block
                    information[np.ix_(across.bundle.slots, down.bundle.slots)] = block.T
        return information

    def crossed(self, by_entry: Floats, factor: int, levels: int) -> csr_array[Any]:
        """X′ diag(values) Z, for the indicators Z of a credibility factor's levels."""
        from scipy.sparse import vstack

        cells, slots, blocks = self._cells, [], []
        most = min(_MOST_WITH_LEVELS // levels, _MOST_COMBINATIONS)
        for group in _groups(self._design.bundles(most), cells):
            values = group.times(by_entry)
            for bundle, codes in group.members:
                sums = cells.crossed(values, codes, bundle.joint.size, factor, levels)
                blocks.append(_sparse(bundle.margins @ sums))
                slots.append(bundle.slots)
        return vstack(blocks, format="csr")[np.argsort(np.concatenate(slots))]


def _pairs(first: _Group, second: _Group) -> Iterator[tuple[_Coded, _Coded]]:
    if first is second:
        return combinations_with_replacement(first.members, 2)
    return product(first.members, second.members)


def _products(down: _Coded, across: _Coded, by_cell: Floats) -> Floats:
    """The information's block for two bundles."""
    if down is across:
        sums = sum_by(down.codes, by_cell, down.size)
        if down.size > _MOST_COMBINATIONS:
            # One large term, whose diagonal table would be dear to make dense.
            return np.asarray(((down.bundle.margins * sums) @ down.bundle.spreading).toarray())
        table = np.diag(sums)
    else:
        codes = down.codes.astype(np.intp)
        codes *= across.size
        codes += across.codes
        table = sum_by(codes, by_cell, down.size * across.size).reshape(down.size, across.size)
    return np.asarray(down.bundle.margins @ (across.bundle.margins @ table.T).T)


def _sparse(matrix: Floats | csr_array[Any]) -> csr_array[Any]:
    """Much quicker than SciPy's own way from a dense matrix that has few zeros."""
    from scipy.sparse import csr_array

    if not isinstance(matrix, np.ndarray):
        return csr_array(matrix)
    rows, columns = matrix.shape
    indices = np.tile(np.arange(columns, dtype=np.int32), rows)
    starts = np.arange(0, matrix.size + 1, columns, dtype=np.int32)
    sparse = csr_array((matrix.ravel(), indices, starts), shape=matrix.shape)
    sparse.eliminate_zeros()
    return sparse
