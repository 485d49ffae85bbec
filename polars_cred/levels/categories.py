"""Remember the code of each category, so that a Categorical's or Enum's text is read only once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Ints

_EARLY_ROWS = 1 << 12  # A factor's few levels show in these, which spares a search of the rest.
_NOT_MET = -2  # Below every code, and below the -1 of a value that has none.


class CategoryCodes:
    """From Polars' numbers for one dtype, which have gaps and change from run to run, to codes."""

    def __init__(self, like: pl.Series) -> None:
        # Polars numbers a Categorical afresh once no Series has it, so one is always held.
        self._held = like.clear()
        self.dtype = like.dtype
        self.met = 0
        # By Polars' number plus 1, with null at 0. The last slot takes every larger number.
        self._codes = np.full(2, _NOT_MET, np.int32)

    def of(self, values: pl.Series, code: Callable[[pl.Series], Ints]) -> Ints:
        """The code of each value. `code` is asked for those not met before, each of them once."""
        numbers = values.to_physical()
        if numbers.has_nulls():
            numbers = numbers.cast(pl.Int64).fill_null(-1)
        slots = numbers.to_numpy().astype(np.intp)
        slots += 1

        def meet(rows: Ints, new: Ints) -> None:
            last = self._last_of_each(rows, new)
            self._codes[new[last]] = code(values.gather(rows[last]))
            self.met += len(last)

        if not self.met and len(early := slots[:_EARLY_ROWS]):
            meet(np.arange(len(early)), early)
        codes: Ints = self._codes.take(slots, mode="clip")
        if codes.min(initial=0) == _NOT_MET:
            missing = np.flatnonzero(codes == _NOT_MET)
            meet(missing, slots[missing])
            codes[missing] = self._codes.take(slots[missing])
        return codes

    def _last_of_each(self, rows: Ints, slots: Ints) -> Ints:
        """The positions in `rows` of each slot's last row, which the slot holds for a moment."""
        if (short := int(slots.max()) + 2 - len(self._codes)) > 0:
            room = short + len(self._codes) // 4
            self._codes = np.pad(self._codes, (0, room), constant_values=_NOT_MET)
        np.maximum.at(self._codes, slots, rows.astype(np.int32))
        return np.flatnonzero(self._codes[slots] == rows)
