"""When a claim fits a row of policies: the same keys, and a date while the row was in force."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import polars as pl

from polars_cred.errors import CredError, shown
from polars_cred.inputs.columns import is_text
from polars_cred.inputs.keys import converted, key, require_matching
from polars_cred.inputs.source import LocalSource, column

Closed = Literal["left", "right", "both", "none"]

# Working columns. They stand beside the user's in the last join, so their names are unlikely.
DATE = "claim:date"
START = "cover:start"
END = "cover:end"


@dataclass(frozen=True)
class Cover:
    """The claims' date column, and the policies' columns that it must lie between."""

    date: str
    start: str
    end: str
    closed: Closed

    def in_force(self) -> pl.Expr:
        """On the working columns. A row without an end is still in force."""
        date, start, end = pl.col(DATE), pl.col(START), pl.col(END)
        begun = date >= start if self.closed in ("left", "both") else date > start
        running = date <= end if self.closed in ("right", "both") else date < end
        return begun & (running | end.is_null())


@dataclass(frozen=True)
class Matching:
    """Two sources, and expressions that make their keys and dates comparable."""

    policies: LocalSource
    claims: LocalSource
    on: tuple[str, ...]
    cover: Cover | None

    def check(self) -> None:
        """Raise for dtypes that cannot be compared."""
        for name in self.on:
            ours, theirs = self.policies.schema[name], self.claims.schema[name]
            if not _comparable(ours, theirs):
                raise CredError(
                    f"Key {name!r} is {_sample(self.policies, name)} in the policies but "
                    f"{_sample(self.claims, name)} in the claims, so they cannot be matched. Cast "
                    "one of them; mind that text such as '007' loses its zeros as a number."
                )
        if self.cover is not None:
            for bound in self.cover.start, self.cover.end:
                self._check_dates(self.cover.date, bound)

    def _check_dates(self, date: str, bound: str) -> None:
        ours, theirs = self.policies.schema[bound], self.claims.schema[date]
        for source, name, dtype in (self.claims, date, theirs), (self.policies, bound, ours):
            if not (dtype.is_numeric() or dtype in (pl.Date, pl.Datetime, pl.Null)):
                raise CredError(
                    f"Column {name!r} must hold dates or numbers but is {_sample(source, name)}. "
                    'Convert it first, such as with .str.to_date("%d/%m/%Y").'
                )
        by_day = ours == pl.Date and theirs == pl.Datetime
        if not (by_day or _comparable(ours, theirs)):
            raise CredError(
                f"The claims' {date!r} is {_sample(self.claims, date)} but the policies' {bound!r} "
                f"is {_sample(self.policies, bound)}, so they cannot be compared. Make them alike, "
                "with .dt.date(), .dt.year() or .dt.replace_time_zone()."
            )

    def policy_columns(self) -> dict[str, pl.Expr]:
        """What tells apart the rows that have claims, by working name."""
        columns = {key(name): self._policy_key(name) for name in self.on}
        if self.cover is None:
            return columns
        for working, name in (START, self.cover.start), (END, self.cover.end):
            columns[working] = column(name)
        return columns

    def _policy_key(self, name: str) -> pl.Expr:
        ours, theirs = self.policies.schema[name], self.claims.schema[name]
        if ours == pl.Null:
            return column(name).cast(theirs)
        return column(name).cast(pl.String) if is_text(ours) and ours != theirs else column(name)

    def policy_rows(self) -> pl.LazyFrame:
        """The policies, with only the columns that matching needs."""
        return self.policies.frame.select(**self.policy_columns())

    def claim_columns(self) -> dict[str, pl.Expr]:
        """What decides where a claim goes, by working name."""
        columns = {key(name): column(name) for name in self.on}
        if self.cover is None:
            return columns
        date, dtype = column(self.cover.date), self.claims.schema[self.cover.date]
        bounds = [self.policies.schema[name] for name in (self.cover.start, self.cover.end)]
        zones = [each.time_zone for each in bounds if isinstance(each, pl.Datetime)]
        if dtype == pl.Datetime and not zones:
            date = date.dt.date()  # So that the afternoon of a last day is still that day.
        elif dtype == pl.Datetime and zones[0] is not None:
            date = date.dt.convert_time_zone(zones[0])
        return columns | {DATE: date}

    def in_policy_dtypes(self, claims: pl.DataFrame) -> pl.DataFrame:
        """Keys that the policies' dtype cannot hold become null, which fits no row."""
        wanted = self.policy_rows().collect_schema()
        for name in map(key, self.on):
            if claims.schema[name] != wanted[name]:
                values, lost = converted(claims[name], wanted[name])
                claims = claims.with_columns(pl.when(~lost).then(values).alias(name))
        return claims


def _comparable(first: pl.DataType, second: pl.DataType) -> bool:
    """By the rule that `rate` has for keys."""
    try:
        require_matching("", first, second)
    except CredError:
        return False
    return True


def _sample(source: LocalSource, name: str) -> str:
    """A column's dtype, with its first value."""
    first = source.head([name], 1).to_series().to_list()
    return str(source.schema[name]) + "".join(f" (such as {shown(value)})" for value in first)
