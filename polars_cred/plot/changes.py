"""The chart of what `impact` gives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import polars as pl

from polars_cred.plot import parts
from polars_cred.plot.captions import captions_of
from polars_cred.plot.frames import levels_of

if TYPE_CHECKING:
    from altair import LayerChart

_MOST_NUMBERED = 16  # With more bars, their figures would run together.


def impact(
    frame: pl.DataFrame | pl.LazyFrame,
    *,
    top: int | None = None,
    labels: Mapping[str, str] | None = None,
) -> LayerChart:
    """The share of the weight in each band of change, or each level's change, from `cred.impact`.

    Parameters
    ----------
    top, labels
        As in `one_way`.

    Examples
    --------
    >>> policies, _ = pc.datasets.motor_files(1000)
    >>> moves = policies.cred.impact("true_cost", "current_premium", weight="exposure")
    >>> pc.plot.impact(moves).save("impact.html")
    """
    alt, captions = parts.altair(), captions_of(frame, labels)
    name, table = levels_of(frame, "impact", ["weight", "current", "proposed", "change"])
    rows = table.drop_nulls("current")
    parts.require_rows(rows)
    notes = _totals(rows, table, captions)
    by_band = name == "band" and rows["level"][0].startswith("< ")
    if by_band:
        rows = rows.with_columns(value=pl.col("weight") / pl.col("weight").sum())
        measure, across, figures = f"share of {captions['weight']}", "change in premium", ".1%"
    else:
        rows, left_out = parts.heaviest(rows.with_columns(value="change"), top)
        measure, across, figures = "change in premium", name, "+.1%"
        notes += left_out
    base = parts.drawn(rows).encode(x=parts.level_axis(rows, across), tooltip=parts.tooltip(rows))
    axis = alt.Axis(title=parts.safe(measure), format="~%" if by_band else "+~%")
    ends = [0, *rows["value"].drop_nulls()]  # With room for the figures beyond the bars.
    scale = alt.Scale(domain=[1.08 * min(ends), 1.08 * max(ends)], nice=True)
    base = base.encode(y=alt.Y("value:Q", axis=axis, scale=scale))
    colour = alt.condition("datum.change > 0", alt.value(parts.ORANGE), alt.value(parts.BLUE))
    layers = [base.mark_bar().encode(color=colour)]
    if rows.height <= _MOST_NUMBERED:
        numbered = base.mark_text(dy=alt.expr("datum.value < 0 ? 9 : -7"), color=parts.GREY)
        layers.append(numbered.encode(text=alt.Text("value:Q", format=figures)))
    title = f"Impact: {captions['proposed']} against {captions['current']}"
    return parts.finished(alt.layer(*layers), title, notes, parts.width_for(rows))


def _totals(renewed: pl.DataFrame, table: pl.DataFrame, captions: Mapping[str, str]) -> list[str]:
    before, after = renewed.select("current", "proposed").sum().row(0)
    notes = [f"In all, from {before:,.0f} to {after:,.0f}"]
    if before > 0:
        notes[0] += f" ({round(after / before - 1, 3) + 0.0:+.1%})"
    if new := table.filter(pl.col("current").is_null())["weight"].sum():
        share = float(new) / float(table["weight"].sum())
        notes.append(f"Not drawn: new business, with {share:.0%} of {captions['weight']}")
    return notes
