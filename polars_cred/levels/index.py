"""Turn key columns into integer codes, batch after batch, without rebuilding a hash table."""

from __future__ import annotations

from uuid import uuid4

import numpy as np
import polars as pl

from polars_cred.inputs.columns import is_text
from polars_cred.inputs.keys import converted
from polars_cred.inputs.source import KEY_PREFIX, column
from polars_cred.inputs.spelling.pairs import Spellings
from polars_cred.levels.categories import CategoryCodes
from polars_cred.levels.codes import Combinations
from polars_cred.levels.finders import finder_of, positions_in
from polars_cred.numerics.arrays import Ints

_MOST_IN_A_PLAN = 100_000  # Polars hashes an Enum's categories again for every batch.
_EARLY_ROWS = 1 << 14  # Most levels show in these, which spares a search of the rest for them.
_ROWS_WORTH_A_TABLE = 1 << 12  # Fewer categories are found sooner by their text.


class Levels:
    """The distinct values of one key column, null among them; a value's code is its position.

    Threads may `find` at once, but not `add`.
    """

    def __init__(self, values: pl.Series) -> None:
        self._parts = [_unnamed(values)]
        self._dtype, self._size = values.dtype, len(values)
        self._search: _Search | None = None
        self._spellings: Spellings | None = None
        self._categories: CategoryCodes | None = None

    def __len__(self) -> int:
        return self._size

    def __reduce__(self) -> tuple[type[Levels], tuple[pl.Series]]:
        # Another process may hash text, and number categories, differently.
        return Levels, (self.values,)

    @property
    def values(self) -> pl.Series:
        """The values in the order of their codes, in the dtype that the levels began with."""
        if len(self._parts) > 1:
            self._parts = [pl.concat(self._parts, rechunk=True)]
        return self._parts[0]

    @property
    def spellings(self) -> Spellings:
        """What the values may have been respelled from or to, kept from batch to batch."""
        if self._spellings is None:
            self._spellings = Spellings(self.values)
        return self._spellings

    def find(self, values: pl.Series) -> Ints:
        """The code of each value, or -1."""
        values = _unnamed(values)
        if _is_categories(values) and len(values) >= _ROWS_WORTH_A_TABLE:
            return CategoryCodes(values).of(values, self._find)
        return self._find(values)

    def _find(self, values: pl.Series) -> Ints:
        if self._search is None:
            self._search = _Search(self.values)
        return self._search.find(values)

    def shortcut(self, name: str) -> pl.Expr | None:
        """What `find` gives for a text column, as an expression, where Polars is quicker at it."""
        if not is_text(self._dtype) or self.values.has_nulls() or len(self) > _MOST_IN_A_PLAN:
            return None
        return positions_in(column(name), pl.Enum(self.values.cast(pl.String)))

    def add(self, values: pl.Series) -> Ints:
        """The code of each value, making codes for those that are new."""
        values = _unnamed(values)
        if _is_categories(values):
            if self._categories is None or self._categories.dtype != values.dtype:
                self._categories = CategoryCodes(values)
            return self._categories.of(values, self._add_categories)
        if not len(self):
            self._append(_distinct(values.head(_EARLY_ROWS)))
        codes = self._find(values)
        if len(missing := np.flatnonzero(codes < 0)):
            unknown = values.gather(missing)
            self._append(_distinct(unknown))
            codes[missing] = self._find(unknown)
        return codes

    def _add_categories(self, distinct: pl.Series) -> Ints:
        # Where every level came as one of these categories, the others are new without a search.
        if self._categories is not None and self._categories.met == len(self):
            return self._append(distinct)
        codes = self._find(distinct)
        if len(new := np.flatnonzero(codes < 0)):
            codes[new] = self._append(distinct.gather(new))
        return codes

    def _append(self, new: pl.Series) -> Ints:
        self._parts.append(new.cast(self._dtype))
        self._size += len(new)
        self._search = self._spellings = None
        return np.arange(self._size - len(new), self._size)


class _Search:
    """Finds values of any dtype that matches, null among them, in a Series of distinct ones."""

    def __init__(self, known: pl.Series) -> None:
        self._dtype = known.dtype
        nulls = known.is_null().arg_true()
        self._null_code = int(nulls[0]) if len(nulls) else -1
        # From a position among the values that are not null, or -1, to a code.
        self._codes = np.append(known.is_not_null().arg_true().to_numpy(), -1).astype(np.int32)
        self._finder = finder_of(known.drop_nulls())

    def find(self, values: pl.Series) -> Ints:
        foreign = None
        comparable = values
        if not is_text(self._dtype) and values.dtype != self._dtype:
            comparable, foreign = converted(values, self._dtype)
        positions = self._finder.find(comparable)
        if foreign is not None and values.dtype == pl.Float32 and self._dtype == pl.Float64:
            exact = self._finder.find(values.cast(pl.Float64))
            positions = np.where(exact < 0, positions, exact)
        codes = positions if self._null_code < 0 else self._codes.take(positions)
        if values.has_nulls():
            codes[values.is_null().to_numpy()] = self._null_code
        if foreign is not None:
            codes[foreign.to_numpy()] = -1
        return codes


def _is_categories(values: pl.Series) -> bool:
    return isinstance(values.dtype, pl.Categorical | pl.Enum)


def _distinct(values: pl.Series) -> pl.Series:
    return (values.replace(-0.0, 0.0) if values.dtype.is_float() else values).unique().sort()


def _unnamed(values: pl.Series) -> pl.Series:
    """A Series' own methods read a name such as "^a$" as a pattern."""
    return values if values.name.startswith(KEY_PREFIX) else values.alias("key")


class Index:
    """Finds the row of a table that has the same keys."""

    def __init__(self, keys: pl.DataFrame) -> None:
        self.levels = {
            each.name: Levels(_unnamed(each).unique(maintain_order=True)) for each in keys
        }
        self._combinations = Combinations(keys.width)
        self._shortcuts = {name: f"code:{uuid4()}" for name in self.levels}
        if keys.width > 1:
            codes = self._combinations.add(self._codes(keys), keys.height)
            self._rows = np.full(keys.height + 1, -1, np.int32)
            self._rows[codes] = np.arange(keys.height)

    def shortcuts(self) -> list[pl.Expr]:
        """Columns that spare `find` its search, if a batch has them."""
        exprs = {self._shortcuts[name]: each.shortcut(name) for name, each in self.levels.items()}
        return [each.alias(name) for name, each in exprs.items() if each is not None]

    def _codes(self, batch: pl.DataFrame) -> list[Ints]:
        present = set(batch.columns)
        return [
            batch[self._shortcuts[name]].to_numpy()
            if self._shortcuts[name] in present
            else levels.find(batch[name])
            for name, levels in self.levels.items()
        ]

    def find(self, batch: pl.DataFrame) -> Ints:
        """The table's row for each row of the batch, or -1. Without keys, the first."""
        codes = self._codes(batch)
        if len(codes) == 1:
            return codes[0]
        rows = self._combinations.find(codes, batch.height)
        return self._rows.take(rows) if codes else rows
