"""Charts of what `lift`, `double_lift`, `gain` and `one_way` give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import polars as pl

from polars_cred.errors import CredError
from polars_cred.inputs.columns import require_keys
from polars_cred.inputs.source import LocalSource
from polars_cred.options import term_name
from polars_cred.plot import parts
from polars_cred.plot.captions import captions_of

if TYPE_CHECKING:
    from altair import LayerChart

_SERIES = {"observed": parts.ORANGE, "estimate": parts.BLUE, "other": parts.GREEN}
_MOST_MARKERS = 100  # More would hide the line.


def lift(
    frame: pl.DataFrame | pl.LazyFrame, *, labels: Mapping[str, str] | None = None
) -> LayerChart:
    """Observed and predicted by band, from `cred.lift` or `cred.double_lift`.

    `labels` is as in `one_way`.

    Examples
    --------
    >>> bands = pc.datasets.simulate(1000).cred.lift("true_frequency", total="claims")
    >>> pc.plot.lift(bands).save("lift.html")
    """
    alt, is_double = parts.altair(), "other" in LocalSource(frame).schema
    fields = ["bin", "weight", "observed", "estimate", *["other"] * is_double]
    rows = parts.evenly(parts.numbers_of(frame, **{name: name for name in fields}))
    captions = captions_of(frame, labels)
    order = captions["estimate"] + f" / {captions['other']}" * is_double
    title = parts.safe(f"band of equal {captions['weight']}, by {order}")
    axis = alt.Axis(title=title, tickMinStep=1, grid=False, titleLimit=parts.WIDTH)
    x = alt.X("bin:Q", axis=axis, scale=alt.Scale(zero=False, nice=False, padding=16))
    base = parts.drawn(rows).encode(x=x, tooltip=parts.tooltip(rows))
    chart = parts.layered(*_lines(base, rows, captions))
    return parts.finished(chart, "Double lift" if is_double else "Lift")


def gain(
    frame: pl.DataFrame | pl.LazyFrame, *, labels: Mapping[str, str] | None = None
) -> LayerChart:
    """The curve from `cred.gain`, over the diagonal that a flat rate would give.

    `labels` is as in `one_way`.

    Examples
    --------
    >>> curve = pc.datasets.simulate(1000).cred.gain("true_frequency", total="claims")
    >>> pc.plot.gain(curve).save("gain.html")
    """
    alt = parts.altair()
    rows = parts.numbers_of(frame, weight_share="weight_share", observed_share="observed_share")
    captions = captions_of(frame, labels)
    across = parts.safe(f"share of {captions['weight']}, highest rates first")
    axes = {
        "x": alt.X("weight_share:Q").axis(format="%", title=across),
        "y": alt.Y("observed_share:Q").axis(
            format="%", title=parts.safe(f"share of {captions['total']}")
        ),
    }
    flat = parts.drawn(pl.DataFrame({name: [0.0, 1.0] for name in rows.columns}))
    chart = alt.layer(
        flat.mark_line(color=parts.GREY, strokeDash=[4, 4], strokeWidth=1).encode(**axes),
        parts.drawn(parts.evenly(rows)).mark_line(color=parts.BLUE, tooltip=True).encode(**axes),
    )
    return parts.finished(
        chart, "Gain", [f"Solid: {captions['estimate']}. Dashed: a flat rate"], parts.HEIGHT
    )


def one_way(
    frame: pl.DataFrame | pl.LazyFrame,
    *,
    top: int | None = None,
    labels: Mapping[str, str] | None = None,
) -> LayerChart:
    """Observed, and predicted if there, over bars of weight, from `cred.one_way`.

    Parameters
    ----------
    top
        How many of the heaviest levels to draw. Left out, all of up to 100, and otherwise 40.
    labels
        Texts for the axes and the legend, such as `{"estimate": "New tariff", "weight": "years"}`.
        Left out, they are the columns that were named in the call that made this very frame.

    Examples
    --------
    >>> levels = pc.datasets.simulate(1000).cred.one_way("region", total="claims")
    >>> pc.plot.one_way(levels).save("region.html")
    """
    parts.altair()
    captions = captions_of(frame, labels)
    name, rows = levels_of(frame, "one_way", ["weight", "observed"], optional=["estimate"])
    rows, notes = parts.heaviest(rows, top)
    base = parts.drawn(rows).encode(x=parts.level_axis(rows, name), tooltip=parts.tooltip(rows))
    # A line through a selection of levels would suggest a trend where there is none.
    lines = _lines(base, rows, captions, joined=not notes)
    chart = parts.over_weight_bars(base, lines, rows, captions["weight"])
    return parts.finished(chart, f"One-way: {name}", notes, parts.width_for(rows))


def levels_of(
    frame: pl.DataFrame | pl.LazyFrame,
    method: str,
    fields: Sequence[str],
    optional: Sequence[str] = (),
) -> tuple[str, pl.DataFrame]:
    """The name of the factor in a method's result, and its rows as `level` and these fields."""
    table = LocalSource(frame).frame.collect()
    keys = list(takewhile(lambda name: name not in ("n", "weight"), table.columns))
    if not keys:
        raise CredError(f"The factor must be the first column, as frame.cred.{method} gives it.")
    require_keys(table.schema, keys)
    present = [name for name in optional if name in table.columns[len(keys) :]]
    rows = parts.numbers_of(table, **{name: name for name in (*fields, *present)})
    return term_name(keys), table.select(level=parts.label(keys)).hstack(rows)


def _lines(
    base: Any, rows: pl.DataFrame, captions: Mapping[str, str], joined: bool = True
) -> list[Any]:
    colours = {name: colour for name, colour in _SERIES.items() if name in rows.columns}
    layers = []
    for name in colours:
        each = parts.series(base, name, colours, captions)
        each = each.encode(y=parts.value_axis(name, captions["ratio"]))
        if joined:
            layers.append(each.mark_line(strokeWidth=1.5))
        if rows.height <= _MOST_MARKERS or not joined:
            layers.append(each.mark_circle(size=45, opacity=1))
    return layers
