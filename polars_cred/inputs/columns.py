"""Checks on names and dtypes, which need no pass over the rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import polars as pl

from polars_cred.errors import CredError
from polars_cred.inputs.hints import why_missing, why_text
from polars_cred.inputs.source import Source

ROWS_TO_SEARCH = 100_000  # For the value that made a column text, which an error shows.


def is_text(dtype: pl.DataType) -> bool:
    """Categories count as text."""
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def require_columns(schema: pl.Schema, names: Iterable[str]) -> None:
    """Refuse a name that is no column, with the likely cause."""
    for name in names:
        if name not in schema:
            raise CredError(f"There is no column {name!r}. {why_missing(name, schema.names())}")


def require_keys(schema: pl.Schema, names: Sequence[str]) -> None:
    """Refuse columns that are missing, or of a dtype that cannot be matched."""
    require_columns(schema, names)
    for name in names:
        dtype = schema[name]
        if dtype.is_nested() or isinstance(dtype, pl.Object | pl.Binary):
            raise CredError(
                f"Column {name!r} is {dtype}, which cannot be a key. "
                "Use text, integers, Booleans or dates."
            )


def require_numbers(source: Source, names: Sequence[str]) -> None:
    """Refuse columns that are missing or hold no numbers. Only an error reads any rows."""
    require_columns(source.schema, names)
    for name in names:
        dtype = source.schema[name]
        if dtype.is_numeric() or isinstance(dtype, pl.Boolean | pl.Null):
            continue
        if is_text(dtype):
            values = source.head([name], ROWS_TO_SEARCH).to_series().cast(pl.String)
            raise CredError(f"Column {name!r} must hold numbers but is text{why_text(values)}")
        raise CredError(
            f"Column {name!r} must hold numbers but is {dtype}. Derive a number with "
            "with_columns first, such as .dt.year() or .dt.total_days()."
        )


def require_ordered(schema: pl.Schema, period: str, purpose: str) -> None:
    """Refuse to order periods as text, which puts '10' before '9' and 'Apr' before 'Jan'."""
    require_keys(schema, [period])
    if isinstance(schema[period], pl.String | pl.Categorical):
        raise CredError(
            f"{purpose} needs the periods in order, but {period!r} is text. Make it a number, a "
            "date (.str.to_date), or a pl.Enum that lists the periods from first to last."
        )
