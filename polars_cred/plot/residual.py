"""Residuals as points while they are few, and as a density when they are many."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polars_cred.errors import counted
from polars_cred.numerics.arrays import Floats
from polars_cred.options import require_names
from polars_cred.plot import parts

if TYPE_CHECKING:
    from altair import LayerChart

_COLUMNS, _ROWS = 80, 50
_BANDS, _LEAST_IN_BAND = 20, 30
_TAIL, _LOG_RANGE = 0.001, 20


def residuals(
    frame: pl.DataFrame | pl.LazyFrame, *, x: str = "estimate", y: str = "residual"
) -> LayerChart:
    """Residuals against the estimate, from `cred.residuals`, with their mean in bands.

    More than 5,000 rows are counted on a grid, so the chart's size does not grow with them.

    Parameters
    ----------
    x, y
        The columns to draw. Any number column will do as `x`, such as a driver's age.

    Examples
    --------
    >>> rows = pl.DataFrame({"estimate": [0.1, 0.2, 0.4], "residual": [-0.4, 1.3, -0.9]})
    >>> pc.plot.residuals(rows).save("residuals.html")
    """
    alt = parts.altair()
    require_names("x", (x,))
    require_names("y", (y,))
    given = parts.numbers_of(frame, x=x, y=y)
    rows = given.filter(pl.col("x").is_finite(), pl.col("y").is_finite())
    parts.require_rows(rows)
    notes = [counted(rows.height, "row")]
    if rows.height < given.height:
        notes[0] += f"; {given.height - rows.height:,} more have no finite value to draw"
    across, up = parts.bulk(rows["x"], _TAIL), parts.bulk(rows["y"], _TAIL)
    inside = pl.col("x").is_between(*across) & pl.col("y").is_between(*up)
    if beyond := rows.select((~inside).sum()).item():
        notes[0] += f"; {beyond:,} far out are drawn at the edge"
    is_log = 0 < _LOG_RANGE * across[0] < across[1]
    edges = (np.geomspace if is_log else np.linspace)(*across, _COLUMNS + 1)
    scale = alt.Scale(type="log" if is_log else "linear", domain=across, clamp=True, nice=False)
    # The titles stand on the axes, since a field's title is pasted into Vega's expressions.
    axes = {
        "x": alt.X(
            "x:Q", scale=scale, axis=alt.Axis(title=parts.safe(x), grid=False, labelSeparation=8)
        ),
        "y": alt.Y(
            "y:Q", scale=alt.Scale(domain=up, clamp=True, nice=False), axis={"title": parts.safe(y)}
        ),
    }
    if rows.height <= parts.MOST_POINTS:
        cloud = parts.drawn(rows).mark_circle(color=parts.BLUE, size=18, opacity=0.4)
    else:
        cloud = _density(rows, edges, np.linspace(*up, _ROWS + 1))
    layers = [cloud.encode(**axes), parts.rule(y=0.0)]
    if (bands := min(_BANDS, rows.height // _LEAST_IN_BAND)) > 1:
        means = parts.drawn(_means(rows, bands)).mark_line(color=parts.ORANGE)
        layers.append(means.encode(**axes))
        notes.append("Line: the mean, in bands of about as many rows each")
    return parts.finished(alt.layer(*layers), "Residuals", notes)


def _density(rows: pl.DataFrame, across: Floats, up: Floats) -> Any:
    alt = parts.altair()
    x, y = rows["x"].to_numpy().clip(*across[[0, -1]]), rows["y"].to_numpy().clip(*up[[0, -1]])
    counts = np.histogram2d(x, y, [across, up])[0]
    i, j = counts.nonzero()
    corners = {"x": across[i], "x2": across[i + 1], "y": up[j], "y2": up[j + 1]}
    scale = alt.Scale(type="log", range=["#C6DBEF", "#08306B"])
    return (
        parts.drawn(pl.DataFrame({**corners, "rows": counts[i, j]}))
        .mark_rect()
        .encode(x2="x2", y2="y2", color=alt.Color("rows:Q", scale=scale), tooltip="rows:Q")
    )


def _means(rows: pl.DataFrame, bands: int) -> pl.DataFrame:
    """Rows with the same x stay in one band, since their order means nothing."""
    x = rows["x"].to_numpy()
    band = np.quantile(x, np.arange(1, bands) / bands).searchsorted(x)
    return rows.with_columns(band=band).group_by("band").mean().sort("band").drop("band")
