"""A factor's relativities in each period, from a GLM in which the two interact."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, warn
from polars_cred.glm.core.profiles import profile
from polars_cred.glm.model import GLM
from polars_cred.glm.statistics import scale_of
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms import NamedTerm, Terms, level_text
from polars_cred.inputs.keys import key
from polars_cred.inputs.source import LocalSource
from polars_cred.levels.index import Index
from polars_cred.numerics.arrays import Floats, Ints, divide
from polars_cred.selection.coefficients import quadratic_form, term_levels, unscaled_covariance
from polars_cred.selection.trials import Trial

NUMBERS = ("weight", "observed", "coefficient", "std_error", "relativity", "lower", "upper")
_QUANTILE = NormalDist().inv_cdf(0.975)


class Consistency(NamedTuple):
    """What `consistency` found: the relativities by period, and a test for each factor.

    Examples
    --------
    >>> model = pc.GLM(["fuel"], total="claims", weight="exposure")
    >>> relativities, tests = pc.datasets.simulate(20_000).cred.consistency(model, "year")
    >>> tests.height
    1
    """

    relativities: pl.DataFrame
    tests: pl.DataFrame


@contextmanager
def dated_sums(source: LocalSource, model: GLM, period: str) -> Iterator[CellSums]:
    """The sums of the rows that have a period."""
    with closing(model._summarise(source, period)) as sums:
        periods = sums.keys[period,].to_series()
        with closing(sums.part(periods.drop_nulls().to_list())) as dated:
            if undated := sums.counts["count"] - dated.counts["count"]:
                found = f"Column {period!r} is null in {counted(undated, 'row')}"
                if model.invalid != "drop":
                    raise CredError(
                        f"{found}. Give every row its period, or leave such rows out with "
                        'invalid="drop".'
                    )
                warn(f"{found}, which were left out. Fill it to have them count.")
            yield dated


def freed(model: GLM, factor: str) -> GLM:
    """The model without its judgement on this factor, so that the data can speak."""
    fixed = {name: levels for name, levels in (model.fixed or {}).items() if name != factor}
    return replace(model, fixed=fixed) if factor in (model.fixed or ()) else model


def relativities_by_period(
    factor: str, period: str, varying: Trial, sums: CellSums
) -> pl.DataFrame:
    """Each level against the base level in the same period, which takes out the period's own."""
    model, terms = varying.model, Terms(varying.model, sums)
    pair, slots = next(each for each in terms if set(each[0].factors) == {factor, period})
    main, main_slots = next(each for each in terms if each[0].name == factor)
    sizes, cells = profile(sums.store, terms.design), terms.keys(pair)
    if factor in (model.base or ()):
        base = terms.code_of("base", factor, (model.base or {})[factor])
    else:
        order = terms.order[main_slots]
        weights = np.round(sizes.raw_weight / sizes.raw_weight[0], 12) * (sizes.total != 0)
        base = int(order[weights[order].argmax()]) - main_slots.start
    at_base = cells.with_columns(terms.levels[factor].gather([base] * cells.height))
    coefficient, entries = np.zeros(cells.height), []
    for keys, sign in (cells, 1.0), (at_base, -1.0):
        for term in main, pair:
            values, columns = _looked_up(varying, term, keys)
            coefficient += sign * values
            entries.append((columns, np.full(cells.height, sign)))
    variance = np.maximum(quadratic_form(unscaled_covariance(varying.solution), entries), 0)
    is_base = terms.codes(pair)[pair.factors.index(factor)] == base
    coefficient[is_base & ~np.isnan(coefficient)] = 0.0
    scale = scale_of(model, varying["dispersion"]).value
    error = np.sqrt(variance * (np.nan if scale is None else scale))
    error[is_base | np.isnan(coefficient)] = np.nan
    lower, upper = coefficient - _QUANTILE * error, coefficient + _QUANTILE * error
    shown = [np.full(cells.height, np.nan), lower, upper]
    if model._link.multiplies:
        with np.errstate(over="ignore"):
            shown = [np.exp(each) for each in (coefficient, lower, upper)]
    observed = divide(sizes.total[slots], sizes.weight[slots], np.nan)
    numbers = sizes.raw_weight[slots], observed, coefficient, error, *shown
    return (
        pl.DataFrame(dict(zip(NUMBERS, numbers, strict=True)), nan_to_null=True)
        .with_columns(cells)
        .filter(pl.col("weight") > 0)
        .sort(key(factor), key(period))
        .select(
            pl.lit(factor).alias("term"),
            level_text([key(factor)]).alias("level"),
            pl.col(key(period)).alias(period),
            *NUMBERS,
        )
    )


def _looked_up(trial: Trial, term: NamedTerm, keys: pl.DataFrame) -> tuple[Floats, Ints]:
    """The term's coefficient at each row of keys, NaN where it has no rate, and its column."""
    levels = term_levels(trial.solution, term.name)
    found = Index(levels.select(key(name) for name in term.factors)).find(keys)
    values, columns = levels["coefficient"].to_numpy(), levels["column"].to_numpy()
    return np.append(values, np.nan)[found], np.append(columns, -1)[found]


def require_periods(trial: Trial, period: str) -> None:
    if trial.solution.table.filter(pl.col("term") == period, pl.col("weight") > 0).height < 2:
        raise CredError(
            f"Column {period!r} has only one period with weight, and a comparison needs two. Add "
            "more periods, or give a column that splits the rows at random."
        )
