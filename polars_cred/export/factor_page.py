"""A factor's page: a chart, and the perils side by side."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from polars_cred.export.contents import Comparison
from polars_cred.export.page import (
    CHANGE,
    COUNT,
    HIGHLIGHT,
    QUIET,
    RATIO,
    SHARE,
    TEXT,
    Cell,
    Page,
    Style,
    amount,
)
from polars_cred.numerics.arrays import Floats, Ints

HUES = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"  # Okabe and Ito
GRID = {"visible": True, "line": {"color": "#E5E5E5"}}
AXIS = {"num_font": {"size": 9}, "name_font": {"size": 9, "bold": False}}

_MOST_LEVELS = 30  # That fit on a page under the chart.
_EXTRACT = 24  # The levels shown of a longer table.
_MOST_LINES = 5  # In the chart of a pair.
_MOST_LABELS = 16  # Along a curve's axis.
_PAGE_WIDTH = 96  # In letters.
_UNLISTED = "Any other level"
_WIDEST_COLUMN = 26  # Longer text wraps.
_MARKERS = "circle", "square", "diamond", "triangle"  # They tell perils apart in black and white.
_BAR_ROOM = 2.5  # The weight's axis runs to this many times the tallest bar, to keep the bars low.


class _Column(NamedTuple):
    name: str
    values: Sequence[Any] | Floats
    style: Style
    unlisted: float | None = None
    moved: Any = None  # Flags of the rows to highlight.


def write_factor(page: Page, factor: Comparison, perils: Sequence[str]) -> None:
    """One printed page. A longer table has an extract there, and follows in full."""
    columns, keys, height = list(_columns(factor)), factor.levels.width, factor.levels.height
    widths = _widths(columns, keys)
    page.columns(widths)
    if sum(widths) > 1.2 * _PAGE_WIDTH and height <= _MOST_LEVELS // 2:
        page.sheet.set_landscape()
    page.title(factor.name)
    for note in _notes(factor):
        page.say(note, QUIET)
    is_pair = keys == 2 and factor.run > 0
    rooms = page.leave_room(len(factor.charged) if is_pair else 1)
    shown, about = _extract(factor)
    if about:
        page.say(f"{about} All {height:,} follow below, outside the printed page.", QUIET)
    first = whole = _table(page, columns, shown, factor)
    page.sheet.print_area(0, 0, page.row - 1, len(columns) - 1)
    page.sheet.fit_to_pages(1, 1)
    if about:
        page.heading("All levels")
        whole = _table(page, columns, np.arange(height), factor)
    if is_pair:
        for at, (peril, room) in enumerate(zip(factor.charged, rooms, strict=True), keys + 2):
            page.place(_pair_chart(page, factor, whole, at, peril), room)
    else:
        first, count = (whole, height) if factor.run else (first, len(shown))
        page.place(_chart(page, factor, first, count, perils), rooms[0])


def _widths(columns: Sequence[_Column], keys: int) -> list[float]:
    """As narrow as the text allows, since a wide page prints small. Spare room is shared out."""
    labels = [max(map(len, [each.name, *map(str, each.values)])) for each in columns[:keys]]
    words = [max(map(len, each.name.split()), default=0) for each in columns[keys:]]
    widths = [min(max(letters + 2, 10), _WIDEST_COLUMN) for letters in (*labels, *words)]
    widths[0] = max(widths[0], len(_UNLISTED) + 2)
    widths[keys] = max(widths[keys], 13)  # A weight may run to billions.
    return [each * max(_PAGE_WIDTH / sum(widths), 1) for each in widths]


def _notes(factor: Comparison) -> Iterator[str]:
    kind = "relativity" if factor.is_relative else "rate"
    notes = [f"The {kind} charged for each level, by peril."]
    if factor.fitted:
        notes.append("Shaded figures were overridden or capped; the fitted ones stand beside them.")
    if any(np.isnan(each).any() for each in factor.charged.values()):
        notes.append("A blank means that the peril has no rate for that level.")
    if factor.run > _MOST_LEVELS:
        notes.append("The chart draws all levels equally wide.")
    if factor.change is not None:
        notes.append("The premium change is that of the renewing policies, from all causes.")
    yield " ".join([*notes, *factor.notes])


def _label(level: str | None) -> str:
    return "(blank)" if level is None else level or "(empty text)"


def _columns(factor: Comparison) -> Iterator[_Column]:
    for labels in factor.levels:
        yield _Column(labels.name, list(map(_label, labels)), TEXT)
    total = np.nansum(factor.weight)
    mean = float(total / len(factor.weight))
    is_whole = mean >= 100 or not (factor.weight % 1).any()
    yield _Column(factor.weight_name, factor.weight, COUNT if is_whole else amount(mean))
    yield _Column("Share", factor.weight / (total or np.nan), SHARE)
    for peril, values in factor.charged.items():
        style = RATIO if factor.is_relative else amount(float(np.nan_to_num(values).mean()))
        moved = np.abs(factor.fitted.get(peril, values) - values) > 0
        yield _Column(peril, values, style, factor.unlisted.get(peril), moved)
    for peril, values in factor.fitted.items():
        yield _Column(f"{peril} (fitted)", values, {**RATIO, **QUIET})
    if factor.change is not None:
        yield _Column("Premium change", factor.change, CHANGE)


def _extract(factor: Comparison) -> tuple[Ints, str]:
    """The rows to print, and which they are if they are not all."""
    height = factor.levels.height
    if height <= _MOST_LEVELS:
        return np.arange(height), ""
    if factor.run == height:
        return _spaced(height, _EXTRACT), f"{_EXTRACT} levels, evenly spaced."
    if factor.run:
        rows = _lines(factor)[:, None] * factor.run + _spaced(factor.run, _MOST_LINES)
        return rows.ravel(), "Evenly spaced pairs of levels."
    heaviest = np.argsort(-np.nan_to_num(factor.weight), kind="stable")[:_EXTRACT]
    return heaviest, f"The {_EXTRACT} largest levels."


def _lines(factor: Comparison) -> Ints:
    """A few levels of a pair's first key, among those that have weight."""
    weights = factor.weight.reshape(-1, factor.run).sum(1)
    held = np.flatnonzero((weights > 0) | (not weights.any()))
    return held[_spaced(len(held), _MOST_LINES)]


def _spaced(count: int, most: int) -> Ints:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def _table(page: Page, columns: Sequence[_Column], rows: Ints, factor: Comparison) -> int:
    """Write these rows under a header, and give the first one's position."""
    page.header((each.name for each in columns), (each.style for each in columns))
    first = page.row
    for row in rows.tolist():
        page.line(_cell(each, row) for each in columns)
    if factor.unlisted:
        figures = ["no rate" if c.unlisted != c.unlisted else c.unlisted for c in columns]
        cells = zip([_UNLISTED, *figures[1:]], columns, strict=True)
        page.line(Cell(value, {**column.style, "italic": True}) for value, column in cells)
    return first


def _cell(column: _Column, row: int) -> Cell:
    value, is_moved = column.values[row], column.moved is not None and column.moved[row]
    style = {**column.style, **HIGHLIGHT} if is_moved else column.style
    return Cell(value if value == value else None, style)


def _chart(page: Page, factor: Comparison, first: int, count: int, perils: Sequence[str]) -> Any:
    """The perils over bars of weight. Only levels that have an order are joined by a line."""
    keys, chart, bars = factor.levels.width, page.new_chart("line"), page.new_chart("column")
    levels = page.cells(first, count, keys - 1)
    if keys > 1 and factor.levels.to_series(keys - 1).n_unique() * 2 <= factor.levels.height:
        levels[2] = 0  # The last key alone would not tell the levels apart.
    for at, peril in enumerate(factor.charged, keys + 2):
        number = perils.index(peril)
        colour, shape = {"color": HUES[number % len(HUES)]}, _MARKERS[number % len(_MARKERS)]
        marker = {"type": shape, "size": 7, "fill": colour, "border": colour}
        chart.add_series(
            {
                **page.named(first - 1, at, peril),
                "categories": levels,
                "values": page.cells(first, count, at),
                "line": {**colour, "width": 1.75} if factor.run else {"none": True},
                "marker": marker if count <= _MOST_LEVELS else {"type": "none"},
            }
        )
    if (tallest := float(np.nan_to_num(factor.weight).max())) > 0:
        name = page.named(first - 1, keys, factor.weight_name)
        bars.add_series(
            {
                **name,
                "categories": levels,
                "values": page.cells(first, count, keys),
                "fill": {"color": "#A6A6A6", "transparency": 55},
                "gap": 40,
                "y2_axis": True,
            }
        )
        top = float(f"{tallest * _BAR_ROOM:.1g}")
        shown = {"num_format": "#,##0" if top >= 10 else "General", "line": {"none": True}}
        bars.set_y2_axis({**AXIS, **shown, **name, "min": 0, "max": top})
        chart.combine(bars)
    return _with_axes(chart, page, factor, first, count)


def _pair_chart(page: Page, factor: Comparison, first: int, at: int, peril: str) -> Any:
    """One peril: a line along the second key for a few levels of the first."""
    chart, run = page.new_chart("line"), factor.run
    for block, hue in zip(_lines(factor).tolist(), HUES, strict=False):
        start = first + block * run
        chart.add_series(
            {
                **page.named(start, 0, _label(factor.levels[block * run, 0])),
                "categories": page.cells(first, run, 1),
                "values": page.cells(start, run, at),
                "line": {"color": hue, "width": 1.75},
            }
        )
    chart.set_title({**page.named(first - 1, at, peril), "name_font": {"size": 11}})
    return _with_axes(chart, page, factor, first, run)


def _with_axes(chart: Any, page: Page, factor: Comparison, first: int, count: int) -> Any:
    across = {**AXIS, "text_axis": True, "label_position": "low", "major_tick_mark": "none"}
    across["interval_unit"] = -(-count // _MOST_LABELS) if count > _MOST_LEVELS else 1
    if count > 8:
        across["num_font"] = {"size": 8, "rotation": -45}
    last = page.named(first - 1, factor.levels.width - 1, factor.levels.columns[-1])
    chart.set_x_axis({**across, **last})
    up: dict[str, Any] = (
        {"name": "Relativity", "num_format": "0.00"} if factor.is_relative else {"name": "Rate"}
    )
    figures = np.array(list(factor.charged.values()))
    if factor.is_relative and (least := figures[np.isfinite(figures)].min(initial=1.0)) > 0:
        up["min"] = math.floor(least * 10 - 0.5) / 10 if least > 0.3 else 0
    chart.set_y_axis({**AXIS, **up, "major_gridlines": GRID, "line": {"none": True}})
    chart.set_legend({"position": "top", "font": {"size": 9}})
    return chart
