"""Number distinct integers, or combinations of them, batch after batch."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from polars_cred.numerics.arrays import Flags, Ints, blocks

_ALWAYS_DIRECT = 1 << 18  # Slots. A direct table is quicker than hashing, while it is this small,
_SLOTS_PER_VALUE = 64  # or has at most this many for each value,
_NEVER_DIRECT = 1 << 26  # up to 256 MB.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing: the product's top bits are the slot.


def distinct(values: Ints) -> Ints:
    """The distinct values, sorted."""
    ordered = np.sort(values)
    return ordered.compress(_is_first(ordered))


def _is_first(ordered: Ints) -> Flags:
    first = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return first


def _ranked(values: Ints) -> tuple[Ints, Ints]:
    """The distinct values in rising order, and each value's place among them."""
    low, bits = int(values.min()), len(values).bit_length()
    if (int(values.max()) - low).bit_length() + bits > 63:
        return np.unique(values, return_inverse=True)
    # Sorting values that carry their row in their low bits is far quicker than an argsort.
    tagged = np.arange(len(values), dtype=np.int64)
    for block in blocks(len(values)):
        tagged[block] |= (values[block] - low) << bits
    tagged.sort()
    ranks, size, last = np.empty(len(values), np.int32), 0, -1
    for block in blocks(len(values)):
        ordered = tagged[block] >> bits
        first = _is_first(ordered)
        first[0] = ordered[0] != last  # A run may carry on from the block before.
        last = ordered[-1]
        ranks[tagged[block] & ((1 << bits) - 1)] = np.cumsum(first, dtype=np.int32) + (size - 1)
        new = ordered.compress(first)
        tagged[size : size + len(new)] = new + low  # The result takes the room of spent tags.
        size += len(new)
    return tagged[:size], ranks


class _Table:
    """The codes of distinct values, in slots that follow from the values."""

    def __init__(self, values: Ints) -> None:
        size = len(values)
        self._low, high = (int(values.min()), int(values.max())) if size else (0, 0)
        span = high - self._low + 1
        self._direct = span <= min(_NEVER_DIRECT, max(_ALWAYS_DIRECT, _SLOTS_PER_VALUE * size))
        # A direct table's last slot stays empty, and takes every value out of range.
        slots = span + span // 8 + 1 if self._direct else 1 << max(16, (3 * size).bit_length())
        self._codes = np.full(slots, -1, np.int32)
        self.place(values, 0)

    def _slots(self, values: Ints) -> Ints:
        if self._direct:
            slots = (values - self._low).view(np.uint64)
            np.minimum(slots, len(self._codes) - 1, out=slots)
        else:
            slots = values.view(np.uint64) * _GOLDEN
            slots >>= np.uint64(65 - len(self._codes).bit_length())
        return slots.view(np.int64)

    def has_room(self, rising: Ints, size: int) -> bool:
        """For these new values, which make `size` in all."""
        room = len(self._codes) - 1
        if self._direct:
            return self._low <= int(rising[0]) and int(rising[-1]) - self._low < room
        return 2 * size < room

    def place(self, values: Ints, first_code: int) -> None:
        """A value whose slot is taken tries the next."""
        slots = self._slots(values)
        codes = np.arange(first_code, first_code + len(values), dtype=np.int32)
        if self._direct:
            self._codes[slots] = codes
            return
        while len(codes):
            free = self._codes[slots] < 0
            self._codes[slots[free]] = codes[free]
            waiting = self._codes[slots] != codes
            slots, codes = (slots[waiting] + 1) % len(self._codes), codes[waiting]

    def find(self, values: Ints, known: Ints) -> Ints:
        if self._direct:
            codes = np.empty(len(values), np.int32)
            for block in blocks(len(values)):
                # No slot needs clipping, but NumPy would buffer the output to check that.
                self._codes.take(self._slots(values[block]), out=codes[block], mode="clip")
            return codes
        slots = self._slots(values)
        codes = self._codes.take(slots)
        astray = np.flatnonzero((known.take(codes) != values) & (codes >= 0))
        while len(astray):
            slots[astray] += 1
            codes[astray] = found = self._codes.take(slots[astray], mode="wrap")
            astray = astray[(known.take(found) != values[astray]) & (found >= 0)]
        return codes


class IntegerCodes:
    """A growing map from distinct Int64 values to 0, 1, 2 and so on."""

    def __init__(self, values: Ints | None = None) -> None:
        self._values = np.empty(0, np.int64) if values is None else values
        self.size = len(self._values)
        # Values that come all at once never need one. Threads may search together, so it is
        # whole before it is kept.
        self._table: _Table | None = None

    @property
    def values(self) -> Ints:
        """The integer that each code stands for, (codes,)."""
        return self._values[: self.size]

    def find(self, values: Ints) -> Ints:
        """The code of each value, or -1."""
        if self._table is None:
            self._table = _Table(self.values)
        return self._table.find(values, self.values)

    def add(self, values: Ints) -> Ints:
        """The code of each value, making codes for those that are new."""
        if not self.size and len(values):
            self._values, codes = _ranked(values)
            self.size, self._table = len(self._values), None
            return codes
        codes = self.find(values)
        missing = np.flatnonzero(codes < 0)
        if len(missing):
            unknown = values[missing]
            self._append(distinct(unknown))
            codes[missing] = self.find(unknown)
        return codes

    def _append(self, new: Ints) -> None:
        before, size = self.size, self.size + len(new)
        if size > len(self._values):
            self._values = np.concatenate([self.values, np.empty(len(new) + size // 4, np.int64)])
        self._values[before:size], self.size = new, size
        if self._table is not None and self._table.has_room(new, size):
            self._table.place(new, before)
        else:
            self._table = None


class Combinations:
    """A growing map from distinct combinations of several columns of codes to 0, 1, 2 and so on.

    The columns are packed as the digits of one integer. Where they do not all fit, the code of the
    first few becomes the leading digit of the next stage.
    """

    def __init__(self, columns: int) -> None:
        self._arrange([1] * columns)

    def __len__(self) -> int:
        return self._stages[-1][1].size if self._widths else 1

    def _arrange(self, widths: list[int]) -> None:
        self._widths = widths
        self._stages: list[tuple[list[int], IntegerCodes]] = [([], IntegerCodes())]
        room = 1 << 62
        for column, width in enumerate(widths):
            if width > room:
                self._stages.append(([], IntegerCodes()))
                room = 1 << 31
            self._stages[-1][0].append(column)
            room //= width

    def _packed(self, columns: Sequence[Ints], code: Callable[[IntegerCodes, Ints], Ints]) -> Ints:
        """The last stage's integers; `code` takes those of each earlier one to its codes."""
        packed: Ints = np.zeros(len(columns[0]), np.int64)
        for position, (members, _) in enumerate(self._stages):
            if position:
                packed = code(self._stages[position - 1][1], packed).astype(np.int64)
            # In 32 bits where they will do, since NumPy is slow to add integers of two sizes.
            is_small = not position and math.prod(self._widths[at] for at in members) < 1 << 31
            for block in blocks(len(packed)):
                digits = packed[block].astype(np.int32) if is_small else packed[block]
                for column in members:
                    digits *= self._widths[column]
                    digits += columns[column][block]
                packed[block] = digits
        return packed

    def find(self, columns: Sequence[Ints], rows: int) -> Ints:
        """The code of each row's combination, or -1."""
        if not columns:
            return np.zeros(rows, np.int32)
        # An unknown leading code packs to a negative integer, which no later stage knows.
        packed = self._packed(columns, IntegerCodes.find)
        for column, width in zip(columns, self._widths, strict=True):
            if rows and not 0 <= column.min() <= column.max() < width:
                packed[(column < 0) | (column >= width)] = -1
        return self._stages[-1][1].find(packed)

    def add(self, columns: Sequence[Ints], rows: int) -> Ints:
        """The code of each row's combination, making codes for those that are new."""
        if not columns:
            return np.zeros(rows, np.int32)
        needs = [(int(c.max(initial=0)) + 1, w) for c, w in zip(columns, self._widths, strict=True)]
        if any(needed > width for needed, width in needs):
            held = self.columns()
            self._arrange([width if n <= width else n + n // 16 for n, width in needs])
            packed = self._packed(held, IntegerCodes.add)
            self._stages[-1] = self._stages[-1][0], IntegerCodes(packed)
        return self._stages[-1][1].add(self._packed(columns, IntegerCodes.add))

    def columns(self) -> list[Ints]:
        """Each column's code in every combination."""
        columns: list[Ints] = [np.empty(len(self), np.int32) for _ in self._widths]
        for block in blocks(len(self)):
            packed: Ints | slice = block
            for members, codes in reversed(self._stages):
                packed = codes.values[packed]
                for column in reversed(members):
                    # NumPy divides by a constant far quicker than it takes a remainder.
                    higher = packed // self._widths[column]
                    columns[column][block] = packed - higher * self._widths[column]
                    packed = higher
        return columns
