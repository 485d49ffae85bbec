"""Put a fit's rates on a Spark frame."""

from __future__ import annotations

import pickle
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import polars as pl

from polars_cred.errors import CredError
from polars_cred.fit import Fit, fit_of, solved_of
from polars_cred.rating.rater import Rater, check_ratable, columns_read, rates
from polars_cred.rating.unseen import UnseenKeys
from polars_cred.spark.columns import by_position, numbered, numbered_names
from polars_cred.spark.notices import Notices
from polars_cred.spark.source import SparkSource
from polars_cred.spark.udf import computed
from polars_cred.tariff import Tariff
from polars_cred.tariff.tariff import pricing_of, rater_of, restored_tariff

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_KEPT_RATERS = 4  # By each Python worker, so that its next task need not index the levels again.


def with_rates(frame: DataFrame, fit: Fit | Tariff, name: str, unseen: UnseenKeys) -> DataFrame:
    """Only the columns that the fit reads go through Python, so the rest may be of any type."""
    from pyspark.sql import functions

    read = columns_read(rater_of(fit), frame.columns)
    source = SparkSource(frame, read)
    check_ratable(source, rater_of(fit), name)
    outputs = rater_of(fit).outputs(name)
    _require_free_in_any_case(frame, outputs)
    # A GLM of only an intercept reads nothing, but a batch must still have its length.
    columns = [functions.col(each) for each in numbered_names(frame, read)]
    arguments = columns or [functions.lit(True)]
    schema = pl.Schema({each: source.schema[each] for each in read} or {"row": pl.Boolean()})
    pickled, notices = _pickled(fit), Notices(frame.sparkSession)

    def rate(batch: pl.DataFrame) -> list[pl.Series]:
        rater = _rater_in(pickled)
        with notices.passed_on():
            return rates(batch, rater, name, unseen)

    rated = computed(frame.sparkSession, rate, arguments, schema, len(outputs))
    packed = by_position(frame).withColumn("rates", rated)
    return packed.select(*numbered(len(frame.columns)), "rates.*").toDF(*frame.columns, *outputs)


def _pickled(fit: Fit | Tariff) -> bytes:
    """It travels in the query, so the sums that only `update` needs are left behind."""
    if isinstance(fit, Tariff):
        return pickle.dumps((restored_tariff, pricing_of(fit).saved(updatable=False)[0]))
    return pickle.dumps((fit_of, replace(solved_of(fit), sums=None)))


@lru_cache(maxsize=_KEPT_RATERS)
def _rater_in(pickled: bytes) -> Rater:
    restore, contents = pickle.loads(pickled)
    return rater_of(restore(contents))


def _require_free_in_any_case(frame: DataFrame, outputs: list[str]) -> None:
    taken = {name.lower(): name for name in frame.columns}
    for output in outputs:
        if output.lower() in taken and not _is_case_sensitive(frame):
            raise CredError(
                f"The frame already has a column {taken[output.lower()]!r}, which Spark cannot "
                f"tell from {output!r}. Choose another with name=, or drop it."
            )


def _is_case_sensitive(frame: DataFrame) -> bool:
    from pyspark.errors import PySparkException

    try:
        return str(frame.sparkSession.conf.get("spark.sql.caseSensitive")).lower() == "true"
    except PySparkException:  # A managed cluster may hide its settings.
        return False
