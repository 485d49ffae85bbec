"""Relativities as colours: of places on a map, and of a pair of factors on a grid."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Floats
from polars_cred.plot import parts
from polars_cred.plot.terms import Effects
from polars_cred.rating.tables import Surface

if TYPE_CHECKING:
    from altair import LayerChart

_SHADES = ["#08457E", "#6BAED6", "#F7F7F7", "#F4A261", "#A63603"]  # From low through neutral.
_TAIL = 0.01  # The share at either end that may lie beyond the deepest shade.
_LEAST_REACH = 0.05  # A flat term must look flat, and not have its rounding shown in full colour.
_MAP_SIDE = 460  # In pixels.
_GRID = 70  # Cells along a map's longer side, which keeps them under Altair's limit.
_NEIGHBOURHOOD = 1.8  # The map is drawn within so many typical distances of a place.
_MOST_NUMBERED = 12, 14  # Columns and rows of a grid in whose cells a figure fits.
_MOST_CELLS = 2500  # Of a grid. A larger pair is drawn by its heaviest cells.


def suits_a_map(effects: Effects) -> bool:
    """Whether the term is of places, and some have a position."""
    return effects.surface is not None and effects.rows["longitude"].count() > 0


def place_map(name: str, effects: Effects, smooth: bool = True) -> LayerChart:
    """Each place's relativity as a dot at its `longitude` and `latitude`, over the `smooth` map."""
    alt, surface = parts.altair(), effects.surface
    assert surface is not None
    places = effects.rows.drop_nulls(["longitude", "latitude", "value"])
    notes = ["Background: the smooth map. Dots: the map times each place's own relativity"] * smooth
    notes.append(_range(places["value"]))
    if lacking := effects.rows.height - places.height:
        notes.append(f"Not drawn, for want of a position or a rate: {lacking:,}")
    places = places.with_columns(longitude=_unbroken(places["longitude"].to_numpy()))
    squeeze = max(math.cos(math.radians(places["latitude"].to_numpy().mean())), 0.05)
    cells = _cells(places.select("longitude", "latitude").to_numpy(), squeeze, surface)
    colour = _colour(places["value"], effects)
    places, thinned = parts.thinned(places)
    across, up = (
        (cells[low].to_numpy().min(), cells[high].to_numpy().max())
        for low, high in [("longitude", "east"), ("latitude", "north")]
    )
    axes = {
        "x": alt.X("longitude:Q", **_degrees(surface.longitude, across)),
        "y": alt.Y("latitude:Q", **_degrees(surface.latitude, up)),
    }
    ground = parts.drawn(cells).mark_rect()
    ground = ground.encode(
        **axes, x2="east", y2="north", color=colour if smooth else alt.value("#EEF0F3")
    )
    largest = min(320, 120_000 / places.height)  # Square pixels, so that dots seldom hide others.
    legend = alt.Legend(title=parts.safe(effects.weight), tickCount=3, symbolFillColor=parts.PALE)
    size = alt.Size("weight:Q", scale=alt.Scale(range=[largest / 8, largest]), legend=legend)
    dots = parts.drawn(places).mark_circle(opacity=1, stroke="#333333", strokeWidth=largest / 500)
    dots = dots.encode(**axes, color=colour, size=size, tooltip=parts.tooltip(places))
    sides = np.array([(across[1] - across[0]) * squeeze, up[1] - up[0]])
    width, height = (_MAP_SIDE * sides / sides.max()).round().astype(int).tolist()
    chart = parts.finished(parts.layered(ground, dots), f"Relativities: {name}", notes + thinned)
    sized: LayerChart = chart.properties(width=width, height=height)
    return sized


def _unbroken(longitude: Floats) -> Floats:
    """Places on both sides of the date line run on past 180."""
    eastward = longitude % 360
    return eastward if np.ptp(eastward) < np.ptp(longitude) - 1e-6 else longitude


def _degrees(title: str, domain: tuple[float, float]) -> dict[str, Any]:
    alt = parts.altair()
    return {
        "scale": alt.Scale(domain=domain, nice=False, zero=False),
        "axis": alt.Axis(title=parts.safe(title), grid=False, tickCount=6),
    }


def _cells(places: Floats, squeeze: float, surface: Surface) -> pl.DataFrame:
    """The map's `value` on square cells among the places, which are (places, 2) in degrees."""
    from scipy.ndimage import binary_fill_holes
    from scipy.spatial import KDTree

    stretch = np.array([squeeze, 1.0])
    points = np.unique(places, axis=0) * stretch
    tree, extent = KDTree(points), float(np.ptp(points, axis=0).max()) or 1.0
    apart = np.quantile(np.asarray(tree.query(points, k=2)[0])[:, 1].clip(max=extent), 0.75)
    reach = float(np.clip(_NEIGHBOURHOOD * apart, extent / _GRID, extent / 8))
    side = (extent + 2 * reach) / _GRID
    starts, ends = points.min(axis=0) - reach, points.max(axis=0) + reach
    lines = (
        np.arange(start + side / 2, end, side) for start, end in zip(starts, ends, strict=True)
    )
    centres = np.stack(np.meshgrid(*lines), axis=-1)
    centres = centres[binary_fill_holes(np.asarray(tree.query(centres)[0]) <= reach)]
    longitude, latitude = (centres / stretch).T
    value = np.exp(surface.at((longitude + 180) % 360 - 180, latitude.clip(-90, 90)))
    # The cells overlap, or the page would show through between them.
    (west, south), (east, north) = (((centres + way * side) / stretch).T for way in (-0.5, 0.65))
    corners = {"longitude": west, "latitude": south, "east": east, "north": north}
    return pl.DataFrame({**corners, "value": value})


def suits_a_grid(effects: Effects) -> bool:
    """Whether the term is a pair of few enough cells for a heat map."""
    return "across" in effects.rows.columns and effects.rows.height <= _MOST_CELLS


def heat_map(name: str, effects: Effects) -> LayerChart:
    """A cell for each pair of levels, `across` and `up`, which come in their order."""
    alt = parts.altair()
    rows = effects.rows.filter(pl.col("value").is_finite())
    parts.require_rows(rows)
    axes = []
    for side, axis in zip(("across", "up"), effects.axes, strict=True):
        levels = rows.sort(f"{side}_order")[side].unique(maintain_order=True)
        order = alt.EncodingSortField(f"{side}_order", op="min")
        axes.append((axis.column, levels.to_frame("level"), order))
        rows = rows.with_columns(pl.Series(side, map(parts.safe, rows[side])))
    (first, columns, left_to_right), (second, lines, upwards) = axes
    x = parts.level_axis(columns, first)
    x = alt.X("across:N", sort=left_to_right, axis=x["axis"])
    y = alt.Y("up:N", sort=upwards, scale=alt.Scale(reverse=True))
    y = y.axis(title=parts.safe(second), labelLimit=140, titleLimit=parts.HEIGHT)
    told = rows.select(pl.col("^(level|weight|value|lower|upper)$"))
    base = parts.drawn(rows).encode(x=x, y=y, tooltip=parts.tooltip(told))
    layers = [base.mark_rect(stroke="white").encode(color=_colour(rows["value"], effects))]
    if columns.height <= _MOST_NUMBERED[0] and lines.height <= _MOST_NUMBERED[1]:
        low, high = _shade_limits(rows["value"], effects)[[1, 3]]
        is_deep = f"datum.value < {1.5 * low - 0.5 * (effects.neutral or 0)}"
        is_deep += f" || datum.value > {1.5 * high - 0.5 * (effects.neutral or 0)}"
        ink = alt.condition(is_deep, alt.value("white"), alt.value("#222222"))
        figure = alt.Text("value:Q", format=".2f" if effects.neutral else ".2~r")
        layers.append(base.mark_text().encode(text=figure, color=ink))
    notes = [f"On top of the effects of {first} and {second} alone", _range(rows["value"])]
    notes += ["Blank cells have no rows or no rate"] * (rows.height < columns.height * lines.height)
    chart = parts.finished(
        parts.layered(*layers), f"Relativities: {name}", notes, parts.width_for(columns)
    )
    sized: LayerChart = chart.properties(height=max(parts.HEIGHT, 13 * lines.height))
    return sized


def _range(values: pl.Series) -> str:
    """A note of the extremes, which the deepest shades may fall short of."""
    low, high = parts.bulk(values, 0) if values.n_unique() > 1 else [values[0]] * 2
    return f"From {low:,.3g} to {high:,.3g}"


def _shade_limits(values: pl.Series, effects: Effects) -> Floats:
    """The value of each shade, alike on both sides of the neutral one."""
    finite = values.filter(values.is_finite()).to_numpy()
    if not effects.neutral:
        return np.linspace(-1, 1, len(_SHADES)) * (np.abs(finite).max(initial=0) or 1.0)
    logs = np.abs(np.log(finite[finite > 0]))
    reach = max(np.quantile(logs, 1 - _TAIL) if len(logs) else 0, _LEAST_REACH)
    return np.exp(np.linspace(-reach, reach, len(_SHADES)))


def _colour(values: pl.Series, effects: Effects) -> Any:
    alt, limits = parts.altair(), _shade_limits(values, effects)
    kind = "log" if effects.neutral else "linear"
    scale = alt.Scale(type=kind, domain=limits, range=_SHADES, clamp=True, interpolate="lab")
    figures = ".2f" if effects.neutral else ".2~r"
    legend = alt.Legend(title=effects.measure, values=limits.tolist(), format=figures)
    return alt.Color("value:Q", scale=scale, legend=legend)
