"""Tell keys that are unseen by accident from those that are new."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from polars_cred.errors import listed, shown
from polars_cred.inputs.columns import is_text
from polars_cred.inputs.hints import DROP_BLANK_LINES, is_totals_label, why_not_data
from polars_cred.inputs.source import column
from polars_cred.inputs.spelling.kinds import ERROR_VALUE
from polars_cred.inputs.spelling.pairs import Spellings
from polars_cred.levels.index import Index, Levels
from polars_cred.numerics.arrays import Ints

# Polars 1 can hang for ever if a streaming query is started from a batch of another.
QUERIES_MAY_NEST = not pl.__version__.startswith("1.")
_SIZEABLE = 100  # So many rows are seldom all new business.
_SIZEABLE_IF_BLANK = 2  # One quote may well lack a key.
_MOST_REMEMBERED = 10_000  # Past this, looking new keys up costs as much as judging them again.
_MEND_THE_CELL = (
    "A spreadsheet writes that where it has lost the value: mend the cell, and save it."
)


class KeyFault(NamedTuple):
    """A row of the batch, and sentences on why its key is unseen and what to do."""

    row: int
    cause: str


def first_key_fault(batch: pl.DataFrame, rows: Ints, index: Index) -> KeyFault | None:
    """The first of these unseen rows that is respelled, or else is no data, or else is blank."""
    unseen = {name: batch[name].alias("key").gather(rows) for name in index.levels}
    new = {
        name: _unknown(values.unique(maintain_order=True), index.levels[name])
        for name, values in unseen.items()
    }

    def row_of(name: str, value: object) -> int:
        values = unseen[name]
        found = (
            values.is_null() if value is None else values == pl.Series([value], dtype=values.dtype)
        )
        return int(rows[found.arg_true()[0]])

    for name, values in new.items():
        if pair := Spellings(values).pair_with(index.levels[name].spellings):
            given, known = pair.shown()
            cause = f"It knows {known}, not {given}. {pair.cause.told(name)}"
            row = row_of(name, pair.first)
            also = f" {_why_blank(name, batch.row(row))}" * (pair.first is None)
            return KeyFault(row, cause + also)
    for name, values in new.items():
        if failed := _error_value(values):
            return KeyFault(row_of(name, failed), _MEND_THE_CELL)
        for value in values.head(_MOST_REMEMBERED) if is_text(values.dtype) else ():
            if value is not None and (why := why_not_data(value, name)):
                return KeyFault(row_of(name, value), why)
    for name, values in new.items():
        if len(blank := values.filter(_is_blank(values))):
            row = row_of(name, blank[0])
            return KeyFault(row, _why_blank(name, batch.row(row)))
    return None


def _why_blank(name: str, cells: tuple[object, ...]) -> str:
    for cell in cells:
        if isinstance(cell, str) and is_totals_label(cell):
            return f"That row has {cell!r}, so it looks like a totals row: filter it out."
    return (
        f"Its {name!r} is empty. For a policy, fill it in with fill_null, or leave it unrated "
        'with unseen="null". A totals row may read so too, and so does a blank line of a file, '
        f"often the last: drop those with {DROP_BLANK_LINES}."
    )


def _error_value(values: pl.Series) -> str | None:
    """The first such as #REF! or #N/A."""
    text = values.cast(pl.String) if is_text(values.dtype) else pl.Series(dtype=pl.String)
    return next(iter(text.filter(text.str.contains(f"(?i){ERROR_VALUE}"))), None)


def _is_blank(values: pl.Series) -> pl.Series:
    if not is_text(values.dtype):
        return values.is_null()
    return values.cast(pl.String).str.strip_chars().fill_null("") == ""


def _unknown(values: pl.Series, levels: Levels) -> pl.Series:
    return values.filter(pl.Series(levels.find(values) < 0))


@dataclass
class _Progress:
    """What is settled about one key of one table."""

    cleared: Levels | None = None
    is_counted: bool = False


class KeyReview:
    """Looks at the unseen rows of batch after batch, and doubts each key at most once."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame | None = None) -> None:
        self._frame = frame
        self._doubted: set[str] = set()
        self._progress: dict[Levels, _Progress] = {}

    def doubts(self, batch: pl.DataFrame, rows: Ints, index: Index) -> Iterator[str]:
        """Messages about the keys of these unseen rows."""
        for name, levels in index.levels.items():
            if name in self._doubted:
                continue
            progress = self._progress.setdefault(levels, _Progress())
            values = batch[name].alias("key")
            suspects = levels.spellings.worth_a_look(values, rows)
            doubt = _respelling(name, suspects, levels, progress) if len(suspects) else None
            if self._frame is not None and not doubt:
                doubt = _totals_row(name, batch, rows, levels)
                if not progress.is_counted:
                    progress.is_counted = True
                    if len(rows) == len(values):
                        doubt = _no_match(name, self._frame, levels)
            # Another thread may have come first.
            if doubt and name not in self._doubted:
                self._doubted.add(name)
                yield doubt


def _respelling(name: str, unseen: pl.Series, levels: Levels, progress: _Progress) -> str | None:
    new, cleared = _unknown(unseen.unique(), levels), progress.cleared
    if cleared is not None:
        new = _unknown(new, cleared)
    if new.is_empty():
        return None
    if pair := Spellings(new).pair_with(levels.spellings):
        given, known = pair.shown()
        return (
            f"Key {name!r} has {given}, which is rated as unseen although the fit knows {known}. "
            f"{pair.cause.told(name)}"
        )
    if failed := _error_value(new):
        return f"Key {name!r} has {failed!r}, which is rated as unseen. {_MEND_THE_CELL}"
    if len(new) + len(cleared or ()) <= _MOST_REMEMBERED:
        progress.cleared = Levels(pl.concat([cleared.values, new]) if cleared else new)
    return None


def _totals_row(name: str, batch: pl.DataFrame, rows: Ints, levels: Levels) -> str | None:
    """Only as the last of several rows, since a customer too may be called Total."""
    if not rows[-1] == batch.height - 1 > 1:
        return None
    last = batch[name].tail(1).alias("key")
    # Beside an empty key, the label may stand in any column.
    for values in batch if _is_blank(last)[0] else [batch[name]]:
        is_label = is_text(values.dtype) and is_totals_label(values[-1] or "")
        if is_label and values[-2] != values[-1] and levels.find(last)[0] < 0:
            return (
                f"Column {values.name!r} has {values[-1]!r} in the last row, which is rated as "
                "unseen. If it is a totals row, filter it out."
            )
    return None


def _no_match(name: str, frame: pl.DataFrame | pl.LazyFrame, levels: Levels) -> str | None:
    """One batch of a sorted file may be all new, so the frame is read up to its first match."""
    if isinstance(frame, pl.LazyFrame) and not QUERIES_MAY_NEST:
        return None
    keys = frame.lazy().select(column(name).alias("key"))
    first = keys.head(_SIZEABLE).collect(engine="streaming").to_series()
    is_blank = _is_blank(first).all()
    if len(first) < (_SIZEABLE_IF_BLANK if is_blank else _SIZEABLE):
        return None

    def any_row(condition: pl.Expr) -> bool:
        return keys.filter(condition).head(1).collect(engine="streaming").height > 0

    if not is_blank and not any_row(pl.col("key").ne_missing(pl.lit(first.head(1)).first())):
        return None  # One new fleet, however many vehicles it has.
    is_known = pl.col("key").map_batches(
        lambda values: pl.Series(levels.find(values) >= 0), pl.Boolean, is_elementwise=True
    )
    if any_row(is_known):
        return None
    given = listed(first.unique(maintain_order=True).head(3))
    found = f"it is empty ({shown(first[0])})" if is_blank else f"it has such values as {given}"
    return (
        f"No row matches the fit in key {name!r}, so all are rated as unseen: {found}, where the "
        f"fit knows {listed(levels.values.head(3))}. Unless all these rows are new, check that "
        "this is the right column and fit, and how the file was read."
    )
