"""The structure of the additive form: given, kept, or estimated and floored."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_cred import thin_data
from polars_cred.errors import CredError, counted, warn
from polars_cred.inputs.keys import with_user_names
from polars_cred.inputs.source import column
from polars_cred.levels.index import Index
from polars_cred.models.crossed.cross import Cross
from polars_cred.models.crossed.henderson import henderson, henderson_by_level, marginal
from polars_cred.models.crossed.spec import Spec
from polars_cred.numerics.arrays import Floats
from polars_cred.protocol import Solution


@dataclass(frozen=True)
class Variances:
    """The structure of an additive crossed model."""

    within: Floats  # By term.
    between: Floats
    by_level: Floats | None = None  # Of a named interaction.


def kept_variances(spec: Spec, cross: Cross, kept: Solution) -> Variances:
    """The variances of an earlier fit. A new level takes the interaction's common one."""
    within, between = (kept.structure[name].to_numpy() for name in ("within", "between"))
    if not isinstance(spec.interaction, str):
        return Variances(within, between)
    earlier = kept.tables[spec.interaction]
    levels = with_user_names(cross.keys(spec.by.index(spec.interaction)))
    rows = Index(earlier.select(column(spec.interaction))).find(levels)
    return Variances(within, between, np.append(earlier["between"], between[-1])[rows])


def estimated_variances(spec: Spec, cross: Cross) -> Variances:
    """The variances by the spec's estimator, but for those that were given."""
    table, terms = cross.table, list(spec.terms)
    known = None if isinstance(spec.collective, str) else spec.collective
    sigma = np.nan if spec.within is None else spec.within
    if isinstance(sigma, str):
        sigma = table.mean if known is None else known
    given = np.array([spec.between.get(term, np.nan) for term in terms])
    for name, totals, value in zip(spec.by, table.level_weights, given, strict=False):
        if np.isnan(value) and np.count_nonzero(totals) < 2:
            raise thin_data.one_level(name).error()
    by_level = None
    if spec.estimator == "marginal":
        within, between = np.array([marginal(table, f, sigma, known) for f in range(len(terms))]).T
    else:
        within, between, by_level = _by_moments(spec, cross, sigma, given, known)
    between = np.where(np.isnan(given), between, given)
    if np.isnan(between).any() or np.isnan(within[(between > 0) & np.isfinite(between)]).any():
        raise CredError(
            "The data cannot tell the variances apart: no cell has more than one observation, or "
            'two terms make the same groups. Supply within= (a number, or "poisson" for claim '
            "counts) or between=, or leave out a term."
        )
    _warn_of_negatives(spec, within, between, by_level)
    floored = None if by_level is None else np.maximum(by_level, 0)
    return Variances(np.maximum(within, 0), np.maximum(between, 0), floored)


def _by_moments(
    spec: Spec, cross: Cross, sigma: float, given: Floats, known: float | None
) -> tuple[Floats, Floats, Floats | None]:
    """NaN where there is no answer. A factor of full credibility still takes its share."""
    finite = np.r_[sigma, np.where(np.isinf(given), np.nan, given), [] if spec.interaction else 0]
    found, by_level = henderson(cross.table, finite, known), None
    if found is not None and isinstance(spec.interaction, str):
        factor, pooled = spec.by.index(spec.interaction), found[-1]
        refined = henderson_by_level(cross.table, factor, finite[:-1], pooled, known)
        found, by_level = (
            (None, None) if refined is None else (np.r_[refined[0], pooled], refined[1])
        )
    found = finite if found is None else found
    return np.full(len(given), found[0]), found[1 : len(given) + 1], by_level


def _warn_of_negatives(
    spec: Spec, within: Floats, between: Floats, by_level: Floats | None
) -> None:
    if within[0] < 0 and np.isfinite(between).any():
        warn(
            f"The estimated within variance is negative ({within[0]:.4g}), so it is set to 0 and z "
            "is 1. No cell has more than one observation to estimate it from: supply within=."
        )
    for term, value in zip(spec.by if by_level is not None else spec.terms, between, strict=False):
        if value < 0:
            thin_data.warn_of_no_variance(term, thin_data.verdict(value))
    if by_level is not None and (by_level < 0).any():
        warn(
            f"The estimated variance between cells is negative in "
            f"{counted(int((by_level < 0).sum()), 'level')} of {spec.interaction!r}, so it is set "
            "to 0 there. With thin levels, interaction=True is steadier."
        )
