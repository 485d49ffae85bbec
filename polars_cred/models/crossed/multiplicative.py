"""The multiplicative form: the GLM's iteration, with an intercept as its only ordinary term."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing

import numpy as np
import polars as pl

from polars_cred import thin_data
from polars_cred.errors import CredError
from polars_cred.glm import levels
from polars_cred.glm.core.chunk import Chunk
from polars_cred.glm.core.credibility import Factor
from polars_cred.glm.core.design import Block, Design
from polars_cred.glm.core.families import family_of
from polars_cred.glm.core.links import link_of
from polars_cred.glm.core.objective import Estimate, Problem
from polars_cred.glm.core.solve import last_pass, solved
from polars_cred.glm.core.store import LocalStore
from polars_cred.glm.core.totals import totals_of
from polars_cred.glm.diagnostics import warn_of_inflated_tariff
from polars_cred.glm.levels import Nodes
from polars_cred.models.crossed.cross import Cross
from polars_cred.models.crossed.spec import Spec
from polars_cred.numerics.arrays import Floats, Ints
from polars_cred.options import Within
from polars_cred.progress import progress
from polars_cred.protocol import Solution


def solve_multiplicative(spec: Spec, cross: Cross, kept: Solution | None) -> Solution:
    """With `kept`, its collective and variances stay."""
    codes = [*cross.codes, *([np.arange(len(cross.weight))] if spec.interaction else [])]
    factors = [[_nodes(cross, at, *term)] for at, term in enumerate(spec.terms.items())]
    mean = cross.table.mean if isinstance(spec.collective, str) else spec.collective
    scales = None if spec.collective == "credibility" else np.ones(len(factors))
    within: Mapping[str, Within]
    within, between = dict.fromkeys(spec.terms, spec.within), spec.between
    if kept is not None:
        within, between = levels.kept_variances(kept.structure)
        mean, scales = kept.structure["collective"][0], kept.state["scales"]["scale"].to_numpy()
    if mean == 0:
        raise CredError(
            f"Column {spec.response!r} has no claims, so there are no relativities to "
            "estimate. Check the filters and joins before."
        )
    arrays = [levels.factor_of(f, within[f[0].term], between, spec.estimator) for f in factors]
    found = _iterated(_one_cell(cross, codes), arrays, spec.power, mean, scales)
    rated = list(levels.rated_levels(factors, found))
    levels.review(rated, between)
    if not found.converged:
        fix = "Look for two factors that say the same, or supply between=."
        thin_data.warn_of_no_convergence("relativities", found.passes, fix)
    if scales is None:
        mean = float(np.exp(found.coefficients[0]))
    estimate = mean * np.prod([e.estimate[at] for e, at in zip(rated, codes, strict=True)], axis=0)
    return Solution(
        cross.cell_table(estimate),
        pl.DataFrame([each.structure(mean) for each in rated], levels.STRUCTURE, orient="row"),
        cross.statistics | {"iterations": found.passes, "converged": found.converged},
        {
            each.nodes.term: cross.term_table(
                index, each.level.weight, each.observed, z=each.level.z, effect=each.estimate
            )
            for index, each in enumerate(rated)
        },
        {"scales": pl.DataFrame({"scale": found.scales})},
    )


def _nodes(cross: Cross, index: int, term: str, columns: tuple[str, ...]) -> Nodes:
    rows = cross.term_rows(index)
    return Nodes(term, columns, cross.keys(index), np.zeros(len(rows), np.intp), rows)


def _iterated(
    chunk: Chunk, factors: list[Factor], power: float, mean: float, scales: Floats | None
) -> Estimate:
    """The fixed point from this mean. With `scales`, the mean and they are held."""
    design = Design([Block()], [each.size for each in factors])
    family, link = family_of("tweedie", power), link_of("log")
    start = Estimate(
        np.log([mean]), np.zeros(1, bool), scales=np.zeros(0) if scales is None else scales
    )
    with (
        closing(LocalStore([chunk], spills=False)) as store,
        progress("Fitting", "iterations") as advance,
    ):
        problem = Problem(store, totals_of(store, [])[0], design, family, link, factors, scales)
        found = solved(problem, start, advance)
        if scales is None:
            found, sums = last_pass(problem, found, information=False)
            assert sums.misfit is not None
            warn_of_inflated_tariff(problem.overall.total, sums.misfit.bare)
    return found


def _one_cell(cross: Cross, codes: list[Ints]) -> Chunk:
    """The cells of the cross, as the entries of a single tariff cell."""
    table = cross.table
    total = table.weight * table.observed
    squares = cross.cells["squares"].to_numpy()[cross.seen] + total * table.observed
    return Chunk(
        np.array([len(total)]),
        (),
        raw_weight=np.zeros(1),
        saturated=np.zeros(1),
        constant=np.zeros(1),
        weight=table.weight,
        total=total,
        levels=tuple(each[cross.seen] for each in codes),
        count=cross.rows[cross.seen],
        squares=squares,
    )
