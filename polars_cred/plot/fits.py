"""The charts under `fit.plot`."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from polars_cred.errors import CredError
from polars_cred.plot import comparisons, parts, surfaces
from polars_cred.plot.curves import curve
from polars_cred.plot.effects import by_level
from polars_cred.plot.terms import (
    Effects,
    credibility_terms,
    effect_terms,
    groups_of,
    ratio_of,
    weight_of,
)
from polars_cred.solved import Solved

if TYPE_CHECKING:
    from altair import ConcatChart, LayerChart

_MOST_NAMED = 40  # More levels are drawn as a scatter.
_NO_CREDIBILITY = "This fit has no credibility factor. Draw its factors with relativities()."


class FitPlot:
    """Altair charts of a fit, as `fit.plot` gives them.

    `term` is a factor, a level of a hierarchy, a component or a coefficient. Left out, there is a
    panel for each.

    Examples
    --------
    >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
    >>> fit = pc.datasets.hachemeister().cred.fit(model)
    >>> fit.plot.estimates().save("estimates.html")
    >>> fit.plot.credibility().save("credibility.svg")
    >>> glm = pc.GLM(["age_band"], total="claims", weight="exposure")
    >>> pc.datasets.simulate(10_000).cred.fit(glm).plot.relativities("age_band").save("age.png")
    """

    def __init__(self, fit: Solved) -> None:
        self._fit = fit

    def estimates(self, term: str | None = None) -> LayerChart | ConcatChart:
        """How far credibility pulls each observed ratio towards its complement.

        Up to 40 levels are drawn by name, and more as a scatter of estimate against observed.
        """
        draw = partial(_estimates, fit=self._fit)
        return parts.panels(credibility_terms(self._fit), term, draw, _NO_CREDIBILITY)

    def credibility(self, term: str | None = None) -> LayerChart | ConcatChart:
        """Each level's z against its weight."""
        draw = partial(_credibility, fit=self._fit)
        return parts.panels(credibility_terms(self._fit), term, draw, _NO_CREDIBILITY)

    def relativities(
        self, term: str | None = None, *, top: int | None = None
    ) -> LayerChart | ConcatChart:
        """Each level's relativity with its interval, over what was observed and bars of weight.

        Bands and curves run along their own numbers, places lie on a map, and a pair is a heat map.

        Parameters
        ----------
        top
            How many of the heaviest levels to draw, by name whatever the term. Left out, all of up
            to 100, and otherwise 40.
        """
        none = "This fit has no factor with levels to draw. Its coefficients are in fit.table."
        draw = partial(_relativities, groups=groups_of(self._fit), top=top)
        return parts.panels(effect_terms(self._fit), term, draw, none)

    def spread(self, term: str | None = None) -> LayerChart | ConcatChart:
        """A histogram of a credibility factor's relativities, by levels and by weight.

        Examples
        --------
        >>> model = pc.GLM(credibility=["postcode"], total="claims", weight="exposure")
        >>> chart = pc.datasets.simulate(50_000).cred.fit(model).plot.spread()
        """
        terms = comparisons.credited(self._fit)
        return parts.panels(terms, term, comparisons.histogram, _NO_CREDIBILITY)

    def against(
        self, plain: comparisons.AnyFit, term: str | None = None
    ) -> LayerChart | ConcatChart:
        """Credibility's relativities beside those of `plain`, a GLM fit without it for the factor.

        Examples
        --------
        >>> rows, counts = pc.datasets.simulate(50_000), {"total": "claims", "weight": "exposure"}
        >>> fit = rows.cred.fit(pc.GLM(credibility=["region"], **counts))
        >>> chart = fit.plot.against(rows.cred.fit(pc.GLM(["region"], **counts)))
        """
        none = "This fit has no credibility factor with relativities. Swap the two fits."
        draw = partial(comparisons.side_by_side, fit=self._fit)
        return parts.panels(comparisons.paired(self._fit, plain), term, draw, none)


def _estimates(name: str, rows: pl.DataFrame, fit: Solved) -> LayerChart:
    rows = rows.select("level", "weight", "observed", "z", "complement", "estimate")
    ratio = ratio_of(fit, name)
    if rows.height > _MOST_NAMED:
        return _scatter(name, rows, ratio)
    colours = {"observed": parts.ORANGE, "estimate": parts.BLUE, "complement": parts.GREY}
    x = parts.level_axis(rows, groups_of(fit) or name)
    base = parts.drawn(rows).encode(x=x, tooltip=parts.tooltip(rows))
    marks = {
        "complement": base.mark_tick(size=parts.WIDTH / rows.height, thickness=1.5, opacity=1),
        "observed": base.mark_circle(size=70, opacity=0.7),
        "estimate": base.mark_circle(size=45, opacity=1),
    }
    pull = base.mark_rule(color=parts.GREY).encode(y=parts.value_axis("observed", ratio))
    layers = [
        parts.series(mark, field, colours).encode(y=parts.value_axis(field, ratio))
        for field, mark in marks.items()
    ]
    chart = parts.layered(pull.encode(y2="estimate"), *layers)
    return parts.finished(chart, f"Observed and estimate: {name}")


def _scatter(name: str, levels: pl.DataFrame, ratio: str) -> LayerChart:
    alt = parts.altair()
    rows, notes = _drawable_levels(
        levels, pl.col("observed").is_finite() & pl.col("estimate").is_finite()
    )
    across = parts.bulk(rows["observed"], 0.02)
    if beyond := (~rows["observed"].is_between(*across)).sum():
        notes.append(f"{beyond:,} far out are drawn at the edge")
    x = alt.X("observed:Q", scale=alt.Scale(domain=across, clamp=True, nice=False))
    x = x.axis(title=parts.safe(f"observed {ratio}"))
    y = parts.value_axis("estimate", f"estimate of {ratio}")
    colour = alt.Color("z:Q", scale=alt.Scale(scheme="viridis", domain=[0, 1], reverse=True))
    points = parts.drawn(rows).mark_circle(size=20, opacity=0.7)
    layers = [points.encode(x=x, y=y, color=colour, tooltip=parts.tooltip(rows))]
    lowest, highest = parts.bulk(rows["estimate"], 0)
    ends = np.clip([lowest, highest], *across)
    diagonal = parts.drawn(pl.DataFrame({"observed": ends, "estimate": ends}))
    layers.append(diagonal.mark_line(color=parts.GREY, strokeWidth=1).encode(x=x, y=y))
    key = "Solid line: full credibility"
    if rows["complement"].n_unique() == 1:
        layers.append(parts.rule(y=rows["complement"][0]))
        key += ". Dashed: the collective"
    return parts.finished(parts.layered(*layers), f"Observed and estimate: {name}", [key, *notes])


def _credibility(name: str, levels: pl.DataFrame, fit: Solved) -> LayerChart:
    alt = parts.altair()
    levels = levels.select("level", "weight", "z")
    rows, notes = _drawable_levels(levels, (pl.col("weight") > 0) & pl.col("z").is_finite())
    axis = alt.Axis(title=parts.safe(weight_of(fit, name)), grid=False, labelSeparation=8)
    x = alt.X("weight:Q", scale=alt.Scale(type="log", nice=False, padding=12), axis=axis)
    # The diagonal of a matrix of credibilities may leave the unit interval.
    y = alt.Y("z:Q", scale=alt.Scale(domain={"unionWith": [0, 1]}))
    size = 50 if rows.height <= _MOST_NAMED else 14
    points = parts.drawn(rows).mark_circle(color=parts.BLUE, size=size, opacity=0.7)
    layers = [points.encode(x=x, y=y, tooltip=parts.tooltip(rows))]
    weight, z = rows["weight"].to_numpy(), rows["z"].to_numpy()
    k = weight[0] * (1 - z[0]) / z[0] if z[0] > 0 else 0
    if k > 0 and np.allclose(z, weight / (weight + k), rtol=0, atol=1e-6):
        span = np.geomspace(min(weight[0], k / 3), max(weight[-1], 3 * k), 100)
        curve = parts.drawn(pl.DataFrame({"weight": span, "z": span / (span + k)}))
        layers.insert(0, curve.mark_line(color=parts.GREY, strokeWidth=1).encode(x=x, y=y))
        notes.insert(0, f"Line: z = weight / (weight + k), with k = {k:,.5g}")
    return parts.finished(alt.layer(*layers), f"Credibility: {name}", notes)


def _drawable_levels(levels: pl.DataFrame, drawable: pl.Expr) -> tuple[pl.DataFrame, list[str]]:
    rows = levels.filter(drawable)
    if rows.is_empty():
        raise CredError("No level has both experience and an estimate to draw. See fit.table.")
    lacking = levels.height - rows.height
    rows, notes = parts.thinned(rows)
    if lacking:
        notes.append(f"Not drawn, for want of experience or an estimate: {lacking:,}")
    return rows, notes


def _relativities(name: str, effects: Effects, groups: str | None, top: int | None) -> LayerChart:
    """The chart that suits the term. Asking for the heaviest levels asks for them by name."""
    if top is None and surfaces.suits_a_grid(effects):
        return surfaces.heat_map(name, effects)
    if top is None and surfaces.suits_a_map(effects):
        return surfaces.place_map(name, effects)
    if top is None and effects.bands is not None:
        return curve(name, effects, effects.bands)
    return by_level(name, effects, groups, top)
