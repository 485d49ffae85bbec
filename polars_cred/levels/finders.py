"""Find values among distinct ones, by the quickest way for their dtype and number."""

from __future__ import annotations

from itertools import count
from typing import Protocol

import numpy as np
import polars as pl

from polars_cred.levels.codes import IntegerCodes, distinct
from polars_cred.numerics.arrays import Ints

# Polars hashes an Enum's categories again at every cast, which only a few can afford.
_MOST_IN_AN_ENUM = 10_000


class Finder(Protocol):
    def find(self, values: pl.Series) -> Ints:
        """The position of each value, or -1, in a new array. That of a null means nothing."""


def finder_of(known: pl.Series) -> Finder:
    """The fastest finder for known values of this dtype and number."""
    dtype = known.dtype
    if (
        dtype.is_temporal()
        or dtype == pl.Boolean
        or (dtype.is_integer() and "128" not in str(dtype))
    ):
        return _Integers(known)
    return _FewTexts(known) if len(known) <= _MOST_IN_AN_ENUM else _ManyTexts(known)


def positions_in(values: pl.Expr, known: pl.Enum) -> pl.Expr:
    """Each value's position among the Enum's categories, or -1."""
    return (
        values.cast(pl.String).cast(known, strict=False).to_physical().cast(pl.Int32).fill_null(-1)
    )


class _Integers:
    def __init__(self, known: pl.Series) -> None:
        self._codes = IntegerCodes(_integers(known))

    def find(self, values: pl.Series) -> Ints:
        return self._codes.find(_integers(values))


class _FewTexts:
    def __init__(self, known: pl.Series) -> None:
        self._positions = positions_in(pl.first(), pl.Enum(_text(known)))

    def find(self, values: pl.Series) -> Ints:
        return _text(values).to_frame().select(self._positions).to_series().to_numpy(writable=True)


class _ManyTexts:
    """Finds a text by its hash, and then compares the two, so that a collision does no harm."""

    def __init__(self, known: pl.Series) -> None:
        self._known = _text(known).rechunk()
        for self._seed in count():
            hashes = self._hashes(self._known)
            if len(distinct(hashes)) == len(known):
                break
        self._codes = IntegerCodes(hashes)

    def _hashes(self, text: pl.Series) -> Ints:
        return text.hash(self._seed).to_numpy().view(np.int64)

    def find(self, values: pl.Series) -> Ints:
        text = _text(values)
        positions = self._codes.find(self._hashes(text))
        same = self._known.gather(np.maximum(positions, 0).view(np.uint32)).eq_missing(text)
        return np.where(same.to_numpy(), positions, -1)


def _integers(values: pl.Series) -> Ints:
    if values.dtype.is_integer() and not values.has_nulls():
        return values.to_numpy().astype(np.int64, copy=False)
    return values.to_physical().cast(pl.Int64, wrap_numerical=True).fill_null(0).to_numpy()


def _text(values: pl.Series) -> pl.Series:
    if values.dtype.is_float():
        values = values.replace(-0.0, 0.0)
    return values.cast(pl.String)
