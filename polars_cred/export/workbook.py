"""Write tables as the sheets of an Excel workbook, without letting Excel reinterpret them."""

from __future__ import annotations

import io
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import Any, BinaryIO

import polars as pl

from polars_cred.errors import CredError, import_extra
from polars_cred.export.page import HEADER, HIGHLIGHT, Page, set_up_printing, write_value
from polars_cred.progress import progress
from polars_cred.storage.atomic import PathLike, replacing

MOST_ROWS = 1_048_575  # in a sheet of Excel, under the header
_LONGEST_TEXT = 32_767  # in a cell, counted in UTF-16
_LONGEST_NAME = 31  # of a sheet
LARGEST_INTEGER = 10**15 - 1  # Excel keeps 15 digits
_ILLEGAL_IN_NAME = re.compile(r"[\[\]:*?/\\\x00-\x1f\ufffe\uffff]|(?<=_)(?=x[0-9a-fA-F]{4}_)")
_FIRST_SHEET = "Summary"
_RESERVED_NAME = "history"  # Excel keeps it for its own sheet of changes
_LEAST_AMOUNT = 100  # From here on a number is money or a count, and two decimals will do.

Front = tuple[str, Callable[[Page], None]]  # A page's legal name, and what fills it.


@dataclass(frozen=True)
class Sheet:
    """A table, the name wanted for its sheet, and a line for the list of contents."""

    name: str
    about: str
    table: pl.DataFrame
    marked: pl.Series | None = None  # The rows to highlight.


def write(
    path: PathLike,
    title: str,
    facts: Iterable[tuple[str, object]],
    sheets: Sequence[Sheet],
    front: Sequence[Front] = (),
) -> None:
    """The `front` pages; then, if there are tables, the facts and contents, and a sheet each."""
    xlsxwriter = import_extra("xlsxwriter", "excel")
    tables = [as_cells(sheet) for sheet in sheets]
    names = legal_names(sheet.name for sheet in sheets)
    with replacing(path) as file, _workbook(xlsxwriter, file) as workbook:
        style = cache(lambda **properties: workbook.add_format(properties))
        for name, fill in front:
            with _sheet(xlsxwriter, workbook, name) as cells:
                fill(Page(workbook, cells, style))
        writer = _Writer(style)
        if sheets:
            with _sheet(xlsxwriter, workbook, _FIRST_SHEET) as cells:
                contents = zip(names, (sheet.about for sheet in sheets), strict=True)
                writer.summary(cells, title, facts, contents)
        for name, table, sheet in zip(names, tables, sheets, strict=True):
            with _sheet(xlsxwriter, workbook, name) as cells:
                writer.table(cells, table, sheet.marked)


class _ScratchError(CredError, OSError):
    pass


@contextmanager
def _workbook(xlsxwriter: Any, file: BinaryIO) -> Iterator[Any]:
    """Its sheets wait in a temporary folder of their own, which goes whatever happens."""
    # Not straight into the file: XlsxWriter abandons its zip on failure, which then writes on.
    zipped = io.BytesIO()
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            settings = {"constant_memory": True, "tmpdir": folder, "use_zip64": True}
            workbook = xlsxwriter.Workbook(zipped, settings)
            yield workbook
            workbook.close()
    except (OSError, xlsxwriter.exceptions.FileCreateError) as error:
        cause = error if isinstance(error, OSError) else error.args[0]
        raise _ScratchError(
            f"The sheets could not be written to the temporary folder {tempfile.gettempdir()!r} "
            f"({cause.strerror or cause}). Make room there, or name another in TMPDIR. Any earlier "
            "workbook is unchanged."
        ) from cause
    file.write(zipped.getbuffer())


@contextmanager
def _sheet(xlsxwriter: Any, workbook: Any, name: str) -> Iterator[Any]:
    """A sheet whose file is closed once it is filled. XlsxWriter would keep them all open."""

    class Closable(xlsxwriter.worksheet.Worksheet):  # type: ignore[misc]
        def close(self) -> None:
            self._opt_close()

    with closing(workbook.add_worksheet(name, Closable)) as sheet:
        yield sheet


def legal_names(wanted: Iterable[str]) -> list[str]:
    """Distinct names that Excel accepts for sheets, as near to these as can be."""
    names, taken = [], {_FIRST_SHEET.casefold(), _RESERVED_NAME}
    for name in wanted:
        plain = _ILLEGAL_IN_NAME.sub("_", name).strip("' ") or "_"
        for number in count(1):
            suffix = f" ({number})" if number > 1 else ""
            legal = _truncated(plain, _LONGEST_NAME - len(suffix)).rstrip("' ") + suffix
            if legal.casefold() not in taken:
                break
        taken.add(legal.casefold())
        names.append(legal)
    return names


def _truncated(text: str, length: int) -> str:
    return text.encode("utf-16-le")[: 2 * length].decode("utf-16-le", errors="ignore")


def as_cells(sheet: Sheet) -> pl.DataFrame:
    """The table with text wherever Excel's own types would lose something."""
    if sheet.table.height > MOST_ROWS:
        raise CredError(
            f"The table {sheet.name!r} has {sheet.table.height:,} rows, and a sheet of Excel holds "
            f"{MOST_ROWS:,} under its header. Write it with write_parquet or write_csv instead."
        )
    columns = {}
    for each in sheet.table:
        columns[each.name] = values = _without_loss(_nameless(each))
        if values.dtype != pl.String:
            continue
        for text in values.filter(values.str.len_bytes() > _LONGEST_TEXT):
            if _truncated(text, _LONGEST_TEXT) != text:
                raise CredError(
                    f"Column {each.name!r} of {sheet.name!r} has text longer than the "
                    f"{_LONGEST_TEXT:,} characters that a cell of Excel holds, starting "
                    f"{text[:20]!r}. Shorten it."
                )
    return pl.DataFrame(columns)


def _nameless(values: pl.Series) -> pl.Series:
    """The methods of a Series would read a name such as "^a$" as a pattern."""
    return values.alias("")


def _without_loss(values: pl.Series) -> pl.Series:
    if values.dtype == pl.Float32:
        # Through text, so that 0.1 does not become 0.10000000149.
        return values.cast(pl.String).cast(pl.Float64)
    if values.dtype == pl.Duration:
        return values.dt.to_string("iso")
    is_native = values.dtype in (pl.Float64, pl.Boolean) or (
        values.dtype.is_integer() and (values.cast(pl.Float64).abs() <= LARGEST_INTEGER).all()
    )
    return values if is_native else values.cast(pl.String)


def _decimals(values: pl.Series) -> int:
    """Enough to show about four digits of a typical value."""
    if not values.dtype.is_float():
        return 0
    sizes = values.filter(values.is_finite() & (values != 0)).abs()
    typical = sizes.median()
    if not isinstance(typical, float):
        return 4
    if typical >= 10:
        return 0 if (sizes == sizes.round()).all() else 2
    return 4 if typical >= 0.01 else 6


class _Writer:
    def __init__(self, style: Callable[..., Any]) -> None:
        self._style = style

    def summary(
        self,
        sheet: Any,
        title: str,
        facts: Iterable[tuple[str, object]],
        contents: Iterable[tuple[str, str]],
    ) -> None:
        sheet.hide_gridlines(2)
        set_up_printing(sheet, landscape=True)
        sheet.set_column(0, 0, _LONGEST_NAME + 3)
        sheet.set_column(1, 1, 100)
        write_value(sheet, 0, 0, title, self._style(bold=True, font_size=14))
        plain = self._style(align="left", valign="top", text_wrap=True)
        header = ("sheet", "holds")
        for row, cells in enumerate([*facts, (None, None), header, *contents], 2):
            for at, value in enumerate(cells):
                if isinstance(value, str) and _truncated(value, _LONGEST_TEXT) != value:
                    value = _truncated(value, _LONGEST_TEXT - 20) + "... (cut short)"
                write_value(
                    sheet, row, at, value, self._style(**HEADER) if cells is header else plain
                )

    def table(self, sheet: Any, table: pl.DataFrame, marked: pl.Series | None) -> None:
        columns = list(map(_nameless, table))
        set_up_printing(sheet, landscape=table.width > 6)
        sheet.set_row(0, 30)  # So that the filter's button lies under a header, not over it.
        for at, (header, values) in enumerate(zip(table.columns, columns, strict=True)):
            longest = values.str.len_chars().max() if values.dtype == pl.String else 12
            width = max(longest if isinstance(longest, int) else 0, len(header) + 3)
            sheet.set_column(at, at, min(width + 2, 60))
            align = "right" if values.dtype.is_numeric() else "left"
            write_value(
                sheet, 0, at, header, self._style(**{**HEADER, "align": align, "valign": "top"})
            )
        sheet.freeze_panes(1, 0)
        sheet.repeat_rows(0)
        sheet.autofilter(0, 0, table.height, table.width - 1)
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        decimals = list(map(_decimals, columns))
        highlighted = set() if marked is None else set(marked.arg_true())
        with progress("Writing", "rows") as advance:
            for row, cells in enumerate(table.iter_rows()):
                fill = HIGHLIGHT if row in highlighted else {}
                for at, value in enumerate(cells):
                    style = self._style(num_format=_number_format(value, decimals[at]), **fill)
                    write_value(sheet, row + 1, at, value, style)
                advance(1)


def _number_format(value: object, decimals: int) -> str:
    if not isinstance(value, float):
        # Text that is edited in a General cell would be read anew, as a number or a formula.
        return "@" if isinstance(value, str) else "0" if type(value) is int else "General"
    if 0 < abs(value) < 10**-decimals or abs(value) >= 1e9:
        return "0.000E+00"
    decimals = min(decimals, 2) if abs(value) >= _LEAST_AMOUNT else decimals
    return f"#,##0.{'0' * decimals}".rstrip(".")
