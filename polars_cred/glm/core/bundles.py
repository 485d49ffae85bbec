"""Sum a chunk's values by code and by pair of codes, which is all that a pass ever does.

A *slot* is a combination of a term's levels. Terms with few slots share a *bundle*, whose one code
stands for a slot of each. So ten small factors cost a pass no more than four large ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from polars_cred.glm.core.chunk import Chunk, narrowed
from polars_cred.glm.core.orthogonal import Orthogonal
from polars_cred.numerics.arrays import Floats, Ints, sum_by
from polars_cred.numerics.mixed import Matrix, shared_weight

Tables = dict[tuple[int, int], Matrix]  # By pair of bundles. A bundle's own is its diagonal.
Multiplier = tuple[Orthogonal, int] | None  # One of some numeric columns, or 1.
Times = Callable[[Floats, Multiplier], Floats]

MOST_CODES = 256  # In a bundle, so that the table of two bundles fits in the processor's cache.


@dataclass(frozen=True)
class Coding:
    """A code from 0 to `size` − 1 for each cell: that of one of its factors."""

    factor: int
    size: int
    merged: tuple[int, ...] | None = None  # The code for each of the factor's own.

    def of(self, own: Ints) -> Ints:
        """The codes for these of the factor's own."""
        return own if self.merged is None else narrowed(np.array(self.merged), self.size).take(own)


@dataclass(frozen=True)
class Bundle:
    """A code for each combination of the codings, the last moving fastest, and a multiplier."""

    codings: tuple[Coding, ...] = ()
    multiplier: Multiplier = None
    level: int | None = None  # A credibility factor, whose codes by entry the one coding is of.

    @property
    def size(self) -> int:
        return math.prod(each.size for each in self.codings)

    def codes(self, chunk: Chunk) -> Ints:
        """By cell, or for a credibility factor by entry."""
        if self.level is not None:
            return chunk.levels[self.level].astype(np.intp)
        codes = narrowed(np.zeros(len(chunk.sizes), np.int16), self.size)
        for each in self.codings:
            codes *= each.size
            codes += each.of(chunk.factors[each.factor])
        return codes.astype(np.intp)

    def slots_of(self, member: Bundle) -> Ints:
        """For each code, that of a member whose codings are among the bundle's."""
        digits, rest = {}, np.arange(self.size)
        for coding in reversed(self.codings):
            rest, digits[coding] = np.divmod(rest, coding.size)
        slots = np.zeros(self.size, np.intp)
        for coding in member.codings:
            slots = slots * coding.size + digits[coding]
        return slots


def bundled(terms: Sequence[Bundle]) -> tuple[list[Bundle], list[int]]:
    """The bundles, and each term's place among them: the first that has room for it."""
    bundles: list[Bundle] = []
    places = []
    for term in terms:
        for place, bundle in enumerate(bundles):
            joint = Bundle(tuple(dict.fromkeys(bundle.codings + term.codings)), term.multiplier)
            by_cell = bundle.level is None and term.level is None
            if by_cell and bundle.multiplier == term.multiplier and joint.size <= MOST_CODES:
                bundles[place] = joint
                break
        else:
            place = len(bundles)
            bundles.append(term)
        places.append(place)
    return bundles, places


class CodedChunk:
    """A chunk with its codes and multipliers. Values may be by cell or by entry throughout."""

    def __init__(self, chunk: Chunk, bundles: Sequence[Bundle]) -> None:
        self._chunk, self._bundles = chunk, bundles
        self.codes = [each.codes(chunk) for each in bundles]
        numerics = {each.multiplier[0] for each in bundles if each.multiplier}
        self._columns = {each: each.columns(chunk) for each in numerics}

    def _times(self, values: Floats, multiplier: Multiplier) -> Floats:
        if multiplier is None:
            return values
        return np.asarray(
            self._chunk.by_entry(values) * self._columns[multiplier[0]][multiplier[1]]
        )

    def predictor(self, values: Sequence[Floats | None]) -> Floats:
        """The offset, plus each bundle's value at its code times its multiplier."""
        chunk = self._chunk
        predictor = np.zeros(len(chunk.sizes))
        by_entry = [] if chunk.offset is None else [chunk.offset]
        for bundle, codes, table in zip(self._bundles, self.codes, values, strict=True):
            if table is None:
                continue
            if bundle.multiplier is None and bundle.level is None:
                predictor += table.take(codes)
            else:
                by_entry.append(self._times(table.take(codes), bundle.multiplier))
        for each in by_entry:
            predictor = chunk.by_entry(predictor)
            predictor += each
        return predictor

    def sums(self, values: Floats, wanted: Sequence[int]) -> dict[int, Floats]:
        """For each of these bundles, the sum by code of the values times its multiplier."""
        products = _Products(self._chunk, values, self._times)
        return {at: self._summed(at, products, self._bundles[at].multiplier) for at in wanted}

    def _summed(self, at: int, products: _Products, *multipliers: Multiplier) -> Floats:
        bundle = self._bundles[at]
        return sum_by(self.codes[at], products.of(multipliers, bundle.level is None), bundle.size)

    def tables(self, values: Floats, wanted: Sequence[int]) -> Tables:
        """For each pair of these bundles, the sums by both codes, with both multipliers."""
        products, tables = _Products(self._chunk, values, self._times), {}
        for down, across in combinations_with_replacement(wanted, 2):
            first, second = self._bundles[down], self._bundles[across]
            multipliers = first.multiplier, second.multiplier
            if down == across:
                tables[down, down] = self._summed(down, products, *multipliers)
                continue
            by_cell = first.level is None and second.level is None
            rows, columns = (
                self.codes[at] if by_cell else self._chunk.by_entry(self.codes[at])
                for at in (down, across)
            )
            weight = products.of(multipliers, by_cell)
            tables[down, across] = shared_weight(rows, columns, weight, (first.size, second.size))
        return tables


class _Products:
    """Values times multipliers. Neighbouring sums mostly want the same, so the last are kept."""

    def __init__(self, chunk: Chunk, values: Floats, times: Times) -> None:
        self._chunk, self._values, self._times = chunk, values, times
        self._last: dict[bool, tuple[tuple[Multiplier, ...], Floats]] = {}

    def of(self, multipliers: tuple[Multiplier, ...], by_cell: bool) -> Floats:
        if by_cell not in self._last or self._last[by_cell][0] != multipliers:
            product = reduce(self._times, multipliers, self._values)
            shaped = self._chunk.by_cell if by_cell else self._chunk.by_entry
            self._last[by_cell] = multipliers, shaped(product)
        return self._last[by_cell][1]
