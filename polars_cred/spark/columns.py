"""Spark's columns as Polars sees them, and back.

Spark parses dots and backticks in a name and ignores its case. So on Spark's side every column is
named by its position, and only Polars sees the real names.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import polars as pl
import pyarrow as pa

from polars_cred.errors import CredError

if TYPE_CHECKING:
    from pyspark.sql import DataFrame
    from pyspark.sql.types import DataType

# Spark sends 10,000 rows at a time, too few to repay the planning of a Polars query.
_GATHERED_ROWS = 1 << 19

_TYPES: dict[str, pl.DataType] = {
    "void": pl.Null(),
    "boolean": pl.Boolean(),
    "tinyint": pl.Int8(),
    "smallint": pl.Int16(),
    "int": pl.Int32(),
    "bigint": pl.Int64(),
    "float": pl.Float32(),
    "double": pl.Float64(),
    "string": pl.String(),
    "binary": pl.Binary(),
    "date": pl.Date(),
    "timestamp": pl.Datetime("us", "UTC"),
    "timestamp_ntz": pl.Datetime("us"),
    "interval day to second": pl.Duration("us"),
}


def numbered(count: int) -> list[str]:
    """The names of so many columns, on Spark's side."""
    return [f"c{position}" for position in range(count)]


def by_position(frame: DataFrame) -> DataFrame:
    """The frame with its columns numbered."""
    return frame.toDF(*numbered(len(frame.columns)))


def numbered_names(frame: DataFrame, names: Sequence[str]) -> list[str]:
    """What `by_position` calls these columns."""
    present = frame.columns
    for name in names:
        if (times := present.count(name)) > 1:
            raise CredError(
                f"The frame has {times} columns named {name!r}, as a join can leave. Drop or "
                "rename all but one."
            )
    renamed = dict(zip(present, numbered(len(present)), strict=True))
    return [renamed[name] for name in names]


def polars_schema(frame: DataFrame) -> pl.Schema:
    """The frame's real names, with the dtypes that Polars will see."""
    return pl.Schema({field.name: _polars_type(field.dataType) for field in frame.schema})


def _polars_type(dtype: DataType) -> pl.DataType:
    """Object for what is neither key nor number, which matters only if a model asks for it."""
    from pyspark.sql import types

    if isinstance(dtype, types.DecimalType):
        return pl.Decimal(dtype.precision, dtype.scale)
    if isinstance(dtype, types.StringType | types.CharType | types.VarcharType):
        return pl.String()
    if isinstance(dtype, types.DayTimeIntervalType):
        return pl.Duration("us")
    return _TYPES.get(dtype.simpleString(), pl.Object())


def spark_schema(schema: pl.Schema) -> str:
    """Numbered columns of these dtypes, in SQL."""
    fields = zip(numbered(len(schema)), map(_spark_type, schema.dtypes()), strict=True)
    return ", ".join(map(" ".join, fields))


def _spark_type(dtype: pl.DataType) -> str:
    if isinstance(dtype, pl.Decimal):
        return f"decimal({dtype.precision}, {dtype.scale})"
    return {each: name for name, each in _TYPES.items()}[dtype]


def to_spark(frame: pl.DataFrame) -> list[pa.RecordBatch]:
    """With 32-bit offsets for text, as Spark has by default."""
    columns = [
        values.cast(pa.string()) if pa.types.is_large_string(values.type) else values
        for values in frame.to_arrow().columns
    ]
    return list(pa.table(columns, names=numbered(frame.width)).to_batches())


def to_polars(table: pa.Table, schema: pl.Schema) -> pl.DataFrame:
    """The cast puts timestamps in UTC: a session's time zone may be one that Polars refuses."""
    columns = [
        values.cast(pa.timestamp("us", "UTC")) if dtype == _TYPES["timestamp"] else values
        for values, dtype in zip(table.columns, schema.dtypes(), strict=True)
    ]
    return pl.DataFrame(pa.table(columns, names=schema.names()))


def gathered(batches: Iterable[pa.RecordBatch], schema: pl.Schema) -> Iterator[pl.DataFrame]:
    """A partition's batches as a few large frames, none of them empty."""
    held, rows = [], 0
    for batch in batches:
        held.append(batch)
        rows += batch.num_rows
        if rows >= _GATHERED_ROWS:
            yield to_polars(pa.Table.from_batches(held), schema)
            held, rows = [], 0
    if rows:
        yield to_polars(pa.Table.from_batches(held), schema)
