"""Count periods, so that a gap in a group's history is as long as it really was."""

from __future__ import annotations

import numpy as np
import polars as pl

from polars_cred.errors import CredError, shown, warn
from polars_cred.inputs.columns import require_ordered
from polars_cred.numerics.arrays import Ints

# From 20234 to 20241 is the shortest jump in periods that are coded as year and part.
SUSPECT_JUMP = 7
_FIX = "Number the periods 1, 2, 3 and so on, or make them dates or a pl.Enum."


def require_countable(schema: pl.Schema, period: str) -> None:
    """Raise for a dtype whose periods cannot be counted."""
    require_ordered(schema, period, "decay=")
    if not (schema[period].is_numeric() or schema[period] in (pl.Date, pl.Datetime, pl.Enum)):
        raise CredError(f"decay= cannot count periods in {period!r}, a {schema[period]}. {_FIX}")


def period_numbers(periods: pl.Series, counts: Ints, name: str) -> Ints:
    """Number observations, which come in order of group and period with `counts` to a group."""
    distinct = periods.unique().sort()
    numbers = _counted(distinct, name)
    jumps = np.diff(numbers)
    if (jumps == 0).any():
        raise CredError(f"decay= cannot count periods of {name!r} within one day. {_FIX}")
    numbered: Ints = numbers[distinct.search_sorted(periods).to_numpy()]
    gaps = np.delete(np.diff(numbered), np.cumsum(counts[counts > 0])[:-1] - 1)
    if jumps.max(initial=0) >= SUSPECT_JUMP and periods.dtype.is_numeric():
        at = int(jumps.argmax())
        warn(
            f"decay= counts {jumps[at]:,} periods from {name} {shown(distinct[at])} to "
            f"{shown(distinct[at + 1])}, with no data between. If that is wrong: {_FIX}"
        )
    elif len(gaps) and gaps.min() > 1:
        warn(
            f"decay= is per step of {name!r}, but no group's periods are less than {gaps.min():,} "
            f"steps apart. If they are meant to follow each other: {_FIX}"
        )
    return numbered


def _counted(distinct: pl.Series, name: str) -> Ints:
    if isinstance(distinct.dtype, pl.Enum):
        return distinct.to_physical().cast(pl.Int64).to_numpy()
    if distinct.dtype.is_numeric():
        whole = distinct.cast(pl.Int64, strict=False)
        broken = distinct.filter(whole.cast(pl.Float64).ne_missing(distinct.cast(pl.Float64)))
        if len(broken):
            raise CredError(f"decay= counts whole periods, but {name!r} has {broken[0]}. {_FIX}")
        return whole.to_numpy()
    days = distinct.dt.date()
    monthly = days.dt.day().n_unique() == 1 or (days == days.dt.month_end()).all()
    ticks = days.dt.year() * 12 + days.dt.month() if monthly else days
    numbers = ticks.cast(pl.Int64).to_numpy()
    # The period is the longest step that all the dates keep to, such as a quarter or a week.
    return np.asarray(numbers // max(np.gcd.reduce(np.diff(numbers)), 1))
