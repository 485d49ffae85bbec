"""A GLM's rows: checked and weighed by Polars, then coded to integers batch by batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_cred.errors import CredError
from polars_cred.inputs.index import Levels
from polars_cred.inputs.keys import key, keys_of
from polars_cred.inputs.layout import Layout
from polars_cred.inputs.rows import EMPTY, USABLE, classify, number, raw_total, raw_weight, weigh
from polars_cred.numerics.arrays import Ints
from polars_cred.numerics.cells import chunk_of, narrowed
from polars_cred.numerics.codes import Combinations
from polars_cred.numerics.families import Family
from polars_cred.numerics.stores import Chunk

MOST_COLUMNS = 5000
COUNTS = ("count", "rows_empty", "rows_invalid")
CELL_SUMS = ("raw_weight", "saturated", "constant")
ENTRY_SUMS = ("weight", "total", "squares", "count")


@dataclass(frozen=True)
class CellLayout:
    """Which of a layout's keys are credibility factors. The others make the tariff cells."""

    layout: Layout
    credibility: tuple[tuple[str, ...], ...]
    family: Family

    @property
    def factors(self) -> tuple[str, ...]:
        many = {name for columns in self.credibility for name in columns}
        return tuple(name for name in self.layout.grain if name not in many)

    @property
    def key_sets(self) -> list[tuple[str, ...]]:
        """The keys whose levels are coded together."""
        return [*((name,) for name in self.factors), *self.credibility]

    @property
    def has_offset(self) -> bool:
        """Whether the prior is one that cannot go into the weights."""
        return self.layout.prior is not None and self.layout.power is None

    @property
    def summable(self) -> bool:
        return not (self.layout.covariates or self.has_offset or len(self.credibility) > 1)

    def step(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        """Each row's keys, and numbers that add up. Those of a row that is not usable are 0."""
        layout, weight, total = self.layout, pl.col("weight"), pl.col("total")
        (response,) = layout.responses
        values = {"weight": weight, "total": total, "raw_weight": raw_weight(response)}
        values["raw_total"] = raw_total(response)
        if self.summable:
            values["squares"] = total * total / weight
        values |= {f"numeric:{i}": number(name) for i, name in enumerate(layout.covariates)}
        if layout.prior is not None and self.has_offset:
            values["offset"] = number(layout.prior).log()
        rows = weigh(classify(frame, layout), layout).select(
            *keys_of(layout.grain),
            count=USABLE.cast(pl.Int32),
            rows_empty=EMPTY.cast(pl.Int8),
            rows_invalid=(~(USABLE | EMPTY)).cast(pl.Int8),
            **{name: pl.when(USABLE).then(value).otherwise(0.0) for name, value in values.items()},
        )
        likelihood = pl.struct("weight", "total", "raw_weight", "raw_total").map_batches(
            partial(_likelihood_terms, self.family),
            pl.Struct({"saturated": pl.Float64, "constant": pl.Float64}),
            is_elementwise=True,
        )
        return rows.with_columns(raw_total=likelihood).unnest("raw_total")


def _likelihood_terms(family: Family, rows: pl.Series) -> pl.Series:
    """What the rows' own deviance and likelihood need, beyond the sums that the fit needs."""
    weight, total, raw_weight, raw_total = (each.to_numpy() for each in rows.struct.unnest())
    with np.errstate(all="ignore"):
        saturated, constant = (
            family.saturated(weight, total),
            family.constant(raw_weight, raw_total),
        )
    return pl.DataFrame({"saturated": saturated, "constant": constant}).to_struct()


class RowCoder:
    """Gives each level a code when it is first met, and counts the rows that pass."""

    def __init__(self, cells: CellLayout, dtypes: dict[str, pl.DataType]) -> None:
        self.cells, self.step = cells, cells.step
        self.counts = dict.fromkeys(COUNTS, 0)
        self._levels = {
            name: Levels(pl.Series(key(name), dtype=dtypes[name])) for name in cells.layout.grain
        }
        self._nested = {names: Combinations(len(names)) for names in cells.credibility if names[1:]}

    def codes(self, batch: pl.DataFrame, names: Sequence[str]) -> Ints:
        """The codes for one of the `key_sets`. Once all levels are met, this changes nothing."""
        columns = [self._levels[name].add(batch[key(name)]) for name in names]
        if len(names) > 1:
            return self._nested[tuple(names)].add(columns, batch.height)
        if names[0] in self.cells.factors and len(self._levels[names[0]]) > 2 * MOST_COLUMNS:
            raise too_many_columns(names[0])
        return columns[0]

    def tally(self, batch: pl.DataFrame) -> None:
        for name in COUNTS:
            self.counts[name] += int(batch[name].sum())

    def cell_codes(self, batch: pl.DataFrame, cells: Combinations) -> Ints:
        return cells.add([self.codes(batch, [name]) for name in self.cells.factors], batch.height)

    def chunk(self, batch: pl.DataFrame) -> Chunk:
        """The batch's rows, each an entry of its own."""
        cells = Combinations(len(self.cells.factors))
        cell = self.cell_codes(batch, cells)
        by_cell = {
            name: np.bincount(cell, batch[name].to_numpy(), len(cells)) for name in CELL_SUMS
        }
        kept = [name for name in batch.columns if name.startswith(("numeric:", "offset"))]
        by_entry: dict[str, NDArray[Any]] = {
            name: batch[name].to_numpy() for name in ("weight", "total", *kept)
        }
        for index, names in enumerate(self.cells.credibility):
            codes = self.codes(batch, names)
            by_entry[f"level:{index}"] = narrowed(codes, int(codes.max(initial=0)))
        return chunk_of(cell, by_cell | factor_codes(cells), by_entry, len(cells))

    def learn(self, batch: pl.DataFrame) -> Chunk:
        self.tally(batch)
        return self.chunk(batch)

    def keys(self) -> dict[tuple[str, ...], pl.DataFrame]:
        """For each of the `key_sets`, the keys that its codes stand for."""
        keys = {}
        for names in self.cells.key_sets:
            values = [self._levels[name].values for name in names]
            if len(names) > 1:
                codes = self._nested[names].columns()
                values = [each.gather(at) for each, at in zip(values, codes, strict=True)]
            keys[names] = pl.DataFrame(values)
        return keys


def factor_codes(cells: Combinations) -> dict[str, NDArray[Any]]:
    return {f"factor:{i}": codes.astype(np.int16) for i, codes in enumerate(cells.columns())}


def too_many_columns(largest: str) -> CredError:
    return CredError(
        f"The GLM would have more than {MOST_COLUMNS:,} columns, most of them for {largest!r}. "
        "Rate a factor with that many levels by credibility=, or group its levels."
    )
