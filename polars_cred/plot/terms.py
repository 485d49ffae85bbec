"""Each model's results as tables of one shape, a term at a time, for the charts to draw."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import takewhile

import polars as pl

from polars_cred.glm.model import GLM, spec_of
from polars_cred.models.crossed import Crossed
from polars_cred.models.hierarchical import Hierarchical
from polars_cred.models.multivariate.model import Multivariate
from polars_cred.models.regression.model import Regression
from polars_cred.options import names, term_name
from polars_cred.plot.parts import label
from polars_cred.solved import Solved

_NORMAL_95 = 1.959963984540054


@dataclass(frozen=True)
class Effects:
    """`level`, `weight`, `value`, `lower` and `upper`; what `value` is; and its neutral value."""

    rows: pl.DataFrame
    measure: str
    neutral: float | None


def credibility_terms(fit: Solved) -> dict[str, pl.DataFrame]:
    """Tables of `level`, and from `weight` on the usual columns."""
    model, table = fit.model, fit.solution.table
    if isinstance(model, Multivariate | Regression):
        part = "component" if isinstance(model, Multivariate) else "term"
        parts = table.partition_by(part, as_dict=True, include_key=False)
        return {str(name): _levelled(rows) for (name,), rows in parts.items()}
    if isinstance(model, Hierarchical | GLM):
        return {name: _levelled(rows) for name, rows in fit.solution.tables.items()}
    if isinstance(model, Crossed):
        neutral = 1.0 if model.form == "multiplicative" else 0.0
        return {
            name: _levelled(rows).rename({"effect": "estimate"}).with_columns(complement=neutral)
            for name, rows in fit.solution.tables.items()
        }
    return {term_name(names(getattr(model, "by", None))): _levelled(table)}


def groups_of(fit: Solved) -> str | None:
    """What the levels are of, where the terms are components or coefficients and so do not say."""
    model = fit.model
    return term_name(names(model.by)) if isinstance(model, Multivariate | Regression) else None


def _levelled(table: pl.DataFrame) -> pl.DataFrame:
    keys = list(takewhile(lambda name: name != "n", table.columns))
    numbers = table[:, len(keys) + 1 :].rename({"collective": "complement"}, strict=False)
    return table.select(level=label(keys)).hstack(numbers)


def effect_terms(fit: Solved) -> dict[str, Effects]:
    if not isinstance(fit.model, GLM):
        return {name: _effects(fit, rows) for name, rows in credibility_terms(fit).items()}
    table = fit.solution.table.filter(pl.col("level").is_not_null())
    value, neutral = ("relativity", 1.0) if table["relativity"].count() else ("coefficient", 0.0)
    return {
        rows["term"][0]: Effects(
            rows.select("level", "weight", pl.col(value).alias("value"), "lower", "upper"),
            "odds ratio" if spec_of(fit.model).link.name == "logit" else value,
            neutral,
        )
        for rows in table.partition_by("term")
    }


def _effects(fit: Solved, rows: pl.DataFrame) -> Effects:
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
    return Effects(rows.select("level", "weight", **scaled), measure, neutral)
