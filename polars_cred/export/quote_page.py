"""The quote sheet, whose formulas follow the rules of docs/card.md on the sheet of the card."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, zip_longest
from typing import Any, NamedTuple

import polars as pl

from polars_cred.export.contents import Contents
from polars_cred.export.page import (
    COUNT,
    MOST_PRINTED,
    QUIET,
    RATIO,
    TEXT,
    TOTAL,
    Cell,
    Formula,
    Page,
    address,
    amount,
)
from polars_cred.export.quote_fields import DAY_DECIMALS, DAYS_TO_1970, fields_of, slots

_NO_RATE = '"no rate"'
_ENTRY = {"align": "left", "bg_color": "#DDEBF7", "border": 1, "border_color": "#9DC3E6"}
_GREY = {**COUNT, **QUIET, "num_format": "General"}
_LABEL, _VALUE, _FIGURE, _RUNNING, _WORKING = range(5)  # The columns of the quote sheet.
_READ_COLUMNS = 6  # Those of the card that a person reads. The rest say which row fits.
_ROWS_A_PAGE = 62  # More would print too small.
_LARGEST_EXPONENT = 700  # Past this a rate overflows or vanishes.
_LAST_STEPS = {
    "fixed": ("Plus the fixed cost", "{running}+{value}"),
    "share": ("Grossed up for the share of costs", "{running}/(1-{value})"),
    "minimum": ("At least the minimum", "MAX({running}+0,{value})"),
    "limit down": ("At most this far below current", "MAX({running}+0,{current}*(1-{value}))"),
    "limit up": ("At most this far above current", "MIN({running}+0,{current}*(1+{value}))"),
}


class _Term(NamedTuple):
    """The rows of the card from which one is taken."""

    first: int  # Its row on the card's sheet, from 0.
    rows: pl.DataFrame
    head: Mapping[str, Any]  # The first of them.


class Calculator:
    """The quote sheet, the card that it reads, and the lists that it offers."""

    def __init__(self, card: pl.DataFrame, contents: Contents, sheets: tuple[str, str]) -> None:
        """`sheets` names the sheets of the card and of the lists."""
        self._card, self._contents = card, contents
        self._card_sheet, self._list_sheet = (f"'{name}'!" for name in sheets)
        self._fields = fields_of(card, contents)
        self._names = [*card.columns, *(f"sought_{at}" for at in slots(card))]
        self._readings: dict[str, str] = {}  # By column, the cell that holds its value.
        rates = [each.base_rate for each in contents.perils if each.base_rate]
        self._money = amount(min(max(rates), 1.0) if rates else 0.1)

    def write_card(self, page: Page) -> None:
        """`tariff.card` from A1, and after it each key as the quote sheet looks for it."""
        card, wide = self._card, {"peril": 16, "term": 24, "level": 28, "value": 14}
        page.columns([wide.get(name, 12) for name in self._names])
        number = {"align": "right", "num_format": "General"}
        text = {"align": "left", "num_format": "@"}
        styles = [number if dtype.is_float() else text for dtype in card.dtypes]
        styles += [number] * len(slots(card))
        page.header(self._names, styles)
        page.plain_rows(
            ([*r.values(), *self._sought(r)] for r in card.iter_rows(named=True)), styles
        )
        page.sheet.freeze_panes(1, 0)
        page.sheet.repeat_rows(0)
        page.print_at_most(MOST_PRINTED, _READ_COLUMNS)

    def _sought(self, row: Mapping[str, Any]) -> Iterator[object]:
        for at in range(1, len(self._names) - len(row) + 1):
            is_listed = row[f"match_{at}"] == "value"
            yield self._fields[row[f"column_{at}"]].sought(row[f"key_{at}"]) if is_listed else None

    def write_lists(self, page: Page) -> None:
        """A hidden column for each field. A list in the validation itself would split at commas."""
        fields = self._fields.values()
        styles = [{"num_format": each.number_format} for each in fields]
        page.plain_rows(zip_longest(*(each.choices() for each in fields)), styles)
        page.sheet.hide()

    def write_quote(self, page: Page) -> None:
        """The policy, its premium, and each step between them."""
        page.columns([34, 26, 14, 14, 14])
        page.title("Quote")
        page.say(
            "Fill in the blue cells. A blank cell is a missing value. The premium is worked out "
            "from the card; if none shows, enable editing.",
            QUIET,
        )
        self._write_fields(page)
        page.heading("The premium")
        perils = len(self._contents.perils)
        steps, results = self._steps(page.row + perils + 4)
        for name, cell in results[:-1]:
            page.line([Cell(name), Cell(Formula(cell), self._money)])
        large = {**TOTAL, "font_size": 13}
        name, cell = results[-1]
        page.line([Cell(name, large), Cell(Formula(cell), {**self._money, **large})])
        page.heading("Step by step")
        names = "Step", "Level", "Figure", "So far", "Row of card"
        page.header(names, [TEXT, TEXT, COUNT, COUNT, COUNT])
        for cells in steps:
            page.line(cells)
        page.sheet.fit_to_pages(1, 1 + page.row // _ROWS_A_PAGE)

    def _write_fields(self, page: Page) -> None:
        page.heading("The policy")
        page.header(["Column", "Value", "", "", "Read as"], [TEXT, TEXT, TEXT, TEXT, COUNT])
        for at, field in enumerate(self._fields.values()):
            reading = self._readings[field.name] = address(page.row, _WORKING)
            note = f'"{field.hint}"'
            if choices := field.choices():
                cells = f"{self._list_sheet}{address(0, at)}:{address(len(choices) - 1, at)}"
                rule = {"validate": "list", "source": f"={cells}", "show_error": False}
                page.sheet.data_validation(page.row, _VALUE, page.row, _VALUE, rule)
                if field.is_closed:
                    count = f"SUMPRODUCT(1*{field.equals(cells, reading)})"
                    note = f'IF({count}>0,{note},"! Not in the list: a new level")'
            note = f'IF(ISERROR({reading}),"! {field.hint}",{note})'
            page.alarm(_FIGURE)
            shown = {"num_format": field.number_format}
            typical = field.entry(self._contents.typical.get(field.name))
            read = Formula(field.reading(address(page.row, _VALUE)))
            page.line(
                [
                    Cell(field.name),
                    Cell(typical, {**_ENTRY, **shown}),
                    Cell(Formula(note), {**TEXT, **QUIET, "indent": 1, "font_size": 9}, 2),
                    Cell(
                        read, {**_GREY, **({} if field.kind == "text" else shown), "shrink": True}
                    ),
                ]
            )

    def _terms(self) -> Iterator[_Term]:
        term = pl.struct("peril", "kind", "part", "term").rle_id()
        first = 1
        for rows in self._card.with_columns(run=term).partition_by("run"):
            yield _Term(first, rows, rows.row(0, named=True))
            first += rows.height

    def _steps(self, start: int) -> tuple[list[list[Cell]], list[tuple[str, str]]]:
        """The rows from `start` on, and the cell of each peril's rate and of the premium."""
        lines: list[list[Cell]] = []
        results, terms = [], list(self._terms())
        for peril, own in groupby((t for t in terms if t.head["peril"]), lambda t: t.head["peril"]):
            lines.append([Cell(peril, {"bold": True, "bg_color": "#F2F2F2"}, 5)])
            running = "1"
            for (kind, _), alike in groupby(own, lambda t: (t.head["kind"], t.head["part"])):
                if kind == "numeric":
                    lines += self._numeric(list(alike), start + len(lines), running)
                    running = address(start + len(lines) - 1, _RUNNING)
                for term in () if kind == "numeric" else alike:
                    lines.append(self._multiplied(term, start + len(lines), running))
                    running = address(start + len(lines) - 1, _RUNNING)
            results.append((peril, running))
        total = _guarded("+".join(cell for _, cell in results))
        bold = {**self._money, **TOTAL}
        lines.append([Cell("Sum of the perils", TOTAL, 3), Cell(total, bold), Cell(None, TOTAL)])
        for term in (term for term in terms if not term.head["peril"]):
            lines.append(self._last_step(term, start + len(lines)))
        return lines, [*results, ("Premium", address(start + len(lines) - 1, _RUNNING))]

    def _range(self, term: _Term, name: str) -> str:
        at, last = self._names.index(name), term.first + term.rows.height - 1
        return f"{self._card_sheet}{address(term.first, at)}:{address(last, at)}"

    def _search(self, term: _Term) -> Formula:
        """The number of the card's first row that fits."""
        tests = []
        for at in slots(self._card):
            matches = set(term.rows[f"match_{at}"])
            if not matches & {"value", "band"}:
                continue
            field = self._fields[term.head[f"column_{at}"]]
            match, value = self._range(term, f"match_{at}"), self._readings[field.name]
            ways = [f'({match}="any")']
            if "value" in matches:
                listed = field.equals(self._range(term, f"sought_{at}"), value)
                ways.append(f'({match}="value")*{listed}')
            if "band" in matches:
                lower, upper = (self._range(term, f"{end}_{at}") for end in ("lower", "upper"))
                edge = (
                    "{}" if field.kind == "number" else f"ROUND({{}}+{DAYS_TO_1970},{DAY_DECIMALS})"
                )
                ways.append(
                    f'({match}="band")*ISNUMBER({value})'
                    f"*(ISBLANK({lower})+({edge.format(lower)}<={value})>0)"
                    f"*(ISBLANK({upper})+({value}<{edge.format(upper)})>0)"
                )
            tests.append(f"({'+'.join(ways)})")
        first = f"ROW({self._card_sheet}{address(term.first, 0)})"
        found = f"{first}-1+MATCH(1,{'*'.join(tests)},0)" if tests else first
        return Formula(f"IFERROR({found},{_NO_RATE})", is_array=True)

    def _taken(self, name: str, row: int) -> str:
        """The cell in a column of the card that this row of the quote sheet has found."""
        at = self._names.index(name)
        cells = f"{self._card_sheet}{address(0, at)}:{address(self._card.height, at)}"
        return f"INDEX({cells},{address(row, _WORKING)})"

    def _value(self, row: int) -> str:
        # A blank would count as 0, and so as a premium of nothing.
        return f"IF(ISNUMBER({self._taken('value', row)}),{self._taken('value', row)},NA())"

    def _line(self, term: _Term, row: int, label: str, figure: Cell, so_far: str) -> list[Cell]:
        level = Formula(f'IFERROR({self._taken("level", row)}&"","")')
        running = Cell(_guarded(so_far) if so_far else None, self._money)
        found = Cell(self._search(term), _GREY)
        return [Cell(label), Cell(level, {**TEXT, "shrink": True}), figure, running, found]

    def _multiplied(self, term: _Term, row: int, running: str) -> list[Cell]:
        kind, label, figure = term.head["kind"], term.head["term"], address(row, _FIGURE)
        value, so_far = self._value(row), f"{running}*{figure}"
        if kind in ("prior", "cover"):
            given, least = self._readings[term.head["column_1"]], ">" if kind == "prior" else ">="
            value = f"IF({given}+0{least}0,{given},NA())"
            label = f"{kind.title()}: {term.head['column_1']}"
        if kind == "cover":
            so_far = f"IF({figure}=0,0,{so_far})"
        style, label = (self._money, "Base rate") if kind == "base rate" else (RATIO, label)
        return self._line(term, row, label, Cell(_guarded(value), style), so_far)

    def _numeric(self, terms: Sequence[_Term], start: int, running: str) -> list[list[Cell]]:
        """A fit's numeric terms are added up first: one alone, such as a year's, may overflow."""
        lines = []
        for row, term in enumerate(terms, start):
            distances = [
                f"({self._readings[term.head[f'column_{at}']]}-{self._taken(f'lower_{at}', row)})"
                for at in slots(self._card)
                if term.head[f"match_{at}"] == "number"
            ]
            figure = Cell(_guarded("*".join([self._value(row), *distances])), {**RATIO, **QUIET})
            lines.append(self._line(term, row, f"{term.head['term']} (exponent)", figure, ""))
        end = start + len(terms)
        total = "+".join(address(row, _FIGURE) for row in range(start, end))
        factor = _guarded(f"IF(ABS({total})<{_LARGEST_EXPONENT},EXP({total}),NA())")
        so_far = Cell(_guarded(f"{running}*{address(end, _FIGURE)}"), self._money)
        label = Cell(f"Numeric terms of {terms[0].head['part']}", span=2)
        return [*lines, [label, Cell(factor, RATIO), so_far, Cell(None)]]

    def _last_step(self, term: _Term, row: int) -> list[Cell]:
        kind, running = term.head["kind"], address(row - 1, _RUNNING)
        label, rule = _LAST_STEPS[kind]
        current = self._readings.get(term.head["column_1"])
        so_far = rule.format(running=running, value=address(row, _FIGURE), current=current)
        if current is not None:
            blank = self._fields[term.head["column_1"]].blank
            so_far = f'IF({current}="{blank}",{running},IF({current}<0,NA(),{so_far}))'
        style = self._money if kind in ("fixed", "minimum") else {**COUNT, "num_format": "0.0%"}
        return self._line(term, row, label, Cell(_guarded(self._value(row)), style), so_far)


def _guarded(formula: str) -> Formula:
    """The words are text, so they fail every later sum in turn, and end as the premium."""
    return Formula(f"IFERROR({formula},{_NO_RATE})")
