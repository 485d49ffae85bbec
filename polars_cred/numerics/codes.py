"""Number distinct integers, or pairs of them, in the order in which they arrive."""

from __future__ import annotations

import numpy as np

from polars_cred.numerics.arrays import Ints

# A direct table is several times quicker than a search, and is used while it stays this small.
_ALWAYS_DIRECT, _NEVER_DIRECT, _SLOTS_PER_VALUE = 1 << 18, 1 << 26, 64


def distinct(values: Ints) -> Ints:
    ordered = np.sort(values)
    return ordered[np.r_[True, ordered[1:] != ordered[:-1]]] if len(ordered) else ordered


class IntegerCodes:
    """A growing map from distinct Int64 values to 0, 1, 2 and so on."""

    def __init__(self, values: Ints | None = None) -> None:
        self._parts = [np.empty(0, np.int64) if values is None else values]
        self.size = len(self._parts[0])
        self._rebuild()

    @property
    def values(self) -> Ints:
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts)]
        return self._parts[0]

    def _rebuild(self) -> None:
        values = self.values
        self._low, high = (int(values.min()), int(values.max())) if self.size else (0, 0)
        span = high - self._low + 1
        self._sorted: Ints | None = None
        if span <= min(_NEVER_DIRECT, max(_ALWAYS_DIRECT, _SLOTS_PER_VALUE * self.size)):
            # The last slot stays empty, and takes every value out of range.
            self._codes = np.full(span + span // 8 + 1, -1, np.int32)
            self._codes[values - self._low] = np.arange(self.size, dtype=np.int32)
        else:
            self._codes = np.argsort(values).astype(np.int32)
            self._sorted = values[self._codes]

    def find(self, values: Ints) -> Ints:
        """The code of each value, or -1."""
        if self._sorted is None:
            slots = (values - self._low).view(np.uint64)
            np.minimum(slots, len(self._codes) - 1, out=slots)
            return self._codes.take(slots.view(np.int64))
        # Searching in order keeps a large table in the cache.
        order = np.argsort(values)
        wanted = values[order]
        at = np.minimum(np.searchsorted(self._sorted, wanted), self.size - 1)
        codes = np.empty(len(values), np.int32)
        codes[order] = np.where(self._sorted[at] == wanted, self._codes[at], -1)
        return codes

    def add(self, values: Ints) -> Ints:
        """The code of each value, making codes for those that are new."""
        codes = self.find(values)
        missing = np.flatnonzero(codes < 0)
        if len(missing):
            unknown = values[missing]
            self._append(distinct(unknown))
            codes[missing] = self.find(unknown)
        return codes

    def _append(self, new: Ints) -> None:
        codes = np.arange(self.size, self.size + len(new), dtype=np.int32)
        self._parts.append(new)
        self.size += len(new)
        if self._sorted is not None and 4 * len(new) < self.size:
            at = np.searchsorted(self._sorted, new)
            self._sorted, self._codes = (
                np.insert(self._sorted, at, new),
                np.insert(self._codes, at, codes),
            )
        elif (
            self._sorted is None
            and self._low <= int(new[0])
            and int(new[-1]) - self._low < len(self._codes) - 1
        ):
            self._codes[new - self._low] = codes
        else:
            self._rebuild()


class PairCodes:
    """A growing map from distinct pairs of codes to 0, 1, 2 and so on."""

    def __init__(self) -> None:
        self._packed = IntegerCodes()
        self._width = 1

    @property
    def size(self) -> int:
        return self._packed.size

    def pairs(self) -> tuple[Ints, Ints]:
        left, right = np.divmod(self._packed.values, self._width)
        return left.astype(np.int32), right.astype(np.int32)

    def _pack(self, left: Ints, right: Ints) -> Ints:
        packed: Ints = np.multiply(left, self._width, dtype=np.int64)
        packed += right
        return packed

    def find(self, left: Ints, right: Ints) -> Ints:
        known = (left >= 0) & (right >= 0) & (right < self._width)
        return self._packed.find(np.where(known, self._pack(left, right), -1))

    def add(self, left: Ints, right: Ints) -> Ints:
        needed = int(right.max(initial=0)) + 1
        if needed > self._width:
            held = self.pairs()
            self._width = needed + needed // 8
            self._packed = IntegerCodes(self._pack(*held))
        return self._packed.add(self._pack(left, right))
