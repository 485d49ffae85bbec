"""Curves of running sums over sorted blocks, whose first value is a weight and second a total.

A curve runs straight across a block, so rows that tie share their place in the order.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polars_cred.numerics.arrays import Floats
from polars_cred.validation.sorting import SortedBlocks


def _stretches(blocks: SortedBlocks) -> Iterator[Floats]:
    """The curve's corners, a stretch at a time. Each starts where the one before ended."""
    reached = np.zeros((len(blocks.totals), 1))
    for matrix in blocks:
        stretch = np.zeros((len(reached), 1 + matrix.shape[1]))
        np.cumsum(matrix[1:], axis=1, out=stretch[:, 1:])
        stretch += reached
        reached = stretch[:, -1:]
        yield stretch


def corners(blocks: SortedBlocks, most: int) -> Floats | None:
    """The whole curve from the origin, as (values, corners), or None if it has more than `most`."""
    found = np.zeros((len(blocks.totals), 1))
    for stretch in _stretches(blocks):
        found = np.hstack([found, stretch[:, 1:]])
        if found.shape[1] > most:
            return None
    return found


def at_equal_weights(blocks: SortedBlocks, steps: int) -> Floats:
    """The curve at the origin and after each step of equal weight, as (values, steps + 1)."""
    weights = np.linspace(0, blocks.totals[0], steps + 1)
    curve = np.zeros((len(blocks.totals), steps + 1))
    for stretch in _stretches(blocks):
        first, end = np.searchsorted(weights, stretch[0, [0, -1]], side="right")
        for points, sums in zip(curve, stretch, strict=True):
            points[first:end] = np.interp(weights[first:end], stretch[0], sums)
        # Rounding can leave the last corner just short of the last step.
        curve[:, -1] = stretch[:, -1]
    return curve


def gini_of(blocks: SortedBlocks) -> float:
    """Twice the area between the diagonal and the gain curve, for keys that are predictions.

    It is the share of weight ranked below a unit of the total, less the share ranked above it.
    """
    weight, total = blocks.totals[:2]
    passed = gini = 0.0
    for matrix in blocks:
        shares = matrix[1] / weight
        through = passed + np.cumsum(shares)
        below, above = through - shares, 1 - through
        gini += np.sum(matrix[2] / total * (below - above))
        passed = through[-1]
    return float(gini)
