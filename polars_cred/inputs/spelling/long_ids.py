"""Find a long id that was rounded as a number, without mistaking the next id of a run for one."""

from __future__ import annotations

from typing import cast

import numpy as np
import polars as pl

_LEAST = 1e11  # Spreadsheets show shorter numbers in full.
_DIGITS_KEPT = (15, 6)  # By a spreadsheet's cell, and by the file that it saves.
_COARSE_FLOAT = 2**56  # From here, too few whole numbers are a Float64 to be one by chance.
_SAMPLE = 200  # Rounding takes a whole column, so a few of its ids tell.
_SHARE_PAST_CHANCE = 0.4  # A tenth of a run ends in 0, and half of ids pooled with their roundings.
_ZEROS_PAST_CHANCE = 4  # So many trailing zeros come by chance once in 10,000.


class LongIds:
    """The keys that are whole numbers of 12 digits or more, in order."""

    def __init__(self, values: pl.Series) -> None:
        self._values, self._numbers = values.clear(), np.empty(0)
        if values.dtype == pl.String and (values.str.len_bytes() < np.log10(_LEAST)).all():
            return
        if values.dtype.is_integer() and (cast(int, values.max()) or 0) < _LEAST:
            return
        numbers = values.cast(pl.Float64, strict=False)
        long = (numbers >= _LEAST) & numbers.is_finite() & (numbers == numbers.floor())
        if long.any():
            self._values, self._unsorted = values.filter(long), numbers.filter(long).to_numpy()
            self._numbers = np.sort(self._unsorted)

    def __len__(self) -> int:
        return len(self._values)

    def rounded_from(self, other: LongIds) -> tuple[object, object] | None:
        """One of these ids, and the other's id that it is a rounding of."""
        if not (len(self) and len(other)):
            return None
        size = len(self)
        sample = np.random.default_rng(0).choice(size, min(size, _SAMPLE), replace=False)
        numbers = self._unsorted[sample]
        for kept in _DIGITS_KEPT:
            unit = 10 ** (np.floor(np.log10(numbers)) + 1 - kept)
            first, last = np.searchsorted(other._numbers, [numbers - unit, numbers + unit])
            near = np.flatnonzero((last - first > (self is other)) & (unit > 1))
            rounded = [at for at in near if _is_round(self._values[int(sample[at])], kept)]
            if len(rounded) <= _SHARE_PAST_CHANCE * len(near):
                continue
            in_a_run = (last - first)[rounded].max() > 2
            if in_a_run and np.log10(unit[rounded]).sum() < _ZEROS_PAST_CHANCE:
                continue
            for at in rounded[:_ZEROS_PAST_CHANCE]:
                value = self._values[int(sample[at])]
                close = other._values.filter(np.abs(other._unsorted - numbers[at]) <= unit[at])
                for each in close.head(_SAMPLE):
                    if _whole(value) in _roundings(_whole(each), kept) - {_whole(each)}:
                        return value, each
        return None

    @property
    def are_round(self) -> bool:
        """Whether the first few all look rounded."""
        first = self._values.head(_ZEROS_PAST_CHANCE**2)
        return all(any(_is_round(each, kept) for kept in _DIGITS_KEPT) for each in first)


def _whole(value: str | float) -> int:
    """0 for a code such as 12E345, which only reads as a number."""
    if isinstance(value, str):
        digits = value.removesuffix(".0")
        return int(digits) if digits.isdigit() else 0
    return int(value)


def _roundings(number: int, kept: int) -> set[int]:
    unit: int = 10 ** max(len(str(number)) - kept, 0)
    roundings = {number // unit * unit, (number + unit // 2) // unit * unit}
    if kept > 6 and number >= _COARSE_FLOAT:
        roundings |= {int(float(each)) for each in (number, *roundings)}
    return roundings


def _is_round(value: str | float, kept: int) -> bool:
    number = _whole(value)
    return len(str(number)) > kept and number in _roundings(number, kept)
