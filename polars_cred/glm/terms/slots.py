"""A term on some data: the levels that its slots stand for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from polars_cred.errors import CredError, listed, shown
from polars_cred.glm.core.bundles import Bundle, Coding
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms.band import bands_on
from polars_cred.glm.terms.protocol import Margin, Term
from polars_cred.inputs.keys import key, level_text
from polars_cred.levels.bands import BAND, as_numbers
from polars_cred.levels.index import Levels
from polars_cred.numerics.arrays import Flags, Floats, Ints, sum_by
from polars_cred.rating.tables import Axis


@dataclass(frozen=True)
class Dimension:
    """One axis of a term. Its levels come in the order of their codes."""

    axis: Axis
    coding: Coding
    values: pl.Series  # Under the key's working name.

    @classmethod
    def of(cls, axis: Axis, sums: CellSums, every_category: bool) -> Dimension:
        """Bands are all levels, met or not, and so on request are an Enum's categories."""
        own, levels = sums.keys[axis.column,].to_series(), None
        listed = own.clear()
        if axis.bands is not None:
            listed = pl.Series(range(len(axis.bands)), dtype=BAND)
            fine = sums.cells.bands[axis.column]
            if len(fine) != len(axis.bands):
                levels = pl.Series([0, *axis.bands.find(fine.edges)], dtype=BAND).gather(own)
        elif axis.groups is not None:
            found = pl.Series(Levels(axis.groups["value"]).find(own))
            alone = own.to_frame().select(level_text([own.name])).to_series()
            others = alone if axis.other is None else pl.Series([axis.other])
            levels = axis.groups["level"].gather(found).zip_with(found >= 0, others)
            listed = axis.groups["level"]
        elif every_category and isinstance(own.dtype, pl.Enum):
            listed = own.dtype.categories.cast(own.dtype)
        values = pl.concat([own, listed] if levels is None else [listed, levels])
        values = values.alias(key(axis.column)).unique(maintain_order=True)
        merged = None if levels is None else tuple(Levels(values).find(levels).tolist())
        return cls(axis, Coding(sums.cells.position_of(axis.column), len(values), merged), values)

    @cached_property
    def order(self) -> Ints:
        """The codes as tables list them: groups as they were named, and the rest sorted."""
        if self.axis.groups is not None:
            return np.arange(len(self.values))
        return self.values.arg_sort().to_numpy().astype(np.intp)

    @cached_property
    def shown(self) -> pl.Series:
        """The levels as a message quotes them."""
        return self.axis.labelled(self.values)

    def code_of(self, option: str, level: Any) -> int:
        """The code of a level that the user names, by its value or as the table spells it."""
        name, bands, groups = self.axis.column, self.axis.bands, self.axis.groups
        if (code := _position(self.shown, level)) is not None:
            return code
        if groups is not None and (row := _position(groups["value"], level)) is not None:
            group = groups["level"][row]
            if (groups["level"] == group).sum() > 1:
                raise CredError(
                    f"{option}= names the level {shown(level)} of {name!r}, which is merged into "
                    f"{group!r}. Name that group, or give the level a group of its own."
                )
            return self.code_of(option, group)
        if bands is not None and (value := _comparable(level, bands.edges.dtype)) is not None:
            return int(Levels(self.values).find(bands.of(value))[0])
        also = (option == "fixed") * (
            " To fix a new level, add a row of it with a weight of 0. Without weight=, first give "
            "that a column of 1s."
        )
        raise CredError(
            f"{option}= names the level {shown(level)} of {name!r}, which is not in the data. Its "
            f"levels are {listed(self.shown[self.order])}.{'' if bands else also}"
        )


def _position(levels: pl.Series, level: Any) -> int | None:
    """Where a level stands, by its value or as tables spell it."""
    for spelling in levels, levels.to_frame().select(level_text([levels.name])).to_series():
        if level in (known := spelling.to_list()):
            return known.index(level)
    named = pl.Series(levels.name, [level], strict=False)
    if named.dtype.is_numeric() and levels.dtype.is_numeric():
        return found if (found := int(Levels(levels).find(named)[0])) >= 0 else None
    return None


def _comparable(level: Any, like: pl.DataType) -> pl.Series | None:
    """A value that lies in some band whose edges have this dtype, or else None."""
    value = pl.Series([level], strict=False)
    if value.dtype.is_numeric() and like.is_numeric():
        return value if np.isfinite(as_numbers(value)[0]) else None
    if isinstance(value.dtype, pl.Date | pl.Datetime) and like.is_temporal():
        return bands_on([level], like).edges
    return None


class Slots:
    """Every combination of a term's levels, the last moving fastest."""

    def __init__(self, term: Term, sums: CellSums, axes: Sequence[Axis] | None = None) -> None:
        """The `axes` are an earlier fit's, or else the term chooses them."""
        self.term, self.axes = term, tuple(term.axes(sums) if axes is None else axes)
        pairs = zip(self.axes, term.parts, strict=True)
        self.dimensions = [Dimension.of(axis, sums, part.is_ordered) for axis, part in pairs]
        codings = tuple(each.coding for each in self.dimensions)
        self.codes = Bundle(codings, level=codings[0].factor if term.is_credibility else None)
        self.shape, self.size = [each.size for each in codings], self.codes.size

    @cached_property
    def levels(self) -> list[Ints]:
        """Each dimension's code in each slot."""
        return list(np.indices(self.shape).reshape(len(self.shape), self.size))

    @cached_property
    def keys(self) -> pl.DataFrame:
        """Each dimension's value in each slot."""
        pairs = zip(self.dimensions, self.levels, strict=True)
        return pl.DataFrame([each.values.gather(codes) for each, codes in pairs])

    @cached_property
    def order(self) -> Ints:
        """The slots as tables list them."""
        orders = (each.order for each in self.dimensions)
        return np.arange(self.size).reshape(self.shape)[np.ix_(*orders)].reshape(-1)

    def shown(self) -> pl.DataFrame:
        """The keys, with bands by their labels."""
        pairs = zip(self.dimensions, self.levels, strict=True)
        return pl.DataFrame([each.shown.gather(codes) for each, codes in pairs])

    def margins(self, weight: Floats) -> list[Margin]:
        """Each dimension, with these weights by slot summed for its levels."""
        return [
            Margin(each.axis, each.values, sum_by(codes, weight, len(each.values)))
            for each, codes in zip(self.dimensions, self.levels, strict=True)
        ]

    def described(self, chosen: Flags) -> list[str]:
        """These slots, for a message."""
        if not self.dimensions:
            return [self.term.name] * int(chosen[0])
        rows = self.shown()[self.order[chosen[self.order]]].iter_rows()
        return [f"{self.term.name} = {', '.join(map(shown, row))}" for row in rows]
