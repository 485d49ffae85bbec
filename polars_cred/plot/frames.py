"""Charts of what `lift`, `double_lift`, `gain` and `one_way` give."""

from __future__ import annotations

from itertools import takewhile
from typing import TYPE_CHECKING, Any

import polars as pl

from polars_cred.errors import CredError
from polars_cred.inputs.columns import require_keys
from polars_cred.inputs.source import LocalSource
from polars_cred.options import term_name
from polars_cred.plot import parts

if TYPE_CHECKING:
    from altair import LayerChart

_SERIES = {"observed": parts.ORANGE, "estimate": parts.BLUE, "other": parts.GREEN}
_MOST_MARKERS = 100


def lift(frame: pl.DataFrame | pl.LazyFrame) -> LayerChart:
    """Observed and predicted by band, from `cred.lift` or `cred.double_lift`.

    Examples
    --------
    >>> bands = pc.datasets.simulate(1000).cred.lift("true_frequency", total="claims")
    >>> pc.plot.lift(bands).save("lift.html")
    """
    alt, is_double = parts.altair(), "other" in LocalSource(frame).schema
    fields = ["bin", "weight", "observed", "estimate", *["other"] * is_double]
    rows = parts.evenly(parts.numbers_of(frame, **{name: name for name in fields}))
    order = "estimate / other" if is_double else "estimate"
    axis = alt.Axis(title=f"band of equal weight, by {order}", tickMinStep=1, grid=False)
    x = alt.X("bin:Q", axis=axis, scale=alt.Scale(zero=False, nice=False, padding=16))
    base = parts.drawn(rows).encode(x=x, tooltip=parts.tooltip(rows))
    return parts.finished(alt.layer(*_lines(base, rows)), "Double lift" if is_double else "Lift")


def gain(frame: pl.DataFrame | pl.LazyFrame) -> LayerChart:
    """The curve from `cred.gain`, over the diagonal that a flat rate would give.

    Examples
    --------
    >>> curve = pc.datasets.simulate(1000).cred.gain("true_frequency", total="claims")
    >>> pc.plot.gain(curve).save("gain.html")
    """
    alt = parts.altair()
    rows = parts.numbers_of(frame, weight_share="weight_share", observed_share="observed_share")
    axes = {
        "x": alt.X("weight_share:Q", title="share of weight, highest rates first").axis(format="%"),
        "y": alt.Y("observed_share:Q", title="share of the observed total").axis(format="%"),
    }
    flat = parts.drawn(pl.DataFrame({name: [0.0, 1.0] for name in rows.columns}))
    chart = alt.layer(
        flat.mark_line(color=parts.GREY, strokeDash=[4, 4], strokeWidth=1).encode(**axes),
        parts.drawn(parts.evenly(rows)).mark_line(color=parts.BLUE, tooltip=True).encode(**axes),
    )
    return parts.finished(chart, "Gain", ["Dashed: a flat rate"], parts.HEIGHT)


def one_way(frame: pl.DataFrame | pl.LazyFrame, *, top: int | None = None) -> LayerChart:
    """Observed, and predicted if there, over bars of weight, from `cred.one_way`.

    Parameters
    ----------
    top
        How many of the heaviest levels to draw. Left out, all of up to 100, and otherwise 40.

    Examples
    --------
    >>> levels = pc.datasets.simulate(1000).cred.one_way("region", total="claims")
    >>> pc.plot.one_way(levels).save("region.html")
    """
    parts.altair()
    table = LocalSource(frame).frame.collect()
    keys = list(takewhile(lambda name: name not in ("n", "weight"), table.columns))
    if not keys:
        raise CredError("The factor must be the first column, as frame.cred.one_way gives it.")
    require_keys(table.schema, keys)
    fields = ["weight", "observed", *{"estimate"}.intersection(table.columns[len(keys) :])]
    rows = parts.numbers_of(table, **{name: name for name in fields})
    rows, notes = parts.heaviest(table.select(level=parts.label(keys)).hstack(rows), top)
    name = term_name(keys)
    base = parts.drawn(rows).encode(x=parts.level_axis(rows, name), tooltip=parts.tooltip(rows))
    # A line through a selection of levels would suggest a trend where there is none.
    chart = parts.over_weight_bars(base, _lines(base, rows, joined=not notes), rows)
    return parts.finished(chart, f"One-way: {name}", notes, parts.width_for(rows))


def _lines(base: Any, rows: pl.DataFrame, joined: bool = True) -> list[Any]:
    colours = {name: colour for name, colour in _SERIES.items() if name in rows.columns}
    layers = []
    for name in colours:
        each = parts.series(base, name, colours)
        if joined:
            layers.append(each.mark_line(strokeWidth=1.5))
        if rows.height <= _MOST_MARKERS or not joined:
            layers.append(each.mark_circle(size=45, opacity=1))
    return layers
