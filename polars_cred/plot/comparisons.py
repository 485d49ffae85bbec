"""What credibility did to a factor: how far its relativities spread, and beside a plain GLM's.

These are graphs 4.3 and 4.4 of Coskun's thesis.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Protocol

import numpy as np
import polars as pl

from polars_cred.errors import CredError, listed
from polars_cred.glm.model import GLM, spec_of
from polars_cred.numerics.arrays import Floats
from polars_cred.plot import parts
from polars_cred.plot.terms import Effects, credibility_terms, effect_terms, weight_of
from polars_cred.protocol import Model
from polars_cred.solved import Solved

if TYPE_CHECKING:
    from altair import LayerChart

_MOST_BARS = 30  # Of a histogram; the step is rounded up from there.
_MOST_NAMED = 40  # More levels than this are placed by weight, and not by name.
_TAIL = 0.02  # The share at either end in which far outliers are drawn at the edge.
_COLOURS = {"plain GLM": parts.ORANGE, "credibility": parts.BLUE}


class AnyFit(Protocol):
    """A `Fit`, which lies in a later layer than the charts."""

    @property
    def model(self) -> Model: ...
    @property
    def table(self) -> pl.DataFrame: ...


def credited(fit: Solved) -> dict[str, Effects]:
    """The relativities of the terms that have credibility."""
    terms = credibility_terms(fit)
    return {name: effects for name, effects in effect_terms(fit).items() if name in terms}


def histogram(name: str, effects: Effects) -> LayerChart:
    """The share of the levels, and of the weight, in each band of relativity."""
    alt = parts.altair()
    # Rounded, so that the last digits of equal relativities make no spread.
    levels = effects.rows.with_columns(pl.col("value").round_sig_figs(10))
    levels = levels.filter(pl.col("value").is_finite())
    if levels.is_empty():
        raise CredError("No level has an estimate to draw. See fit.table.")
    values, weight = levels["value"].to_numpy(), levels["weight"].fill_null(0).to_numpy()
    edges = _edges(*parts.bulk(levels["value"], _TAIL), len(values))
    inside = values.clip(edges[0], edges[-1])
    bands = pl.DataFrame(
        {
            "from": edges[:-1],
            "to": edges[1:],
            "levels": np.histogram(inside, edges)[0] / len(values),
            "weight": np.histogram(inside, edges, weights=weight)[0] / (weight.sum() or 1),
        }
    )
    x = alt.X("from:Q", title=effects.measure, scale=alt.Scale(zero=False, nice=False))
    y = alt.Y("share:Q", axis=alt.Axis(format="%"))
    colours, captions = {"levels": parts.PALE, "weight": parts.BLUE}, {"weight": effects.weight}
    base = parts.drawn(bands).encode(x=x, x2="to", y=y, tooltip=parts.tooltip(bands))
    bars, ticks = (
        parts.series(base.transform_calculate(share=f"datum.{field}"), field, colours, captions)
        for field in colours
    )
    bars, ticks = bars.mark_rect(stroke="white"), ticks.mark_rule(strokeWidth=2)
    layers = [bars.encode(y2=alt.datum(0)), ticks]
    if effects.neutral is not None:
        layers.append(parts.rule(x=effects.neutral))
    low, high = np.quantile(values, [0.05, 0.95])
    notes = [f"Of {len(values):,} levels, the middle 90% lie from {low:,.3g} to {high:,.3g}"]
    if beyond := int((inside != values).sum()):
        notes.append(f"Far out, and counted at the edge: {beyond:,}")
    return parts.finished(parts.layered(*layers), f"Spread of relativities: {name}", notes)


def _edges(low: float, high: float, count: int) -> Floats:
    """Round edges from `low` to `high`, for about twice the root of `count` bars."""
    least = (high - low) / min(2 * math.sqrt(count), _MOST_BARS)
    unit = 10.0 ** math.floor(math.log10(least))
    step = next(unit * times for times in (1, 2, 2.5, 5, 10) if unit * times >= least)
    return np.arange(math.floor(low / step), math.floor(high / step) + 2, dtype=np.float64) * step


def paired(fit: Solved, plain: AnyFit) -> dict[str, pl.DataFrame]:
    """`level`, `weight`, `credibility` and `plain GLM`, for each term that both fits have."""
    model = getattr(plain, "model", None)
    if not isinstance(model, GLM) or not plain.table["relativity"].count():
        raise CredError(
            "against takes the fit of a GLM with a log link, in which the credibility factor is "
            "an ordinary one: frame.cred.fit(pc.GLM([..., 'make'], ...))."
        )
    ours = {name: effects for name, effects in credited(fit).items() if effects.neutral == 1}
    shared = [name for name in ours if name in {e.name for e in spec_of(model).terms if e.has_base}]
    if ours and not shared:
        raise CredError(
            f"The plain GLM has none of {listed(ours)} as an ordinary factor. Fit it with one of "
            "them in factors=."
        )
    return {name: _rebased(name, ours[name].rows, plain.table.filter(term=name)) for name in shared}


def _rebased(name: str, ours: pl.DataFrame, plain: pl.DataFrame) -> pl.DataFrame:
    """The plain relativities are to a base level, so they take the weighted mean of ours."""
    relativity = pl.col("relativity")
    # A GLM lists no relativity for a level without claims, where its likelihood is highest at 0.
    plain = plain.select("level", relativity.fill_null(pl.when(observed=0).then(0.0)))
    rows = ours.select("level", "weight", credibility="value")
    rows = rows.join(plain, on="level", how="left", maintain_order="left")
    weight = pl.col("weight") * relativity.is_finite()
    scale = rows.select(weight.dot("credibility") / weight.dot(relativity)).item()
    if not (scale and math.isfinite(scale)):
        raise CredError(f"The fits have no level of {name!r} in common. Fit both to the same rows.")
    return rows.with_columns((relativity * scale).alias("plain GLM")).drop("relativity")


def side_by_side(name: str, levels: pl.DataFrame, fit: Solved) -> LayerChart:
    """Both relativities of each level, from the lightest level to the heaviest."""
    alt = parts.altair()
    rows, notes = parts.thinned(levels.filter(pl.col("weight") > 0))
    both = pl.concat([rows[field] for field in _COLOURS]).drop_nulls()
    within = parts.bulk(both, _TAIL)
    if beyond := (~both.is_between(*within)).sum():
        notes.append(f"Far out, and drawn at the edge: {beyond:,}")
    if lacking := rows["plain GLM"].null_count():
        notes.append(f"Levels without a relativity in the plain GLM: {lacking:,}")
    is_named, weight = rows.height <= _MOST_NAMED, weight_of(fit, name)
    by_weight = alt.X("weight:Q", scale=alt.Scale(type="log", nice=False, padding=12))
    x = (
        parts.level_axis(rows, name)
        if is_named
        else by_weight.axis(grid=False, title=parts.safe(weight))
    )
    scale = alt.Scale(domain=within, clamp=True, nice=False, padding=12)
    axis = alt.Axis(title="relativity", orient="left", grid=True)
    base = parts.drawn(rows).encode(x=x, tooltip=parts.tooltip(rows))
    points = base.mark_circle(size=55 if is_named else 16, opacity=0.8)
    layers = [
        parts.series(points, field, _COLOURS).encode(y=alt.Y(f"{field}:Q", scale=scale, axis=axis))
        for field in _COLOURS
    ]
    layers.append(parts.rule(y=1.0))
    chart = (
        parts.over_weight_bars(base, layers, rows, weight) if is_named else parts.layered(*layers)
    )
    notes.insert(0, "The plain GLM's relativities are rescaled to the same weighted mean")
    return parts.finished(chart, f"Credibility against the plain GLM: {name}", notes)
