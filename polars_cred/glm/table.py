"""A GLM's table, and the further tables of its terms."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import polars as pl

from polars_cred.glm.core.links import Link
from polars_cred.glm.core.totals import SlotTotals
from polars_cred.glm.levels import Rated
from polars_cred.glm.spec import Spec
from polars_cred.glm.state import SlotValues
from polars_cred.glm.terms.slots import Slots
from polars_cred.inputs.keys import has_label, level_text
from polars_cred.numerics.arrays import Floats, divide

_NUMBERS = "weight observed z coefficient std_error relativity lower upper p_value"
SCHEMA = pl.Schema(
    {"term": pl.String(), "level": pl.String(), **dict.fromkeys(_NUMBERS.split(), pl.Float64())}
)
_QUANTILE = NormalDist().inv_cdf(0.975)  # For intervals of 95%.


def tables_of(
    spec: Spec,
    terms: Sequence[Slots],
    totals: Sequence[SlotTotals],
    values: Sequence[SlotValues],
    rated: Sequence[Rated],
    freedom: float | None,
) -> tuple[pl.DataFrame, dict[str, pl.DataFrame]]:
    """`fit.table` and `fit.tables`. `freedom` is that of the dispersion, if it was estimated."""
    parts, tables = [], {}
    for slots, sums, own in zip(terms, totals, values, strict=True):
        if not slots.term.is_credibility:
            parts.append(_ordinary(slots, sums, own, spec.link, freedom))
            if (further := slots.term.table(slots.axes, parts[-1])) is not None:
                tables[slots.term.name] = further
    for each in rated:
        parts.append(_by_credibility(each, spec))
        tables[each.nodes.term] = each.table()
    return pl.concat(pl.DataFrame([each[name] for name in SCHEMA]) for each in parts), tables


@np.errstate(over="ignore")
def intervals(coefficient: Floats, error: Floats, link: Link) -> dict[str, Floats]:
    """The columns from `coefficient` to `upper`. Without relativities the bounds are its own."""
    bounds = [coefficient - _QUANTILE * error, coefficient + _QUANTILE * error]
    shown = np.exp([coefficient, *bounds]) if link.multiplies else [np.nan * error, *bounds]
    names = "coefficient", "std_error", "relativity", "lower", "upper"
    return dict(zip(names, (coefficient, error, *shown), strict=True))


def _ordinary(
    slots: Slots, sums: SlotTotals, values: SlotValues, link: Link, freedom: float | None
) -> pl.DataFrame:
    """The term's rows, beside their keys."""
    tested = (values.column >= 0) & (values.std_error > 0)
    statistic = np.where(tested, divide(values.coefficient, values.std_error), np.nan)
    columns = {"weight": sums.raw_weight, "observed": divide(sums.total, sums.weight, np.nan)}
    columns |= intervals(values.coefficient, values.std_error, link)
    columns |= {"z": np.full(slots.size, np.nan), "p_value": _two_sided(statistic, freedom)}
    rows, keys, listed = pl.DataFrame(columns, nan_to_null=True), slots.shown(), sums.raw_weight > 0
    # A level without weight is listed, but not the blank rows' level, nor every empty pair.
    if keys.width == 1 and not slots.term.numerics and not listed.all():
        listed |= keys.select(has_label(keys.schema)).to_series().to_numpy()
    level = keys.select(level=level_text(keys.columns)).to_series()
    term = pl.Series("term", [slots.term.name]).new_from_index(0, slots.size)
    return rows.hstack([term, level, *slots.keys])[slots.order[listed[slots.order]]]


def _by_credibility(rated: Rated, spec: Spec) -> pl.DataFrame:
    """A nested level stands as its multiple of its parent, so that the table multiplies out."""
    coefficient, error = rated.logarithms(spec.family.power or 0.0)
    rows = rated.frame(
        weight=rated.level.weight,
        observed=rated.observed / rated.complement * rated.map,
        z=rated.level.z,
        **intervals(coefficient, error, spec.link),
        p_value=np.nan * error,
    )
    return rows.with_columns(
        term=pl.lit(rated.nodes.term), level=level_text(rated.nodes.keys.columns)
    )


def _two_sided(statistic: Floats, freedom: float | None) -> Floats:
    from scipy.special import ndtr, stdtr

    tail = ndtr(-np.abs(statistic)) if freedom is None else stdtr(freedom, -np.abs(statistic))
    return np.asarray(2 * tail, dtype=np.float64)
