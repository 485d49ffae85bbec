"""What the charts share. Their fields have fixed names, so users' text is only ever a value."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polars_cred.errors import CredError, import_extra
from polars_cred.inputs.columns import require_numbers
from polars_cred.inputs.keys import as_text
from polars_cred.inputs.source import LocalSource, column
from polars_cred.inputs.usable import require_count

if TYPE_CHECKING:
    from altair import LayerChart

BLUE, ORANGE, GREEN, GREY, PALE = "#0072B2", "#D55E00", "#009E73", "#666666", "#D9DEE4"
WIDTH, HEIGHT = 520, 320
MOST_POINTS = 5000  # Altair refuses a larger table.
_MOST_LEVELS, _HEAVIEST, _LEVEL_WIDTH = 100, 40, 13
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\ufffe\uffff]")
# What every JavaScript object inherits. As a level, any of these leaves Vega's chart blank.
_INHERITED = re.compile(
    r"constructor|valueOf|to(Locale)?String|hasOwnProperty|isPrototypeOf|propertyIsEnumerable|__\w+__"
)


def altair() -> Any:
    return import_extra("altair", "plot")


def safe(text: str) -> str:
    """Text that reads the same, but can neither end a script element nor spoil an SVG.

    Altair pastes a chart into HTML unescaped. A zero-width space inside the text protects every
    way there: a notebook, `save`, and charts that a user has combined.
    """
    text = _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)
    return re.sub("<(?=[/!])", "<\u200b", text) + "\u200b" * bool(_INHERITED.fullmatch(text))


def label(keys: Sequence[str]) -> pl.Expr:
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
    alt = altair()
    return [
        alt.Tooltip(f"{name}:Q", format=",.5~r") if dtype.is_float() else alt.Tooltip(f"{name}:N")
        for name, dtype in rows.schema.items()
    ]


def series(chart: Any, field: str, colours: dict[str, str]) -> Any:
    """A chart of one ratio, in its colour of a legend of all."""
    alt = altair()
    scale = alt.Scale(domain=list(colours), range=list(colours.values()))
    colour = alt.Color("series:N", scale=scale, legend=alt.Legend(title=None, orient="top"))
    named = chart.transform_calculate(series=repr(field))
    return named.encode(y=value_axis(field, "ratio"), color=colour)


def rule(**at: float) -> Any:
    """A dashed line across a chart, at `x` or at `y`."""
    line = altair().Chart(pl.DataFrame({axis: [value] for axis, value in at.items()}))
    return line.mark_rule(color=GREY, strokeDash=[4, 4]).encode(
        **{axis: f"{axis}:Q" for axis in at}
    )


def finished(chart: Any, title: str, notes: Sequence[str] = (), width: int = WIDTH) -> LayerChart:
    heading = altair().Title(
        safe(title),
        subtitle=list(map(safe, notes)),
        anchor="start",
        subtitleColor=GREY,
        limit=width,
    )
    sized: LayerChart = chart.properties(title=heading, width=width, height=HEIGHT)
    return sized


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
    alt = altair()
    letters = rows.select((pl.col("level").str.len_chars().max() + 1) * pl.len()).item()
    angle = 0 if letters * 6 <= width_for(rows) else -45 if rows.height <= 25 else -90
    axis = alt.Axis(title=safe(name), labelAngle=angle, labelLimit=140, titleLimit=WIDTH)
    return alt.X("level:N", sort=None, axis=axis)


def width_for(rows: pl.DataFrame) -> int:
    return max(WIDTH, rows.height * _LEVEL_WIDTH)


def over_weight_bars(base: Any, layers: Sequence[Any], rows: pl.DataFrame) -> Any:
    """The layers, above bars that take the lowest third of the chart."""
    alt = altair()
    largest = rows.select(pl.col("weight").max()).item() or 1
    scale, axis = alt.Scale(domain=[0, 3 * largest]), alt.Axis(orient="right", grid=False)
    bars = base.mark_bar(color=PALE).encode(y=alt.Y("weight:Q", scale=scale, axis=axis))
    return alt.layer(bars, alt.layer(*layers)).resolve_scale(y="independent")


def value_axis(field: str, title: str) -> Any:
    alt = altair()
    axis = alt.Axis(title=title, orient="left", grid=True)
    return alt.Y(f"{field}:Q", scale=alt.Scale(zero=False, padding=12), axis=axis)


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
    if rows.is_empty():
        raise CredError("There are no rows to draw. Check the filters and joins before.")
