"""Rows that stay on a Spark cluster."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import polars as pl
import polars.selectors as cs

from polars_cred.glm.coder import RowCoder
from polars_cred.glm.core.store import Store
from polars_cred.glm.read import COUNTS, CellLayout
from polars_cred.inputs.keys import keys_of
from polars_cred.inputs.source import Step, column
from polars_cred.spark.columns import by_position, numbered_names, polars_schema
from polars_cred.spark.distributed import Distributed
from polars_cred.spark.store import stored

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


class SparkSource:
    """A `Source` and a `Cluster`: a Spark frame, of which a GLM reads the given columns."""

    def __init__(self, frame: DataFrame, columns: Sequence[str]) -> None:
        self._frame, self._columns = frame, columns
        self.schema = polars_schema(frame)

    @cached_property
    def _rows(self) -> Distributed:
        """Made on first use, once the model has checked that its columns are there."""
        return self._select(self._columns)

    def _select(self, names: Sequence[str]) -> Distributed:
        chosen = by_position(self._frame).select(numbered_names(self._frame, names))
        schema = pl.Schema({name: self.schema[name] for name in names})
        return Distributed(by_position(chosen), schema)

    def head(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        """Several columns are sorted apart before they leave, so that they form no policy's row."""
        if self._frame.isStreaming:
            return pl.DataFrame(schema=self._select(columns).schema)
        chosen = self._select(columns)
        first = Distributed(chosen.frame.limit(rows), chosen.schema)
        return (first.map(_sorted_apart) if len(columns) > 1 else first).collect()

    def sums(self, step: Step, keys: Sequence[str], columns: Sequence[str]) -> pl.DataFrame:
        def summarise(rows: pl.DataFrame) -> pl.DataFrame:
            return _widened(step(rows.lazy()), keys).collect()

        return self._select(columns).map(summarise).merged(keys).collect()

    def cell_rows(self, cells: CellLayout) -> Iterator[pl.DataFrame]:
        keys = keys_of(cells.layout.grain)

        def summarise(rows: pl.DataFrame) -> pl.DataFrame:
            addable = cells.addable(cells.step(rows.lazy()).collect())
            return _added_by(addable.lazy(), keys).collect()

        return self._rows.map(summarise).merged(keys).stream()

    def hold(self, coder: RowCoder) -> Store:
        self._meet_levels(coder)
        return stored(self._rows, coder)

    def _meet_levels(self, coder: RowCoder) -> None:
        """Code every level on the driver, so that all executors give it the same code."""
        cells = coder.cells
        keys = ["set", *keys_of(cells.layout.grain)]
        for batch in self._rows.map(partial(_counts_by_level, cells)).merged(keys).stream():
            coder.tally(batch.filter(set=len(cells.key_sets)))
            for index, names in enumerate(cells.key_sets):
                coder.codes(batch.filter(set=index), names)


def _sorted_apart(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.select(column(name).sort() for name in rows.columns)


def _widened(frame: pl.LazyFrame, keys: Sequence[str]) -> pl.LazyFrame:
    """Small integers wrap when Polars adds them, and Spark has no unsigned ones."""
    return frame.with_columns(((cs.integer() | cs.boolean()) - cs.by_name(keys)).cast(pl.Int64))


def _added_by(rows: pl.LazyFrame, keys: Sequence[str]) -> pl.LazyFrame:
    wide = _widened(rows, keys)
    return wide.group_by(keys).sum() if keys else wide.sum()


def _counts_by_level(cells: CellLayout, rows: pl.DataFrame) -> pl.DataFrame:
    """The row counts by each set of keys, and lastly by none: stacked, to take only one scan."""
    weighed = cells.step(rows.lazy()).select(*keys_of(cells.layout.grain), *COUNTS).collect().lazy()
    sets = [
        _added_by(weighed.select(*keys, *COUNTS), keys).with_columns(set=pl.lit(index, pl.Int32))
        for index, keys in enumerate(map(keys_of, [*cells.key_sets, ()]))
    ]
    return pl.concat(sets, how="diagonal").collect()
