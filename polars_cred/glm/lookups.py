"""Find rows in a GLM's tables. Each column is searched once, however many terms have it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from polars_cred.errors import warn
from polars_cred.inputs.columns import is_text
from polars_cred.inputs.keys import key
from polars_cred.levels.bands import BAND
from polars_cred.levels.index import Index, Levels
from polars_cred.numerics.arrays import Floats, Ints
from polars_cred.rating.rater import read_numbers, require_finite
from polars_cred.rating.tables import Axis, RatingTable
from polars_cred.rating.unseen import UnseenKeys


def times_numerics(values: Floats, batch: pl.DataFrame, numerics: Sequence[str]) -> Floats:
    """The values, times each of these columns."""
    for name in numerics:
        values = values * read_numbers(batch, name)
    return values


def group_names(axis: Axis) -> frozenset[str]:
    """Keys that go to the level for the rest by accident, as in a frame that was merged by hand."""
    if axis.groups is None or axis.other is None or not is_text(axis.dtype):
        return frozenset()
    groups = axis.groups.cast(pl.String)
    return frozenset(groups["level"]) - {axis.other, *groups["value"]}


class _AxisFinder:
    """From a column's values to codes of an axis's levels, or -1."""

    def __init__(self, axis: Axis, levels: pl.Series) -> None:
        self.axis = axis
        if axis.bands is not None:
            levels = pl.Series(levels.name, [*range(len(axis.bands)), None], BAND)
        self.levels = Levels(levels.unique(maintain_order=True))
        known = self.levels.values if axis.groups is None else axis.groups["value"]
        self.index = None if axis.bands else Index(known.alias(axis.column).to_frame())
        if axis.groups is not None:
            self._groups = np.append(self.levels.find(axis.groups["level"]), -1)
        self._group_names = list(group_names(axis))

    def find(self, batch: pl.DataFrame, unseen: UnseenKeys | None) -> Ints:
        axis = self.axis
        if self.index is None:
            return self._bands(batch[axis.column].alias("values"))
        found = self.index.find(batch)
        if axis.groups is None:
            return found
        codes: Ints = self._groups.take(found)
        if axis.other is not None and len(new := np.flatnonzero(found < 0)):
            takes = unseen is None or unseen.take_complement(batch, new, self.index)
            if unseen is not None and takes and self._group_names:
                self._warn_of_group_names(batch[axis.column].alias("values").gather(new))
            codes[new] = self.levels.find(pl.Series([axis.other]))[0] if takes else -1
        return codes

    def _warn_of_group_names(self, new: pl.Series) -> None:
        if len(names := new.filter(new.cast(pl.String).is_in(self._group_names))):
            warn(
                f"Key {self.axis.column!r} has {names[0]!r}, which names a group but is none of "
                f"its levels, so it is rated as {self.axis.other!r}. Give the raw levels, or "
                "list the name among the group's levels too."
            )

    def _bands(self, values: pl.Series) -> Ints:
        assert self.axis.bands is not None
        if values.dtype.is_float():
            require_finite(self.axis.column, values, values.is_finite(), "number to rate from", "")
        codes = self.axis.bands.find(values)
        if values.has_nulls():
            codes[values.is_null().to_numpy()] = len(self.axis.bands)
        return codes


class TermLookups:
    """For tables small enough to hold a place for every combination of their levels."""

    def __init__(self, tables: Sequence[RatingTable]) -> None:
        """The first table with an axis must list all its levels that have a rate."""
        self._tables = tables
        self._finders: dict[tuple[str, int], _AxisFinder] = {}
        self._rows: list[Ints] = []
        for table in tables:
            codes = []
            for axis in table.axes:
                levels = table.levels[key(axis.column)]
                if _name(axis) not in self._finders:
                    self._finders[_name(axis)] = _AxisFinder(axis, levels)
                codes.append(self._finders[_name(axis)].levels.find(levels))
            # The last place on each axis is that of the code -1.
            rows = np.full([len(self._finders[_name(a)].levels) + 1 for a in table.axes] or [1], -1)
            codes = codes or [np.zeros(1, np.intp)]
            listed = np.flatnonzero(np.min(codes, axis=0) >= 0)
            rows[tuple(each[listed] for each in codes)] = listed
            self._rows.append(rows)
        self._coefficients = [
            np.append(t.levels["coefficient"].to_numpy(), 0.0 if t.has_complement else np.nan)[rows]
            for t, rows in zip(tables, self._rows, strict=True)
        ]
        self.keys = {each.axis.column: each.axis.dtype for each in self._finders.values()}
        self.indices = [each.index for each in self._finders.values() if each.index is not None]

    def _places(self, batch: pl.DataFrame, unseen: UnseenKeys | None) -> list[tuple[Ints, ...]]:
        codes = {name: each.find(batch, unseen) for name, each in self._finders.items()}
        return [tuple(codes[_name(axis)] for axis in table.axes) for table in self._tables]

    def rows(self, batch: pl.DataFrame) -> list[Ints]:
        """For each table, the row of it that each of the batch's rows takes, or -1."""
        pairs = zip(self._rows, self._places(batch, None), strict=True)
        return [rows[at] if at else np.zeros(batch.height, np.intp) for rows, at in pairs]

    def coefficients(
        self, batch: pl.DataFrame, unseen: UnseenKeys
    ) -> Iterator[tuple[RatingTable, Floats]]:
        """Each table, with each row's coefficient in it: one for all if it has no axes."""
        places = self._places(batch, unseen)
        for table, listed, at in zip(self._tables, self._coefficients, places, strict=True):
            values = listed.take(at[0]) if len(at) == 1 else listed[at]
            if at and np.isnan(values.sum()):
                rows = np.flatnonzero(np.isnan(values))
                if self._take_base(table, batch, rows, at, unseen):
                    values[rows] = 0.0
            yield table, values

    def _take_base(
        self,
        table: RatingTable,
        batch: pl.DataFrame,
        rows: Ints,
        at: Sequence[Ints],
        unseen: UnseenKeys,
    ) -> bool:
        """A band is named by its label, and anything else by the row's own value."""
        finders = [self._finders[_name(axis)] for axis in table.axes]
        if len(finders) == 1 and finders[0].index is not None and table.axes[0].groups is None:
            return unseen.take_base(batch, rows, finders[0].index)
        known, given = [], []
        for each, codes in zip(finders, at, strict=True):
            axis, name = each.axis, each.axis.column
            if axis.bands is None:
                known.append(each.levels.values if axis.groups is None else axis.groups["value"])
                given.append(batch[name])
            else:
                known.append(axis.labelled(each.levels.values).drop_nulls())
                given.append(axis.labelled(each.levels.values).gather(codes).alias(name))
        most = max(map(len, known))
        columns = {
            f.axis.column: k.gather(np.arange(most) % len(k))
            for f, k in zip(finders, known, strict=True)
        }
        return unseen.take_base(pl.DataFrame(given), rows, Index(pl.DataFrame(columns)))


def _name(axis: Axis) -> tuple[str, int]:
    """A pair's bands are fewer than its curve's, or else the same."""
    return axis.column, len(axis.bands or ())
