"""The cells of the quote sheet that a person fills in, and how its formulas read each one."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any, Literal

import polars as pl

from polars_cred.export.contents import Contents, Key
from polars_cred.export.workbook import LARGEST_INTEGER

Kind = Literal["text", "number", "date", "time", "flag"]

DAYS_TO_1970 = 25_569  # From Excel's day 0 to the card's.
DAY_DECIMALS = 9  # Times are compared to a tenth of a millisecond, which Excel's days can hold.
_FORMATS = {"text": "@", "date": "yyyy-mm-dd", "time": "yyyy-mm-dd hh:mm:ss"}
_HINTS = {
    "text": "Choose from the list",
    "number": "Type a number",
    "date": "Type a date",
    "time": "Type a date and time",
    "flag": "Choose yes or no",
}


@dataclass(frozen=True, eq=False)
class Field:
    """One column of a policy."""

    name: str
    kind: Kind
    key: Key | None
    uses: frozenset[str]  # Its `match` and `kind` in the rows of the card.
    has_null: bool  # Whether the card lists a null.

    @cached_property
    def blank(self) -> str:
        """What stands for a null, and is no level's own text."""
        return self._free("(blank)")

    def _free(self, word: str) -> str:
        while self.key is not None and word in self.key.values:
            word = f"({word})"
        return word

    @property
    def number_format(self) -> str:
        """That of its cell. In a text cell, 007 stays as it is typed."""
        return _FORMATS.get(self.kind, "General")

    @property
    def is_closed(self) -> bool:
        """Whether a value that is not in its list is a new level."""
        return "value" in self.uses and self.kind != "flag" and bool(self.key and self.key.values)

    @property
    def hint(self) -> str:
        """What to do in its cell."""
        if self.uses & {"limit down", "limit up"}:
            return "The current premium; blank if new"
        if getattr(self.key and self.key.dtype, "time_zone", None):
            return f"{_HINTS['time']}, in UTC"
        return _HINTS["text" if self.is_closed else self.kind]

    def sought(self, text: str | None) -> str | float:
        """What the formulas look for, to find this key of the card."""
        if text is None or self.key is None:
            return self.blank
        if self.kind == "text":
            return text or self._free("(empty text)")
        return _number(self.key.values[text])

    def choices(self) -> list[str | float]:
        """Its list."""
        if self.kind == "flag":
            return ["yes", "no"]
        if self.key is None or not self.is_closed:
            return []
        return [*map(self.sought, self.key.values), *[self.blank] * self.has_null]

    def entry(self, value: Any) -> str | float | None:
        """A policy's value as a person would enter it."""
        if value is None:
            return None
        if self.kind == "text":
            listed = self.key.values.items() if self.key else ()
            return next((self.sought(text) for text, each in listed if each == value), None)
        if self.kind == "flag" and value in (0, 1):
            return "yes" if value else "no"
        return _number(value)

    def reading(self, cell: str) -> str:
        """A formula for what was entered: `blank`, a value like `sought`'s, or an error."""
        value = {
            "text": f'{cell}&""',
            "number": f"IF(ISNUMBER({cell}),{cell},NA())",
            "flag": f'IF(ISNUMBER({cell}),{cell},IF(OR({cell}="yes",{cell}=TRUE),1,'
            f'IF(OR({cell}="no",{cell}=FALSE),0,NA())))',
        }.get(self.kind, f"IF(ISNUMBER({cell}),ROUND({cell},{DAY_DECIMALS}),NA())")
        return f'IF(OR({cell}&""="",EXACT({cell},"{self.blank}")),"{self.blank}",{value})'

    def equals(self, cells: str, reading: str) -> str:
        """A formula that marks the cells with this value. MATCH would ignore case, and read *."""
        return f"EXACT({cells},{reading})" if self.kind == "text" else f"({cells}={reading})"


def slots(card: pl.DataFrame) -> range:
    """The numbers that follow `column_`, `match_` and so on."""
    return range(1, 1 + sum(name.startswith("column_") for name in card.columns))


def fields_of(card: pl.DataFrame, contents: Contents) -> Mapping[str, Field]:
    """Every column that the card reads. The keys come first."""
    uses: dict[str, set[str]] = {}
    for name, use in _uses(card):
        uses.setdefault(name, set()).add(use)
    fields = {}
    for name in (name for name in dict.fromkeys([*contents.keys, *uses]) if name in uses):
        key, own = contents.keys.get(name), frozenset(uses[name])
        fields[name] = Field(name, _kind(key, own), key, own, "null" in own)
    return fields


def _uses(card: pl.DataFrame) -> Iterator[tuple[str, str]]:
    for at in slots(card):
        match, key = pl.col(f"match_{at}"), pl.col(f"key_{at}")
        is_null = (match == "value") & key.is_null()
        use = pl.when(is_null).then(pl.lit("null")).otherwise(match.fill_null(pl.col("kind")))
        yield from card.select(f"column_{at}", use).drop_nulls().unique(maintain_order=True).rows()


def _kind(key: Key | None, uses: frozenset[str]) -> Kind:
    if "cover" in uses or (key is not None and key.dtype == pl.Boolean):
        return "flag"
    if key is None:
        return "number"
    if key.dtype in (pl.Date, pl.Datetime):
        return "date" if key.dtype == pl.Date else "time"
    if not key.dtype.is_numeric():
        return "text"
    # Excel would take two long policy numbers for the same one.
    is_exact = key.dtype.is_float() or all(
        len(text.strip("-").replace(".", "")) <= len(str(LARGEST_INTEGER)) for text in key.values
    )
    return "number" if is_exact or uses - {"value", "null", "any"} else "text"


def _number(value: float | Decimal | dt.date) -> float:
    """A number, or a date as Excel counts it."""
    if isinstance(value, dt.datetime):
        seconds = value.replace(tzinfo=value.tzinfo or dt.timezone.utc).timestamp()
        return round(seconds / 86_400 + DAYS_TO_1970, DAY_DECIMALS)
    if isinstance(value, dt.date):
        return (value - dt.date(1970, 1, 1)).days + DAYS_TO_1970
    return float(value)
