"""A term's relativities level by level, and the layers that a curve shares with them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import polars as pl

from polars_cred.plot import parts
from polars_cred.plot.terms import Effects

if TYPE_CHECKING:
    from altair import LayerChart

COLOURS = {"value": parts.BLUE, "observed": parts.ORANGE}
CAPTIONS = {"value": "fitted, with 95% interval", "observed": "observed"}
ONE_WAY = "Observed is not adjusted for the other factors"
FLAT = 0.95, 1.05  # Always on an axis of relativities, so that a flat term looks flat.
_STRETCH = 1.3  # An axis grows by up to this factor to show everything.
_TAIL = 0.05  # The share at either end in which far outliers are drawn at the edge.


def by_level(name: str, effects: Effects, groups: str | None, top: int | None) -> LayerChart:
    """A point and an interval for each level, over what was observed and bars of weight."""
    rows, notes = parts.heaviest(effects.rows, top)
    # A line through a selection of levels, or through fleets, would suggest a trend.
    joined = effects.is_ordinary and not notes
    x = parts.level_axis(rows, groups or name)
    base = parts.drawn(rows).encode(x=x, tooltip=parts.tooltip(rows))
    within = span(rows, rows["observed"], effects.neutral, notes)
    has_interval = rows["lower"].is_finite().any()
    captions = CAPTIONS if has_interval else {"value": "fitted"}
    colours = COLOURS if rows["observed"].is_finite().any() else {"value": parts.BLUE}

    def layer(field: str) -> Any:
        y = parts.value_axis(field, effects.measure, within)
        series = "observed" if field == "observed" else "value"
        return parts.series(base, series, colours, captions).encode(y=y)

    layers = [] if effects.neutral is None else [parts.rule(y=effects.neutral)]
    if "observed" in colours:
        layers += [layer("observed").mark_line(strokeWidth=1, opacity=0.7)] * joined
        layers.append(layer("observed").mark_circle(size=30, opacity=0.8))
        notes += [ONE_WAY] * (effects.is_ordinary and effects.has_others)
    if has_interval:
        layers.append(layer("lower").mark_rule(strokeWidth=1.5).encode(y2="upper"))
    layers.append(layer("value").mark_circle(size=55, opacity=1))
    chart = parts.over_weight_bars(base, layers, rows, effects.weight)
    return parts.finished(chart, f"Relativities: {name}", notes, parts.width_for(rows))


def span(
    rows: pl.DataFrame, observed: pl.Series, neutral: float | None, notes: list[str]
) -> tuple[float, float] | None:
    """The range for the axis: every `value`, and the bulk of the rest. A note says if that cuts."""
    values = rows["value"].filter(rows["value"].is_finite())
    rest = pl.concat([values, rows["lower"], rows["upper"], observed])
    rest = rest.filter(rest.is_finite())
    if rest.is_empty():
        return None
    shown = [*parts.bulk(rest, _TAIL), *values, *(FLAT if neutral == 1 else ())]
    if len(observed := observed.filter(observed.is_finite())) * _TAIL > 1:
        shown += parts.bulk(observed, _TAIL)  # They are enough to tell their own outliers.
    low, high = min(shown), max(shown)
    least, most = rest.to_numpy().min(), rest.to_numpy().max()
    if most - least < _STRETCH * (high - low):
        low, high = min(low, least), max(high, most)
    if not rest.is_between(low, high).all():
        notes.append("What lies far out is drawn at the edge")
    return low, high
