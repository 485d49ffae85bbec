"""The summary of a fit, for a terminal or a notebook."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

import polars as pl

from polars_cred.errors import counted
from polars_cred.protocol import Model, Solution, steps_of

# Lines of prose, and tables under their headings. The first line is the title.
Summary = Sequence[str | tuple[str, pl.DataFrame]]

_LABELS = {"within": "within (EPV)", "between": "between (VHM)"}
_MOST_ROWS, _ROWS_AT_EACH_END, _DIGITS = 40, 5, 6
_MOST_CHARACTERS = 600


def of_fit(model: Model, solution: Solution) -> Summary:
    structure = solution.structure
    labels = {name: label for name, label in _LABELS.items() if label not in structure.columns}
    parts: list[str | tuple[str, pl.DataFrame]] = [steps_of(model).title, of_model(model)]
    parts += _statistics(solution.statistics)
    parts += _scales(steps_of(model).arguments(), solution)
    if structure.height:
        parts.append(("Structure", structure.rename(labels)))
    parts.append(("Estimates", solution.table))
    if solution.tables:
        parts.append(of_tables(solution.tables))
    return parts


def of_tables(tables: Mapping[str, pl.DataFrame]) -> str:
    names = (f"{name!r} ({counted(table.height, 'row')})" for name, table in tables.items())
    return f"Also in .tables: {', '.join(names)}"


def of_model(model: Model) -> str:
    text = repr(model)
    # A long list of fixed relativities would fill the screen.
    return text if len(text) <= _MOST_CHARACTERS else f"{text[:_MOST_CHARACTERS]}...)"


def _statistics(statistics: Mapping[str, Any]) -> Iterator[str]:
    rest = dict(statistics)
    rows, empty, dropped = (rest.pop(name) for name in ("rows", "rows_empty", "rows_dropped"))
    line = counted(rows, "row")
    line += f", {empty:,} of them empty" if empty else ""
    line += f", {dropped:,} left out as invalid" if dropped else ""
    if "converged" in rest:
        verdict = "converged" if rest.pop("converged") else "NOT CONVERGED"
        line += f"; {verdict} in {counted(rest.pop('iterations'), 'iteration')}"
    yield line
    figures = [f"{name} {_cell(value)}" for name, value in rest.items() if value is not None]
    for start in range(0, len(figures), 4):
        yield ", ".join(figures[start : start + 4])


def _scales(arguments: Mapping[str, Any], solution: Solution) -> Iterator[str]:
    """Say which figures are not in the units of the ratio."""
    if arguments.get("prior") is not None and "estimate" in solution.table.columns:
        yield f"The estimates are relativities to {arguments['prior']!r}."
    if arguments.get("transform") is not None:
        yield "The structure is on the transformed scale, and the estimates are not."


def _cell(value: object) -> str:
    if not isinstance(value, float):
        text = "null" if value is None else str(value)
        return text if text.isprintable() else repr(text)
    if math.isfinite(value) and 10**_DIGITS - 1 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:,.{_DIGITS}g}"


def _grid(table: pl.DataFrame) -> list[list[str]]:
    def cells(part: pl.DataFrame) -> list[list[str]]:
        return [list(map(_cell, row)) for row in part.iter_rows()]

    header = list(map(_cell, table.columns))
    if table.height <= _MOST_ROWS:
        return [header, *cells(table)]
    first, last = table.head(_ROWS_AT_EACH_END), table.tail(_ROWS_AT_EACH_END)
    return [header, *cells(first), ["..."] * table.width, *cells(last)]


def _heading(name: str, table: pl.DataFrame) -> str:
    return name if table.height <= _MOST_ROWS else f"{name} ({table.height:,} rows)"


def as_text(summary: Summary) -> str:
    lines: list[str] = []
    after_table = False
    for part in summary:
        if isinstance(part, str):
            lines += ["", part] if after_table else [part]
        else:
            lines += ["", _heading(*part), *_aligned(part[1])]
        after_table = not isinstance(part, str)
    return "\n".join(lines)


def _aligned(table: pl.DataFrame) -> Iterator[str]:
    grid = _grid(table)
    widths = [max(map(len, cells)) for cells in zip(*grid, strict=True)]
    pads = [str.rjust if dtype.is_numeric() else str.ljust for dtype in table.dtypes]
    for row in grid:
        padded = (pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True))
        yield f"  {'  '.join(padded)}".rstrip()


def as_html(summary: Summary) -> str:
    blocks = []
    for position, part in enumerate(summary):
        if isinstance(part, str):
            blocks.append(_tag("p" if position else "h4", escape(part)))
            continue
        rows = (
            _tag("tr", "".join(_tag("td" if line else "th", escape(cell)) for cell in row))
            for line, row in enumerate(_grid(part[1]))
        )
        blocks += [_tag("h5", escape(_heading(*part))), _tag("table", "".join(rows))]
    # The classes keep a notebook from setting text between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def _tag(name: str, html: str) -> str:
    return f"<{name}>{html}</{name}>"
