"""A Kalman filter along each group's periods, for many groups at once.

The risk has variance 1 and correlation `decay` from one period to the next. An observation of
weight w adds noise of variance k / w. V below is the covariance of a group's observations x.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_cred.numerics.arrays import Floats, Ints

# Groups filtered together: few enough for their arrays to stay in the processor's cache.
BLOCK_GROUPS = 1 << 14
# These stand in for a k of 0 and of infinity, whose limits the filter then reaches.
LEAST_K = 1e-100
MOST_K = 1e100


class Step(NamedTuple):
    """The j-th observation of each group that has so many. Those groups come first in a block."""

    ratio: Floats
    weight: Floats
    gap: Floats  # Periods since the group's observation before; one number if all are alike.


class Filtered(NamedTuple):
    """What the observations say of each group's risk in its last period. Arrays are (groups,)."""

    z: Floats  # The sum of the observations' credibilities.
    total: Floats  # The sum of credibility times observation.
    error: Floats  # The variance that is left.
    precision: Floats  # 1′V⁻¹1
    score: Floats  # 1′V⁻¹x
    squares: float  # x′V⁻¹x, summed over groups.
    log_determinant: float  # Of V, summed over groups.


@dataclass(frozen=True)
class Block:
    """Some groups' observations, laid out so that the filter reads each step in one piece."""

    groups: Ints  # Their positions, from the longest history to the shortest.
    steps: list[Step]

    def filtered(self, k: float, decay: float) -> Filtered:
        """Run the filter on the observations, and on a vector of ones beside them."""
        k = min(max(k, LEAST_K), MOST_K)
        state = np.zeros((5, len(self.groups)))
        squares = log_determinant = 0.0
        for index, (ratio, weight, gap) in enumerate(self.steps):
            z, total, error, precision, score = state[:, : len(ratio)]
            kept = decay**gap if index else 0.0
            z *= kept
            total *= kept
            error *= kept**2
            error += 1 - kept**2
            noise = k / weight
            inverse = 1 / (error + noise)
            surprise, unexplained = ratio - total, 1 - z
            scaled, scaled_one = surprise * inverse, unexplained * inverse
            squares += float(np.einsum("i,i", scaled, surprise))
            log_determinant -= float(np.log(inverse).sum())
            precision += scaled_one * unexplained
            score += scaled_one * surprise
            z += error * scaled_one
            total += error * scaled
            error *= inverse * noise
        return Filtered(state[0], state[1], state[2], state[3], state[4], squares, log_determinant)

    def shared_weight(self, decay: float) -> Floats:
        """Each group's Σ w_s w_t decay^|s − t| over all pairs of its periods, as (groups,)."""
        state = np.zeros((2, len(self.groups)))
        for _, weight, gap in self.steps:
            earlier, shared = state[:, : len(weight)]
            earlier *= decay**gap
            shared += weight * (weight + 2 * earlier)
            earlier += weight
        return np.asarray(state[1])


@dataclass(frozen=True)
class Histories:
    """The groups of one portfolio. Arrays are (groups,), and ratios are less `centre`."""

    blocks: list[Block]
    counts: Ints
    weight: Floats
    mean: Floats
    ahead: Ints  # Periods from the group's last observation to the one that is rated.
    centre: float

    @classmethod
    def of(cls, counts: Ints, period: Ints, weight: Floats, total: Floats) -> Histories:
        """From observations in order of group and period, `counts` (at least 1) to a group."""
        starts = np.cumsum(counts) - counts
        centre = float(total.sum() / weight.sum())
        ratio, gap = total / weight - centre, np.diff(period, prepend=period[0])
        gap[starts] = 1
        blocks, stride = [], -(-len(counts) // BLOCK_GROUPS)
        for first in range(stride):
            # By strides, so that any block is a fair sample.
            groups = np.arange(first, len(counts), stride)
            groups = groups[np.argsort(-counts[groups], kind="stable")]
            lengths, begin, steps = counts[groups], starts[groups], []
            for index in range(lengths[0]):
                rows = begin[lengths > index] + index
                gaps = gap[rows].astype(float)
                alike = (gaps == gaps[0]).all()
                steps.append(Step(ratio[rows], weight[rows], gaps[:1].copy() if alike else gaps))
            blocks.append(Block(groups, steps))
        weights = np.add.reduceat(weight, starts)
        means = np.add.reduceat(total, starts) / weights - centre
        last = period[starts + counts - 1]
        return cls(blocks, counts, weights, means, last.max() + 1 - last, centre)

    def filtered(self, k: float, decay: float) -> Filtered:
        """`Block.filtered` for all groups, in their order."""
        parts = [block.filtered(k, decay) for block in self.blocks]
        z, total, error, precision, score = (
            self._in_order([part[field] for part in parts]) for field in range(5)
        )
        squares = sum(part.squares for part in parts)
        log_determinant = sum(part.log_determinant for part in parts)
        return Filtered(z, total, error, precision, score, squares, log_determinant)

    def shared_weight(self, decay: float) -> Floats:
        """`Block.shared_weight` for all groups, in their order."""
        return self._in_order([block.shared_weight(decay) for block in self.blocks])

    def _in_order(self, parts: list[Floats | float]) -> Floats:
        values = np.empty(len(self.counts))
        for block, part in zip(self.blocks, parts, strict=True):
            values[block.groups] = part
        return values
