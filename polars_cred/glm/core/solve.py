"""Fit a GLM, and say how sure the fit is."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_cred.glm.core import rank
from polars_cred.glm.core.information import JointInformation
from polars_cred.glm.core.newton import TOLERANCE, newton
from polars_cred.glm.core.objective import Estimate, Problem, SeparationError
from polars_cred.glm.core.passes import Information, Misfit, Sums, allows_any_predictor
from polars_cred.glm.core.relativities import level_penalties, penalty_units
from polars_cred.glm.core.reml import Penalties
from polars_cred.glm.core.rounds import Rounds
from polars_cred.numerics.arrays import Floats
from polars_cred.numerics.mixed import MixedEquations
from polars_cred.numerics.symmetric import solver

_ROUGH = 0.1  # Close enough for the tariff that credibility and smoothing start from.
_MOST_TRIES = 40  # To lower the starting level until every mean is possible.
_LEAST_PENALTY = 3e-11  # Of a level's weight, since full credibility makes the equations singular.
_BOUND = 1e-7  # A constraint with less slack than this binds.


def start_of(problem: Problem) -> Estimate | None:
    """Every row at the overall mean, or None if the link cannot start there."""
    overall, coefficients = problem.overall, np.zeros(problem.design.size)
    with np.errstate(all="ignore"):
        level = problem.link.predictor(np.array([overall.total / overall.weight]))[0]
    coefficients[0] = level - overall.offset / overall.weight
    if not np.isfinite(level):
        return None
    if allows_any_predictor(problem.family, problem.link):
        return Estimate(coefficients)
    for _ in range(_MOST_TRIES):
        if np.isfinite(problem.store.fold(problem.means(coefficients).sums).kernel):
            return Estimate(coefficients)
        # A prior or a fixed level can carry a probability past 1.
        coefficients[0] -= 0.5
    return None


def solved(problem: Problem, start: Estimate, advance: Callable[[int], object]) -> Estimate:
    """First the tariff alone, unless the start is a fit already; then all that is estimated."""
    estimates = bool(problem.factors or problem.design.penalised())
    climbs = start.aliased is None or not (estimates or problem.scales is not None)
    if start.aliased is None and rank.with_far_rows(problem):
        start = _past_far_rows(problem, start, advance)
    if climbs:
        # The last step is taken on trust, and a long one could leave the family's range.
        is_rough = estimates and allows_any_predictor(problem.family, problem.link)
        start = _settled(Rounds(problem, start, False, advance), _ROUGH if is_rough else TOLERANCE)
    return _settled(Rounds(problem, start, True, advance), TOLERANCE) if estimates else start


@np.errstate(all="ignore")
def _settled(rounds: Rounds, tolerance: float) -> Estimate:
    return rounds.estimate(*newton(rounds.step_at, rounds.opening(), tolerance))


def _past_far_rows(problem: Problem, start: Estimate, advance: Callable[[int], object]) -> Estimate:
    """The fit without far-out rows that lack claims, if it suits them too; or else the start.

    Newton's method lowers such a row's mean by a factor e at a time, and all else waits for it.
    """
    is_binomial = problem.family.power is None
    near = partial(rank.without_far_rows, rank.with_far_rows(problem), is_binomial)
    with closing(problem.store.map(near)) as store, suppress(SeparationError):
        found = _settled(Rounds(replace(problem, store=store), start, False, advance), TOLERANCE)
        before, after = (
            problem.store.fold(problem.means(each.coefficients).sums).kernel
            for each in (start, found)
        )
        if after > before:
            return replace(found, aliased=None)
    return start


def last_pass(problem: Problem, estimate: Estimate, information: bool) -> tuple[Estimate, Sums]:
    """The sums at the estimate, whose base rate then makes up the rounding in their balance."""
    means = problem.means(estimate.coefficients, estimate.lowest)
    wanted: Information = "fisher" if information else None
    sums = problem.store.fold(partial(means.sums, information=wanted, misfit=True))
    if problem.factors and problem.scales is None and estimate.converged:
        assert sums.misfit is not None
        coefficients = estimate.coefficients.copy()
        coefficients[0] += problem.design.score(sums.score)[0] / sums.misfit.information
        estimate = replace(estimate, coefficients=coefficients)
    return estimate, sums


@dataclass(frozen=True)
class Uncertainty:
    """What the information at a fit says."""

    misfit: Misfit
    covariance: Floats  # (columns, columns), for a dispersion of 1. An aliased column's are 0.
    inflation: float  # What the dispersion is to be multiplied by, for that covariance.
    spent: Floats  # Each column's effective degrees of freedom.
    parameters: float  # The same of the whole fit: the trace of the hat matrix.
    converged: bool
    information: JointInformation


def uncertainty(problem: Problem, estimate: Estimate, sums: Sums) -> Uncertainty:
    """From the sums of `last_pass`. It allows for the credibility levels being estimated too."""
    assert sums.information is not None and sums.misfit is not None and estimate.aliased is not None
    information = JointInformation(problem.design, sums.information, problem.factors)
    units = penalty_units(information, estimate.blends, estimate.lowest)
    levels = level_penalties(estimate.blends, estimate.relativities, units)
    gram, penalties = information.gram, Penalties(problem.design)
    floored = [
        np.maximum(each, _LEAST_PENALTY * gram.diagonal[at])
        for each, at in zip(levels, gram.slots[1:], strict=False)
    ]
    own = estimate.smoothness @ penalties.matrix
    equations = MixedEquations(
        gram, information.penalty(np.where(estimate.aliased, np.inf, own), floored)
    )
    covariance, parameters = equations.covariance(information.places), equations.parameters()
    spent = np.where(estimate.aliased, 0.0, 1 - own * np.diag(covariance))
    bound = penalties.rises[penalties.rises @ estimate.coefficients < _BOUND * problem.unit]
    if len(bound):
        # Where a curve is held level it spends nothing. Its intervals stay those of a free one.
        pulled = bound @ covariance
        given_up = np.einsum("ci,ci->i", solver(pulled @ bound.T)(pulled), bound - own * pulled)
        spent, parameters = spent - given_up, parameters - given_up.sum()
    inflation = 1.0
    if problem.factors and problem.family.power != 1:
        # The tariff's weights are unbiased rather than efficient, which costs this much.
        # Their noise is measured on the rows, since shrunk relativities would understate it.
        misfit = sums.misfit
        spread = misfit.bare_pearson / misfit.pearson if misfit.pearson > 0 else 1.0
        inflation = (
            spread * misfit.bare_information * information.diagonal[0] / misfit.information**2
        )
    return Uncertainty(
        sums.misfit, covariance, inflation, spent, parameters, equations.converged, information
    )
