"""An ordinary factor whose levels are bands of a number or a date."""

from __future__ import annotations

import datetime as dt
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from polars_cred.errors import CredError
from polars_cred.glm.terms.factor import FactorTerm
from polars_cred.glm.terms.protocol import Argument
from polars_cred.inputs.columns import is_text
from polars_cred.inputs.keys import key
from polars_cred.levels.bands import Bands
from polars_cred.rating.tables import Axis

Breaks = Sequence[float] | Sequence[dt.date]

_MOST_BREAKS = 5000  # As many as a GLM may have columns.


@dataclass(frozen=True, repr=False)
class Band(Argument):
    """An ordinary factor of bands of a number or a date, for a GLM's `factors`.

    Each break starts a band. The first band and the last are open. As with any level, a band
    without claims has no rate. `base=` and `fixed=` name a band by its label, or by a value in it.

    Examples
    --------
    >>> model = pc.GLM([pc.Band("mileage", [8, 15])], total="claims", weight="exposure")
    >>> pc.datasets.simulate(20_000).cred.fit(model).tables["mileage"]["level"].to_list()
    ['< 8', '8 to < 15', '>= 15']
    """

    column: str
    breaks: Breaks

    def __post_init__(self) -> None:
        self._require_column("column")
        object.__setattr__(self, "breaks", checked_breaks(self.column, self.breaks))


def checked_breaks(column: str, given: Any) -> tuple[Any, ...]:
    """Plain numbers or dates in rising order."""
    is_list = isinstance(given, list | tuple | range | pl.Series) or getattr(given, "ndim", 0) == 1
    breaks = tuple(map(_as_python, given)) if is_list else ()
    kinds = set(map(_kind, breaks))
    if len(kinds) != 1 or None in kinds or len(breaks) > _MOST_BREAKS:
        raise CredError(
            f"The breaks of {column!r} must be a list of 1 to {_MOST_BREAKS:,} finite numbers, or "
            f"of dates of one kind, such as [25, 40, 65], not {given!r}. The first band and the "
            "last are open, and need no break."
        )
    for first, second in pairwise(breaks):
        if not first < second:
            raise CredError(
                f"The breaks of {column!r} must rise, but {second} follows {first}. Sort them, and "
                "give each once."
            )
    return breaks


def _as_python(value: Any) -> Any:
    if isinstance(value, np.floating):
        return float(str(value))  # A Float32 stands for the decimal that it prints as.
    if isinstance(value, np.datetime64) and value.dtype == "M8[ns]":
        value = value.astype("M8[us]")  # Nanoseconds would come out as an integer.
    return value.item() if isinstance(value, np.generic) else value


def _kind(value: Any) -> str | None:
    """Breaks of one kind can be compared. None is for what cannot be a break."""
    if isinstance(value, dt.datetime):
        return "time" if value.tzinfo is None else "time in a zone"
    if isinstance(value, dt.date):
        return "date"
    is_number = isinstance(value, int | float | Decimal) and not isinstance(value, bool)
    return "number" if is_number and value == value and abs(value) <= sys.float_info.max else None


def require_bandable(argument: Any, dtype: pl.DataType, also: str = "") -> None:
    """Raise unless the column has numbers or dates, as any breaks of the term have."""
    column, is_date = argument.column, isinstance(dtype, pl.Date | pl.Datetime)
    if not (is_date or dtype.is_numeric()):
        raise CredError(
            f"pc.{type(argument).__name__} takes numbers or dates{also}, but {column!r} is "
            f"{'text' if is_text(dtype) else dtype}. Cast it, or give it as a plain factor."
        )
    if argument.breaks is None:
        return
    kind, wanted = _kind(argument.breaks[0]), None
    if is_date == (kind == "number"):
        wanted = "dates, such as datetime.date(2024, 1, 1)" if is_date else "numbers"
    elif kind == "time in a zone" and getattr(dtype, "time_zone", None) is None:
        wanted = "dates or times without a time zone"
    elif bands_on(argument.breaks, dtype).edges.is_duplicated().any():
        wanted = "values that it can tell apart"
    if wanted:
        raise CredError(f"Column {column!r} is {dtype}, so give its breaks as {wanted}.")


def bands_on(breaks: Breaks, dtype: pl.DataType) -> Bands:
    """Breaks without a time zone are in the column's."""
    if dtype.is_numeric():
        return Bands(pl.Series([float(str(each)) for each in breaks]), dtype)
    if not isinstance(dtype, pl.Datetime):
        # A day belongs to the band in which it begins.
        edges = pl.Series(breaks).cast(pl.Datetime("us")) + dt.timedelta(1, 0, -1)
        return Bands(edges.cast(pl.Date))
    if _kind(breaks[0]) == "time in a zone":
        return Bands(pl.Series(breaks).cast(pl.Datetime("us", dtype.time_zone)))
    # Where the clocks change, a time comes twice or is skipped.
    edges = pl.Series(breaks).cast(pl.Datetime("us"))
    local, later = (
        each.dt.replace_time_zone(dtype.time_zone, ambiguous="earliest", non_existent="null")
        for each in (edges, edges.dt.truncate("1h") + dt.timedelta(hours=1))
    )
    return Bands(local.fill_null(later))


def band_table(axis: Axis, rows: pl.DataFrame) -> pl.DataFrame:
    """Each band from its `start` up to, but without, its `end`. An Enum's levels have neither."""
    numbers = "weight", "observed", "coefficient", "relativity", "lower", "upper"
    if axis.bands is None:
        return rows.select("level", *numbers)
    edges, band = axis.bands.edges, rows[key(axis.column)]
    ends = [-math.inf, math.inf] if edges.dtype.is_float() else [None, None]
    outer = pl.Series(edges.name, ends, edges.dtype)
    edges = pl.concat([outer[:1], edges, outer[1:]])
    start, end = edges.gather(band).alias("start"), edges.gather(band + 1).alias("end")
    return rows.select("level", start, end, *numbers)


class BandTerm(FactorTerm):
    """Its column is read as the number of each row's band."""

    format = 2

    def __init__(self, argument: Band) -> None:
        super().__init__(argument, (argument.column,))

    def check(self, schema: pl.Schema) -> None:
        require_bandable(self.argument, schema[self.name])

    def bands(self, dtype: pl.DataType) -> Bands:
        return bands_on(self.argument.breaks, dtype)

    def table(self, axes: tuple[Axis, ...], rows: pl.DataFrame) -> pl.DataFrame | None:
        return band_table(axes[0], rows)
