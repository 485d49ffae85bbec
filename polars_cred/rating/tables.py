"""A GLM as plain lookup tables, which is all that a tariff needs to know of its terms.

A row's linear predictor is the sum over the tables of its level's coefficient, times the table's
numeric columns. Its rate is the inverse link of that, times any prior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from polars_cred.levels.bands import Bands
from polars_cred.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Axis:
    """How a row's value in one column picks its level. Without bands or groups it is the level."""

    column: str
    dtype: pl.DataType  # The column's, in the fit.
    bands: Bands | None = None  # The level is the band's number, or null for a null.
    groups: pl.DataFrame | None = None  # The `level`, as text, of each known `value`.
    other: str | None = None  # With `groups`, the level of every further value, if they have one.

    def labelled(self, levels: pl.Series) -> pl.Series:
        """These levels, with a band's label in place of its number."""
        if self.bands is None:
            return levels
        return pl.Series(levels.name, self.bands.labels()).gather(levels)


@dataclass(frozen=True, eq=False)
class Surface:
    """A map, which gives a place that is not listed its coefficient from two further columns."""

    longitude: str
    latitude: str
    at: Callable[[Floats, Floats], Floats]  # From longitudes and latitudes to coefficients.


@dataclass(frozen=True, eq=False)
class RatingTable:
    """One term's coefficients. The intercept's table has no axes, and one row."""

    name: str
    axes: tuple[Axis, ...]
    # Each axis's level as `key:<column>`, and `coefficient`. A listed level whose coefficient is
    # null has no rate. A nested level's coefficient comes on top of its parent's.
    levels: pl.DataFrame
    numerics: tuple[str, ...] = ()
    # Whether a level that is not listed has the coefficient 0, as a credibility level has.
    # Otherwise it has no rate, and gets 0 only under unseen="base".
    has_complement: bool = False
    surface: Surface | None = None
    origins: tuple[float, ...] = ()  # A round, typical value of each numeric column, or 0.
