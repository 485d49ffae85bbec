"""A GLM's rows: checked, weighed and banded by Polars, a batch at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_cred.glm.core.families import Family
from polars_cred.inputs.keys import key, keys_of
from polars_cred.inputs.layout import Layout
from polars_cred.inputs.rows import EMPTY, USABLE, classify, number, raw_total, raw_weight, weigh
from polars_cred.inputs.source import LocalSource, column
from polars_cred.levels.bands import BAND, Bands
from polars_cred.numerics.arrays import Floats, Ints, sum_by

COUNTS = ("count", "rows_empty", "rows_invalid")
CELL_SUMS = ("raw_weight", "saturated", "constant")  # Named as in `Chunk`.


class Addends(NamedTuple):
    """What a batch's rows add to one sum. Most rows have no claims, and add to few of the sums."""

    values: NDArray[Any]
    rows: Ints | slice = slice(None)

    def by(self, codes: Ints, size: int) -> Floats:
        """Their sums by these codes of the batch's rows."""
        return sum_by(codes[self.rows], self.values, size)

    def by_row(self, size: int) -> Floats:
        """A value for each of the batch's rows."""
        if isinstance(self.rows, slice):
            return self.values.astype(np.float64, copy=False)
        values = np.zeros(size)
        values[self.rows] = self.values
        return values

    def add_to(self, sums: Floats, codes: Ints) -> None:
        """The same as `by`, in place."""
        np.add.at(sums, codes[self.rows], self.values.astype(np.float64, copy=False))


@dataclass(frozen=True)
class CellLayout:
    """Which of a layout's keys are credibility factors. The others make the tariff cells."""

    layout: Layout
    credibility: tuple[tuple[str, ...], ...]
    family: Family
    bands: Mapping[str, Bands] = field(default_factory=dict)  # Such a key is its band's number.
    merged: tuple[str, ...] = ()  # Factors that may have any number of levels, to be merged later.
    has_ratios: bool = False
    keeps_rows: bool = False  # For a family that is not known yet.

    @property
    def factors(self) -> tuple[str, ...]:
        """The keys that make a cell."""
        many = {name for columns in self.credibility for name in columns}
        return tuple(name for name in self.layout.grain if name not in many)

    @property
    def key_sets(self) -> list[tuple[str, ...]]:
        """The keys whose levels are coded together."""
        return [*((name,) for name in self.factors), *self.credibility]

    def position_of(self, name: str) -> int:
        """A key's place among a chunk's factors, or else among its levels."""
        return self.factors.index(name) if name in self.factors else self.credibility.index((name,))

    @property
    def entry_sums(self) -> tuple[str, ...]:
        """Named as in `Chunk`."""
        return "weight", "total", "squares", "count", *["ratios"] * self.has_ratios

    @property
    def has_offset(self) -> bool:
        """Whether the prior is one that cannot go into the weights."""
        return self.layout.prior is not None and self.layout.power is None

    @property
    def _is_scaled(self) -> bool:
        return self.layout.prior is not None and not self.has_offset

    @property
    def summable(self) -> bool:
        """Whether rows that share their keys say no more than their sums."""
        by_row = self.layout.covariates or self.has_offset or self.keeps_rows
        return not by_row and len(self.credibility) <= 1

    def key_dtypes(self, schema: pl.Schema) -> dict[str, pl.DataType]:
        """Those that `step` gives the keys."""
        return {name: BAND if name in self.bands else schema[name] for name in self.layout.grain}

    def step(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        """Each row's keys and numbers. Those of a row that is not usable are 0."""
        layout = self.layout
        (response,) = layout.responses
        values = {"weight": raw_weight(response), "total": raw_total(response)}
        if self._is_scaled:
            values = {f"raw_{name}": value for name, value in values.items()}
            values |= {"weight": pl.col("weight"), "total": pl.col("total")}
        elif layout.prior is not None:
            values["offset"] = number(layout.prior).log()
        values |= {f"numeric:{i}": number(name) for i, name in enumerate(layout.covariates)}
        keys = {name: pl.col(key(name)) for name in layout.grain}
        for name, bands in self.bands.items():
            keys[name] = keys[name].map_batches(bands.of, BAND, is_elementwise=True)
        return weigh(classify(frame, layout), layout).select(
            *keys.values(),
            count=USABLE,
            rows_empty=EMPTY,
            rows_invalid=~(USABLE | EMPTY),
            **{name: pl.when(USABLE).then(value).otherwise(0.0) for name, value in values.items()},
        )

    def batches(self, source: LocalSource) -> Iterator[pl.DataFrame]:
        """The rows of `step`."""
        # Polars turns text into categories on every core, and from Parquet almost for free.
        text = (name for name in self.layout.grain if source.schema[name] == pl.String)
        casts = [column(name).cast(pl.Categorical(pl.Categories.random())) for name in text]
        return source.batches_as_they_come(lambda frame: self.step(frame.with_columns(casts)))

    def addends(self, batch: pl.DataFrame) -> dict[str, Addends]:
        """What a batch adds to each sum. It holds rows of `step`, or `addable` ones added up."""
        if set(CELL_SUMS) <= set(batch.columns):
            return {name: Addends(batch[name].to_numpy()) for name in CELL_SUMS + self.entry_sums}
        weight, total = batch["weight"].to_numpy(), batch["total"].to_numpy()
        raw_weights, raw_totals = weight, total
        if self._is_scaled:
            raw_weights, raw_totals = batch["raw_weight"].to_numpy(), batch["raw_total"].to_numpy()
        rows = self.family.nonzero_rows(raw_weights, raw_totals)
        some_weight, some_total = weight[rows], total[rows]
        with np.errstate(all="ignore"):
            ratios = some_total / some_weight
            return {
                "count": Addends(batch["count"].to_numpy()),
                "weight": Addends(weight),
                "raw_weight": Addends(raw_weights),
                "total": Addends(some_total, rows),
                "ratios": Addends(ratios, rows),
                "squares": Addends(some_total * ratios, rows),
                "saturated": Addends(self.family.saturated(some_weight, some_total), rows),
                "constant": Addends(
                    self.family.constant(raw_weights[rows], raw_totals[rows]), rows
                ),
            }

    def addable(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Rows of `step` with a column for each sum, so that those of one key can be added up."""
        addends, names = self.addends(batch), CELL_SUMS + self.entry_sums
        return batch.select(*keys_of(self.layout.grain), *COUNTS).with_columns(
            pl.Series(name, addends[name].by_row(batch.height)) for name in names if name != "count"
        )
