"""Fit a plain GLM by Newton's method, with a pass over the chunks for each step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_cred.glm.core.cells import Cells
from polars_cred.glm.core.design import Design
from polars_cred.glm.core.families import Family
from polars_cred.glm.core.links import Link
from polars_cred.glm.core.stores import Chunk, Store, Totals
from polars_cred.numerics.arrays import Flags, Floats, Ints
from polars_cred.numerics.symmetric import cholesky_solver, independent_columns, solver

TOLERANCE = 1e-9
LONGEST_STEP = 3.0  # On the scale of logarithms, beyond which a quadratic is no guide.
_MOST_STEPS, _MOST_HALVINGS = 100, 40
_ROUNDING, _VANISHED = 1e-12, 1e-12


@dataclass(frozen=True)
class Glm:
    """A model apart from its data. It is small, and is sent to wherever the chunks are."""

    design: Design
    family: Family
    link: Link
    free: Flags  # The slots to fit. The others keep their starting values.
    units: Floats  # A typical size of each slot's column, over a typical size of the predictor.


class Point(NamedTuple):
    """The log-likelihood's kernel and its derivatives in all slots."""

    kernel: float
    score: Floats
    information: Floats


class Fitted(NamedTuple):
    coefficients: Floats
    iterations: int
    converged: bool


def evaluate(store: Store, glm: Glm, coefficients: Floats, observed: bool = False) -> Point:
    """With Fisher's information, or the `observed` one. The kernel is −∞ for an impossible mean."""
    return Point(*store.fold(partial(_chunk_point, glm, coefficients, observed)))


def _chunk_point(glm: Glm, coefficients: Floats, observed: bool, chunk: Chunk) -> Totals:
    design, family, link = glm.design.on(Cells(chunk)), glm.family, glm.link
    with np.errstate(all="ignore"):
        mean = link.mean(design.predictor(coefficients))
        if not family.allows(mean).all():
            return -np.inf, np.zeros(glm.design.size), np.zeros((glm.design.size,) * 2)
        slope = link.slope(mean)
        sensitivity = slope / family.variance(mean)
        score = (design.total - design.weight * mean) * sensitivity
        information = design.weight * slope * sensitivity
        if observed:
            information -= score * (link.bend(mean) - slope * family.variance_growth(mean))
        kernel = family.kernel(design.weight, design.total, mean).sum()
        return kernel, design.score(score), design.information(information)


def fit_glm(
    store: Store,
    glm: Glm,
    start: Floats,
    at_start: Point,
    advance: Callable[[int], object],
    tolerance: float = TOLERANCE,
) -> Fitted:
    coefficients, point, free = start, at_start, np.ix_(glm.free, glm.free)
    for iteration in range(1, _MOST_STEPS + 1):
        advance(1)
        # The observed information converges faster, but far from the peak it may not be definite.
        solve = cholesky_solver(point.information[free])
        solve = solve or solver(evaluate(store, glm, coefficients).information[free])
        step = np.zeros_like(coefficients)
        step[glm.free] = solve(point.score[glm.free])
        size = float(np.abs(step * glm.units).max())
        if size < tolerance or (size < 1e3 * tolerance and _is_flat(step, point, glm)):
            return Fitted(coefficients + step, iteration, True)
        if glm.link.multiplies:
            step *= min(1.0, LONGEST_STEP / size)
        for _ in range(_MOST_HALVINGS):
            trial = evaluate(store, glm, coefficients + step, observed=True)
            if trial.kernel >= point.kernel - _ROUNDING * (abs(point.kernel) + _mass(point, glm)):
                break
            step /= 2
        else:
            break
        coefficients, point = coefficients + step, trial
    return Fitted(coefficients, iteration, False)


def runaways(glm: Glm, at_start: Floats, at_end: Floats, order: Ints) -> Flags:
    """Which slots, taken in this order, have lost their information on the way to a boundary.

    Where the likelihood has no peak, the steps drive some means towards 0 until rounding stops
    them, which looks like convergence.
    """
    lost, free = np.zeros_like(glm.free), order[glm.free[order]]
    if glm.family.power is None or glm.family.power < 2:
        # Under the inverse link the information falls far faster than the mean does.
        left = at_end - _VANISHED ** (2 if glm.link.name == "inverse" else 1) * at_start
        lost[free] = ~independent_columns(left[np.ix_(free, free)])
    return lost


def _mass(point: Point, glm: Glm) -> float:
    """What the kernel would lose if the whole predictor moved by its typical size."""
    return float(abs(point.information[0, 0]) / glm.units[0] ** 2)


def _is_flat(step: Floats, point: Point, glm: Glm) -> bool:
    """Whether a step only trades near-aliased columns against each other, as rounding makes it."""
    return abs(float(step @ point.score)) < (10 * _ROUNDING) ** 2 * _mass(point, glm)
