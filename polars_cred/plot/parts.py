"""What the charts share. Their fields have fixed names, so users' text is only ever a value."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import polars as pl

from polars_cred.errors import CredError, import_extra, listed
from polars_cred.inputs.columns import require_numbers
from polars_cred.inputs.keys import as_text
from polars_cred.inputs.source import LocalSource, column
from polars_cred.inputs.usable import require_count
from polars_cred.options import require_choice

if TYPE_CHECKING:
    from altair import ConcatChart, LayerChart

TermT = TypeVar("TermT")

BLUE = "#0072B2"  # What a model gives. The three hues are Okabe and Ito's, for the colour-blind.
ORANGE = "#D55E00"  # What was observed.
GREEN = "#009E73"  # A rival.
GREY = "#666666"  # Guides and notes.
PALE = "#D9DEE4"  # Weight.
WIDTH = 520  # In pixels, so that two panels fit across a screen.
HEIGHT = 320  # Of a chart, in pixels.
MOST_POINTS = 5000  # Altair refuses a larger table.
_MOST_TERMS = 24  # Panels in one chart: a large tariff, with ten pairs.
_MOST_LEVELS = 100  # On an axis. More cannot be read.
_HEAVIEST = 40  # How many are drawn of more than that.
_LEVEL_WIDTH = 13  # The pixels that an upright label takes.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\ufffe\uffff]")
# What every JavaScript object inherits. As a level, any of these leaves Vega's chart blank.
_INHERITED = re.compile(
    r"constructor|valueOf|to(Locale)?String|hasOwnProperty|isPrototypeOf|propertyIsEnumerable|__\w+__"
)


def altair() -> Any:
    """The library, or an error that says how to install it."""
    return import_extra("altair", "plot")


def safe(text: str) -> str:
    """Text that reads the same, but can neither end a script element nor spoil an SVG.

    Altair pastes a chart into HTML unescaped. A zero-width space inside the text protects every
    way there: a notebook, `save`, and charts that a user has combined.
    """
    text = _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)
    return re.sub("<(?=[/!])", "<\u200b", text) + "\u200b" * bool(_INHERITED.fullmatch(text))


def label(keys: Sequence[str]) -> pl.Expr:
    """A level's keys as one text."""
    return pl.concat_str(map(as_text, keys), separator=":")


def drawn(rows: pl.DataFrame) -> Any:
    """A chart of these rows, each `level` safe and distinct, and with null for what is infinite."""
    floats = pl.col(pl.Float64)
    rows = rows.with_columns(pl.when(floats.is_finite()).then(floats))
    if "level" in rows.columns:
        level, repeat = pl.col("level"), pl.int_range(1, pl.len() + 1).over("level")
        rows = rows.with_columns(level=pl.Series(list(map(safe, rows["level"])), dtype=pl.String))
        rows = rows.with_columns(
            pl.when(repeat == 1).then(level).otherwise(pl.format("{} ({})", level, repeat))
        )
    return altair().Chart(rows)


def tooltip(rows: pl.DataFrame) -> list[Any]:
    """Every field of the rows, for the mouse to show."""
    alt = altair()
    return [
        alt.Tooltip(f"{name}:Q", format=",.5~r") if dtype.is_float() else alt.Tooltip(f"{name}:N")
        for name, dtype in rows.schema.items()
    ]


def series(
    chart: Any, field: str, colours: Mapping[str, str], captions: Mapping[str, str] | None = None
) -> Any:
    """A chart in the colour of one field, with a legend of all under their captions."""
    alt = altair()
    scale = alt.Scale(domain=list(colours), range=list(colours.values()))
    # As JSON, users' text is a string in Vega's expressions, whatever it holds.
    texts = json.dumps([safe((captions or {}).get(name, name)) for name in colours])
    named = f"{texts}[indexof({json.dumps(list(colours))}, datum.value)]"
    legend = alt.Legend(
        title=None, orient="top", labelExpr=named, symbolOpacity=1, labelLimit=WIDTH // len(colours)
    )
    colour = alt.Color("series:N", scale=scale, legend=legend)
    return chart.transform_calculate(series=repr(field)).encode(color=colour)


def layered(*layers: Any) -> Any:
    """Layers with one legend, which stays their own when a user joins charts with `|`."""
    alt = altair()
    return alt.layer(alt.layer(*layers)).resolve_scale(color="independent", size="independent")


def rule(**at: float) -> Any:
    """A dashed line across a chart, at `x` or at `y`."""
    line = altair().Chart(pl.DataFrame({axis: [value] for axis, value in at.items()}))
    channels = {axis: f"{axis}:Q" for axis in at}
    return line.mark_rule(color=GREY, strokeDash=[4, 4]).encode(**channels)


def finished(chart: Any, title: str, notes: Sequence[str] = (), width: int = WIDTH) -> LayerChart:
    """The chart at its size, under its title and notes."""
    heading = altair().Title(
        safe(title),
        subtitle=list(map(safe, notes)),
        anchor="start",
        subtitleColor=GREY,
        limit=width,
    )
    sized: LayerChart = chart.properties(title=heading, width=width, height=HEIGHT)
    return sized


def panels(
    terms: Mapping[str, TermT],
    term: str | None,
    draw: Callable[[str, TermT], LayerChart],
    none: str,
) -> LayerChart | ConcatChart:
    """The chart of one term, or a panel for each. `none` is the error if there are no terms."""
    altair()
    if not terms:
        raise CredError(none)
    if term is not None:
        require_choice("term", term, terms)
        return draw(term, terms[term])
    if len(terms) > _MOST_TERMS:
        raise CredError(f"There are {len(terms)} terms. Name the one to draw: {listed(terms)}.")
    return together([draw(name, rows) for name, rows in terms.items()])


def together(charts: Sequence[LayerChart]) -> LayerChart | ConcatChart:
    """The one chart, or panels two abreast."""
    if len(charts) == 1:
        return charts[0]
    chart: ConcatChart = altair().concat(*charts, columns=2).resolve_scale(color="independent")
    return chart


def heaviest(rows: pl.DataFrame, top: int | None) -> tuple[pl.DataFrame, list[str]]:
    """As many levels as can be read, in their order, and a note if that is not all."""
    if top is None:
        top = rows.height if rows.height <= _MOST_LEVELS else _HEAVIEST
    require_count("top", top, 1, MOST_POINTS)
    if rows.height <= top:
        return rows, []
    kept = rows.filter(pl.col("weight").fill_null(0).rank("ordinal", descending=True) <= top)
    share = float(kept["weight"].sum()) / (float(rows["weight"].sum()) or 1)
    return kept, [f"The {top:,} heaviest of {rows.height:,} levels, with {share:.0%} of the weight"]


def level_axis(rows: pl.DataFrame, name: str) -> Any:
    """The levels across, in their order, turned as far as their labels need."""
    alt = altair()
    letters = rows.select((pl.col("level").str.len_chars().max() + 1) * pl.len()).item()
    angle = 0 if letters * 6 <= width_for(rows) else -45 if rows.height <= 25 else -90
    axis = alt.Axis(title=safe(name), labelAngle=angle, labelLimit=140, titleLimit=WIDTH)
    return alt.X("level:N", sort=None, axis=axis)


def width_for(rows: pl.DataFrame) -> int:
    """A width at which every level has room for its label."""
    return max(WIDTH, rows.height * _LEVEL_WIDTH)


def over_weight_bars(base: Any, layers: Sequence[Any], rows: pl.DataFrame, title: str) -> Any:
    """The layers, above bars that take the lowest third of the chart."""
    alt = altair()
    largest = rows.select(pl.col("weight").max()).item() or 1
    axis = alt.Axis(title=safe(title), orient="right", grid=False, titleLimit=HEIGHT)
    y = alt.Y("weight:Q", scale=alt.Scale(domain=[0, 3 * largest]), axis=axis)
    bars = base.mark_bar(color=PALE).encode(y=y)
    return alt.layer(bars, alt.layer(*layers)).resolve_scale(y="independent", color="independent")


def value_axis(field: str, title: str, within: tuple[float, float] | None = None) -> Any:
    """The left axis. What is not `within` is drawn at the edge."""
    alt = altair()
    axis = alt.Axis(title=safe(title), orient="left", grid=True, titleLimit=HEIGHT)
    bounds = {} if within is None else {"domain": within, "clamp": True}
    return alt.Y(f"{field}:Q", scale=alt.Scale(zero=False, padding=12, **bounds), axis=axis)


def thinned(rows: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """Rows for a scatter, the heaviest last so that they lie on top."""
    rows = rows.sort("weight", maintain_order=True)
    if rows.height <= MOST_POINTS:
        return rows, []
    note = f"{MOST_POINTS:,} of {rows.height:,} levels, taken evenly in order of weight"
    return evenly(rows), [note]


def evenly(rows: pl.DataFrame) -> pl.DataFrame:
    """As many rows as Altair takes, at equal steps from the first to the last."""
    return rows[np.linspace(0, rows.height - 1, min(rows.height, MOST_POINTS)).round().astype(int)]


def bulk(values: pl.Series, tail: float) -> tuple[float, float]:
    """The range of the values, less far outliers in either tail, which would squash the rest."""
    least, low, high, most = (float(values.quantile(at) or 0) for at in (0, tail, 1 - tail, 1))
    margin = (high - low) / 2
    if not margin:
        return (least, most) if least < most else (least - 1, most + 1)
    return max(least, low - margin), min(most, high + margin)


def numbers_of(frame: pl.DataFrame | pl.LazyFrame, **fields: str) -> pl.DataFrame:
    """These columns as floats, under the names of the fields."""
    source = LocalSource(frame)
    require_numbers(source, list(fields.values()))
    columns = {field: column(name).cast(pl.Float64) for field, name in fields.items()}
    rows = source.frame.select(**columns).collect(engine="streaming")
    require_rows(rows)
    return rows


def require_rows(rows: pl.DataFrame) -> None:
    """Raise for an empty frame."""
    if rows.is_empty():
        raise CredError("There are no rows to draw. Check the filters and joins before.")
