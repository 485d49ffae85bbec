"""What a GLM must know of its data before it can be fitted."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_cred.glm.core.cells import Cells
from polars_cred.glm.core.design import Design
from polars_cred.glm.core.stores import Chunk, Store, Totals
from polars_cred.numerics.arrays import Flags, Floats, sum_by


class Profile(NamedTuple):
    """Sums for each slot of a design. The first slot, the intercept's, has the totals."""

    rows: Floats
    weight: Floats
    total: Floats
    raw_weight: Floats
    saturated: float
    constant: float


def profile(store: Store, design: Design) -> Profile:
    by_slot, saturated, constant = store.fold(partial(_chunk_profile, design))
    rows, weight, total, raw_weight = by_slot
    return Profile(rows, weight, total, raw_weight, float(saturated), float(constant))


def _chunk_profile(design: Design, chunk: Chunk) -> Totals:
    cells = Cells(chunk)
    sums = [cells.summed(name) for name in ("count", "weight", "total", "raw_weight")]
    by_slot = np.zeros((len(sums), design.size))
    for bundle in design.bundles():
        codes, size = bundle.joint.codes(cells).astype(np.intp), bundle.joint.size
        by_slot[:, bundle.slots] = [bundle.margins @ sum_by(codes, each, size) for each in sums]
    return by_slot, cells.summed("saturated").sum(), cells.summed("constant").sum()


def column_moments(store: Store, design: Design) -> tuple[Floats, Floats]:
    """The weighted mean of each term's numeric part, and the root of its mean square."""
    if not any(term.numerics for term in design.terms):
        return np.ones(len(design.terms)), np.ones(len(design.terms))
    (sums,) = store.fold(partial(_chunk_moments, design))
    means, squares = (sums / sums[0, 0]).T
    return means, np.sqrt(squares)


@np.errstate(over="ignore", invalid="ignore")
def _chunk_moments(design: Design, chunk: Chunk) -> Totals:
    cells, sums = Cells(chunk), []
    for term in design.terms:
        values = term.multiplier(cells)
        weighted = cells.weight if values is None else cells.weight * values
        sums.append([weighted.sum(), weighted.sum() if values is None else weighted @ values])
    return (np.array(sums),)


def level_rows(store: Store, sizes: Sequence[int]) -> Sequence[Floats]:
    """The number of rows in each level of each credibility factor."""

    def count(chunk: Chunk) -> Totals:
        cells = Cells(chunk)
        return tuple(sum_by(cells.level(i), cells.count, size) for i, size in enumerate(sizes))

    return store.fold(count)


def without(store: Store, design: Design, left_out: Flags) -> Store:
    """A new store, without the cells that touch these slots."""

    def keep(chunk: Chunk) -> Chunk:
        cells = Cells(chunk)
        terms = zip(design.terms, design.slots, strict=True)
        return cells.where(~np.any([left_out[at][term.codes(cells)] for term, at in terms], axis=0))

    return store.map(keep)
