"""Random draws that the simulated portfolios share."""

from __future__ import annotations

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Codes = NDArray[np.intp]
# NumPy may change a Generator's draws in any release, but promises never to change RandomState's.
Random = np.random.Generator | np.random.RandomState

_SIZE_RANGE = 300  # With many levels, the largest is this many times the smallest.


def stream(seed: int, purpose: str, part: int = 0) -> np.random.PCG64:
    """A stream for each purpose, so that more postcodes leave the other factors as they were."""
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(part, *purpose.encode())))


def numbered(prefix: str, count: int) -> pl.Series:
    """Levels' names, which sort in the order of their numbers."""
    numbers = pl.int_range(1, count + 1, eager=True).cast(pl.String)
    return prefix + numbers.str.zfill(len(str(count)))


def uneven_shares(rng: Random, count: int) -> Floats:
    """Levels' shares of the rows by Zipf's law, cut off so that no level swamps the rest."""
    sizes = rng.permutation(1 / (np.arange(count) + 1 + count / _SIZE_RANGE))
    return np.asarray(sizes / sizes.sum())


def draw_codes(rng: Random, shares: Floats, rows: int) -> Codes:
    """As `rng.choice`, whose binary search is several times slower on many levels."""
    # NumPy 2.5 changed the Generator's multinomial draws.
    frozen = (
        rng if isinstance(rng, np.random.RandomState) else np.random.RandomState(rng.bit_generator)
    )
    codes = np.repeat(np.arange(len(shares)), frozen.multinomial(rows, shares / shares.sum()))
    rng.shuffle(codes)
    return codes
