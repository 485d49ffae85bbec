"""Sum a chunk's values by code and by pair of codes, which is all that a pass ever does.

A *slot* is a combination of a term's levels. Terms with few slots share a *bundle*, whose one code
stands for a slot of each. So ten small factors cost a pass no more than four large ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from polars_cred.glm.core.chunk import Chunk, narrowed
from polars_cred.glm.core.links import Link
from polars_cred.glm.core.orthogonal import Orthogonal
from polars_cred.numerics.arrays import Floats, Ints, sum_by
from polars_cred.numerics.pair_sums import PairSums

Tables = dict[tuple[int, int], Any]  # `PairSums` by pair of bundles, or a bundle's own diagonal.
Multiplier = tuple[Orthogonal, int] | None  # One of some numeric columns, or 1.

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
        """The number of joint codes."""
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


def bundled(terms: Sequence[Bundle], most: int = MOST_CODES) -> tuple[list[Bundle], list[int]]:
    """The bundles, and each term's place among them: the first that has room for it."""
    bundles: list[Bundle] = []
    places = []
    for term in terms:
        for place, bundle in enumerate(bundles):
            joint = Bundle(tuple(dict.fromkeys(bundle.codings + term.codings)), term.multiplier)
            by_cell = bundle.level is None and term.level is None
            if by_cell and bundle.multiplier == term.multiplier and joint.size <= most:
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
        values = values if len(values) == 1 else self._chunk.by_entry(values)
        return np.asarray(values * self._columns[multiplier[0]][multiplier[1]])

    def means(self, values: Sequence[Floats | None], link: Link) -> Floats:
        """The inverse link of the offset plus each bundle's value, times its multiplier."""
        chunk, tables = self._chunk, []
        rest = [] if chunk.offset is None else [chunk.offset]
        for bundle, codes, table in zip(self._bundles, self.codes, values, strict=True):
            if table is not None and bundle.multiplier is None:
                tables.append((table, codes))
            elif table is not None:
                slopes = table.take(codes) if bundle.codings else table
                rest.append(self._times(slopes, bundle.multiplier))
        if link.name != "log":
            return link.mean(self._joined(np.add, [t.take(codes) for t, codes in tables] + rest))
        # An exponential for each row costs as much as all the rest of a pass.
        factors = [link.mean(table).take(codes) for table, codes in tables]
        if rest:
            factors.append(link.mean(reduce(np.add, rest)))
        return self._joined(np.multiply, factors)

    def _joined(self, operation: np.ufunc, parts: Sequence[Floats]) -> Floats:
        """In the place of the first, which is by cell."""
        whole = parts[0]
        for part in parts[1:]:
            whole = whole if len(part) == len(whole) else self._chunk.by_entry(whole)
            operation(
                whole, part if len(part) == len(whole) else self._chunk.by_entry(part), out=whole
            )
        return whole

    def sums(self, values: Floats, wanted: Sequence[int]) -> dict[int, Floats]:
        """For each of these bundles, the sum by code of the values times its multiplier."""
        return {
            at: sum_by(self.codes[at], product, self._bundles[at].size)
            for (at,), product in self._products(values, [(at,) for at in wanted])
        }

    def tables(self, values: Floats, wanted: Sequence[int]) -> Tables:
        """For each pair of these bundles, the sums by both codes, with both multipliers."""
        tables, by_entry = Tables(), cache(lambda at: self._chunk.by_entry(self.codes[at]))
        for (down, across), product in self._products(
            values, combinations_with_replacement(wanted, 2)
        ):
            shape = self._bundles[down].size, self._bundles[across].size
            if down == across:
                tables[down, down] = sum_by(self.codes[down], product, shape[0])
                continue
            codes = by_entry if len(product) > len(self._chunk.sizes) else self.codes.__getitem__
            tables[down, across] = PairSums(codes(down), codes(across), product, shape)
        return tables

    def _products(
        self, values: Floats, wanted: Iterable[tuple[int, ...]]
    ) -> Iterator[tuple[tuple[int, ...], Floats]]:
        """Each set of bundles, with the values times their multipliers: by cell, if all are."""
        alike: dict[tuple[Multiplier, ...], list[tuple[int, ...]]] = {}
        for each in wanted:
            multipliers = (self._bundles[at].multiplier for at in each)
            alike.setdefault(tuple(filter(None, multipliers)), []).append(each)
        for shared, sets in alike.items():
            product = reduce(self._times, shared, values)
            shapes = self._chunk.by_cell, self._chunk.by_entry
            by_cell, by_entry = (cache(partial(shape, product)) for shape in shapes)
            for each in sets:
                has_levels = any(self._bundles[at].level is not None for at in each)
                yield each, by_entry() if has_levels else by_cell()
