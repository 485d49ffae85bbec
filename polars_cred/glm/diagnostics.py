"""Warnings and errors about a GLM's keys and about its fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from polars_cred import thin_data, within_checks
from polars_cred.errors import CredError, counted, warn
from polars_cred.glm.coefficients import Rows, described
from polars_cred.glm.core.bundles import Bundle, CodedChunk
from polars_cred.glm.core.chunk import Chunk
from polars_cred.glm.core.design import Block, Design
from polars_cred.glm.core.objective import Estimate, Problem, SeparationError
from polars_cred.glm.core.passes import Means
from polars_cred.glm.core.solve import Uncertainty
from polars_cred.glm.core.store import Store
from polars_cred.glm.levels import Nodes
from polars_cred.glm.spec import Spec
from polars_cred.glm.terms.slots import Slots
from polars_cred.inputs.keys import key, warn_of_lookalikes, warn_of_null_key
from polars_cred.inputs.totals_row import warn_of_totals_row
from polars_cred.numerics.arrays import Flags, Floats, sum_by
from polars_cred.scatter import Scatter, are_whole

_ALIKE = 1e-12  # Of the mean's square: a variance below this is rounding.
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


def _claim_moments(slope: Bundle, chunk: Chunk) -> Floats:
    """(3, slots): the rows with claims, and the sums of the slope's column and its square there."""
    assert slope.multiplier is not None
    codes, (numerics, place) = chunk.by_entry(slope.codes(chunk)), slope.multiplier
    column, has_claims = numerics.columns(chunk)[place], chunk.total != 0
    return np.array([sum_by(codes, has_claims * column**n, slope.size) for n in range(3)])


def _running_off(store: Store, block: Block, flagged: Flags) -> Flags:
    """The base level has no slope of its own, so where it runs off another level is flagged."""
    rows, sums, squares = store.fold(partial(_claim_moments, block.codes))
    at_one_value = (rows > 0) & (rows * squares - sums**2 <= _ALIKE * sums**2)
    bases = at_one_value & ~np.isin(np.arange(len(rows)), block.free)
    return bases if bases.any() and not (at_one_value & flagged).any() else flagged


def _columns(
    terms: Sequence[Slots], design: Design, chosen: Flags, separated: Store | None = None
) -> str:
    flags = [np.zeros(each.size, bool) for each in terms]
    for slots, block, columns in zip(flags, design.blocks, design.columns, strict=True):
        slots[block.free] = chosen[columns[: len(block.free)]]
        if separated is not None and block.codes.multiplier and slots.any():
            slots[:] = _running_off(separated, block, slots)
    curves = (
        t
        for t, b, c in zip(terms, design.blocks, design.columns, strict=True)
        if chosen[c[len(b.free) :]].any()
    )
    return "; ".join(
        filter(None, [described(terms, flags), *(f"the slope of {e.term.name}" for e in curves)])
    )


@contextmanager
def naming_the_cause(spec: Spec, terms: Sequence[Slots], problem: Problem) -> Iterator[None]:
    """Turn what stops the arrays' work into an error that names the terms."""
    design = problem.design
    try:
        yield
    except SeparationError as error:
        edge = "0 or 1" if spec.family.power is None else "0"
        columns = _columns(terms, design, error.args[0], problem.store)
        raise CredError(
            f"The GLM has no finite estimate for {columns}: with other terms it singles out rows "
            f"where {spec.response.column!r} is as extreme as it can be, and drives their rate to "
            f"{edge}. Leave out the term, group its levels, or move its factor to credibility=."
        ) from None
    except MemoryError as error:
        widest = terms[int(np.argmax([each.width for each in design.blocks]))].term.name
        raise CredError(
            f"There is not enough memory for a GLM of {design.size:,} columns, most of them for "
            f"{widest!r}. Rate a factor of many levels by credibility=, or group its levels."
        ) from error


def review_fit(
    terms: Sequence[Slots], problem: Problem, estimate: Estimate, found: Uncertainty, is_kept: bool
) -> None:
    """Warn of aliased columns, of an inflated tariff, and of what did not converge."""
    if estimate.aliased is not None and estimate.aliased.any():
        warn(
            f"{counted(int(estimate.aliased.sum()), 'column')} of the GLM cannot be told apart "
            "from earlier ones (aliased), and held at the base: "
            f"{_columns(terms, problem.design, estimate.aliased)}. The rates of the rows that were "
            "fitted are right, but not those of new combinations. Leave out or regroup one of the "
            "terms."
        )
    if problem.factors and not is_kept:
        warn_of_inflated_tariff(problem.overall.total, found.misfit.bare)
    if not found.converged:
        warn(
            "The equations for the standard errors did not converge, so those and df_residual are "
            "rough; the rates are not affected. Look for two credibility factors that say the same."
        )
    if not estimate.converged:
        fix = _HELP_WITH_CREDIBILITY if problem.factors else _HELP
        thin_data.warn_of_no_convergence("GLM", estimate.passes, fix)


def review_within(
    spec: Spec,
    factors: Sequence[Sequence[Nodes]],
    rows: Rows,
    problem: Problem,
    estimate: Estimate,
    found: Uncertainty,
) -> None:
    """Warn of a doubtful within variance, and of amounts that were fitted as Poisson counts."""
    overall, column = problem.overall, spec.response.column
    degrees = overall.rows - found.parameters
    dispersion = found.misfit.pearson / max(degrees, 1)
    lowest, has_warned = [levels[-1] for levels in factors], False
    # Counts that vary as Poisson's do, in levels with rows to spare, need no further pass.
    doubtful = spec.family.power != 1 or (1 - within_checks.SWAMPED) * dispersion > 1
    doubtful |= any(overall.rows < 2 * np.count_nonzero(each.rows) for each in lowest)
    if lowest and doubtful and isinstance(spec.within, str | None):
        means = problem.means(estimate.coefficients, estimate.lowest)
        for nodes, sums in zip(lowest, problem.store.fold(partial(_by_level, means)), strict=True):
            scatter = Scatter.from_raw(nodes.term, column, nodes.keys, nodes.rows, *sums)
            if spec.within is None:
                within_checks.warn_of_few_repeats(scatter)
                # REML takes Fletcher's dispersion, which counts on tiny weights do not swell.
                if spec.estimator != "reml" or spec.family.power != 1:
                    within_checks.warn_of_tiny_rows(scatter)
            elif has_warned := bool(within_checks.warn_of_amounts(scatter).any()):
                break
    if spec.family.name == "poisson" and spec.dispersion is None and not has_warned:
        whole = all(are_whole(each.total).all() for each in (*rows.terms, *rows.levels))
        per_row = overall.total / overall.rows
        within_checks.warn_of_poisson_dispersion(column, dispersion, degrees, per_row, whole)


def _by_level(means: Means, chunk: Chunk) -> list[Floats]:
    """By credibility factor, the (3, levels) Σ w, Σ w x and Σ w x², against the other terms."""
    mean, codes = means.by_entry(chunk), CodedChunk(chunk, means.bundles).codes
    squares, sums = chunk.squares_at(), []
    for at, relativities in means.relativities.items():
        prior = mean / relativities.take(codes[at])
        scale = prior ** (1 - (means.family.power or 0.0))
        scaled = chunk.weight * prior * scale, chunk.total * scale, squares * scale / prior
        sums.append(np.array([sum_by(codes[at], each, len(relativities)) for each in scaled]))
    return sums


def warn_of_inflated_tariff(claims: float, charged: float) -> None:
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
