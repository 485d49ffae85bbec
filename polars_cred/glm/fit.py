"""From a GLM's sums to its estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import polars as pl

from polars_cred.errors import CredError, held_warnings, warn
from polars_cred.glm import diagnostics
from polars_cred.glm.coefficients import Classified, Rows, as_kept, classify
from polars_cred.glm.core.design import Design
from polars_cred.glm.core.objective import Estimate, Problem
from polars_cred.glm.core.power import HIGHEST_POWER, LOWEST_POWER, estimated_power
from polars_cred.glm.core.solve import solved, start_of
from polars_cred.glm.levels import Nodes, factor_of, kept_variances, nodes_of
from polars_cred.glm.numerics import with_multipliers
from polars_cred.glm.pairs import screened
from polars_cred.glm.results import Fitted, solution_of
from polars_cred.glm.spec import Spec
from polars_cred.glm.state import Extras, SlotValues, term_axes, values_at
from polars_cred.glm.statistics import dispersion_bounds
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms.slots import Slots
from polars_cred.glm.threads import one_blas_thread
from polars_cred.inputs.faults import overflow_message
from polars_cred.inputs.sums import require_rows
from polars_cred.progress import progress
from polars_cred.protocol import Solution

Advance = Callable[[int], object]

_FLAT = 1e-6  # A term whose coefficients are all below this is as good as absent.
_FEW = 4  # With more entries than this in a cell, the work by cell hardly counts.


def solve(spec: Spec, sums: CellSums, kept: Solution | None = None) -> Solution:
    """The sums may be those of a model with more terms. With `kept`, only the levels move."""
    require_rows(sum(sums.counts.values()), sums.counts["count"])
    with ExitStack() as held, one_blas_thread(), progress("Fitting", "iterations") as advance:
        sums = held.enter_context(sums.narrowed(spec.credibility))
        if kept is not None:
            return solution_of(_kept(spec, sums, kept, held, advance), kept)
        known = spec.with_power(_power(spec, sums, advance)) if spec.estimates_power else spec
        sums = held.enter_context(sums.under(known.family))
        fitted = _fitted(known, sums, held, advance)
        with diagnostics.naming_the_cause(fitted.spec, fitted.terms, fitted.problem):
            solution = solution_of(fitted)
    power = {"power": known.family.power} if spec.estimates_power else {}
    return replace(solution, statistics={**solution.statistics, **power})


def _power(spec: Spec, sums: CellSums, advance: Advance) -> float:
    """Pairs that "auto" may take are left out, since they hardly move it."""
    with ExitStack() as held, held_warnings():
        trial = _set_up(spec, sums, held)
        with diagnostics.naming_the_cause(spec, trial.terms, trial.problem):
            power = estimated_power(trial.problem, trial.estimate, advance)
    if not LOWEST_POWER < power < HIGHEST_POWER:
        family = "poisson" if power < 1.5 else "gamma"
        warn(
            f"The estimated power is {power}, at the edge of what a Tweedie with zeros allows. "
            f'Try family="{family}", or give power= as a number.'
        )
    return power


def _fitted(spec: Spec, sums: CellSums, held: ExitStack, advance: Advance) -> Fitted:
    fitted = _solved(_set_up(spec, sums, held), advance)
    if not spec.screens_pairs:
        return fitted
    table = screened(spec, fitted.terms, sums, fitted.problem, fitted.estimate)
    if table["taken"].any():
        fitted = _solved(_carried(fitted, spec.with_pairs(table), held), advance)
    # A pair that only stood in for another is flat beside it, and not worth a table.
    if flat := _flat_terms(fitted) & set(table.filter("taken")["term"]):
        table = table.with_columns(taken=pl.col("taken") & ~pl.col("term").is_in(flat))
        fitted = _carried(fitted, spec.with_pairs(table), held)
    return replace(fitted, screened=table)


def _carried(earlier: Fitted, spec: Spec, held: ExitStack) -> Fitted:
    """A fit as it stands, moved to a model with more pairs or fewer."""
    with held_warnings():  # They were given for the earlier one.
        fitted = _set_up(spec, earlier.sums, held)
    stays = [each.term in spec.tariff for each in earlier.terms]
    start = earlier.estimate.carried(earlier.problem.design, stays, fitted.problem.design.size)
    return replace(fitted, estimate=start)


def _flat_terms(fitted: Fitted) -> set[str]:
    design, coefficients = fitted.problem.design, fitted.estimate.coefficients
    return {
        each.term.name
        for each, columns in zip(fitted.terms, design.columns, strict=True)
        if np.abs(coefficients[columns]).max(initial=0) < _FLAT * fitted.problem.unit
    }


def _solved(fitted: Fitted, advance: Advance) -> Fitted:
    with diagnostics.naming_the_cause(fitted.spec, fitted.terms, fitted.problem):
        return replace(fitted, estimate=solved(fitted.problem, fitted.estimate, advance))


def _set_up(spec: Spec, sums: CellSums, held: ExitStack) -> Fitted:
    """The fit at its start."""
    terms = [Slots(term, sums) for term in spec.tariff]
    rows = _all_rows(spec, terms, sums)
    classified = classify(spec, terms, rows, sums, held)
    used, nodes = classified.used, _nodes(spec, terms, rows, classified, sums)
    factors = [factor_of(each, spec.within, spec.between, spec.estimator) for each in nodes]
    blocks = with_multipliers(
        classified.blocks, spec.tariff, sums.cells.layout.covariates, used.store
    )
    design = Design(
        blocks, [each.size for each in factors], _FEW * used.overall.cells < used.overall.entries
    )
    problem = Problem(used.store, used.overall, design, spec.family, spec.link, factors)
    problem = replace(problem, dispersion=dispersion_bounds(spec))
    if (start := start_of(problem)) is None:
        mean = used.overall.total / used.overall.weight
        raise CredError(
            f"The mean of {spec.response.column!r} is {mean:.6g}, from which "
            f'link={spec.link.name!r} cannot start. Use link="identity", or look for outliers.'
        )
    return Fitted(spec, sums, terms, rows, classified, nodes, problem, start)


def _kept(spec: Spec, sums: CellSums, kept: Solution, held: ExitStack, advance: Advance) -> Fitted:
    spec = spec.as_fitted(kept)
    terms = [Slots(term, sums, term_axes(kept.state, term)) for term in spec.tariff]
    values = [_kept_values(each, sums, kept) for each in terms]
    rows = _all_rows(spec, terms, sums)
    classified = as_kept(terms, rows, values, sums, held)
    used, nodes = classified.used, _nodes(spec, terms, rows, classified, sums)
    within, between = kept_variances(kept.structure)
    factors = [factor_of(each, within[each[-1].term], between, "moments") for each in nodes]
    design = Design(classified.blocks, [e.size for e in factors])
    scales = Extras.of(kept.state).scales
    problem = Problem(used.store, used.overall, design, spec.family, spec.link, factors, scales)
    estimate = solved(problem, Estimate.held(np.zeros(design.size), scales), advance)
    return Fitted(spec, sums, terms, rows, classified, nodes, problem, estimate, kept=values)


def _kept_values(slots: Slots, sums: CellSums, kept: Solution) -> SlotValues:
    values = values_at(kept.state, slots.term, slots.keys)
    if surface := slots.term.surface(kept.state):
        return values._replace(
            coefficient=np.nan_to_num(surface.at(*sums.positions(slots.term.name)))
        )
    if slots.term.has_complement:
        return values._replace(coefficient=np.nan_to_num(values.coefficient))
    return values


def _all_rows(spec: Spec, terms: Sequence[Slots], sums: CellSums) -> Rows:
    rows = Rows.of(sums.store, terms, sums)
    if not np.isfinite(rows.overall).all():
        raise CredError(overflow_message(spec.response.column))
    return rows


def _nodes(
    spec: Spec, terms: Sequence[Slots], rows: Rows, classified: Classified, sums: CellSums
) -> list[list[Nodes]]:
    pairs = zip(spec.credibility, classified.used.levels, strict=True)
    nodes = [nodes_of(names, sums.keys[names], totals.rows) for names, totals in pairs]
    diagnostics.review_keys(spec, terms, rows, nodes)
    return nodes
