"""Smoothness by restricted maximum likelihood, on the assembled equations and with no pass.

Near the current point the model is Gaussian: with the levels and the unpenalised coefficients
integrated out, the penalised ones have an information A and a score r at 0. For precisions
p = Σ λ_j S_j, which are diagonal, and a dispersion φ, twice the restricted log-likelihood is

    r′(A + p)⁻¹r / φ + Σ log p − log |A + p|

Its peak is where Fellner and Schall's update stands still. Newton's method gets there sooner.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_cred.glm.core.design import Design
from polars_cred.numerics.arrays import Flags, Floats, Ints, divide
from polars_cred.numerics.symmetric import inverse_of, solver

FIRST_SMOOTHNESS = 20.0  # Times the dispersion: a term that varies by about a fifth.
_LEAST_SMOOTHNESS = 1e-10  # Times the intercept's information: the penalty no longer matters.
_MOST_SMOOTHNESS = 1e6  # The same: the term is flat.
_SETTLED = 1e-4  # In degrees of freedom, which is what the slope in log λ is measured in.
_ROUNDING = 1e-9  # Of that slope.
_LONGEST_STEP = 3.0  # In log λ.
_MOST_STEPS = 60  # A λ on its way to infinity gains a factor e in each.


class _Criterion(NamedTuple):
    value: float
    slope: Floats
    curvature: Floats
    spent: Floats  # The degrees of freedom on the columns of each λ,
    spent_slope: Floats  # and their slope in its logarithm.


class Penalties:
    """The penalties and constraints of all terms, on the design's columns."""

    def __init__(self, design: Design) -> None:
        matrix, rises, targets = [np.zeros((0, design.size))], [np.zeros((0, design.size))], []
        for columns, term in design.penalised():
            matrix.append(_widened(term.penalties, columns, design.size))
            unpenalised = np.count_nonzero(term.penalties.sum(axis=0) == 0)
            targets += [np.nan if term.df is None else term.df - unpenalised] * len(term.penalties)
            if term.rises is not None:
                rises.append(_widened(term.rises, columns, design.size))
        self.matrix, self.rises = np.vstack(matrix), np.vstack(rises)
        self.is_penalised: Flags = self.matrix.sum(axis=0) > 0
        self._targets = np.array(targets)

    def smoothness(
        self, start: Floats, covariance: Floats, estimates: Floats, dispersion: float, mass: float
    ) -> Floats:
        """Each λ, from the penalised columns' unscaled covariance and estimates under `start`.

        `mass` is the intercept's information.
        """
        matrix, given = self.matrix[:, self.is_penalised], ~np.isnan(self._targets)
        precision = solver(covariance)(np.eye(len(covariance)))
        information, score = precision - np.diag(start @ matrix), precision @ estimates
        lowest, highest = np.log(mass) + np.log([_LEAST_SMOOTHNESS, _MOST_SMOOTHNESS])
        point = np.log(start)
        here, length = _criterion(information, score, start[:, None] * matrix, dispersion), 1.0
        for _ in range(_MOST_STEPS if here else 0):
            assert here is not None
            pull = np.where(given, here.spent - self._targets, here.slope)
            free = np.where(pull > 0, point < highest, point > lowest)
            # Far out the slope is tiny either way, but on the way back the criterion is convex.
            returning = ~given & (np.diag(here.curvature) > 0) & (np.abs(pull) > _ROUNDING)
            if not (free & ((np.abs(pull) > _SETTLED) | returning)).any() or length < _SETTLED:
                break
            step = np.where(given & free, divide(pull, -here.spent_slope), 0.0)
            step = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            step += _ascent(here, free & ~given & (np.abs(pull) > _ROUNDING))
            trial = np.clip(point + length * step, lowest, highest)
            there = _criterion(information, score, np.exp(trial)[:, None] * matrix, dispersion)
            forced = (given & free & (np.abs(pull) > _SETTLED)).any()
            if there and (forced or there.value > here.value - _ROUNDING * (1 + abs(here.value))):
                point, here, length = trial, there, 1.0
            else:
                length /= 2
        return np.asarray(np.exp(point))


def _widened(matrix: Floats, columns: Ints, size: int) -> Floats:
    wide = np.zeros((len(matrix), size))
    wide[:, columns] = matrix
    return wide


def _criterion(
    information: Floats, score: Floats, parts: Floats, scale: float
) -> _Criterion | None:
    """`parts` is (λ, columns), and sums to the precisions. None if rounding has the upper hand."""
    precision = parts.sum(axis=0)
    if not (inverted := inverse_of(information + np.diag(precision))):
        return None
    covariance, log_determinant = inverted
    estimates, variances = covariance @ score, np.diag(covariance)
    slope = parts @ (1 / precision - variances - estimates**2 / scale)
    shares, pulls, coupled = parts / precision, parts * estimates, parts @ covariance**2 @ parts.T
    return _Criterion(
        float(score @ estimates / scale + np.log(precision).sum() - log_determinant),
        slope,
        np.diag(slope) - shares @ shares.T + coupled + 2 * pulls @ covariance @ pulls.T / scale,
        (parts > 0) @ (1 - precision * variances),
        np.diag(coupled) - parts @ variances,
    )


def _ascent(here: _Criterion, free: Flags) -> Floats:
    """Newton's step, with every curvature taken as downward so that it always climbs."""
    step, curvature = np.zeros(len(free)), here.curvature[np.ix_(free, free)]
    if free.any():
        scale = 1 / np.sqrt(np.abs(np.diag(curvature)) + np.abs(here.slope[free]))
        values, vectors = np.linalg.eigh(curvature * scale * scale[:, None])
        along = vectors.T @ (scale * here.slope[free]) / np.maximum(np.abs(values), _SETTLED)
        step[free] = scale * (vectors @ along)
    return np.asarray(step * min(1.0, _LONGEST_STEP / max(np.abs(step).max(), _ROUNDING)))


def monotone_forces(spread: Floats, slack: Floats) -> Floats:
    """The least forces f ≥ 0 for which `slack` + `spread` f ≥ 0: the constraints' multipliers."""
    from scipy.optimize import nnls

    scale = 1 / np.sqrt(np.diag(spread))
    values, vectors = np.linalg.eigh(spread * scale * scale[:, None])
    roots = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    target = -vectors.T @ (scale * slack) / roots
    size = np.abs(target).max() or 1.0
    forces = nnls(roots[:, None] * vectors.T, target / size, maxiter=100 * len(slack))[0]
    return np.asarray(size * scale * forces)


def top_leverage(
    weights: Floats, penalties: Sequence[Floats], parents: Sequence[Ints], variances: Floats
) -> Floats:
    """How much of each top node's own mean the model's other effects have fitted already.

    `weights` is the lowest nodes' information, `penalties` and `parents` are by depth, and
    `variances` are the top nodes' in the joint equations, or NaN.
    """
    for depth in reversed(range(1, len(parents))):
        passed_up = divide(weights * penalties[depth], weights + penalties[depth])
        weights = np.bincount(parents[depth], passed_up, len(parents[depth - 1])).astype(float)
    own = weights + penalties[0]
    z = divide(weights, own)
    leverage = divide(penalties[0] * (variances * own - 1), weights)
    # Where the equations are too large to say, the intercept's share is most of it.
    return np.where(np.isnan(leverage), divide(z, z.sum()), leverage).clip(0, 1)
