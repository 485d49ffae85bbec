"""Numeric terms far from zero, such as a year, for which a rate at zero means nothing."""

from __future__ import annotations

from collections.abc import Sequence

from polars_cred.rating.tables import RatingTable

_LARGEST_INTERCEPT = 25.0  # A base rate beyond e^±25 is no frequency and no amount of money.
_LARGEST_COEFFICIENT = 5.0  # No level is charged e^5, or 150, times another.


def measured_from_origins(
    tables: Sequence[RatingTable],
) -> tuple[Sequence[RatingTable], dict[str, float]]:
    """The same fit, and the value that each of its numeric columns is measured from."""
    return tables, {name: 0.0 for table in tables for name in table.numerics}


def is_remote(table: RatingTable) -> bool:
    """Whether the intercept, or a factor, is absurd. Ask it of one that has slopes."""
    limit = _LARGEST_COEFFICIENT if table.axes else _LARGEST_INTERCEPT
    return bool((table.levels["coefficient"].abs() > limit).any())
