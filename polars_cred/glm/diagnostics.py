"""Warnings and errors about a GLM's keys and about its fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from polars_cred import thin_data
from polars_cred.errors import CredError, counted, warn
from polars_cred.glm.coefficients import Rows, described
from polars_cred.glm.core.design import Design
from polars_cred.glm.core.objective import Estimate, Problem, SeparationError
from polars_cred.glm.core.solve import Uncertainty
from polars_cred.glm.levels import Nodes
from polars_cred.glm.spec import Spec
from polars_cred.glm.terms.slots import Slots
from polars_cred.inputs.keys import key, warn_of_lookalikes, warn_of_null_key
from polars_cred.inputs.totals_row import warn_of_totals_row
from polars_cred.numerics.arrays import Flags

_MOST_OVERCHARGE = 5  # Times the claims, by the tariff alone. Sound fits stay well under it.
_HELP = "Look for thin levels or interactions with hardly any claims, or use the default link."
_HELP_WITH_CREDIBILITY = (
    "Look for two factors that say the same. With few claims, supply within= and between=."
)


def review_keys(
    spec: Spec, terms: Sequence[Slots], rows: Rows, factors: Sequence[Sequence[Nodes]]
) -> None:
    """Warn of null keys, of keys that look alike, and of a spreadsheet's totals row."""
    mains = [
        (e, totals)
        for e, totals in zip(terms, rows.terms, strict=True)
        if e.term.option == "factors"
    ]
    keys = [(e.term.name, e.dimensions[0].values, totals.rows) for e, totals in mains]
    keys += [(n.term, n.keys[key(n.term)], n.rows) for levels in factors for n in levels]
    for name, values, counts in keys:
        if values.has_nulls():
            warn_of_null_key(name, round(counts[values.is_null().to_numpy()].sum()))
        warn_of_lookalikes(name, values)
    # A totals row is a level of its own, with one row and at least a third of the weight.
    levels = [(each.term.keys, each.shown, totals) for each, totals in mains]
    levels += [
        (f[-1].columns, f[-1].keys.clone, t) for f, t in zip(factors, rows.levels, strict=True)
    ]
    for names, labels, totals in levels:
        if totals.rows[(totals.raw_weight if spec.response.weight else totals.total).argmax()] == 1:
            sums = labels().with_columns(
                weight=totals.raw_weight, total=totals.total, rows_used=totals.rows
            )
            warn_of_totals_row(sums, replace(spec.layout, keys=names))
            return


def _columns(terms: Sequence[Slots], design: Design, chosen: Flags) -> str:
    flags = [np.zeros(each.size, bool) for each in terms]
    for slots, block, columns in zip(flags, design.blocks, design.columns, strict=True):
        slots[block.free] = chosen[columns[: len(block.free)]]
    curves = (
        t
        for t, b, c in zip(terms, design.blocks, design.columns, strict=True)
        if chosen[c[len(b.free) :]].any()
    )
    return "; ".join(
        filter(None, [described(terms, flags), *(f"the slope of {e.term.name}" for e in curves)])
    )


@contextmanager
def naming_the_cause(spec: Spec, terms: Sequence[Slots], design: Design) -> Iterator[None]:
    """Turn what stops the arrays' work into an error that names the terms."""
    try:
        yield
    except SeparationError as error:
        edge = "0 or 1" if spec.family.power is None else "0"
        raise CredError(
            f"The GLM has no finite estimate for {_columns(terms, design, error.args[0])}: with "
            f"other terms it singles out rows where {spec.response.column!r} is as extreme as it "
            f"can be, and drives their rate to {edge}. Leave out the term, group its levels, or "
            "move its factor to credibility=."
        ) from None
    except MemoryError as error:
        widest = terms[int(np.argmax([each.width for each in design.blocks]))].term.name
        raise CredError(
            f"There is not enough memory for a GLM of {design.size:,} columns, most of them for "
            f"{widest!r}. Rate a factor of many levels by credibility=, or group its levels."
        ) from error


def review_fit(
    spec: Spec,
    terms: Sequence[Slots],
    problem: Problem,
    estimate: Estimate,
    found: Uncertainty,
    is_kept: bool,
) -> None:
    """Warn of aliased columns, of a tariff that soars, and of what did not converge."""
    if estimate.aliased is not None and estimate.aliased.any():
        warn(
            f"{counted(int(estimate.aliased.sum()), 'column')} of the GLM cannot be told apart "
            "from earlier ones (aliased), and held at the base: "
            f"{_columns(terms, problem.design, estimate.aliased)}. The rates of the rows that were "
            "fitted are right, but not those of new combinations. Leave out or regroup one of the "
            "terms."
        )
    if problem.factors and not is_kept:
        warn_of_soaring(problem.overall.total, found.misfit.bare)
    if not found.converged:
        warn(
            "The equations for the standard errors did not converge, so those and df_residual are "
            "rough; the rates are not affected. Look for two credibility factors that say the same."
        )
    if not estimate.converged:
        fix = _HELP_WITH_CREDIBILITY if problem.factors else _HELP
        thin_data.warn_of_no_convergence("GLM", estimate.passes, fix)


def warn_of_soaring(claims: float, charged: float) -> None:
    """`charged` is what the rows would pay if all their credibility levels were new.

    The rounds can feed on themselves: the within variance falls, most relativities sink towards
    0, and the tariff soars to make up for them.
    """
    if charged > _MOST_OVERCHARGE * claims > 0:
        warn(
            f"Without the credibility relativities, the tariff charges {charged / claims:,.0f} "
            "times the claims, so its rates for new and thin levels may be far too high. If the "
            "levels lie inside those of an ordinary factor, make the two a Nested. With few "
            "claims, supply within= and between=."
        )
