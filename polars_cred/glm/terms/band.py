"""An ordinary factor whose levels are bands of a number or a date."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from numbers import Real
from typing import Any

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

    Each break starts a band. The first band and the last are open, so every value has a rate.
    `base=` and `fixed=` name a band by its label, or by a value in it.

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
    """Numbers or dates in rising order."""
    breaks = tuple(given.tolist() if hasattr(given, "tolist") else given) if _is_list(given) else ()
    numbers = all(isinstance(e, Real | Decimal) and not isinstance(e, bool) for e in breaks)
    if not 0 < len(breaks) <= _MOST_BREAKS or not (
        all(map(math.isfinite, breaks))
        if numbers
        else isinstance(breaks[0], dt.date) and len(set(map(type, breaks))) == 1
    ):
        raise CredError(
            f"The breaks of {column!r} must be a list of 1 to {_MOST_BREAKS:,} finite numbers, or "
            f"of dates, such as [25, 40, 65], not {given!r}. The outer bands are open without them."
        )
    for first, second in pairwise(breaks):
        if not first < second:
            raise CredError(
                f"The breaks of {column!r} must rise, but {second} follows {first}. Sort them, and "
                "give each once."
            )
    return breaks


def _is_list(given: object) -> bool:
    return isinstance(given, list | tuple | range | pl.Series) or getattr(given, "ndim", 0) == 1


def require_bandable(argument: Any, dtype: pl.DataType, also: str = "") -> None:
    """Raise unless the column has numbers or dates, as any breaks of the term have."""
    column, is_date = argument.column, isinstance(dtype, pl.Date | pl.Datetime)
    if not (is_date or dtype.is_numeric()):
        raise CredError(
            f"pc.{type(argument).__name__} takes numbers or dates{also}, but {column!r} is "
            f"{'text' if is_text(dtype) else dtype}. Cast it, or give it as a plain factor."
        )
    if argument.breaks is not None and is_date != isinstance(argument.breaks[0], dt.date):
        wanted = "dates, such as datetime.date(2024, 1, 1)" if is_date else "numbers"
        raise CredError(f"Column {column!r} is {dtype}, so give its breaks as {wanted}.")


def bands_on(breaks: Breaks, dtype: pl.DataType) -> Bands:
    """Breaks without a time zone are in the column's."""
    if dtype.is_numeric():
        return Bands(pl.Series([float(str(each)) for each in breaks]))
    edges = pl.Series(breaks)
    if not isinstance(dtype, pl.Datetime):
        # A day belongs to the band in which it begins.
        return Bands((edges.cast(pl.Datetime("us")) + dt.timedelta(1, 0, -1)).cast(pl.Date))
    if getattr(edges.dtype, "time_zone", None) is None:
        return Bands(edges.cast(pl.Datetime("us")).dt.replace_time_zone(dtype.time_zone))
    return Bands(edges.cast(pl.Datetime("us", dtype.time_zone)))


def band_table(axis: Axis, rows: pl.DataFrame) -> pl.DataFrame | None:
    """Each band from its `start` up to, but without, its `end`."""
    if axis.bands is None:
        return None
    edges, band = axis.bands.edges, rows[key(axis.column)]
    ends = [-math.inf, math.inf] if edges.dtype.is_float() else [None, None]
    outer = pl.Series(edges.name, ends, edges.dtype)
    edges = pl.concat([outer[:1], edges, outer[1:]])
    numbers = "weight", "observed", "coefficient", "relativity", "lower", "upper"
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
