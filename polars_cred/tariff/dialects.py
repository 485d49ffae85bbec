"""How each database spells values, and compares them as Polars does. It imports SQLGlot."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from functools import reduce
from typing import Any

import polars as pl
from sqlglot import exp

from polars_cred.errors import CredError, shown
from polars_cred.inputs.columns import is_text

Sql = Any  # An expression of SQLGlot, whose base class has changed its name between versions.
_FEW_ROWS = 30  # A scan of so few is as quick as an index.
_LONGEST_POSTGRES_NAME = 63  # In bytes. It cuts longer ones without an error.
# Settings and clients change what a backslash or a control character means, so these go by their
# number. Spark substitutes ${...} even inside quotes, and SQLGlot its own mark for a line break.
_AWKWARD = re.compile(r"([\x00-\x1f\\]|\$(?=\{)|_(?=_SQLGLOT))")


def call(name: str, *arguments: Sql) -> Sql:
    """A function by exactly this name, which SQLGlot will not rewrite."""
    return exp.Anonymous(this=name, expressions=list(arguments))


def when(condition: Sql, then: Sql, otherwise: Sql = None) -> Sql:
    """`CASE WHEN condition THEN then ELSE otherwise END`."""
    return exp.Case(ifs=[exp.If(this=condition, true=then)], default=otherwise)


def is_null(value: Sql) -> Sql:
    """`value IS NULL`."""
    return exp.Is(this=value, expression=exp.Null())


def integer(value: int) -> Sql:
    """An integer literal."""
    return exp.Literal(this=str(value), is_string=False)


def double(value: float) -> Sql:
    """NaN is NULL. Without an exponent, DuckDB and Spark would read a decimal."""
    if not math.isfinite(value):
        return exp.Null()
    text = repr(float(value))
    return exp.Literal(this=text if "e" in text else f"{text}e0", is_string=False)


class Dialect:
    """One of "sqlite", "duckdb", "postgres" and "spark"."""

    def __init__(self, name: str) -> None:
        self.name, self.is_sqlite = name, name == "sqlite"

    def cast(self, value: Sql, kind: str) -> Sql:
        """`CAST(value AS kind)`."""
        return exp.Cast(this=value, to=exp.DataType.build(kind))

    def identifier(self, name: str) -> Sql:
        """A user's name for a table or a column."""
        is_cut = self.name == "postgres" and len(name.encode()) > _LONGEST_POSTGRES_NAME
        is_replaced = "__SQLGLOT" in name or (self.name == "spark" and "${" in name)
        if not name or "\0" in name or is_cut or is_replaced:
            raise CredError(
                f"{self.name} cannot take {name!r} as a name. Choose a shorter or plainer one."
            )
        return exp.Identifier(this=name, quoted=True)

    def require_distinct(self, names: Sequence[str]) -> None:
        """All but PostgreSQL ignore the case of a column's name, even in quotes."""
        seen: dict[str, str] = {}
        for name in names if self.name != "postgres" else ():
            if (first := seen.setdefault(name.lower(), name)) != name:
                raise CredError(
                    f"{self.name} cannot tell the columns {first!r} and {name!r} apart. Rename one."
                )

    def number(self, column: Sql, may_be_boolean: bool = False) -> Sql:
        """A column as a double."""
        if self.is_sqlite:
            return when(_has_type(column.copy(), "integer", "real"), self.cast(column, "double"))
        if self.name != "postgres" or not may_be_boolean:
            return self.cast(column, "double")
        # No one cast takes both Booleans and numbers, and a real's text is not its exact value.
        text, kind = self.cast(column, "text"), self.cast(call("PG_TYPEOF", column.copy()), "text")
        ways = {"boolean": ("boolean", "int"), "real": ("float",)}
        branches = [
            exp.If(this=exp.Literal.string(name), true=reduce(self.cast, casts, text.copy()))
            for name, casts in ways.items()
        ]
        return exp.Case(this=kind, ifs=branches, default=self.cast(text, "double"))

    def is_single(self, column: Sql) -> Sql:
        """Whether a column is of single precision, which SQLite does not have."""
        is_postgres = self.name == "postgres"
        kind = self.cast(call("PG_TYPEOF" if is_postgres else "TYPEOF", column), "text")
        name = exp.Literal.string("real" if is_postgres else "float")
        return exp.EQ(this=call("LOWER", kind), expression=name)

    def key(self, column: Sql, dtype: pl.DataType) -> Sql:
        """A key column in a form that compares exactly: by case, by spaces, and by type."""
        if self.is_sqlite:
            return self._sqlite_key(column, dtype)
        if dtype.is_float():
            return self.cast(column, "double")
        if not is_text(dtype):
            return column
        if self.name == "postgres":
            plain = exp.Identifier(this="C", quoted=True)
            return exp.Collate(this=self.cast(column, "text"), expression=plain)
        return self.listed_key(self.cast(column, "text"), dtype)

    def listed_key(self, column: Sql, dtype: pl.DataType) -> Sql:
        """The same for a column of our own tables."""
        if is_text(dtype) and self.name == "duckdb":
            return call("ENCODE", column)
        if is_text(dtype) and self.name == "spark":
            return self.cast(column, "binary")
        return self.cast(column, "double") if dtype.is_float() and not self.is_sqlite else column

    def _sqlite_key(self, column: Sql, dtype: pl.DataType) -> Sql:
        """NULL for a value of the wrong type. It also sheds the column's collation."""
        if isinstance(dtype, pl.Date | pl.Datetime):
            form = "%Y-%m-%d" if dtype == pl.Date else "%Y-%m-%d %H:%M:%f"
            spelled = call("STRFTIME", exp.Literal.string(form), column.copy())
            return when(_has_type(column, "text"), spelled)
        kinds = ("text",) if is_text(dtype) else ("integer", "real")
        return when(_has_type(column.copy(), *kinds), column)

    def can_hold(self, value: object) -> bool:
        """Whether any row of the database could have this level."""
        if isinstance(value, float) and self.is_sqlite:
            return not math.isnan(value)
        return not (isinstance(value, str) and "\0" in value and self.name == "postgres")

    def value(self, value: Any, column: str) -> Sql:
        """A level, or the edge of a band, as `key` gives it."""
        if isinstance(value, str):
            return self._text(value)
        if isinstance(value, bool):
            return integer(int(value)) if self.is_sqlite else exp.Boolean(this=value)
        if isinstance(value, float):
            if math.isfinite(value):
                return double(value)
            if self.is_sqlite:
                return exp.Literal(this="9e999" if value > 0 else "-9e999", is_string=False)
            return self.cast(exp.Literal.string(str(Decimal(value))), "double")
        if isinstance(value, int | Decimal):
            is_whole = value == int(value) and -(2**63) <= int(value) < 2**63
            if is_whole or not self.is_sqlite or Decimal(repr(float(value))) == value:
                text = str(int(value)) if is_whole else format(Decimal(value), "f")
                return exp.Literal(this=text, is_string=False)
        elif (spelled := self._moment(value)) is not None:
            return spelled
        raise CredError(
            f"{self.name} has no type that holds the value {shown(value)} of {column!r} exactly. "
            "Make that column text or a whole number, and refit."
        )

    def _text(self, value: str) -> Sql:
        pieces = [
            call("CHAR" if self.is_sqlite else "CHR", integer(ord(piece)))
            if at % 2
            else exp.Literal.string(piece)
            for at, piece in enumerate(_AWKWARD.split(value))
        ]
        return reduce(lambda left, right: exp.DPipe(this=left, expression=right), pieces)

    def _moment(self, value: dt.date | dt.time | dt.timedelta) -> Sql:
        if isinstance(value, dt.datetime):
            is_zoned = value.tzinfo is not None
            value = value.astimezone(dt.timezone.utc) if is_zoned else value
            if self.is_sqlite:
                text = value.replace(tzinfo=None).isoformat(" ", "milliseconds")
                return None if value.microsecond % 1000 else exp.Literal.string(text)
            naive = "timestampntz" if self.name == "spark" else "timestamp"
            kind = "timestamptz" if is_zoned else naive
            return self.cast(exp.Literal.string(value.isoformat(" ")), kind)
        if isinstance(value, dt.date):
            day = exp.Literal.string(value.isoformat())
            return day if self.is_sqlite else self.cast(day, "date")
        if self.name in ("sqlite", "spark"):
            return None
        if isinstance(value, dt.time):
            return self.cast(exp.Literal.string(value.isoformat()), "time")
        microseconds = value // dt.timedelta(microseconds=1)
        return self.cast(exp.Literal.string(f"{microseconds} microseconds"), "interval")

    def rows(self, rows: Sequence[list[Sql]]) -> Sql:
        """A list of values, distinct in all its columns but the last."""
        values = exp.Values(expressions=[exp.Tuple(expressions=row) for row in rows])
        if not self.is_sqlite or len(rows) <= _FEW_ROWS:
            return values
        # SQLite's count of a long list overflows, so that it scans it. A grouped one it indexes.
        keys = exp.Group(expressions=[integer(at) for at in range(1, len(rows[0]))])
        grouped = exp.Select(expressions=[exp.Star()], group=keys)
        return grouped.from_(values, copy=False)

    def greatest(self, *values: Sql) -> Sql:
        """Of values that are not NULL, which the databases treat differently."""
        return call("MAX" if self.is_sqlite else "GREATEST", *values)

    def least(self, *values: Sql) -> Sql:
        """The smallest of the values."""
        return call("MIN" if self.is_sqlite else "LEAST", *values)


def _has_type(column: Sql, *kinds: str) -> Sql:
    return exp.In(this=call("TYPEOF", column), expressions=list(map(exp.Literal.string, kinds)))
