"""The cells that a column's values fall into: its levels, its bands, or groups of levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import polars as pl

from polars_cred.glm.lookups import group_names
from polars_cred.inputs.keys import as_text, key, unify
from polars_cred.inputs.usable import unused_name
from polars_cred.levels.bands import Bands, as_numbers
from polars_cred.levels.index import Levels
from polars_cred.numerics.arrays import Ints
from polars_cred.rating.tables import Axis

OTHER = "(other)"  # The label of whatever a table does not list.


@dataclass(frozen=True, eq=False)
class Cells:
    """A value falls into its `homes` cell if it is listed, else into its band, else into `other`.

    Band i is cell i. The code -1 stands for no cell.
    """

    column: str
    dtype: pl.DataType  # The column's, in the fits.
    labels: pl.Series  # (cells,) Distinct. The values themselves if `is_plain`, otherwise text.
    values: pl.Series  # (listed,) Distinct, and null may be among them.
    homes: Ints  # (listed,)
    bands: Bands | None = None
    other: int = -1
    is_plain: bool = False
    group_names: frozenset[str] = frozenset()  # As keys, they go to `other` with a warning.

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _listed(self) -> Levels:
        return Levels(self.values)

    @cached_property
    def texts(self) -> pl.Series:
        """Each cell's label as text."""
        return text_of(self.labels)

    @cached_property
    def null_cell(self) -> int:
        """The cell of a null."""
        at = self.values.is_null().arg_true()
        return int(self.homes[at[0]]) if len(at) else self.other

    def find(self, values: pl.Series) -> Ints:
        """The cell of each of the column's values."""
        if self.is_plain:
            return self._listed.find(values)
        if self.bands is None:
            return np.append(self.homes, self.other).take(self._listed.find(values))
        cells = self.bands.find(values).astype(np.int32)
        if len(self.values) > self.values.null_count():
            listed = self._listed.find(values)
            cells = np.where(listed < 0, cells, self.homes.take(listed))
        if values.has_nulls():
            cells[values.alias("values").is_null().to_numpy()] = self.null_cell
        return cells

    def within(self, wider: Cells) -> Ints:
        """The wider cell that holds each of these, and then -1, which the code -1 reads."""
        found = np.full(len(self) + 1, wider.other, np.int32)
        if self.bands is not None and wider.bands is not None:
            found[0] = 0
            found[1 : len(self.bands)] = wider.bands.find(self.bands.edges)
        if len(self.values):
            found[self.homes] = wider.find(self.values)
        found[-1] = -1
        return found

    def example(self, cell: int) -> pl.Series:
        """One value that falls into the cell, or none if it has no listed value and no edge."""
        if self.bands is None or cell >= len(self.bands):
            return self.values.filter(self.homes == cell).head(1)
        edges = self.bands.edges
        if cell:
            return edges.slice(cell - 1, 1)
        if edges.dtype.is_temporal():
            return (edges.head(1).to_physical() - 1).cast(edges.dtype)
        return edges.head(1) - edges.head(1).abs() * 1e-6 - 1e-6 if len(edges) else pl.Series([0.0])

    def spellings(self) -> list[tuple[Any, int]]:
        """Each listed value but null as Python holds it, with its cell."""
        values, homes = self.values, self.homes.tolist()
        if getattr(values.dtype, "time_unit", None) == "ns" or values.dtype == pl.Time:
            # Neither Python nor SQL can spell a part of a microsecond.
            values = values.zip_with(values.to_physical() % 1000 == 0, values.clear(len(values)))
        pairs = list(zip(values.to_list(), homes, strict=True))
        if values.dtype == pl.Float32:
            # The Float32 0.1 meets both the Float64 0.1 and its own exact value.
            printed = values.cast(pl.String).cast(pl.Float64).to_list()
            both = zip(printed, pairs, strict=True)
            pairs += [(new, home) for new, (old, home) in both if new != old and new == new]
        return [pair for pair in pairs if pair[0] is not None]


def text_of(values: pl.Series) -> pl.Series:
    """Keys as text, with "null" for a null."""
    return values.alias("text").to_frame().select(as_text("text")).to_series()


def cells_of(axis: Axis, levels: pl.Series) -> tuple[Cells, Ints]:
    """The cells of a rating table's axis, and the cell of each of its rows' `levels`."""
    levels = levels.alias("values")
    if axis.bands is not None:
        nulls = pl.Series("values", [None] * levels.has_nulls(), axis.dtype)
        cells = _split(axis.column, axis.dtype, nulls, axis.bands, False)
        return cells, levels.cast(pl.Int32).fill_null(len(axis.bands)).to_numpy()
    if axis.groups is None:
        cells = _plain_cells(axis.column, levels)
        return cells, cells.find(levels)
    other = pl.Series([] if axis.other is None else [axis.other], dtype=pl.String)
    names = [each.cast(pl.String).alias("values") for each in (levels, axis.groups["level"], other)]
    labels = pl.concat(names).unique(maintain_order=True)
    rows, homes, others = map(Levels(labels).find, names)
    values, rest = axis.groups["value"].alias("values"), int(others[0]) if len(others) else -1
    cells = Cells(axis.column, axis.dtype, labels, values, homes, other=rest)
    return replace(cells, group_names=group_names(axis)), rows


def common_cells(parts: Sequence[Cells]) -> Cells:
    """Cells of one column that are fine enough for each to lie within a cell of every part."""
    first = parts[0]
    if all(_are_alike(first, each) for each in parts[1:]):
        return first
    finest = finest_cells(parts)
    if all(each.other < 0 for each in parts):
        return finest
    cells = _split(first.column, first.dtype, finest.values, finest.bands, has_other=True)
    return replace(cells, group_names=frozenset().union(*(each.group_names for each in parts)))


def finest_cells(parts: Sequence[Cells]) -> Cells:
    """A cell for each value that any part lists, and for each band between any of their edges."""
    first, name = parts[0], parts[0].column
    frames = [each.values.alias(key(name)).to_frame() for each in parts if len(each.values)]
    # Bands list only a null, as a float, which must not turn another fit's 18 into 18.0.
    frames.sort(key=lambda each: each.to_series().null_count() == each.height)
    frames = frames or [first.values.alias(key(name)).to_frame()]
    values = reduce(lambda left, right: pl.concat(unify(left, right, [name])), frames).to_series()
    plain = _plain_cells(name, values)
    if bands := [each.bands for each in parts if each.bands is not None]:
        return _split(name, first.dtype, plain.values, Bands.finest(bands), has_other=False)
    return plain


def _are_alike(first: Cells, second: Cells) -> bool:
    edges = [() if c.bands is None else as_numbers(c.bands.starts()) for c in (first, second)]
    return (
        (first.is_plain, first.other, first.dtype) == (second.is_plain, second.other, second.dtype)
        and first.labels.equals(second.labels)
        and first.values.equals(second.values)
        and np.array_equal(first.homes, second.homes)
        and np.array_equal(edges[0], edges[1])
    )


def _plain_cells(column: str, values: pl.Series) -> Cells:
    values = values.alias("values").unique().sort(nulls_last=True)
    homes = np.arange(len(values), dtype=np.int32)
    return Cells(column, values.dtype, values, values, homes, is_plain=True)


def _split(
    column: str, dtype: pl.DataType, values: pl.Series, bands: Bands | None, has_other: bool
) -> Cells:
    """A cell for each band, then for each listed value, then for the rest."""
    labels: list[str | None] = [] if bands is None else [*bands.labels()]
    homes = np.arange(len(values), dtype=np.int32) + len(labels)
    labels += [None if v is None else text for v, text in zip(values, text_of(values), strict=True)]
    if has_other:
        labels.append(unused_name(OTHER, labels, "'"))
    other = len(labels) - 1 if has_other else -1
    return Cells(column, dtype, pl.Series("values", labels, pl.String), values, homes, bands, other)
