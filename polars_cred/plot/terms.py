"""Each model's results as tables of one shape, a term at a time, for the charts to draw."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import takewhile

import numpy as np
import polars as pl

from polars_cred.glm.core.links import Link
from polars_cred.glm.model import GLM, spec_of
from polars_cred.inputs.keys import as_text, key
from polars_cred.inputs.layout import Response
from polars_cred.levels.bands import Bands
from polars_cred.models.crossed import Crossed
from polars_cred.models.hierarchical import Hierarchical
from polars_cred.models.multivariate.model import Multivariate
from polars_cred.models.regression.model import Regression
from polars_cred.numerics.arrays import Floats
from polars_cred.options import names, term_name
from polars_cred.plot.captions import ratio_caption
from polars_cred.plot.parts import label
from polars_cred.protocol import steps_of
from polars_cred.rating.tables import Axis, RatingTable, Surface
from polars_cred.solved import Solved

_NORMAL_95 = 1.959963984540054  # The normal quantile of a 95% interval.


@dataclass(frozen=True)
class Effects:
    """One term's relativities, and what to call them."""

    # `level`, `weight`, `value`, `lower`, `upper`, and `observed` on the scale of `value`. A curve
    # adds `band`; a map `longitude` and `latitude`; a pair `across` and `up`, with their `_order`.
    rows: pl.DataFrame
    measure: str  # What `value` is.
    neutral: float | None  # The value that changes nothing.
    weight: str = "weight"  # What `weight` is.
    is_ordinary: bool = False  # Whether it is a GLM's term without credibility.
    has_others: bool = False  # Whether the model has further terms, which `observed` ignores.
    axes: tuple[Axis, ...] = ()
    surface: Surface | None = None

    @property
    def bands(self) -> Bands | None:
        """Those of a term that can be drawn along one column's numbers or dates."""
        bands = self.axes[0].bands if len(self.axes) == 1 else None
        return bands if bands is not None and len(bands) > 1 else None


def credibility_terms(fit: Solved) -> dict[str, pl.DataFrame]:
    """Tables of `level`, and from `weight` on the usual columns."""
    model, table = fit.model, fit.solution.table
    if isinstance(model, Multivariate | Regression):
        part = "component" if isinstance(model, Multivariate) else "term"
        parts = table.partition_by(part, as_dict=True, include_key=False)
        return {str(name): _levelled(rows) for (name,), rows in parts.items()}
    if isinstance(model, GLM):
        return {each.name: _levelled(fit.solution.tables[each.name]) for each in _credited(fit)}
    if isinstance(model, Hierarchical):
        return {name: _levelled(rows) for name, rows in fit.solution.tables.items()}
    if isinstance(model, Crossed):
        neutral = 1.0 if model.form == "multiplicative" else 0.0
        return {
            name: _levelled(rows).rename({"effect": "estimate"}).with_columns(complement=neutral)
            for name, rows in fit.solution.tables.items()
        }
    return {term_name(names(getattr(model, "by", None))): _levelled(table)}


def _credited(fit: Solved) -> list[RatingTable]:
    """A GLM's credibility terms. Its `tables` hold others too, such as a curve's bands."""
    terms = set(fit.solution.structure.drop_nulls("collective")["term"])
    return [each for each in fit.rating_tables if each.name in terms]


def groups_of(fit: Solved) -> str | None:
    """What the levels are of, where the terms are components or coefficients and so do not say."""
    model = fit.model
    return term_name(names(model.by)) if isinstance(model, Multivariate | Regression) else None


def _levelled(table: pl.DataFrame) -> pl.DataFrame:
    keys = list(takewhile(lambda name: name != "n", table.columns))
    numbers = table[:, len(keys) + 1 :].rename({"collective": "complement"}, strict=False)
    return table.select(level=label(keys)).hstack(numbers)


def ratio_of(fit: Solved, term: str) -> str:
    """What a credibility term's `observed` and `estimate` are, in the user's names."""
    model = fit.model
    if isinstance(model, Regression):
        return "coefficient"
    if isinstance(model, Crossed) and model.form == "additive":
        return "effect"
    if _is_relative(fit):
        return "relativity"
    return ratio_caption(_response(fit, term))


def weight_of(fit: Solved, term: str, credited: bool = True) -> str:
    """What a term's `weight` is, in the user's names."""
    response, power = _response(fit, term), steps_of(fit.model).layout().power
    if not credited:
        return response.weight or "rows"
    if term in _parents(fit):
        return "credibility weight"
    if not _is_relative(fit) or power == 2:
        return response.weight or "rows"
    is_count = power == 1 and not response.is_ratio
    return f"expected {response.column}" if is_count else "credibility weight"


def _response(fit: Solved, term: str) -> Response:
    """The model's one response, or a component's."""
    responses = steps_of(fit.model).layout().responses
    return next((each for each in responses if each.column == term), responses[0])


def _is_relative(fit: Solved) -> bool:
    """Whether credibility works on ratios to a prior or to the other factors."""
    model = fit.model
    if isinstance(model, Crossed):
        return model.form == "multiplicative"
    return isinstance(model, GLM) or getattr(model, "prior", None) is not None


def _parents(fit: Solved) -> set[str]:
    """The levels of a hierarchy above its lowest, whose weights are their children's z."""
    if isinstance(fit.model, Hierarchical):
        return set(list(fit.solution.tables)[:-1])
    return {axis.column for each in _credited(fit) for axis in each.axes[:-1]}


def effect_terms(fit: Solved) -> dict[str, Effects]:
    """The terms that have levels."""
    if isinstance(fit.model, GLM):
        tables = [each for each in fit.rating_tables if each.axes]
        return {each.name: _of_glm(fit, fit.model, each) for each in tables}
    return {name: _effects(fit, name, rows) for name, rows in credibility_terms(fit).items()}


def _of_glm(fit: Solved, model: GLM, table: RatingTable) -> Effects:
    link, is_ordinary = spec_of(model).link, table not in _credited(fit)
    value, neutral = ("relativity", 1.0) if link.multiplies else ("coefficient", 0.0)
    rows = fit.solution.table.filter(term=table.name).select(
        "level", "weight", pl.col(value).alias("value"), "lower", "upper", "observed"
    )
    if is_ordinary and len(table.axes) == 1 and not table.numerics:
        is_curve = table.name in fit.solution.structure["term"]
        rows = rows.with_columns(observed=_observed_effect(rows, link, is_curve))
    elif is_ordinary:
        rows = rows.with_columns(observed=pl.lit(None, pl.Float64))
    if is_ordinary and len(table.axes) == 2:
        rows = rows.join(_pairs(table), on="level", how="left", maintain_order="left")
    elif (bands := table.axes[0].bands) is not None:
        numbers = {name: number for number, name in enumerate(bands.labels())}
        rows = rows.with_columns(band=pl.col("level").replace_strict(numbers, default=None))
    elif table.surface is not None:
        rows = rows.hstack(fit.solution.tables[table.name].select("longitude", "latitude"))
    return Effects(
        rows.with_columns(pl.col("level").fill_null("null")),
        "odds ratio" if link.name == "logit" else value,
        neutral,
        weight_of(fit, table.name, not is_ordinary),
        is_ordinary,
        len(fit.rating_tables) > 2,
        table.axes,
        table.surface,
    )


def _observed_effect(rows: pl.DataFrame, link: Link, is_curve: bool) -> Floats:
    """The observed ratios against the base level's. A curve's bands are thin, so it takes all."""
    weight, value, observed = rows.select("weight", "value", "observed").to_numpy().T
    is_base = (value == (1 if link.multiplies else 0)) & (weight > 0)
    weight = weight * is_base if is_base.sum() == 1 and not is_curve else weight
    known = (weight > 0) & np.isfinite(value * observed)
    if not known.any():
        return np.full(rows.height, np.nan)
    ratio, fitted = (np.average(each[known], weights=weight[known]) for each in (observed, value))
    with np.errstate(all="ignore"):
        effect = link.predictor(observed) - link.predictor(np.array(ratio))
        return np.asarray(fitted * np.exp(effect) if link.multiplies else fitted + effect)


def _pairs(table: RatingTable) -> pl.DataFrame:
    """The two parts of each `level` of a pair, and their order."""
    sides = {}
    for side, axis in zip(("across", "up"), table.axes, strict=True):
        name = key(axis.column)
        labels = axis.labelled(table.levels[name]).to_frame("label")
        sides[side] = pl.lit(labels.select(as_text("label")).to_series())
        sides[f"{side}_order"] = pl.col(name).rank("dense").fill_null(pl.len() + 1)
    parts = table.levels.select(**sides)
    parts = parts.with_columns(level=pl.format("{}:{}", "across", "up"))
    return parts.unique("level", keep="first")


def _effects(fit: Solved, name: str, rows: pl.DataFrame) -> Effects:
    estimate, divisor = pl.col("estimate"), pl.lit(1.0)
    neutral: float | None
    if isinstance(fit.model, Crossed):
        measure, neutral = "effect", rows["complement"][0]
    elif getattr(fit.model, "prior", None) is not None:
        measure, neutral = "relativity to the prior", 1.0
    elif isinstance(fit.model, Regression) or not (rows["complement"] > 0).all():
        measure, neutral = "estimate", None
    else:
        measure, neutral, divisor = "estimate / complement", 1.0, pl.col("complement")
    error = pl.col("std_error") if "std_error" in rows.columns else pl.lit(None, pl.Float64)
    lower, upper = estimate - _NORMAL_95 * error, estimate + _NORMAL_95 * error
    if "lower" in rows.columns:
        lower, upper = pl.col("lower"), pl.col("upper")
    scaled = {"value": estimate / divisor, "lower": lower / divisor, "upper": upper / divisor}
    rows = rows.select("level", "weight", **scaled, observed=pl.col("observed") / divisor)
    return Effects(rows, measure, neutral, weight_of(fit, name))
