"""From a GLM's sums to its solution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from polars_cred import thin_data
from polars_cred.errors import CredError, counted, warn
from polars_cred.glm import credibility, diagnostics, table
from polars_cred.glm.core.coupling import Coupling
from polars_cred.glm.core.irls import TOLERANCE, Glm, evaluate, fit_glm, runaways
from polars_cred.glm.core.level_sums import Means
from polars_cred.glm.core.profiles import Profile, level_rows, profile
from polars_cred.glm.core.relativities import fit_relativities
from polars_cred.glm.core.stores import Store
from polars_cred.glm.credibility import Nodes, Rated
from polars_cred.glm.slots import Slots, arrange, as_kept, some_of
from polars_cred.glm.start import require_finite, starting_point
from polars_cred.glm.statistics import goodness_of_fit, null_deviance
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms import Terms
from polars_cred.inputs.keys import key, warn_of_lookalikes, warn_of_null_key
from polars_cred.inputs.sums import require_rows, row_statistics
from polars_cred.inputs.totals_row import warn_of_totals_row
from polars_cred.numerics.arrays import Flags, Floats
from polars_cred.numerics.symmetric import independent_columns, solver
from polars_cred.options import between_by_term
from polars_cred.progress import progress
from polars_cred.protocol import Solution

if TYPE_CHECKING:
    from polars_cred.glm.model import GLM

_Advance = Callable[[int], object]
_ROUGH = 1e-2  # Close enough for the plain GLM that the rounds start from.
_HELP = "Look for thin levels or interactions with hardly any claims, or use the default link."
_HELP_WITH_CREDIBILITY = (
    "Look for two factors that say the same. With few claims, supply within= and between=."
)


@dataclass(frozen=True)
class _Fitted:
    means: Means
    covariance: Floats  # Of the free slots, for a dispersion of 1.
    parameters: float
    iterations: int
    converged: bool
    rated: Sequence[Rated] = ()
    scales: Sequence[float] = ()


def solve(model: GLM, sums: CellSums, kept: Solution | None) -> Solution:
    rows = sum(sums.counts.values())
    require_rows(rows, sums.counts["count"])
    terms = Terms(model, sums)
    everything = profile(sums.store, terms.design)
    require_finite(model._response.column, *everything)
    with ExitStack() as held, progress("Fitting", "iterations") as advance:
        if kept is None:
            slots = arrange(model, terms, sums.store, everything, held)
        else:
            slots = as_kept(terms, sums.store, everything, kept, held)
        factors = _nodes(model, sums, slots.store)
        _review_keys(terms, everything, factors)
        _look_for_totals_row(model, terms, everything)
        if kept is None:
            fitted = _fit(model, terms, slots, factors, advance)
        else:
            fitted = _keep(model, terms, slots, factors, kept, advance)
        # A level at its limit fits its rows exactly; a level that is not kept does not fit them.
        counted_rows = everything if kept is None else slots.used
        statistics, scale = goodness_of_fit(
            model, slots.store, fitted.means, counted_rows, slots.at_limit + fitted.parameters
        )
    if not fitted.converged:
        fix = _HELP_WITH_CREDIBILITY if factors else _HELP
        thin_data.warn_of_no_convergence("GLM", fitted.iterations, fix)
    if kept is None:
        state = table.coefficients(terms, fitted.means, slots.rated, fitted.covariance, scale)
        ordinary = slots.at_limit + int(fitted.means.glm.free.sum())
        state["parameters"] = pl.DataFrame({"ordinary": [ordinary]})
        state["scales"] = pl.DataFrame({"scale": fitted.scales}, {"scale": pl.Float64})
    else:
        state = dict(kept.state)
    freedom = statistics["df_residual"] if scale.is_estimated else None
    return Solution(
        table.of_terms(model, terms, everything, state, fitted.rated, freedom),
        pl.DataFrame(
            [each.structure() for each in fitted.rated], credibility.STRUCTURE, orient="row"
        ),
        row_statistics(rows, sums.counts["rows_empty"], sums.counts["count"])
        | {"iterations": fitted.iterations, "converged": fitted.converged}
        | {"deviance": statistics["deviance"]}
        | {"null_deviance": null_deviance(model, sums.store, everything)}
        | statistics,
        {each.nodes.term: each.table() for each in fitted.rated},
        state,
    )


def _nodes(model: GLM, sums: CellSums, store: Store) -> list[list[Nodes]]:
    held = sums.cells.credibility
    if model._credibility != held:
        raise AssertionError("The sums are those of other credibility factors.")
    rows = level_rows(store, [sums.keys[names].height for names in held])
    return [
        credibility.nodes_of(names, sums.keys[names], each)
        for names, each in zip(held, rows, strict=True)
    ]


def _review_keys(terms: Terms, everything: Profile, factors: Sequence[Sequence[Nodes]]) -> None:
    keys = [
        (term.name, terms.levels[term.name], everything.rows[slots])
        for term, slots in terms
        if term.name in terms.levels
    ]
    keys += [(n.term, n.keys[key(n.term)], n.rows) for levels in factors for n in levels]
    for name, values, rows in keys:
        warn_of_null_key(name, int(rows[values.is_null().to_numpy()].sum()))
        warn_of_lookalikes(name, values)


def _look_for_totals_row(model: GLM, terms: Terms, sums: Profile) -> None:
    """A totals row is a level of its own, with one row and at least a third of the weight."""
    for term, slots in terms:
        rows, weight, total = sums.rows[slots], sums.raw_weight[slots], sums.total[slots]
        if term.name in terms.levels and rows[(weight if model.weight else total).argmax()] == 1:
            levels = terms.keys(term).with_columns(weight=weight, total=total, rows_used=rows)
            warn_of_totals_row(levels, replace(model._layout(), keys=term.factors))
            return


def _fit(
    model: GLM, terms: Terms, slots: Slots, factors: Sequence[Sequence[Nodes]], advance: _Advance
) -> _Fitted:
    store = slots.store
    between = between_by_term(model.between, model._credibility_terms, infinite=True)
    arrays = [
        credibility.factor_of(each, model.within, between, model.estimator) for each in factors
    ]
    glm, start, point = starting_point(
        model, terms.design, store, slots.used, slots.free, slots.values
    )
    glm = _without_aliases(terms, glm, point.information)
    plain = fit_glm(store, glm, start, point, advance, _ROUGH if factors else TOLERANCE)
    information = evaluate(store, glm, plain.coefficients).information
    _require_peak(model, terms, runaways(glm, point.information, information, terms.order))
    if not factors:
        size = int(glm.free.sum())
        covariance = solver(information[np.ix_(glm.free, glm.free)])(np.eye(size))
        means = Means(glm, plain.coefficients, ())
        return _Fitted(means, covariance, size, plain.iterations, plain.converged)
    found = fit_relativities(store, glm, arrays, plain.coefficients, advance)
    coupling = Coupling(store, found.means, arrays)
    equations = found.equations(coupling)
    rated = list(credibility.rated_levels(factors, found))
    credibility.review(rated, between)
    diagnostics.warn_of_runaway(store, found.means)
    diagnostics.warn_of_tilt(terms, factors, coupling, found.means)
    covariance, parameters = equations.fixed_covariance(), equations.parameters()
    if not equations.converged:
        warn(
            "The equations for the standard errors did not converge, so those and df_residual are "
            "rough; the rates are not affected. Look for two credibility factors that say the same."
        )
    return _Fitted(
        found.means,
        covariance,
        parameters,
        found.iterations,
        found.converged,
        rated,
        list(found.scales),
    )


def _without_aliases(terms: Terms, glm: Glm, information: Floats) -> Glm:
    candidates = terms.order[glm.free[terms.order]]
    aliased = np.zeros_like(glm.free)
    aliased[candidates] = ~independent_columns(information[np.ix_(candidates, candidates)])
    if aliased.any():
        warn(
            f"{counted(int(aliased.sum()), 'column')} of the GLM cannot be told apart from earlier "
            f"ones (aliased), and held at the base: {some_of(terms.described(aliased))}. The rates "
            "of the rows that were fitted are right, but not those of new combinations. Leave out "
            "or regroup one of the terms."
        )
    return replace(glm, free=glm.free & ~aliased)


def _require_peak(model: GLM, terms: Terms, lost: Flags) -> None:
    if lost.any():
        edge = "0 or 1" if model.family == "binomial" else "0"
        raise CredError(
            f"The GLM has no finite estimate for {some_of(terms.described(lost))}: with other "
            f"terms it singles out rows where {model._response.column!r} is as extreme as it can "
            f"be, and drives their rate to {edge}. Leave out the term, group its levels, or move "
            "its factor to credibility=."
        )


def _keep(
    model: GLM,
    terms: Terms,
    slots: Slots,
    factors: Sequence[Sequence[Nodes]],
    kept: Solution,
    advance: _Advance,
) -> _Fitted:
    """Only the levels' own experience moves."""
    glm = Glm(terms.design, model._family, model._link, slots.free, np.ones(terms.design.size))
    if not factors:
        return _Fitted(Means(glm, slots.values, ()), np.zeros((0, 0)), int(glm.free.sum()), 0, True)
    within, between = credibility.kept_variances(kept.structure)
    arrays = [
        credibility.factor_of(each, within[each[-1].term], between, "moments") for each in factors
    ]
    scales = kept.state["scales"].to_series().to_numpy()
    still = replace(glm, free=np.zeros_like(glm.free))
    found = fit_relativities(slots.store, still, arrays, slots.values, advance, scales)
    # The kept coefficients were estimated too, so they count among the parameters.
    means = replace(found.means, glm=glm)
    parameters = found.equations(Coupling(slots.store, means, arrays)).parameters()
    rated = list(credibility.rated_levels(factors, found))
    credibility.review(rated, between)
    return _Fitted(means, np.zeros((0, 0)), parameters, found.iterations, found.converged, rated)
