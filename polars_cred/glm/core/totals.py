"""What a GLM must know of its data before it can be fitted."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_cred.glm.core.bundles import Bundle, bundled
from polars_cred.glm.core.chunk import Chunk
from polars_cred.glm.core.store import Store
from polars_cred.numerics.arrays import Flags, Floats, sum_by


class SlotTotals(NamedTuple):
    """Sums for each slot of a term."""

    rows: Floats
    weight: Floats
    total: Floats
    raw_weight: Floats  # For the levels of a credibility factor, the same as `weight`.


class Overall(NamedTuple):
    """Sums over all rows, named as in `Chunk`."""

    rows: float
    weight: float
    total: float
    raw_weight: float
    squares: float
    saturated: float
    constant: float
    offset: float  # Times the weight.
    cells: float
    entries: float


def totals_of(store: Store, terms: Sequence[Bundle]) -> tuple[Overall, list[SlotTotals]]:
    """One pass for the sums of all rows, and of each term's slots."""
    bundles, places = bundled(terms)
    overall, sums = store.fold(partial(_chunk_totals, bundles))
    slots = (bundles[at].slots_of(term) for term, at in zip(terms, places, strict=True))
    return overall, [
        SlotTotals(*(sum_by(codes, each, term.size) for each in sums[at]))
        for term, at, codes in zip(terms, places, slots, strict=True)
    ]


@np.errstate(all="ignore")
def _chunk_totals(bundles: Sequence[Bundle], chunk: Chunk) -> tuple[Overall, list[Floats]]:
    by_entry = chunk.rows(), chunk.weight, chunk.total
    by_cell = *map(chunk.by_cell, by_entry), chunk.raw_weight
    sums = []
    for bundle in bundles:
        codes = bundle.codes(chunk)
        if bundle.level is None:
            sums.append(np.array([sum_by(codes, each, bundle.size) for each in by_cell]))
        else:
            sums.append(np.array([sum_by(codes, e, bundle.size) for e in by_entry])[[0, 1, 2, 1]])
    offset = np.zeros(1) if chunk.offset is None else chunk.weight * chunk.offset
    rest = chunk.squares_at(chunk.claims), chunk.saturated, chunk.constant, offset
    overall = [
        *(float(each.sum()) for each in (*by_cell, *rest)),
        len(chunk.sizes),
        len(chunk.weight),
    ]
    return Overall(*overall), sums


def without(store: Store, left_out: Sequence[tuple[Bundle, Flags]]) -> Store:
    """A new store, without the cells that lie in these slots of these terms."""

    def kept(chunk: Chunk) -> Chunk:
        return chunk.where(~np.any([slots[term.codes(chunk)] for term, slots in left_out], axis=0))

    return store.map(kept)
