"""A GLM's terms, and bundles of them that one pass over the cells can serve together."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from polars_cred.glm.core.cells import Cells, narrowed
from polars_cred.numerics.arrays import Floats, Ints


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
        return self.codes_from(cells.factor, len(cells))

    def codes_from(self, factor_codes: Callable[[int], Ints], rows: int) -> Ints:
        """Each row's combination of the factors, of which the last moves fastest."""
        codes = narrowed(np.zeros(rows, np.int16), self.size)
        for factor, levels in zip(self.factors, self.shape, strict=True):
            codes *= levels
            codes += factor_codes(factor)
        return codes

    def multiplier(self, cells: Cells) -> Floats | None:
        if not self.numerics:
            return None
        product: Floats = reduce(np.multiply, map(cells.numeric, self.numerics))
        return product - self.centre


class Bundle:
    """Terms with one multiplier. Their sums are the margins of those of their `joint` term."""

    def __init__(self, members: Sequence[tuple[Term, slice]]) -> None:
        from scipy.sparse import csr_array

        self.joint = joint = _joint([term for term, _ in members])
        self.slots: Ints = np.concatenate([np.arange(at.start, at.stop) for _, at in members])
        digits, rest = {}, np.arange(joint.size)
        for factor, levels in zip(joint.factors[::-1], joint.shape[::-1], strict=True):
            rest, digits[factor] = np.divmod(rest, levels)
        rows, first = [], 0
        for term, _ in members:
            rows.append(first + term.codes_from(digits.__getitem__, joint.size).astype(np.intp))
            first += term.size
        columns = np.tile(np.arange(joint.size), len(members))
        # Its slots by the joint term's combinations: 1 where the combination lies in the slot.
        self.margins: Any = csr_array(
            (np.ones(len(columns)), (np.concatenate(rows), columns)), shape=(first, joint.size)
        )
        self.spreading: Any = self.margins.T


def bundled(terms: Iterable[tuple[Term, slice]], most: int) -> list[Bundle]:
    """Each term joins the first bundle that it does not take past `most` combinations."""
    bundles: list[list[tuple[Term, slice]]] = []
    for term, slots in terms:
        for members in bundles:
            joint = _joint([each for each, _ in members])
            fits = _joint([joint, term]).size <= max(most, joint.size, term.size)
            if fits and (joint.numerics, joint.centre) == (term.numerics, term.centre):
                members.append((term, slots))
                break
        else:
            bundles.append([(term, slots)])
    return list(map(Bundle, bundles))


def _joint(terms: Sequence[Term]) -> Term:
    levels = {f: n for term in terms for f, n in zip(term.factors, term.shape, strict=True)}
    return Term(tuple(levels), tuple(levels.values()), terms[0].numerics, terms[0].centre)
