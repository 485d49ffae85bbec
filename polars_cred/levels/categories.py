"""Code a key that arrives as categories, without reading its text."""

from __future__ import annotations

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Ints

_EARLY_ROWS = 1 << 12


class CategoryLevels:
    """What `Levels.add` does, for batches of one Categorical or Enum.

    Polars' own numbers will not do as codes: they have gaps, and change from run to run.
    """

    def __init__(self, like: pl.Series, dtype: pl.DataType) -> None:
        # Polars numbers a Categorical afresh once no Series has it, so one is always held.
        self._parts, self._dtype, self._size = [like.clear()], dtype, 0
        # By Polars' number plus 1, with null at 0. The last slot takes every larger number.
        self._codes = np.full(2, -1, np.int32)

    def __len__(self) -> int:
        return self._size

    @property
    def values(self) -> pl.Series:
        return pl.concat(self._parts, rechunk=True).cast(self._dtype)

    def add(self, values: pl.Series) -> Ints:
        """The code of each value, making codes for those that are new."""
        numbers = values.to_physical()
        if numbers.has_nulls():
            numbers = numbers.cast(pl.Int64).fill_null(-1)
        slots = numbers.to_numpy().astype(np.intp)
        slots += 1
        if not self._size and len(early := slots[:_EARLY_ROWS]):
            # A factor's few levels show early, which spares a search of the whole batch for them.
            self._extend(values, np.arange(len(early)), early)
        codes: Ints = self._codes.take(slots, mode="clip")
        if codes.min(initial=0) < 0:
            missing = np.flatnonzero(codes < 0)
            self._extend(values, missing, slots[missing])
            codes[missing] = self._codes.take(slots[missing])
        return codes

    def _extend(self, values: pl.Series, rows: Ints, slots: Ints) -> None:
        """New values take their codes in the order of their last rows."""
        if (short := int(slots.max()) + 2 - len(self._codes)) > 0:
            room = short + len(self._codes) // 4
            self._codes = np.pad(self._codes, (0, room), constant_values=-1)
        # A new value's slot holds its last row for a moment, which picks one row for each.
        np.maximum.at(self._codes, slots, rows.astype(np.int32))
        last = np.flatnonzero(self._codes[slots] == rows)
        self._codes[slots[last]] = np.arange(self._size, self._size + len(last))
        self._parts.append(values.gather(rows[last]))
        self._size += len(last)
