"""A lookup table on the cells of some columns, with wider rows for what it does not list."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.levels.codes import Combinations
from polars_cred.numerics.arrays import Floats, Ints
from polars_cred.tariff.cells import OTHER, Cells

Codes = Mapping[str, Ints]  # By column, the cell of each row.


class Layer:
    """Distinct combinations of some columns' cells. Without columns, it has one row for all."""

    def __init__(self, codes: Codes) -> None:
        self.codes = {name: np.asarray(each, np.int32) for name, each in codes.items()}
        self.height = len(next(iter(codes.values()))) if codes else 1
        self._combinations = Combinations(len(codes))
        numbers = self._numbers(self.codes, self.height, add=True)
        self._rows = np.full(int(numbers.max(initial=0)) + 2, -1, np.int32)
        self._rows[numbers] = np.arange(self.height)

    def _numbers(self, codes: Codes, height: int, add: bool = False) -> Ints:
        columns = [codes[name] for name in self.codes]
        if len(columns) == 1:
            return columns[0]
        return (self._combinations.add if add else self._combinations.find)(columns, height)

    def find(self, codes: Codes, height: int) -> Ints:
        """The layer's row for each of `height` rows, or -1."""
        return self._rows.take(np.minimum(self._numbers(codes, height), len(self._rows) - 1))


@dataclass(frozen=True, eq=False)
class Table:
    """A row takes the value of the first layer that lists it. NaN stands for no rate."""

    name: str
    cells: Mapping[str, Cells]
    layers: Sequence[Layer]
    values: Floats  # The layers' values one after another, and then NaN, which -1 reads.

    @classmethod
    def of(
        cls, name: str, cells: Mapping[str, Cells], layers: Sequence[tuple[Layer, Floats]]
    ) -> Table:
        """From each layer with its values."""
        values = np.concatenate([*(values for _, values in layers), [np.nan]])
        return cls(name, cells, [layer for layer, _ in layers], values)

    def each_layer(self) -> list[tuple[Layer, Floats]]:
        """Each layer with its values."""
        ends = np.cumsum([layer.height for layer in self.layers])
        return list(zip(self.layers, np.split(self.values, ends), strict=False))

    def codes(self, batch: pl.DataFrame) -> Codes:
        """The cells of each row."""
        return {name: cells.find(batch[name]) for name, cells in self.cells.items()}

    def find(self, codes: Codes, height: int) -> Ints:
        """The position in `values` for each of `height` rows."""
        first, *wider = self.layers
        found, start = first.find(codes, height), first.height
        for layer in wider:
            if not len(missing := np.flatnonzero(found < 0)):
                break
            rows = layer.find({name: codes[name][missing] for name in layer.codes}, len(missing))
            found[missing] = np.where(rows < 0, -1, rows + start)
            start += layer.height
        return found

    @cached_property
    def labels(self) -> pl.Series:
        """The level at each position, as text."""
        labels = [labels_of(self.cells, layer) for layer in (*self.layers, Layer({}))]
        return pl.concat(labels, rechunk=True)


def labels_of(cells: Mapping[str, Cells], layer: Layer) -> pl.Series:
    """Each of a layer's levels as text, with a colon between its columns."""
    if not layer.codes:
        return pl.Series("level", [OTHER if cells else None], pl.String)
    texts = [
        pl.lit(each.texts.gather(layer.codes[name]) if name in layer.codes else OTHER)
        for name, each in cells.items()
    ]
    return pl.select(level=pl.concat_str(texts, separator=":")).to_series()
