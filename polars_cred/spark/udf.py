"""A column that Polars computes from other columns, while the rest of each row stays in Spark."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

import polars as pl
import pyarrow as pa

from polars_cred.spark.columns import numbered, spark_schema, to_polars

if TYPE_CHECKING:
    from pyspark.sql import Column, SparkSession

Compute = Callable[[pl.DataFrame], list[pl.Series]]


def computed(
    session: SparkSession,
    compute: Compute,
    arguments: Sequence[Column],
    schema: pl.Schema,
    width: int,
) -> Column:
    """A struct of `width` numbered doubles. The schema is that of the arguments."""
    from pyspark.sql import functions

    returned = spark_schema(pl.Schema(dict.fromkeys(numbered(width), pl.Float64())))

    def on_arrow(*columns: pa.Array) -> pa.Array:
        batch = to_polars(pa.table(columns, names=schema.names()), schema)
        return pa.StructArray.from_arrays([e.to_arrow() for e in compute(batch)], numbered(width))

    def on_pandas(*columns: Any) -> Any:
        parts = zip(columns[::2], columns[1::2], schema.dtypes(), strict=True)
        results = on_arrow(*(_from_pandas(*each) for each in parts)).flatten()
        return pa.table(results, names=numbered(width)).to_pandas()

    # Under Spark Connect, the client and the server may differ in version.
    arrow_udf = getattr(functions, "arrow_udf", None)
    if arrow_udf is None or session.version.startswith("4.0."):
        from pyspark.sql.pandas.functions import pandas_udf

        # Spark would read the annotations, which cannot name pandas without importing it.
        function = cast(Any, pandas_udf)(lambda *each: on_pandas(*each), returned)
        pairs = zip(arguments, schema.dtypes(), strict=True)
        arguments = [sent for pair in pairs for sent in _for_pandas(*pair)]
    else:
        function = arrow_udf(on_arrow, returned)
    # Or a later filter on the rate would move it ahead of a join, to rows that are not to be rated.
    column: Column = function.asNondeterministic()(*arguments)
    return column


def _for_pandas(values: Column, dtype: pl.DataType) -> tuple[Column, Column]:
    """The values, and which are null.

    Spark 4.0 sends columns only through pandas, which would take null for NaN, round long integers
    among nulls, and move or overflow timestamps.
    """
    from pyspark.sql import functions

    nulls = values.isNull()
    if dtype == pl.Datetime("us", "UTC"):
        values, dtype = functions.unix_micros(values), pl.Int64()
    if dtype.is_integer():
        return functions.coalesce(values, functions.lit(0)), nulls
    return values.cast("string") if dtype == pl.Datetime else values, nulls


def _from_pandas(values: Any, nulls: Any, dtype: pl.DataType) -> pa.Array:
    """The column that `_for_pandas` took apart."""
    whole = pa.array(values.to_numpy(), mask=nulls.to_numpy(), from_pandas=False)
    return whole.cast(pl.Series(dtype=dtype).to_arrow().type)
