"""A sheet that people read and print, written from the top down. Text always stays text."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

Style = Mapping[str, Any]  # The properties of an XlsxWriter format.

NAVY = "#1F3A5F"
HEADER: Style = {"bold": True, "font_color": "white", "bg_color": NAVY, "valign": "vcenter"}
HIGHLIGHT: Style = {"bg_color": "#FFF2CC"}
QUIET: Style = {"font_color": "#595959"}
RULED: Style = {"bottom": 1, "bottom_color": "#D9D9D9", "valign": "vcenter"}
TOTAL: Style = {"bold": True, "top": 1}
TEXT: Style = {**RULED, "align": "left"}
COUNT: Style = {**RULED, "align": "right", "num_format": "#,##0"}
RATIO: Style = {**COUNT, "num_format": "0.000"}
SHARE: Style = {**COUNT, "num_format": "0.0%"}
CHANGE: Style = {**COUNT, "num_format": "+0.0%;-0.0%;0.0%"}
MOST_PRINTED = 200  # Rows of a long list: a few pages, where all of them might take a thousand.

_A4 = 9
_LINE = 15  # The height of a line of text, in points.
_ROW = 18  # That of a row of one line.
_TALLEST_ROW = 409  # Excel's limit, in points.
_CHART_ROWS = 17  # The height of a chart that stands alone.
_PIXELS_A_LETTER = 7  # Excel sizes columns in letters, but charts in pixels.
_PIXELS_A_ROW = 24  # Likewise for rows, which it sizes in points.


@dataclass(frozen=True)
class Formula:
    """One of our own, without its equals sign. It holds no text of the user's."""

    text: str
    is_array: bool = False


class Cell(NamedTuple):
    """A value, and the number of columns that it lies across."""

    value: object
    style: Style = TEXT
    span: int = 1


def amount(typical: float | None) -> Style:
    """Money has two decimals, and a large total none. A rate such as a frequency needs more."""
    size = abs(typical or 1.0)
    decimals = 0 if size >= 1e4 else 2 if size >= 1 else 3 - math.floor(math.log10(size))
    return {**COUNT, "num_format": f"#,##0.{'0' * min(decimals, 12)}".rstrip(".")}


def address(row: int, column: int) -> str:
    """As $A$1, from positions that count from 0."""
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"${letters}${row + 1}"


def set_up_printing(sheet: Any, landscape: bool = False, note: str = "") -> None:
    """One page wide, with the sheet's name and the page number at the foot. `note` is ours."""
    sheet.set_paper(_A4)
    sheet.set_margins(0.6, 0.6, 0.6, 0.75)
    sheet.fit_to_pages(1, 0)
    sheet.set_footer(f"&L&A&C{note}&RPage &P of &N")
    if landscape:
        sheet.set_landscape()


def write_value(sheet: Any, row: int, at: int, value: object, style: Any) -> None:
    """XlsxWriter's own `write` would turn some text into formulas and links."""
    if value is None:
        sheet.write_blank(row, at, None, style)
    elif isinstance(value, bool):
        sheet.write_boolean(row, at, value, style)
    elif isinstance(value, int | float) and math.isfinite(value):
        sheet.write_number(row, at, value, style)
    elif isinstance(value, Formula):
        # With no stored result, LibreOffice works one out, and no viewer shows a false 0.
        text = f"{{={value.text}}}" if value.is_array else f"={value.text}"
        sheet.write_formula(row, at, text, style, "")
    elif (text := str(value)).startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter 3.2 takes such a string for its own XML, unless it comes in pieces.
        sheet.write_rich_string(row, at, text[0], text[1], text[2:], style)
    else:
        sheet.write_string(row, at, text, style)


class Page:
    """Rows go straight to the file, so each is written once, and in order."""

    def __init__(self, workbook: Any, sheet: Any, style: Callable[..., Any]) -> None:
        self.sheet, self._workbook, self._style = sheet, workbook, style
        self.row = 0  # The next one, from 0.
        self._widths: Sequence[float] = ()
        sheet.hide_gridlines(2)
        sheet.set_default_row(_ROW)
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        set_up_printing(sheet)

    def columns(self, widths: Sequence[float]) -> None:
        """Set the columns' widths, in letters."""
        self._widths = widths
        for at, width in enumerate(widths):
            self.sheet.set_column(at, at, width)

    def line(self, cells: Iterable[Cell] = ()) -> None:
        """Write a row, tall enough for its longest text."""
        at, lines = 0, 1.0
        for value, style, span in cells:
            size = style.get("font_size", 11) / 11
            if isinstance(value, str):
                room = max(int(sum(self._widths[at : at + span]) / size), 1)
                is_long = len(value) > room - 2 or "\n" in value
                parts = value.split("\n") if is_long else []
                count = sum(len(textwrap.wrap(each, room)) or 1 for each in parts)
                style = {"num_format": "@" if len(value) < 256 else "General", **style}
                style = {**style, "text_wrap": is_long}
                size *= max(count, 1)
            lines, found = max(lines, size), self._style(**style)
            if span > 1:
                self.sheet.merge_range(self.row, at, self.row, at + span - 1, "", found)
            write_value(self.sheet, self.row, at, value, found)
            at += span
        if lines > 1:
            self.sheet.set_row(self.row, min((lines - 1) * _LINE + _ROW + 1, _TALLEST_ROW))
        self.row += 1

    def plain_rows(self, rows: Iterable[Sequence[object]], styles: Sequence[Style]) -> None:
        """Write many rows quickly, with a style for each column."""
        found = [self._style(**style) for style in styles]
        for values in rows:
            for at, value in enumerate(values):
                if value is not None and value == value:
                    write_value(self.sheet, self.row, at, value, found[at])
            self.row += 1

    def say(self, text: str, style: Style | None = None) -> None:
        """Write a paragraph across the page."""
        self.line([Cell(text, {"valign": "top", **(style or {})}, len(self._widths))])

    def title(self, text: str) -> None:
        """Write the page's title."""
        self.say(text, {"bold": True, "font_size": 16, "font_color": NAVY})

    def heading(self, text: str) -> None:
        """Start a section, after a blank line."""
        self.line()
        self.say(text, {"bold": True, "font_size": 12, "font_color": NAVY})

    def header(self, names: Iterable[str], styles: Iterable[Style]) -> None:
        """Write a table's header, aligned as the columns under it are."""
        pairs = zip(names, styles, strict=True)
        self.line(
            Cell(name, {**HEADER, "align": style["align"], "indent": style.get("indent", 0)})
            for name, style in pairs
        )

    def alarm(self, column: int) -> None:
        """Turn a cell of the next row red while its text starts with an exclamation mark."""
        rule = {"type": "formula", "criteria": f'=LEFT({address(self.row, column)},1)="!"'}
        red = self._style(font_color="#C00000", bold=True)
        self.sheet.conditional_format(self.row, column, self.row, column, {**rule, "format": red})

    def print_at_most(self, rows: int, width: int) -> None:
        """Keep a long list from printing whole, and say so at the foot of its pages."""
        self.sheet.print_area(0, 0, min(rows, self.row) - 1, width - 1)
        if self.row > rows:
            set_up_printing(self.sheet, note=f"Only the first {rows} of {self.row:,} rows print")

    def new_chart(self, kind: str) -> Any:
        """An empty chart of XlsxWriter's."""
        return self._workbook.add_chart({"type": kind})

    def leave_room(self, charts: int) -> list[tuple[int, int]]:
        """Skip the rows for some charts. Gives each one's first row and number of rows."""
        lines = _CHART_ROWS if charts == 1 else _CHART_ROWS * 3 // 4
        start, self.row = self.row, self.row + charts * lines
        return [(row, lines) for row in range(start, self.row, lines)]

    def place(self, chart: Any, room: tuple[int, int]) -> None:
        """Put a chart where room was left, as wide as the page."""
        width = sum(self._widths) * _PIXELS_A_LETTER
        chart.set_size({"width": width, "height": room[1] * _PIXELS_A_ROW - 6})
        chart.set_chartarea({"border": {"none": True}})
        self.sheet.insert_chart(room[0], 0, chart, {"y_offset": 4})

    def cells(self, first: int, count: int, column: int) -> list[object]:
        """Part of a column, as a chart names it. Text given to a chart could pass for a formula."""
        return [self.sheet.name, first, column, first + count - 1, column]

    def named(self, row: int, column: int, text: str) -> dict[str, object]:
        """The name of a series, an axis or a chart, from a cell. LibreOffice needs its text too."""
        return {"name": [self.sheet.name, row, column], "name_data": [text], "data": [text]}
