"""From a GLM's estimate to its solution: tables, statistics, and what rating needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_cred.glm import diagnostics, table
from polars_cred.glm.coefficients import Classified, Rows
from polars_cred.glm.core.objective import Estimate, Problem
from polars_cred.glm.core.solve import Uncertainty, last_pass, uncertainty
from polars_cred.glm.levels import STRUCTURE, Nodes, Rated, rated_levels, review
from polars_cred.glm.numerics import in_users_units, origins
from polars_cred.glm.spec import SCREENED, Spec
from polars_cred.glm.state import Extras, SlotValues, saved_term
from polars_cred.glm.statistics import goodness_of_fit, null_deviance
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms.slots import Slots
from polars_cred.inputs.sums import row_statistics
from polars_cred.protocol import Solution


@dataclass(frozen=True)
class Fitted:
    """A model on its sums, and how far the fit has come."""

    spec: Spec
    sums: CellSums
    terms: Sequence[Slots]
    rows: Rows  # All of them, rated or not.
    classified: Classified
    nodes: Sequence[Sequence[Nodes]]  # By credibility factor and depth.
    problem: Problem
    estimate: Estimate
    screened: pl.DataFrame | None = None  # The pairs that "auto" tried.
    kept: Sequence[SlotValues] = ()  # By term, where an earlier fit's coefficients stay.


def solution_of(fitted: Fitted, kept: Solution | None = None) -> Solution:
    """`kept` is the earlier fit whose coefficients stay, if any."""
    spec, problem, counts = fitted.spec, fitted.problem, fitted.sums.counts
    estimate, sums = last_pass(problem, fitted.estimate, information=True)
    fitted, found = replace(fitted, estimate=estimate), uncertainty(problem, estimate, sums)
    # A level at its limit fits its rows exactly; a level that is not kept does not fit them.
    counted = fitted.rows.overall if kept is None else problem.overall
    parameters = fitted.classified.at_limit + found.parameters
    if kept is not None and "df" in kept.structure.columns:
        parameters += float(kept.structure["df"].sum())
    statistics, scale = goodness_of_fit(spec, found.misfit, counted, parameters)
    if kept is None:
        values, state = _coefficients(fitted, found, scale.value, sums.vanished > 0)
    else:
        values, state = list(fitted.kept), dict(kept.state)
    rated = _on_their_maps(fitted, values)
    # Under "reml" a variance of 0 is an answer like a flat curve, and no trouble of the estimator.
    settled = kept is not None or spec.estimator == "reml"
    review(rated, [each.nodes.term for each in rated] if settled else spec.between)
    if kept is None:
        diagnostics.review_within(spec, fitted.nodes, fitted.rows, problem, estimate, found)
    diagnostics.review_fit(fitted.terms, problem, estimate, found, is_kept=kept is not None)
    freedom = statistics["df_residual"] if scale.is_estimated else None
    whole, tables = table.tables_of(spec, fitted.terms, fitted.rows.terms, values, rated, freedom)
    screened = fitted.screened if kept is None else kept.tables.get(SCREENED)
    return Solution(
        whole,
        _structure(fitted, found, rated) if kept is None else kept.structure,
        row_statistics(sum(counts.values()), counts["rows_empty"], counts["count"])
        | {"iterations": estimate.passes, "converged": estimate.converged}
        | {"deviance": statistics["deviance"]}
        | {"null_deviance": null_deviance(spec, fitted.sums, fitted.rows.overall)}
        | statistics,
        tables | ({} if screened is None else {SCREENED: screened}),
        state,
    )


def _coefficients(
    fitted: Fitted, found: Uncertainty, scale: float | None, underflows: bool
) -> tuple[list[SlotValues], dict[str, pl.DataFrame]]:
    """Each term's coefficients and errors by slot, in the user's units, and the state to save."""
    design, estimate, covariance = fitted.problem.design, fitted.estimate, found.covariance
    assert estimate.aliased is not None
    free, unknown = ~estimate.aliased, np.nan if scale is None else scale * found.inflation
    coefficients, root = in_users_units(
        design, estimate.coefficients, covariance, ~free, found.information
    )
    places, variances = np.where(free, np.cumsum(free) - 1, -1), np.diag(covariance)
    all_values, state = [], dict[str, pl.DataFrame]()
    for slots, block, columns, rated, totals in zip(
        fitted.terms,
        design.blocks,
        design.columns,
        fitted.classified.rated,
        fitted.classified.used.terms,
        strict=True,
    ):
        own, rest = np.split(columns, [len(block.free)])
        variance, column, basis = np.full(slots.size, np.nan), np.full(slots.size, -1), {}
        raw = np.zeros(0)
        if block.penalised is not None:
            values, raw = block.penalised.basis, coefficients[rest] / block.penalised.reach
            variance = np.einsum("sc,sc->s", values @ covariance[np.ix_(rest, rest)], values)
            if not slots.term.is_credibility:
                by_place = zip(places[rest], values.T, strict=True)
                basis = {int(at): each for at, each in by_place if at >= 0}
        variance[block.free] = np.where(free[own], variances[own], np.nan)
        column[block.free] = places[own]
        by_slot = block.values(coefficients[columns])
        coefficient = slots.term.polished(by_slot, slots.order, slots.keys)
        error = np.sqrt(unknown * np.maximum(variance, 0))
        all_values.append(SlotValues(np.where(rated, coefficient, np.nan), error, column))
        state |= saved_term(slots, all_values[-1], rated, basis)
        state |= slots.term.saved(slots.margins(totals.raw_weight), fitted.sums, raw)
    penalised = sum(len(columns) for columns, _ in design.penalised())
    extras = Extras(
        covariance if free.all() else covariance[np.ix_(free, free)],
        fitted.classified.at_limit + int(free.sum()) - penalised,
        estimate.scales,
        found.inflation,
        origins(design, fitted.sums.cells.layout.covariates),
        underflows,
        root,
    )
    return all_values, extras.saved() | state


def _on_their_maps(fitted: Fitted, values: Sequence[SlotValues]) -> list[Rated]:
    pairs = zip(fitted.terms, values, strict=True)
    maps = {each.term.name: own for each, own in pairs if each.term.is_credibility}
    return [
        each.on_map(own.coefficient, own.std_error, fitted.sums.positions(each.nodes.term))
        if (own := maps.get(each.nodes.term))
        else each
        for each in rated_levels(fitted.nodes, fitted.estimate)
    ]


def _structure(fitted: Fitted, found: Uncertainty, rated: Sequence[Rated]) -> pl.DataFrame:
    """With penalised terms, each has a row with its effective degrees of freedom, `df`."""
    structure = pl.DataFrame([each.structure() for each in rated], STRUCTURE, orient="row")
    if not fitted.spec.smooths and fitted.screened is None:
        return structure
    design = fitted.problem.design
    spent = {
        each.term.name: max(float(found.spent[columns[len(block.free) :]].sum()), 0.0)
        for each, block, columns in zip(fitted.terms, design.blocks, design.columns, strict=True)
        if each.term.is_penalised
    }
    others = [name for name in spent if name not in structure["term"]]
    structure = pl.concat(
        [structure, pl.DataFrame({"term": others}, {"term": pl.String})], how="diagonal"
    )
    return structure.with_columns(
        df=pl.Series([spent.get(name) for name in structure["term"]], dtype=pl.Float64)
    )
