"""The additive form: a collective plus an effect for each factor."""

from __future__ import annotations

import numpy as np
import polars as pl

from polars_cred import thin_data
from polars_cred.models.crossed.cross import Cross
from polars_cred.models.crossed.effects import additive_effects
from polars_cred.models.crossed.spec import Spec
from polars_cred.models.crossed.variances import Variances, estimated_variances, kept_variances
from polars_cred.numerics.arrays import Floats, divide
from polars_cred.protocol import Solution

_LEAST_NOISE = 1e-9  # Of a cell's own variance. Without any, cells would have no weight left.


def solve_additive(spec: Spec, cross: Cross, kept: Solution | None) -> Solution:
    """Estimate the variances, or take those of `kept`, and solve for the effects."""
    table, cells = cross.table, len(spec.by)
    collective = spec.collective if kept is None else kept.structure["collective"][0]
    fixed_mean = table.mean if collective == "weighted" else None
    fixed_mean = fixed_mean if isinstance(collective, str) else collective
    variances = (
        estimated_variances(spec, cross) if kept is None else kept_variances(spec, cross, kept)
    )
    k = _k(variances.within, variances.between)
    cell_z, working_k = _cell_credibility(spec, cross, variances, k)
    effects = additive_effects(table, list(working_k[:cells]), cell_z, fixed_mean)
    if not effects.converged:
        fix = "Supply a smaller between=."
        thin_data.warn_of_no_convergence("effects", effects.iterations, fix)
    by_cell = cross.in_all_cells(effects.by_cell)
    estimate = effects.mean + by_cell
    for each, codes in zip(effects.by_factor, cross.codes, strict=True):
        estimate += each[codes]
    residual, tables = table.observed - estimate[cross.seen], {}
    for factor, (name, effect) in enumerate(zip(spec.by, effects.by_factor, strict=True)):
        weight = table.level_weights[factor]
        columns = {"z": divide(weight, weight + k[factor]), "effect": effect}
        if name == spec.interaction and variances.by_level is not None:
            columns["between"] = variances.by_level
        observed = table.level_means(factor, residual) + effect
        tables[name] = cross.term_table(factor, weight, observed, **columns)
    if spec.interaction:
        observed, z = cross.observed - estimate + by_cell, cross.in_all_cells(cell_z)
        tables[list(spec.terms)[-1]] = cross.term_table(
            cells, cross.weight, observed, z=z, effect=by_cell
        )
    if variances.by_level is not None:
        k[-1] = np.nan
    structure = {"term": list(spec.terms), "collective": np.full(len(k), effects.mean)}
    structure |= {"within": variances.within, "between": variances.between, "k": k}
    statistics = {"iterations": effects.iterations, "converged": effects.converged}
    return Solution(
        cross.cell_table(estimate),
        pl.DataFrame(structure, nan_to_null=True),
        cross.statistics | statistics,
        tables,
    )


def _k(within: Floats, between: Floats) -> Floats:
    return np.where(np.isinf(between), 0.0, divide(within, between, np.inf))


def _cell_credibility(
    spec: Spec, cross: Cross, variances: Variances, k: Floats
) -> tuple[Floats, Floats]:
    """Each cell's z, and the factors' k under the same within variance."""
    table = cross.table
    if not spec.interaction:
        return np.zeros(len(table.weight)), k
    between = variances.between[-1:]
    if isinstance(spec.interaction, str) and variances.by_level is not None:
        between = variances.by_level[table.codes[spec.by.index(spec.interaction)]]
    signal = table.weight * between
    within = np.maximum(np.nan_to_num(variances.within), _LEAST_NOISE * signal.max())
    return divide(signal, signal + within[-1]), _k(within, variances.between)
