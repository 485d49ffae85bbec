"""The summary of a fit, for a terminal or a notebook."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import polars as pl

from polars_cred.errors import counted
from polars_cred.glm.model import GLM, spec_of
from polars_cred.protocol import Model, Solution, steps_of

# Lines of prose, and tables under their headings. The first line is the title.
Summary = Sequence[str | tuple[str, pl.DataFrame]]

_LABELS = {"within": "within (EPV)", "between": "between (VHM)"}
_MOST_ROWS = 40  # of a table or a term that is shown whole
_ROWS_AT_EACH_END = 5  # of a longer table
_EVENLY_SPACED = 5  # rows of a longer term, so that an ordered one shows its shape
_HEAVIEST = 3  # further rows of it
_DIGITS = 6  # significant ones
_LONG_DICT = re.compile(r"(\{[^{}]{80}[^{},]*,)[^{}]{80,}\}")  # such as fixed relativities
_MOST_CHARACTERS = 2000  # of a model: room for some hundred columns


class _Whole(NamedTuple):
    """A table that is never cut short."""

    heading: str
    table: pl.DataFrame


def of_fit(model: Model, solution: Solution) -> Summary:
    """What `print(fit)` shows."""
    structure = solution.structure
    labels = {name: label for name, label in _LABELS.items() if label not in structure.columns}
    parts: list[str | tuple[str, pl.DataFrame]] = [steps_of(model).title, of_model(model)]
    if isinstance(model, GLM):
        parts.append(_family(model, solution))
    elif likelihood := steps_of(model).arguments().get("likelihood"):
        parts.append(f"likelihood {likelihood}")
    parts += _statistics(solution.statistics)
    parts += _scales(steps_of(model).arguments(), solution)
    if structure.height:
        parts.append(("Structure", structure.rename(labels)))
    parts += _terms(solution.table) if isinstance(model, GLM) else [("Estimates", solution.table)]
    if solution.tables:
        parts.append(of_tables(solution.tables))
    return parts


def _family(model: GLM, solution: Solution) -> str:
    fitted = solution.statistics.get("power", model.power)
    power = f" with power {fitted:g}" if model.family == "tweedie" else ""
    return f"family {model.family}{power}, link {spec_of(model).link.name}"


def _terms(table: pl.DataFrame) -> Iterator[tuple[str, pl.DataFrame]]:
    """Every small term whole, and a digest of each large one."""
    large = pl.len().over("term") > _MOST_ROWS
    yield _Whole("Estimates", table.filter(~large))
    for rows in table.filter(large).partition_by("term"):
        yield _digest(rows)


def _digest(rows: pl.DataFrame) -> tuple[str, pl.DataFrame]:
    """A term's ranges, and its telling rows in their own order."""
    effect = rows["relativity" if rows["relativity"].count() else "coefficient"]
    ranges = [
        f"{each.name} {each.drop_nulls().sort()[0]:.3g} to {each.drop_nulls().sort()[-1]:.3g}"
        for each in (effect, rows["z"])
        if each.count()
    ]
    spaced = (at * (rows.height - 1) // (_EVENLY_SPACED - 1) for at in range(_EVENLY_SPACED))
    notes: dict[int | None, str] = dict.fromkeys(spaced, "")
    heaviest = rows["weight"].arg_sort(descending=True, nulls_last=True)[:_HEAVIEST]
    notes |= dict.fromkeys(heaviest, "heavy")
    notes |= {effect.arg_min(): "lowest", effect.arg_max(): "highest"}
    chosen = sorted(at for at in notes if at is not None)
    blank = [each.name for each in rows if not each.count()]
    shown = (
        rows[chosen].drop("term", *blank).with_columns(note=pl.Series([notes[at] for at in chosen]))
    )
    heading = f"{_cell(rows['term'][0])} ({len(chosen)} of {rows.height:,} rows)"
    return "; ".join([heading, *ranges]), shown


def of_tables(tables: Mapping[str, pl.DataFrame]) -> str:
    """A line that lists further tables."""
    names = (f"{name!r} ({counted(table.height, 'row')})" for name, table in tables.items())
    return f"Also in .tables: {', '.join(names)}"


def of_model(model: Model) -> str:
    """The model as it is typed, without what would fill the screen."""
    text = _LONG_DICT.sub(r"\1 ...}", repr(model))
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
    is_skewed = arguments.get("likelihood") in ("lognormal", "transformed_gamma")
    if arguments.get("transform") is not None or is_skewed:
        yield "The structure is on the transformed scale, and the estimates are not."


def _cell(value: object) -> str:
    if not isinstance(value, float):
        text = "null" if value is None else str(value)
        return text if text.isprintable() else repr(text)
    if math.isfinite(value) and 10**_DIGITS - 1 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:,.{_DIGITS}g}"


def _is_cut(part: tuple[str, pl.DataFrame]) -> bool:
    return part[1].height > _MOST_ROWS and not isinstance(part, _Whole)


def _grid(part: tuple[str, pl.DataFrame]) -> list[list[str]]:
    def cells(rows: pl.DataFrame) -> list[list[str]]:
        return [list(map(_cell, row)) for row in rows.iter_rows()]

    table = part[1]
    header = list(map(_cell, table.columns))
    if not _is_cut(part):
        return [header, *cells(table)]
    first, last = table.head(_ROWS_AT_EACH_END), table.tail(_ROWS_AT_EACH_END)
    return [header, *cells(first), ["..."] * table.width, *cells(last)]


def _heading(part: tuple[str, pl.DataFrame]) -> str:
    name, table = part
    return f"{name} ({table.height:,} rows)" if _is_cut(part) else name


def as_text(summary: Summary) -> str:
    """For a terminal."""
    lines: list[str] = []
    after_table = False
    for part in summary:
        if isinstance(part, str):
            lines += ["", part] if after_table else [part]
        else:
            lines += ["", _heading(part), *_aligned(part)]
        after_table = not isinstance(part, str)
    return "\n".join(lines)


def _aligned(part: tuple[str, pl.DataFrame]) -> Iterator[str]:
    grid, table = _grid(part), part[1]
    widths = [max(map(len, cells)) for cells in zip(*grid, strict=True)]
    pads = [str.rjust if dtype.is_numeric() else str.ljust for dtype in table.dtypes]
    for row in grid:
        padded = (pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True))
        yield f"  {'  '.join(padded)}".rstrip()


def as_html(summary: Summary) -> str:
    """For a notebook. Every text is escaped."""
    blocks = []
    for position, part in enumerate(summary):
        if isinstance(part, str):
            blocks.append(_tag("p" if position else "h4", escape(part)))
            continue
        rows = (
            _tag("tr", "".join(_tag("td" if line else "th", escape(cell)) for cell in row))
            for line, row in enumerate(_grid(part))
        )
        blocks += [_tag("h5", escape(_heading(part))), _tag("table", "".join(rows))]
    # The classes keep a notebook from setting text between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def _tag(name: str, html: str) -> str:
    return f"<{name}>{html}</{name}>"
