"""A GLM's rows: checked and weighed by Polars, then coded to integers batch by batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_cred.errors import CredError
from polars_cred.glm.core.cells import chunk_of, narrowed
from polars_cred.glm.core.families import Family
from polars_cred.glm.core.stores import Chunk
from polars_cred.inputs.keys import key, keys_of
from polars_cred.inputs.layout import Layout
from polars_cred.inputs.rows import EMPTY, USABLE, classify, number, raw_total, raw_weight, weigh
from polars_cred.levels.codes import Combinations
from polars_cred.levels.index import Levels
from polars_cred.numerics.arrays import Floats, Ints, sum_by

MOST_COLUMNS = 5000
COUNTS = ("count", "rows_empty", "rows_invalid")
CELL_SUMS = ("raw_weight", "saturated", "constant")
ENTRY_SUMS = ("weight", "total", "squares", "count")


class Addends(NamedTuple):
    """What a batch's rows add to one sum. Most rows have no claims, and add to few of the sums."""

    values: NDArray[Any]
    rows: Ints | slice = slice(None)

    def by(self, codes: Ints, size: int) -> Floats:
        return sum_by(codes[self.rows], self.values, size)

    def add_to(self, sums: Floats, codes: Ints) -> None:
        np.add.at(sums, codes[self.rows], self.values.astype(np.float64, copy=False))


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
    def _is_scaled(self) -> bool:
        """Whether a prior goes into the weights and totals."""
        return self.layout.prior is not None and not self.has_offset

    @property
    def summable(self) -> bool:
        return not (self.layout.covariates or self.has_offset or len(self.credibility) > 1)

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
        return weigh(classify(frame, layout), layout).select(
            *keys_of(layout.grain),
            count=USABLE,
            rows_empty=EMPTY,
            rows_invalid=~(USABLE | EMPTY),
            **{name: pl.when(USABLE).then(value).otherwise(0.0) for name, value in values.items()},
        )

    def addends(self, batch: pl.DataFrame) -> dict[str, Addends]:
        """What a batch adds to each sum. It holds rows of `step`, or `addable` ones added up."""
        if set(CELL_SUMS) <= set(batch.columns):
            return {name: Addends(batch[name].to_numpy()) for name in (*CELL_SUMS, *ENTRY_SUMS)}
        weight, total = batch["weight"].to_numpy(), batch["total"].to_numpy()
        raw_weights, raw_totals = weight, total
        if self._is_scaled:
            raw_weights, raw_totals = batch["raw_weight"].to_numpy(), batch["raw_total"].to_numpy()
        rows = self.family.nonzero_rows(raw_weights, raw_totals)
        with np.errstate(all="ignore"):
            squares = total[rows] ** 2 / weight[rows]
            saturated = self.family.saturated(weight[rows], total[rows])
            constant = self.family.constant(raw_weights[rows], raw_totals[rows])
        return {
            "count": Addends(batch["count"].to_numpy()),
            "weight": Addends(weight),
            "raw_weight": Addends(raw_weights),
            "total": Addends(total[rows], rows),
            "squares": Addends(squares, rows),
            "saturated": Addends(saturated, rows),
            "constant": Addends(constant, rows),
        }

    def addable(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Rows of `step` with a column for each sum, so that those of one key can be added up."""
        rows = np.arange(batch.height)
        sums = {name: each.by(rows, batch.height) for name, each in self.addends(batch).items()}
        return batch.select(*keys_of(self.layout.grain), *COUNTS).with_columns(
            pl.Series(name, values) for name, values in sums.items() if name not in COUNTS
        )


class RowCoder:
    """Gives each level a code when it is first met, and counts the rows that pass."""

    def __init__(self, cells: CellLayout, dtypes: dict[str, pl.DataType]) -> None:
        self.cells, self.step = cells, cells.step
        self.counts = dict.fromkeys(COUNTS, 0)
        self._levels = {name: Levels(pl.Series(key(name), dtype=of)) for name, of in dtypes.items()}
        self._nested = {names: Combinations(len(names)) for names in cells.credibility if names[1:]}

    def codes(self, batch: pl.DataFrame, names: Sequence[str]) -> Ints:
        """The codes for one of the `key_sets`. Once all levels are met, this changes nothing."""
        keys = {name: batch[key(name)] for name in names}
        columns = [self._levels[name].add(each) for name, each in keys.items()]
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
        addends = self.cells.addends(batch)
        by_cell = {name: addends[name].by(cell, len(cells)) for name in CELL_SUMS}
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
