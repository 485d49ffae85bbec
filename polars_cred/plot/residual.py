"""Residuals as points while they are few, and as a density when they are many."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted
from polars_cred.glm.model import GLM, spec_of
from polars_cred.numerics.arrays import Floats
from polars_cred.options import require_names
from polars_cred.plot import parts
from polars_cred.plot.captions import origin_of
from polars_cred.plot.comparisons import AnyFit
from polars_cred.protocol import steps_of

if TYPE_CHECKING:
    from altair import LayerChart

_COLUMNS = 80  # Of the grid, whose cells must stay under Altair's limit.
_ROWS = 50  # Of the same grid.
_BANDS = 20  # For the line.
_LEAST_IN_BAND = 30  # The mean of fewer rows is noise.
_TAIL = 0.001  # The share at either end in which far outliers are drawn at the edge.
_LOG_RANGE = 20  # Positive values that span a larger factor get a log axis.
_SKEWED = -3  # A mean of so many standard errors is not chance.


def residuals(
    frame: pl.DataFrame | pl.LazyFrame,
    *,
    x: str = "estimate",
    y: str = "residual",
    fit: AnyFit | None = None,
) -> LayerChart:
    """Residuals against the estimate, from `cred.residuals`, with a line that shows any bias.

    The line is a mean of Pearson's residuals, which is 0 where the fit is right. That of deviance
    residuals is not. More than 5,000 rows are counted on a grid, so the chart stays small.

    Parameters
    ----------
    x, y
        The columns to draw. Any number column will do as `x`, such as a driver's age.
    fit
        The fit, for the line. It is needed only if the frame has been changed, filtered or
        collected since `cred.residuals` gave it.

    Examples
    --------
    >>> rows = pl.DataFrame({"estimate": [0.1, 0.2, 0.4], "residual": [-0.4, 1.3, -0.9]})
    >>> pc.plot.residuals(rows).save("residuals.html")
    """
    alt = parts.altair()
    require_names("x", (x,))
    require_names("y", (y,))
    given = _rows(frame, x, y, fit)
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
        points = parts.drawn(rows.select("x", "y"))
        cloud = points.mark_circle(color=parts.BLUE, size=18, opacity=0.4)
    else:
        cloud = _density(rows, edges, np.linspace(*up, _ROWS + 1))
    layers = [cloud.encode(**axes), parts.rule(y=0.0)]
    bands = min(_BANDS, rows.height // _LEAST_IN_BAND)
    if "pearson" not in rows.columns and _is_skewed(rows["y"].to_numpy()):
        notes.append("Deviance residuals average below 0 even if right. Give fit= to see any bias")
    elif bands > 1:
        layers.append(parts.drawn(_means(rows, bands)).mark_line(color=parts.ORANGE).encode(**axes))
        line = "mean Pearson residual, which is 0 if right" if "pearson" in rows.columns else "mean"
        notes.append(f"Line: the {line}, in bands of about as many rows each")
    chart = alt.layer(*layers).resolve_scale(color="independent")
    return parts.finished(chart, "Residuals", notes)


def _rows(frame: pl.DataFrame | pl.LazyFrame, x: str, y: str, fit: AnyFit | None) -> pl.DataFrame:
    """`x` and `y`; and with the model, the `pearson` residual and its `share` in a mean."""
    origin = origin_of(frame)
    if fit is None and not (origin.get("name") == y and "estimate" in origin):
        return parts.numbers_of(frame, x=x, y=y)
    model = origin["model"] if fit is None else getattr(fit, "model", None)
    if not isinstance(model, GLM):
        raise CredError("fit= takes the fit of a GLM, the one that cred.residuals was given.")
    response = steps_of(model).layout().responses[0]
    columns = {"value": response.column, "estimate": origin.get("estimate", "estimate")}
    columns |= {} if response.weight is None else {"weight": response.weight}
    rows = parts.numbers_of(frame, x=x, y=y, **columns)
    weight = 1.0 if response.weight is None else rows["weight"].to_numpy()
    value, mean = rows["value"].to_numpy(), rows["estimate"].to_numpy()
    with np.errstate(all="ignore"):
        observed = value if response.is_ratio else value / weight
        pearson = (observed - mean) * np.sqrt(weight / spec_of(model).family.variance(mean))
        # A claim on a day's exposure has a huge residual, so light rows count for less.
        return rows.select("x", "y", pearson=pearson, share=np.sqrt(weight))


def _is_skewed(values: Floats) -> bool:
    return bool(values.mean() * np.sqrt(len(values)) < _SKEWED * values.std())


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
    share = pl.col("share")
    y = share.dot("pearson") / share.sum() if "pearson" in rows.columns else pl.col("y").mean()
    means = rows.with_columns(band=band).group_by("band").agg(pl.col("x").mean(), y=y)
    return means.sort("band").drop("band")
