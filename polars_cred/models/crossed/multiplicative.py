"""The multiplicative form: the GLM's iteration, with an intercept as its only ordinary term."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from polars_cred import thin_data
from polars_cred.errors import CredError
from polars_cred.glm import credibility, diagnostics
from polars_cred.glm.core.design import Design
from polars_cred.glm.core.families import family_of
from polars_cred.glm.core.irls import Glm
from polars_cred.glm.core.links import link_of
from polars_cred.glm.core.relativities import fit_relativities
from polars_cred.glm.core.stores import Chunk, SpilledStore
from polars_cred.glm.core.terms import Term
from polars_cred.glm.credibility import Nodes
from polars_cred.models.crossed.cross import Cross
from polars_cred.numerics.arrays import Ints
from polars_cred.options import Within
from polars_cred.progress import progress
from polars_cred.protocol import Solution

if TYPE_CHECKING:
    from polars_cred.models.crossed.model import Crossed


def solve_multiplicative(model: Crossed, cross: Cross, kept: Solution | None) -> Solution:
    codes = [*cross.codes, *([np.arange(len(cross.weight))] if model.interaction else [])]
    factors = []
    for index, (term, columns) in enumerate(model._terms.items()):
        rows = cross.term_rows(index)
        factors.append(
            [Nodes(term, columns, cross.keys(index), np.zeros(len(rows), np.intp), rows)]
        )
    mean = cross.table.mean if isinstance(model.collective, str) else model.collective
    scales = None if model.collective == "credibility" else np.ones(len(factors))
    within: Mapping[str, Within]
    within, between = dict.fromkeys(model._terms, model.within), model._given_between
    if kept is not None:
        within, between = credibility.kept_variances(kept.structure)
        mean, scales = kept.structure["collective"][0], kept.state["scales"]["scale"].to_numpy()
    if mean == 0:
        raise CredError(
            f"Column {model._response.column!r} has no claims, so there are no relativities to "
            "estimate. Check the filters and joins before."
        )
    arrays = [
        credibility.factor_of(f, within[f[0].term], between, model.estimator) for f in factors
    ]
    family, free = family_of("tweedie", model.power), np.array([scales is None])
    glm = Glm(Design([Term()]), family, link_of("log"), free, np.ones(1))
    with (
        closing(SpilledStore.holding(_one_cell(cross, codes))) as store,
        progress("Fitting", "iterations") as advance,
    ):
        found = fit_relativities(store, glm, arrays, np.log([mean]), advance, scales)
        if scales is None:
            diagnostics.warn_of_runaway(store, found.means)
    rated = list(credibility.rated_levels(factors, found))
    credibility.review(rated, between)
    if not found.converged:
        fix = "Look for two factors that say the same, or supply between=."
        thin_data.warn_of_no_convergence("relativities", found.iterations, fix)
    if scales is None:
        mean = float(np.exp(found.means.coefficients[0]))
    estimate = mean * np.prod([e.estimate[at] for e, at in zip(rated, codes, strict=True)], axis=0)
    return Solution(
        cross.cell_table(estimate),
        pl.DataFrame([each.structure(mean) for each in rated], credibility.STRUCTURE, orient="row"),
        cross.statistics | {"iterations": found.iterations, "converged": found.converged},
        {
            each.nodes.term: cross.term_table(
                index, each.level.weight, each.observed, z=each.level.z, effect=each.estimate
            )
            for index, each in enumerate(rated)
        },
        {"scales": pl.DataFrame({"scale": found.scales})},
    )


def _one_cell(cross: Cross, codes: list[Ints]) -> Chunk:
    """The cells of the cross, as the entries of a single tariff cell."""
    table = cross.table
    total = table.weight * table.observed
    squares = cross.cells["squares"].to_numpy()[cross.seen] + total * table.observed
    return {
        "cell:size": np.array([len(total)]),
        "cell:weight": table.weight.sum(keepdims=True),
        "cell:total": total.sum(keepdims=True),
        "entry:weight": table.weight,
        "entry:total": total,
        "entry:squares": squares,
        **{f"entry:level:{index}": each[cross.seen] for index, each in enumerate(codes)},
    }
