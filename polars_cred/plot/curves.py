"""A banded or smoothed term as steps along its own numbers or dates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polars_cred.levels.bands import Bands, as_numbers
from polars_cred.numerics.arrays import Floats
from polars_cred.plot import parts
from polars_cred.plot.effects import CAPTIONS, COLOURS, ONE_WAY, span
from polars_cred.plot.terms import Effects

if TYPE_CHECKING:
    from altair import LayerChart

_MOST_BARS = 40  # With more bands, weight and experience are pooled into equal steps.
_FAR = 2  # An outer edge that would stretch the axis by more than this factor is a code, as 99999.
_LEAST_EDGES = 4  # Fewer cannot show which of them is the odd one.
_THIN = 0.002  # Steps are pooled until their observed point rests on this share of the weight.


@dataclass(frozen=True)
class Ruler:
    """Where bands lie on an axis. The two open ones are as wide as their neighbours."""

    first: int  # The lowest band that is drawn.
    limits: Floats  # (bands drawn + 1,). Dates are in milliseconds, as Vega has them.
    is_temporal: bool

    @classmethod
    def of(cls, bands: Bands) -> Ruler:
        """The axis for bands that have at least one edge."""
        is_temporal = bands.edges.dtype.is_temporal()
        edges, first = as_numbers(bands.edges) / (1000 if is_temporal else 1), 0
        while len(edges) > _LEAST_EDGES:
            if edges[-1] - edges[-2] > _FAR * (edges[-2] - edges[0]):
                edges = edges[:-1]
            elif edges[1] - edges[0] > _FAR * (edges[-1] - edges[1]):
                edges, first = edges[1:], first + 1
            else:
                break
        alone = 365 * 86_400_000 if is_temporal else abs(edges[0]) / 2 or 1.0
        widths = np.diff(edges) if len(edges) > 1 else np.array([alone])
        start = edges[0] - widths[0]
        if not is_temporal and edges[0] > 0:
            start = max(start, 0)  # Ages and values do not run below 0.
        return cls(first, np.concatenate([[start], edges, [edges[-1] + widths[-1]]]), is_temporal)

    def placed(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The rows on the axis, in order of `band` and with `from` and `to`; and the other rows."""
        at = pl.col("band").cast(pl.Int64) - self.first
        inside = at.is_between(0, len(self.limits) - 2).fill_null(False)
        drawn = rows.filter(inside).sort("band", maintain_order=True)
        starts = drawn["band"].to_numpy().astype(np.intp) - self.first
        ends = {"from": self.limits[starts], "to": self.limits[starts + 1]}
        return drawn.drop("band").with_columns(**ends), rows.filter(~inside)

    def x(self, field: str, title: str) -> Any:
        """The encoding of a field along the axis."""
        alt, domain = parts.altair(), self.limits[[0, -1]].tolist()
        axis = alt.Axis(title=parts.safe(title), grid=False, titleLimit=parts.WIDTH, tickCount=10)
        if self.is_temporal:
            return alt.X(f"{field}:T", scale=alt.Scale(type="utc", domain=domain), axis=axis)
        return alt.X(
            f"{field}:Q", scale=alt.Scale(domain=domain, nice=False, zero=False), axis=axis
        )


def steps(rows: pl.DataFrame) -> pl.DataFrame:
    """Each band twice, `at` its start and its end, for a line to run through in that `order`."""
    twice = rows[np.arange(rows.height).repeat(2)]
    at = pl.when(pl.int_range(pl.len()) % 2 == 0).then("from").otherwise("to")
    return twice.with_columns(at=at, order=pl.int_range(pl.len()))


def off_axis(rows: pl.DataFrame) -> list[str]:
    """A note of the `level` and `value` of rows that have no place on the axis."""
    shown = [
        f"{value:.3g} for {level}"
        for level, value in rows.select("level", "value").drop_nulls().rows()
    ]
    return [f"Not on the axis: {'; '.join(shown)}"] if shown else []


def curve(name: str, effects: Effects, bands: Bands) -> LayerChart:
    """The relativity and its interval, over what was observed and the weight."""
    ruler = Ruler.of(bands)
    rows, apart = ruler.placed(effects.rows)
    notes = off_axis(apart)
    bars = bars_of(rows, ruler)
    points = _observed(bars, _THIN if rows.height > _MOST_BARS else 0)
    colours = COLOURS if points.height else {"value": parts.BLUE}
    notes += [ONE_WAY] * (effects.has_others and points.height > 0)
    within = span(rows, points["observed"], effects.neutral, notes)

    def layer(table: pl.DataFrame, series: str, field: str) -> Any:
        y = parts.value_axis(field, effects.measure, within)
        chart = parts.series(parts.drawn(table), series, colours, CAPTIONS)
        return chart.encode(x=ruler.x("at", name), y=y)

    line = steps(rows.drop("level")).select("at", "order", "value", "lower", "upper")
    observed = layer(points, "observed", "observed")
    observed = observed.mark_line(strokeWidth=1, opacity=0.6), observed.mark_circle(size=24)
    hover = rows.drop("from", "to")
    layers = [
        layer(line, "value", "lower").mark_area(opacity=0.18).encode(y2="upper"),
        parts.rule(y=effects.neutral or 0.0),
        *(observed if points.height else ()),
        layer(line, "value", "value").mark_line(strokeWidth=2).encode(order="order:Q"),
        parts.drawn(rows)
        .mark_rect(opacity=0)
        .encode(x=ruler.x("from", name), x2="to", tooltip=parts.tooltip(hover)),
    ]
    chart = over_bars(layers, bars, ruler, name, effects.weight)
    return parts.finished(chart, f"Relativities: {name}", notes)


def bars_of(rows: pl.DataFrame, ruler: Ruler) -> pl.DataFrame:
    """`from`, `to`, `weight` and `observed` of placed rows: by band, or if many by step."""
    bars = _equal_steps(rows) if rows.height > _MOST_BARS else rows
    return bars.select(pl.col("from", "to").clip(*ruler.limits[[0, -1]]), "weight", "observed")


def over_bars(
    layers: Sequence[Any], bars: pl.DataFrame, ruler: Ruler, name: str, weight: str
) -> Any:
    """The layers, above the bars of weight."""
    alt = parts.altair()
    base = parts.drawn(bars).encode(x=ruler.x("from", name), x2="to", y2=alt.datum(0))
    return parts.over_weight_bars(base.encode(stroke=alt.value("white")), layers, bars, weight)


def _equal_steps(rows: pl.DataFrame) -> pl.DataFrame:
    """Weight and experience in round steps, as if each band's were spread evenly over it.

    A curve's own bands hold about equal weights, so their bars would say nothing.
    """
    start, end = rows["from"][0], rows["to"][-1]
    least = (end - start) / _MOST_BARS
    unit = 10.0 ** math.floor(math.log10(least))
    step = next(unit * times for times in (1, 2, 5, 10) if unit * times >= least)
    limits = np.arange(math.floor(start / step), math.ceil(end / step) + 1) * step
    limits = limits.clip(start, end)

    def spread(amount: pl.Expr) -> Floats:
        amounts = (
            rows.select(pl.when(amount.is_finite()).then(amount).otherwise(0))
            .to_series()
            .to_numpy()
        )
        widths = (rows["to"] - rows["from"]).to_numpy()
        below = ((limits[:, None] - rows["from"].to_numpy()) / widths).clip(0, 1)
        return np.asarray(np.diff(below @ amounts))

    weight, observed = pl.col("weight"), pl.col("observed")
    table = pl.DataFrame({"from": limits[:-1], "to": limits[1:], "weight": spread(weight)})
    totals = pl.Series(spread(weight * observed))
    return table.with_columns(observed=totals / pl.Series(spread(weight + 0 * observed)))


def _observed(bars: pl.DataFrame, thin: float) -> pl.DataFrame:
    """A point `at` the middle of each bar, or of a run of thin ones."""
    bars = bars.filter(pl.col("weight") > 0, pl.col("observed").is_finite())
    runs, run, held, enough = [], 0, 0.0, thin * float(bars["weight"].sum())
    for weight in bars["weight"]:
        runs.append(run)
        held += weight
        if held >= enough:
            run, held = run + 1, 0.0
    share = pl.col("weight") / pl.col("weight").sum()
    middle = (pl.col("from") + pl.col("to")) / 2
    pooled = bars.with_columns(run=pl.Series(runs, dtype=pl.Int64).clip(0, max(run - 1, 0)))
    means = pooled.group_by("run").agg(at=share.dot(middle), observed=share.dot("observed"))
    return means.drop("run").sort("at")
