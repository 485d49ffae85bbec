"""A GLM's table, and the coefficients that a fit keeps for rating."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from polars_cred.glm.core.level_sums import Means
from polars_cred.glm.core.profiles import Profile
from polars_cred.glm.core.relativities import SMALLEST_RELATIVITY
from polars_cred.glm.credibility import Rated
from polars_cred.glm.statistics import Scale
from polars_cred.glm.terms import NamedTerm, Terms, level_text
from polars_cred.inputs.keys import has_label
from polars_cred.numerics.arrays import Flags, Floats, divide

if TYPE_CHECKING:
    from polars_cred.glm.model import GLM

_NUMBERS = "weight observed z coefficient std_error relativity lower upper p_value"
SCHEMA = pl.Schema(
    {"term": pl.String(), "level": pl.String(), **dict.fromkeys(_NUMBERS.split(), pl.Float64())}
)
_QUANTILE = NormalDist().inv_cdf(0.975)


def coefficients(
    terms: Terms, means: Means, rated: Flags, covariance: Floats, scale: Scale
) -> dict[str, pl.DataFrame]:
    """A frame for each term, whose `column` is a level's position in the `covariance` frame."""
    free, uncentring = means.glm.free, means.glm.design.uncentring()
    values = means.coefficients.copy()
    values[0] = uncentring @ values
    covariance = covariance.copy()
    covariance[0] = uncentring[free] @ covariance
    covariance[:, 0] = covariance @ uncentring[free]
    errors = np.full(len(values), np.nan)
    if scale.value is not None:
        errors[free] = np.sqrt(scale.value * np.maximum(np.diag(covariance), 0))
    columns = np.where(free, np.cumsum(free) - 1, -1)
    state = {"covariance": pl.DataFrame({"unscaled": covariance.ravel()})}
    for term, slots in terms:
        frame = _beside_keys(
            terms, term, coefficient=values[slots], std_error=errors[slots], column=columns[slots]
        )
        state[f"term:{term.name}"] = frame.filter(rated[slots])
    return state


def _beside_keys(terms: Terms, term: NamedTerm, **columns: np.ndarray) -> pl.DataFrame:
    return pl.DataFrame(columns, nan_to_null=True).hstack(terms.keys(term))


def of_terms(
    model: GLM,
    terms: Terms,
    sums: Profile,
    state: Mapping[str, pl.DataFrame],
    rated: Sequence[Rated],
    freedom: float | None,
) -> pl.DataFrame:
    """`freedom` is that of the dispersion, if it was estimated."""
    parts = [_ordinary(terms, term, slots, sums, state) for term, slots in terms]
    parts += [_by_credibility(each, model._family.power or 0.0).lazy() for each in rated]
    table = pl.concat(parts, how="diagonal").collect(engine="in-memory")
    coefficient, error = pl.col("coefficient"), pl.col("std_error")
    lower, upper = coefficient - _QUANTILE * error, coefficient + _QUANTILE * error
    if model._link.multiplies:
        table = table.with_columns(
            relativity=coefficient.exp(), lower=lower.exp(), upper=upper.exp()
        )
    else:
        table = table.with_columns(relativity=None, lower=lower, upper=upper)
    tested = pl.when(pl.col("z").is_null() & (error > 0)).then(coefficient / error)
    p_value = _two_sided(table.select(tested).to_series().to_numpy(), freedom)
    table = table.with_columns(p_value=pl.Series(p_value, nan_to_null=True))
    return table.select(SCHEMA.names()).cast(SCHEMA)


def _ordinary(
    terms: Terms, term: NamedTerm, slots: slice, sums: Profile, state: Mapping[str, pl.DataFrame]
) -> pl.LazyFrame:
    observed = divide(sums.total[slots], sums.weight[slots], np.nan)
    own = _beside_keys(terms, term, weight=sums.raw_weight[slots], observed=observed)
    keys = pl.Schema({name: own.schema[name] for name in own.columns[2:]})
    table, fitted = own.lazy(), state[f"term:{term.name}"].lazy().drop("column")
    if keys:
        table = table.join(fitted.cast(keys), on=keys.names(), how="left", nulls_equal=True)
        # A level without weight is listed, but not the blank rows' level, nor every empty pair.
        listed = has_label(keys) & (len(keys) == 1 and not term.numerics)
        table = table.filter((pl.col("weight") > 0) | listed).sort(keys.names())
    else:
        table = table.join(fitted, how="cross")
    return table.with_columns(
        term=pl.lit(term.name), level=level_text(keys.names()), z=pl.lit(None, pl.Float64)
    ).drop(keys.names())


def _by_credibility(rated: Rated, power: float) -> pl.DataFrame:
    """A nested level stands as its multiple of its parent, so that the table multiplies out."""
    error = rated.own_error + rated.level.z**2 * rated.inherited_error
    estimate = np.where(rated.estimate > SMALLEST_RELATIVITY, rated.estimate, np.nan)
    table = rated.frame(
        weight=rated.level.weight,
        observed=rated.observed / rated.complement,
        z=rated.level.z,
        coefficient=np.log(estimate / rated.complement),
        # The variance of a relativity u grows as u^p, and that of its logarithm as u^(p − 2).
        std_error=np.sqrt(error * estimate ** (power - 2)),
    )
    keys = rated.nodes.keys.columns
    return table.with_columns(term=pl.lit(rated.nodes.term), level=level_text(keys)).drop(keys)


def _two_sided(statistic: Floats, freedom: float | None) -> Floats:
    from scipy.special import ndtr, stdtr

    tail = ndtr(-np.abs(statistic)) if freedom is None else stdtr(freedom, -np.abs(statistic))
    return np.asarray(2 * tail, dtype=np.float64)
