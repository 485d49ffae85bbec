"""Find two keys that are one key spelled in two ways."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_cred.errors import shown
from polars_cred.inputs.spelling import dates, kinds
from polars_cred.inputs.spelling.kinds import KINDS, Cause, Kind, Reader
from polars_cred.inputs.spelling.long_ids import LongIds
from polars_cred.inputs.spelling.text import MISREAD, UNTIDY, folded
from polars_cred.numerics.arrays import Ints

_MARKS = list(dict.fromkeys(kind.marks for kind in KINDS if not kind.raw))
_ANY_MARK = "|".join(_MARKS)
_ANY_SIGN = "|".join([*(each for each in _MARKS if dates.MONTH not in each), dates.SIGN])
_MOST_TRIED = 1000  # Pairs of one kind that may turn out to be items of a numbered list.
_EARLY_KEYS = 1000  # Enough to show how a column is written.
_WIDEST_PADDED = 40  # Keeps a pattern that counts digits small.
_TENTH_ITEM = re.compile(r"([0-9]+\.)([1-9][0-9]*0)")


class Pair(NamedTuple):
    """Two spellings of one key, and what is likely to have made them differ."""

    first: Any
    second: Any
    cause: Cause

    def shown(self) -> tuple[str, str]:
        """The keys as a message quotes them. Two Unicode forms print alike unless escaped."""
        first, second, cause = self
        if cause is kinds.SPACING and normalize("NFC", first) == normalize("NFC", second):
            return ascii(first), ascii(second)
        return shown(first), shown(second)


class _Readings(NamedTuple):
    """In the order of `reading`, with text as its hash. All have the shape (readings,)."""

    at: NDArray[Any]
    reading: NDArray[Any]
    slack: NDArray[Any] | int = 0

    @classmethod
    def of(cls, frame: pl.DataFrame) -> _Readings:
        reading = frame["reading"]
        numbers = (reading.hash() if reading.dtype == pl.String else reading).to_numpy()
        order = np.argsort(numbers)
        slack = frame["slack"].to_numpy()[order] if "slack" in frame.columns else 0
        return cls(frame["at"].to_numpy()[order], numbers[order], slack)

    def meetings(self, other: _Readings, same: bool) -> Iterator[tuple[int, int]]:
        """Positions of keys, here and there, that share a reading. `same` if of one set of keys."""
        first = np.searchsorted(other.reading, self.reading - self.slack)
        met = np.flatnonzero(first < len(other.reading))
        met = met[other.reading[first[met]] <= (self.reading + self.slack)[met]]
        last = np.searchsorted(other.reading, (self.reading + self.slack)[met], "right") - 1
        for ends in first[met], last:
            here, there = self.at[met], other.at[ends]
            for each in np.flatnonzero((here != there) | (not same))[:_MOST_TRIED]:
                yield int(here[each]), int(there[each])


class Spellings:
    """Distinct keys of any dtype, and what they may stand for, worked out on first use."""

    def __init__(self, distinct: pl.Series) -> None:
        self._has_null = distinct.has_nulls()
        self._values = distinct.alias("text").drop_nulls()
        if isinstance(distinct.dtype, pl.Categorical | pl.Enum):
            self._values = self._values.cast(pl.String)
        self._is_text = self._values.dtype == pl.String
        self._positions: dict[str, pl.Series] = {}
        self._readings: dict[tuple[str, Reader], _Readings] = {}

    def pair_within(self) -> Pair | None:
        """Two of these keys that are one."""
        pair = next(self._pairs(self), None)
        return pair and Pair(min(pair[:2]), max(pair[:2]), pair.cause)

    def worth_a_look(self, values: pl.Series, rows: Ints) -> pl.Series:
        """Of these rows of a column, the values that could be respellings of these keys."""
        early = rows[: _EARLY_KEYS if len(self._long_ids) else 0]
        if values.dtype.is_integer() and self._values.dtype.is_integer():
            return values.gather(early)
        unseen = values.gather(rows)
        if values.dtype == pl.String and self._plain_style and not self._has_null:
            odd = unseen.str.contains(self._plain_style).fill_null(True)
            return pl.concat([unseen.head(len(early)), unseen.filter(odd)])
        return unseen

    @cached_property
    def twins(self) -> int:
        """How many of the keys are another's but for what `folded` takes away."""
        hashes = np.sort(self._plain.hash().to_numpy())
        repeated = hashes[1:][hashes[1:] == hashes[:-1]]
        return len(repeated) + len(np.unique(repeated))

    @property
    def marked(self) -> pl.Series:
        """The keys that bear the marks of some respelling, though most are written so by right."""
        return self._values.gather(self._suspects)

    def pair_with(self, known: Spellings) -> Pair | None:
        """One of these keys, none of which is known, and the known key that it stands for."""
        return next(self._pairs(known), None) or self._missing_value(known) or self._point(known)

    def _pairs(self, other: Spellings) -> Iterator[Pair]:
        same = self is other
        if self._is_text and other._is_text and (not same or self.twins):
            for here, there in self._folds.meetings(other._folds, same):
                first, second = self._values[here], other._values[there]
                digits = first.isdigit() and second.isdigit() and (first + second).isascii()
                yield Pair(first, second, kinds.ZEROS if digits else kinds.SPACING)
        for kind in KINDS:
            yield from self._marked_pairs(other, kind)
            if not same:
                for first, second, cause in other._marked_pairs(self, kind):
                    yield Pair(second, first, cause)
        yield from self._lost_point(other)
        if not same:
            yield from (
                Pair(each.second, each.first, each.cause) for each in other._lost_point(self)
            )
        if not len(other._long_ids):
            return
        if ids := self._long_ids.rounded_from(other._long_ids):
            yield Pair(*ids, kinds.ROUNDED)
        may_be_cut = not same and other._long_ids.are_round
        if may_be_cut and (ids := other._long_ids.rounded_from(self._long_ids)):
            yield Pair(ids[1], ids[0], kinds.ROUNDED)

    def _marked_pairs(self, other: Spellings, kind: Kind) -> Iterator[Pair]:
        if self._suspects.is_empty() or self._having(kind.marks, kind).is_empty():
            return
        if other._having(kind.originals, kind).is_empty():
            return
        marked = self._read(kind.marks, kind.read, kind)
        originals = other._read(kind.originals, kind.read_original, kind)
        for here, there in marked.meetings(originals, self is other):
            pair = self._values[here], other._values[there]
            if any(keys._is_item_after(each) for each in pair for keys in (self, other)):
                continue
            if not self._is_by_chance(kind, other, other._plain[there]):
                yield Pair(*pair, kind.cause)

    def _is_by_chance(self, kind: Kind, other: Spellings, number: str) -> bool:
        """Whether the keys around them show that a marked key and the other's number are two."""
        if kind.marks == kinds.CODE_WITH_E:  # 1E3 and 1000, where there is a 1001.
            return max(len(number), 2) in self._number_widths | other._number_widths
        if kind.marks == kinds.ROUND_THOUSANDS:  # 5,000 and 5, beside a 25 or among a run.
            has_small = len(self._having(kind.originals, kind)) > ("0" in self._plain)
            return has_small or 3 in other._number_widths
        if kind.marks != kinds.OPEN_BAND:
            return False
        # A spreadsheet spares none, so with others such they are grades: 1+, 1 and 1-.
        if len(other._having(kind.marks, kind)) > (self is other):
            return True
        # One file may well have 2, 3 and 3+, or just -25 and 25-.
        return self is other and (len(self._plain) == 2 or str(int(number) - 1) in self._plain)

    @cached_property
    def _number_widths(self) -> set[int]:
        """Of the whole numbers that are not round."""
        numbers = self._plain.filter(self._plain.str.contains("^[0-9]+[1-9]$"))
        return set(numbers.str.len_bytes().unique())

    def _is_item_after(self, value: object) -> bool:
        """Whether this is such as 1.10 after 1.9, which is not 1.1."""
        item = self._is_text and _TENTH_ITEM.fullmatch(str(value))
        return bool(item and f"{item[1]}{int(item[2]) - 1}" in self._values)

    def _missing_value(self, known: Spellings) -> Pair | None:
        """'None' and 'N/A' may be two answers, so one of a pair is null or blank."""
        if not (self._has_null or known._has_null or self._is_text):
            return None
        for second in known._missing:
            for first in self._missing:
                if not (first or "").strip() or not (second or "").strip():
                    return Pair(first, second, kinds.MISSING)
        return None

    def _point(self, known: Spellings) -> Pair | None:
        """1.067 where the fit has whole numbers and 1067, or 1.0 where it has none near that."""
        if not known._values.dtype.is_integer() or (small := self._thousandths(known)).is_empty():
            return None
        least = known._values.filter(known._values > 0).min()
        small = small.filter((small != small.floor()) | (small * 10 <= least))
        return Pair(small[0], round(small[0] * 1000), kinds.THOUSANDS_POINT) if len(small) else None

    def _lost_point(self, other: Spellings) -> Iterator[Pair]:
        """1.6 and 1600, unless keys in between show that the column has so wide a range."""
        small = self._thousandths(other)
        for each in small.filter(small != small.floor()).head(1):
            if not any(k._values.is_between(10 * each, 100 * each).any() for k in (self, other)):
                yield Pair(each, round(each * 1000, 6), kinds.THOUSANDS_POINT)

    def _thousandths(self, other: Spellings) -> pl.Series:
        """The floats from 1 to 1,000 that are a thousandth of one of the other's numbers."""
        if not (self._values.dtype.is_float() and other._values.dtype.is_numeric()):
            return pl.Series(dtype=pl.Float64)
        small = self._values.filter(self._values.is_between(1, 1000))
        large = other._values.cast(small.dtype)
        return small.filter((small * 1000).round(6).is_in(large.filter(large >= 1000).implode()))

    @cached_property
    def _missing(self) -> list[str | None]:
        null = [None] * self._has_null
        if not self._is_text:
            return [*null]
        return [*null, *self._values.filter(self._plain.is_in(kinds.MISSING_WORDS))]

    @cached_property
    def _plain(self) -> pl.Series:
        return folded(self._values) if self._is_text else self._values.cast(pl.String)

    @cached_property
    def _plain_style(self) -> str | None:
        return plain_style(self._values) if self._is_text else None

    @cached_property
    def _folds(self) -> _Readings:
        return _Readings.of(self._plain.to_frame("reading").with_row_index("at"))

    @cached_property
    def _long_ids(self) -> LongIds:
        may_be = self._is_text or self._values.dtype.is_numeric()
        return LongIds(self._values if may_be else pl.Series(dtype=pl.Int64))

    @cached_property
    def _suspects(self) -> pl.Series:
        """The positions of keys with the marks of any kind, which most sets of keys lack."""
        if self._values.dtype.is_float():
            return (self._values != self._values.round(9)).arg_true()
        if not self._is_text:
            return pl.Series(dtype=pl.UInt32)
        marked = self._plain.str.contains(_ANY_MARK)
        if self._values.str.len_bytes().sum() != self._values.str.len_chars().sum():
            marked |= self._values.str.contains(MISREAD)
        return marked.arg_true()

    def _text(self, kind: Kind) -> pl.Series:
        return self._values.cast(pl.String) if kind.raw else self._plain

    def _having(self, pattern: str, kind: Kind) -> pl.Series:
        """The positions of the keys that have a kind's marks, or are among its originals."""
        if pattern not in self._positions:
            text, among = self._text(kind), self._suspects
            if pattern == kind.marks:
                self._positions[pattern] = among.filter(text.gather(among).str.contains(pattern))
            else:
                self._positions[pattern] = text.str.contains(pattern).arg_true()
        return self._positions[pattern]

    def _read(self, pattern: str, read: Reader, kind: Kind) -> _Readings:
        if (pattern, read) not in self._readings:
            at = self._having(pattern, kind)
            frame = read(self._text(kind).gather(at))
            frame = frame.with_columns(at=at.gather(frame["at"]))
            self._readings[pattern, read] = _Readings.of(frame)
        return self._readings[pattern, read]


def plain_style(text: pl.Series) -> str | None:
    """If all is unmarked ASCII in one case, as most codes are, a pattern for text that is not.

    Such codes cannot be respellings of each other, and that is much quicker to see than to fold.
    """
    widths, early = text.str.len_bytes(), text.head(_EARLY_KEYS)
    other_case = "[A-Z]" if early.str.contains("[a-z]").any() else "[a-z]"
    zeros, width = "^0[0-9]+$", widths.head(1).to_list()[0] if len(text) else 0
    if width and 1 < width <= _WIDEST_PADDED and (widths == width).all():
        zeros = f"^[0-9]{{1,{width - 1}}}$|^[0-9]{{{width + 1},}}$"
    parts = (early, text) if len(text) > _EARLY_KEYS else (text,)
    for marks in _ANY_SIGN, _ANY_MARK:
        odd = f"^$|{UNTIDY}|{other_case}|{zeros}|(?i:{marks})"
        if not any(each.str.contains(odd).any() for each in parts):
            return odd
    return None
