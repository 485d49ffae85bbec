"""A GLM's design. No matrix of rows by columns is ever built.

Each term is a *block*: a slot for each row, a small basis on the slots, and perhaps a penalty.
Passes sum by code alone, and the bases are applied to those sums: X′WX = B′(Z′WZ)B.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from polars_cred.glm.core.bundles import MOST_CODES, Bundle, Coding, bundled
from polars_cred.numerics.arrays import Floats, Ints
from polars_cred.numerics.pair_sums import Matrix

_MOST_DENSE = 1 << 18  # Values in a bundle's basis of indicators, past which it is kept sparse.
_MOST_WITH_LEVELS = 1 << 18  # Values in a bundle's table with levels, for it to stay in the cache.


@dataclass(frozen=True)
class Penalised:
    """Columns whose coefficients b cost Σ_j λ_j Σ_i `penalties[j, i]` b_i² / 2."""

    basis: Floats  # (slots, columns)
    penalties: Floats  # (smoothing parameters, columns)
    df: float | None = None  # Sets the one smoothing parameter, which otherwise is estimated.
    rises: Floats | None = None  # (constraints, columns): these blends of b may not be negative.
    reach: Floats | float = 1.0  # What each column of the term's own basis was divided by.

    def normalised(self) -> Penalised:
        """The same with columns that reach 1, and with λ as one over the term's variance."""
        reach = np.abs(self.basis).max(axis=0)
        reach = np.where(reach > 1e-8 * reach.max(), reach, reach.max())
        penalties = self.penalties / reach**2
        penalties *= np.array([(1 / row[row > 0]).sum() for row in penalties])[:, None]
        rises = None if self.rises is None else self.rises / reach
        return Penalised(self.basis / reach, penalties, self.df, rises, reach)


@dataclass(frozen=True)
class Block:
    """A term's value in each slot is `held`, plus its coefficient there or its basis's value."""

    codes: Bundle = field(default_factory=Bundle)
    free: Ints = field(default_factory=lambda: np.zeros(1, np.intp))  # Slots with a coefficient.
    held: Floats | float = 0.0
    penalised: Penalised | None = None

    @property
    def width(self) -> int:
        """The number of its columns: those of the free slots, then the penalised ones."""
        return len(self.free) + (0 if self.penalised is None else self.penalised.basis.shape[1])

    def values(self, coefficients: Floats) -> Floats:
        """By slot, from the coefficients of its own columns."""
        values = np.zeros(self.codes.size) + self.held
        values[self.free] += coefficients[: len(self.free)]
        if self.penalised is not None:
            values += self.penalised.basis @ coefficients[len(self.free) :]
        return values

    def basis(self, slots: Ints) -> Matrix:
        """(these slots, columns)"""
        from scipy.sparse import coo_array

        if self.penalised is None and len(slots) * self.width > _MOST_DENSE:
            places = self.free, np.arange(self.width)
            shape = self.codes.size, self.width
            return coo_array((np.ones(self.width), places), shape=shape).tocsr()[slots]
        smooth = [] if self.penalised is None else [self.penalised.basis[slots]]
        return np.hstack([slots[:, None] == self.free, *smooth], dtype=np.float64)


class Design:
    """The blocks, of which the first is the intercept, beside credibility factors of some sizes."""

    def __init__(
        self, blocks: Sequence[Block], levels: Sequence[int] = (), few_cells: bool = False
    ) -> None:
        """With `few_cells` a bundle is kept small, since only its tables with levels cost."""
        self.blocks = blocks
        ends = list(accumulate(each.width for each in blocks))
        self.columns = [np.arange(end - b.width, end) for b, end in zip(blocks, ends, strict=True)]
        self.size = ends[-1]
        self.is_numeric = np.repeat([bool(b.codes.multiplier) for b in blocks], np.diff([0, *ends]))
        factors = [Bundle((Coding(at, size),), level=at) for at, size in enumerate(levels)]
        most = (
            min(MOST_CODES, _MOST_WITH_LEVELS // max(levels, default=1))
            if few_cells
            else MOST_CODES
        )
        self.bundles, self._places = bundled([each.codes for each in blocks], most)
        in_predictor = range(len(self.bundles))
        self.bundles += [each for each in factors if each not in self.bundles]
        self.of_factors = [self.bundles.index(each) for each in factors]
        pairs = zip(blocks, self._places, strict=True)
        self._slots = [self.bundles[at].slots_of(block.codes) for block, at in pairs]
        # For each bundle that has columns, their positions and its (codes, columns) basis.
        self.bases: dict[int, tuple[Ints, Matrix]] = {}
        for at in in_predictor:
            members = [b for b, place in enumerate(self._places) if place == at]
            columns = np.concatenate([self.columns[b] for b in members])
            if len(columns):
                parts = [blocks[b].basis(self._slots[b]) for b in members]
                self.bases[at] = columns, parts[0] if len(parts) == 1 else np.hstack(parts)

    def widest(self) -> tuple[int, Block] | None:
        """The bundle and block of the largest ordinary factor, if it is large enough to matter."""
        plain = [
            (at, b) for at, b in zip(self._places, self.blocks, strict=True) if not b.penalised
        ]
        at, block = max(plain, key=lambda each: each[1].width)
        return (at, block) if block.width > MOST_CODES else None

    def values(self, coefficients: Floats) -> list[Floats | None]:
        """Each bundle's part of the predictor, by code."""
        values: list[Floats | None] = [None] * len(self.bundles)
        for block, columns, at, slots in zip(
            self.blocks, self.columns, self._places, self._slots, strict=True
        ):
            own, others = block.values(coefficients[columns])[slots], values[at]
            values[at] = own if others is None else own + others
        return values

    def score(self, sums: Mapping[int, Floats]) -> Floats:
        """X′v, from the sums of v by each bundle's codes."""
        score = np.zeros(self.size)
        for at, (columns, basis) in self.bases.items():
            score[columns] = sums[at] @ basis
        return score

    def penalised(self) -> list[tuple[Ints, Penalised]]:
        """The penalised terms, with the positions of their columns."""
        pairs = zip(self.columns, self.blocks, strict=True)
        return [(at[len(each.free) :], each.penalised) for at, each in pairs if each.penalised]
