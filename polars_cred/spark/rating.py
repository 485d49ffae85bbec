"""Put a fit's rates on a Spark frame."""

from __future__ import annotations

from typing import TYPE_CHECKING

import polars as pl
import pyarrow as pa

from polars_cred.errors import CredError
from polars_cred.fit import Fit
from polars_cred.rating.rater import check_ratable, columns_read, rates
from polars_cred.rating.unseen import UnseenKeys
from polars_cred.spark.columns import (
    by_position,
    numbered,
    numbered_names,
    spark_schema,
    to_polars,
)
from polars_cred.spark.source import SparkSource
from polars_cred.tariff import Tariff
from polars_cred.tariff.tariff import rater_of

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def with_rates(frame: DataFrame, fit: Fit | Tariff, name: str, unseen: UnseenKeys) -> DataFrame:
    """Only the columns that the fit reads go through Python, so the rest may be of any type."""
    from pyspark.sql import functions

    read = columns_read(rater_of(fit), frame.columns)
    source = SparkSource(frame, read)
    check_ratable(source, rater_of(fit), name)
    outputs = rater_of(fit).outputs(name)
    _require_free_in_any_case(frame, outputs)
    # A GLM of only an intercept reads nothing, but a batch must still have its length.
    arguments = [functions.col(each) for each in numbered_names(frame, read)] or [
        functions.lit(True)
    ]
    schema = pl.Schema({each: source.schema[each] for each in read} or {"row": pl.Boolean()})
    shared = frame.sparkSession.sparkContext.broadcast(fit)

    def rate(*columns: pa.Array) -> pa.Array:
        batch = to_polars(pa.table(columns, names=schema.names()), schema)
        rated = [each.to_arrow() for each in rates(batch, rater_of(shared.value), name, unseen)]
        return pa.StructArray.from_arrays(rated, numbered(len(rated)))

    returned = spark_schema(pl.Schema(dict.fromkeys(outputs, pl.Float64())))
    function = functions.arrow_udf(rate, returned)  # type: ignore[attr-defined, unused-ignore]
    # Or a later filter on the rate would move it ahead of a join, to rows that are not to be rated.
    packed = by_position(frame).withColumn("rates", function.asNondeterministic()(*arguments))
    return packed.select(*numbered(len(frame.columns)), "rates.*").toDF(*frame.columns, *outputs)


def _require_free_in_any_case(frame: DataFrame, outputs: list[str]) -> None:
    if str(frame.sparkSession.conf.get("spark.sql.caseSensitive")).lower() == "true":
        return
    taken = {name.lower(): name for name in frame.columns}
    for output in outputs:
        if output.lower() in taken:
            raise CredError(
                f"The frame already has a column {taken[output.lower()]!r}, which Spark cannot "
                f"tell from {output!r}. Choose another with name=, or drop it."
            )
