"""Checks on names and dtypes, which need no pass over the rows."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Sequence

import polars as pl

from polars_cred.errors import CredError, listed
from polars_cred.inputs.source import Source

_ROWS_TO_SEARCH = 100_000
_SEPARATORS = {";": '";"', "\t": r'"\t"', "|": '"|"', ",": '","'}
_UNNAMED = re.compile(r"|_duplicated_\d+|__UNNAMED__\d+")
_SPACED = "[ '’\u00a0\u202f]"

# What keeps a value from being read as a number; the first match names the cause.
_TEXT_CAUSES = (
    (r".*%\s*", "A percent sign: remove it with .str.strip_chars('% '), cast, and divide by 100."),
    (
        r"-?[1-9]\d{0,2},\d{3}",
        "The comma is a thousands separator (remove it with .str.replace_all(',', '') and cast) "
        "or a decimal comma (read the file with decimal_comma=True).",
    ),
    (r"-?\d*,\d+([eE][-+]?\d+)?", "A decimal comma: read the file with decimal_comma=True."),
    (
        rf"-?\d{{1,3}}((,|\.|{_SPACED})\d{{3}})+([.,]\d+)?",
        "A thousands separator: remove it with .str.replace_all, turn any decimal comma into a "
        "point, and cast.",
    ),
    (
        r"\s+\S+\s*|\S+\s+",
        "Spaces around the number: remove them with .str.strip_chars() and cast.",
    ),
    (r"\(.*\d\)|.*\d-|−.*\d", "A negative in accounting form: rewrite it with a leading '-'."),
    (
        r"\D+\d[\d.,]*|\d[\d.,]*\D+",
        "A currency sign or unit: remove it with .str.strip_chars and cast.",
    ),
)


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def require_columns(schema: pl.Schema, names: Iterable[str]) -> None:
    for name in names:
        if name not in schema:
            raise CredError(f"There is no column {name!r}. {_why_missing(name, schema.names())}")


def _why_missing(name: str, present: list[str]) -> str:
    def plain(text: str) -> str:
        return "".join(text.replace("\ufeff", "").replace("_", " ").split()).casefold()

    for candidate in present:
        if plain(candidate) == plain(name):
            return f"Did you mean {candidate!r}? It differs only in case, spacing or hidden marks."
    if any("\x00" in candidate for candidate in present):
        return "The file looks like UTF-16: read it with pl.read_csv(..., encoding='utf-16')."
    for mark, spelled in _SEPARATORS.items():
        if any(
            mark in candidate and plain(name) in map(plain, candidate.replace('"', "").split(mark))
            for candidate in present
        ):
            return f"The header was not split: read the file with separator={spelled}."
    nearest = difflib.get_close_matches(name, present, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    columns = f"The columns are {listed(present, 20)}." if present else "The frame has no columns."
    unnamed = sum(_UNNAMED.fullmatch(candidate) is not None for candidate in present)
    if present and (len(present) == 1 or 2 * unnamed >= len(present)):
        return (
            f"{columns} If a title row stands above the header, pass skip_rows= "
            "(to read_excel, read_options={'header_row': ...})."
        )
    return columns


def require_keys(schema: pl.Schema, names: Sequence[str]) -> None:
    require_columns(schema, names)
    for name in names:
        dtype = schema[name]
        if dtype.is_nested() or isinstance(dtype, pl.Object | pl.Binary):
            raise CredError(
                f"Column {name!r} is {dtype}, which cannot be a key. "
                "Use text, integers, Booleans or dates."
            )


def require_numbers(source: Source, names: Sequence[str]) -> None:
    require_columns(source.schema, names)
    for name in names:
        dtype = source.schema[name]
        if dtype.is_numeric() or isinstance(dtype, pl.Boolean | pl.Null):
            continue
        if is_text(dtype):
            values = source.head([name], _ROWS_TO_SEARCH).to_series().cast(pl.String)
            raise CredError(f"Column {name!r} must hold numbers but is text{_why_text(values)}")
        raise CredError(
            f"Column {name!r} must hold numbers but is {dtype}. Derive a number with "
            "with_columns first, such as .dt.year() or .dt.total_days()."
        )


def _why_text(values: pl.Series) -> str:
    values = values.drop_nulls()
    unreadable = values.filter(values.cast(pl.Float64, strict=False).is_null())
    if unreadable.is_empty():
        example = f", such as {values[0]!r}" if len(values) else ""
        return f"{example}. Cast it: pl.col({values.name!r}).cast(pl.Float64)."
    distinct = unreadable.unique(maintain_order=True).head(1000).to_list()
    # Of '1,234' and '1,5', the second settles what the comma means.
    value = min(distinct, key=lambda text: re.fullmatch(_TEXT_CAUSES[1][0], text) is not None)
    found = f", with {len(unreadable):,} of the first {len(values):,} values like {value!r}."
    for pattern, cause in _TEXT_CAUSES:
        if re.fullmatch(pattern, value):
            return f"{found} {cause}"
    if value == values.name:
        return f"{found} The header is repeated among the rows: filter those out and cast."
    return f"{found} If that marks a missing value, read the file with null_values=[{value!r}]."


def require_ordered(schema: pl.Schema, period: str, purpose: str) -> None:
    """Refuse to order periods as text, which puts '10' before '9' and 'Apr' before 'Jan'."""
    require_keys(schema, [period])
    if isinstance(schema[period], pl.String | pl.Categorical):
        raise CredError(
            f"{purpose} needs the periods in order, but {period!r} is text. Make it a number, a "
            "date (.str.to_date), or a pl.Enum that lists the periods from first to last."
        )
