"""Numeric terms far from zero, such as a year, for which a rate at zero means nothing."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from polars_cred.rating.tables import RatingTable

# A column is measured from 0 unless the way there multiplies some rate by more than e to this.
_LARGEST_EFFECT = 12.0
_LARGEST_EFFECT_OF_A_YEAR = 3.0  # For a column as far from 0 as a year, whose 0 is never a case.
_A_YEAR = 1000.0  # A column this far from 0 may be a calendar year.
_POWERS = 2, 3, 4  # Of a year, which other columns may hold.
_NEAR_A_POWER = 0.01  # The mean square of some years is this close to the square of their mean.
_LARGEST_INTERCEPT = 25.0  # A base rate beyond e^±25 is no frequency and no amount of money.
_LARGEST_COEFFICIENT = 5.0  # No level is charged e^5, or 150, times another.


def measured_from_origins(
    tables: Sequence[RatingTable],
) -> tuple[Sequence[RatingTable], dict[str, float]]:
    """The same fit, and the value that each of its numeric columns is now measured from."""
    typical = {name: 0.0 for table in tables for name in table.numerics}
    typical |= {
        n: at for each in tables for n, at in zip(each.numerics, each.origins, strict=False)
    }
    origins = {name: at if _is_far(name, tables, typical) else 0.0 for name, at in typical.items()}
    # A year's square must be measured from the square of the year's origin, or no row is near both.
    for root in sorted(at for at in origins.values() if at >= _A_YEAR):
        for name, at in origins.items():
            near = (root**p for p in _POWERS if abs(at / root**p - 1) < _NEAR_A_POWER)
            origins[name] = next(near, at) if root in origins.values() else at
    for name, origin in origins.items():
        if origin:
            tables = [_shifted(table, tables, name, origin) for table in tables]
    return tables, origins


def _is_far(name: str, tables: Sequence[RatingTable], typical: Mapping[str, float]) -> bool:
    limit = _LARGEST_EFFECT_OF_A_YEAR if abs(typical[name]) >= _A_YEAR else _LARGEST_EFFECT
    return any(
        (
            each.levels["coefficient"].abs() * abs(math.prod(typical[n] for n in each.numerics))
            > limit
        ).any()
        for each in tables
        if name in each.numerics
    )


def _shifted(
    table: RatingTable, tables: Sequence[RatingTable], name: str, origin: float
) -> RatingTable:
    """b × x is b × (x − origin) + b × origin, and the last joins the term that lacks x."""
    wanted = columns_of(table), {*table.numerics, name}
    for other in () if name in table.numerics else tables:
        if (columns_of(other), set(other.numerics)) == wanted:
            keys, slopes = table.levels.drop("coefficient"), other.levels
            if table.axes:
                slopes = keys.join(
                    slopes, keys.columns, "left", nulls_equal=True, maintain_order="left"
                )
            moved = pl.col("coefficient") + slopes["coefficient"].fill_null(0.0) * origin
            return replace(table, levels=table.levels.with_columns(moved))
    return table


def columns_of(table: RatingTable) -> set[str]:
    """The columns of its axes."""
    return {axis.column for axis in table.axes}


def is_remote(table: RatingTable) -> bool:
    """Whether the intercept, or a factor, is absurd even so. Ask it of one that has slopes."""
    limit = _LARGEST_COEFFICIENT if table.axes else _LARGEST_INTERCEPT
    return bool((table.levels["coefficient"].abs() > limit).any())
