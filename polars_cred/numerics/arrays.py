"""Array types, and the small operations that every algorithm needs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]

# A spread this small beside the values themselves is rounding, and must not pass for a variance.
ROUNDING = 1e-12
_BLOCK = 1 << 15  # 256 kB of numbers.


def blocks(size: int) -> Iterator[slice]:
    """Slices short enough for a chain of operations on one to stay in the processor's cache."""
    return (slice(start, start + _BLOCK) for start in range(0, size, _BLOCK))


def sum_by(codes: Ints, values: NDArray[Any], size: int) -> Floats:
    """The sum of the values that share each code from 0 to size - 1."""
    if size == 1:
        return np.array([values.sum()], dtype=np.float64)
    return np.asarray(np.bincount(codes, values, size), dtype=np.float64)


def divide(top: ArrayLike, bottom: ArrayLike, otherwise: float = 0.0) -> Floats:
    """A quotient, with `otherwise` where the divisor is 0."""
    top, bottom = np.broadcast_arrays(top, bottom)
    quotient: Floats = np.divide(
        top, bottom, out=np.full(top.shape, otherwise, np.float64), where=bottom != 0
    )
    return quotient


def dot(first: Floats, second: Floats) -> float:
    """A sum of products without BLAS, whose threads would fight those of a pass."""
    return float(np.einsum("i,i->", first, second))


def raised(values: Floats, exponent: float) -> Floats:
    """A power, which is free for the exponent 1 that Poisson models bring."""
    return values if exponent == 1 else values**exponent


def credibility(weight: Floats, within: float | Floats, between: float) -> Floats:
    """The share of an estimate that rests on the group's own experience."""
    return divide(weight, weight + within / between) if between > 0 else np.zeros_like(weight)
