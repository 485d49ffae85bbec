"""Fit and rate Spark frames, in a classic session or through Spark Connect.

It needs the extra `spark`, and this package on every executor.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from polars_cred.errors import CredError, import_extra
from polars_cred.fit import Fit, fit_to
from polars_cred.protocol import Model, steps_of
from polars_cred.rating.unseen import Unseen, UnseenKeys
from polars_cred.spark.rating import with_rates
from polars_cred.spark.source import SparkSource
from polars_cred.tariff import Tariff

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

__all__ = ["fit", "rate"]


def fit(frame: DataFrame, model: Model) -> Fit:
    """Sum the rows on the executors, and solve the model on the driver.

    The result, the errors and the warnings are those of `frame.cred.fit(model)`. The frame may be
    read more than once, and must give the same rows each time.

    Examples
    --------
    With a `SparkSession` named `session`:

    >>> import polars_cred.spark
    >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
    >>> rows = session.createDataFrame(pc.datasets.hachemeister().to_arrow())  # doctest: +SKIP
    >>> pc.spark.fit(rows, model).table["estimate"].round(2).to_list()  # doctest: +SKIP
    [2055.17, 1523.71, 1793.44, 1442.97, 1603.29]
    """
    _require_spark_frame(frame, "fit")
    if frame.isStreaming:
        raise CredError("A stream has no end to fit to. Read its table with session.read instead.")
    columns = steps_of(model).layout().columns if isinstance(model, Model) else ()
    return fit_to(SparkSource(frame, columns), model)


def rate(
    frame: DataFrame, fit: Fit | Tariff, *, name: str = "estimate", unseen: Unseen = "complement"
) -> DataFrame:
    """Add each row's rate, as `frame.cred.rate` does, without reading a row yet.

    Mistakes in names and types raise a `CredError` at once. A row that cannot be rated fails the
    action that reads it, with Spark's `PythonException` around the usual message.

    Examples
    --------
    With a `SparkSession` named `session`:

    >>> import polars_cred.spark
    >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
    >>> fit = pc.datasets.hachemeister().cred.fit(model)
    >>> quotes = session.createDataFrame([(1,), (99,)], "state int")  # doctest: +SKIP
    >>> [round(row.estimate, 2) for row in pc.spark.rate(quotes, fit).collect()]  # doctest: +SKIP
    [2055.17, 1683.71]
    """
    _require_spark_frame(frame, "rate")
    if not isinstance(fit, Fit | Tariff):
        raise CredError(
            f"rate takes a Fit or a Tariff, not {type(fit).__name__}. Make one with "
            "polars_cred.spark.fit(frame, model) or pc.load(path)."
        )
    return with_rates(frame, fit, name, UnseenKeys(unseen))


def _require_spark_frame(frame: DataFrame, method: str) -> None:
    version = import_extra("pyspark", "spark").__version__
    if tuple(map(int, version.split(".")[:2])) < (4, 0):
        raise CredError(f"This needs PySpark 4.0 or later, not {version}. Upgrade Spark.")
    from pyspark.sql import DataFrame

    if not isinstance(frame, DataFrame):
        kind = type(frame)
        raise CredError(
            f"Expected a pyspark.sql.DataFrame, not {kind.__module__.partition('.')[0]}'s "
            f"{kind.__name__}. A Polars frame has frame.cred.{method}, and a pandas-on-Spark frame "
            "converts with to_spark()."
        )
