"""Columns that the data cannot rate: aliased ones, and those that run off for ever.

Both are questions of rank, which no positive weights can change. So they are asked with weights
under which no far-out row swamps the others.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from polars_cred.glm.core.bundles import Tables
from polars_cred.glm.core.chunk import Chunk
from polars_cred.glm.core.information import JointInformation
from polars_cred.glm.core.links import link_of
from polars_cred.glm.core.objective import Problem, SeparationError
from polars_cred.glm.core.orthogonal import Orthogonal
from polars_cred.glm.core.passes import Means
from polars_cred.numerics.arrays import Flags, Floats


def aliased(problem: Problem, information: JointInformation, candidates: Flags) -> Flags:
    """Which of these columns add nothing to those of them that come earlier."""
    found = information.collinear(candidates)
    if found.any() and with_far_rows(problem):
        # With every mean at a half, and a typical one of 0, no row counts as vanished.
        means = replace(problem.means(np.zeros(len(found))), typical=0.0, link=link_of("logit"))
        return _collinear(problem, means, candidates)
    return found


def require_peak(problem: Problem, means: Means, candidates: Flags) -> None:
    """Raise if the rows whose means have not vanished leave some of these columns free."""
    if (separated := _collinear(problem, means, candidates)).any():
        raise SeparationError(separated)


def with_far_rows(problem: Problem) -> list[Orthogonal]:
    """The sets of numeric columns in which some rows lie far out."""
    numerics = (each.multiplier[0] for each in problem.design.bundles if each.multiplier)
    return [each for each in dict.fromkeys(numerics) if each.has_far_rows]


def without_far_rows(numerics: list[Orthogonal], is_binomial: bool, chunk: Chunk) -> Chunk:
    """Without those far-out rows that are as extreme as they can be."""
    extreme = (chunk.total == 0) | ((chunk.total >= chunk.weight) & is_binomial)
    kept = ~extreme | (_discount(numerics, chunk) == 1)
    sizes = chunk.by_cell(kept.astype(float)).astype(chunk.sizes.dtype)
    return replace(chunk, sizes=sizes).picked(sizes > 0, kept)


def _collinear(problem: Problem, means: Means, candidates: Flags) -> Flags:
    tables = problem.store.fold(partial(_remaining, means, with_far_rows(problem)))
    return JointInformation(problem.design, tables).collinear(candidates)


def _remaining(means: Means, numerics: list[Orthogonal], chunk: Chunk) -> Tables:
    discount = _discount(numerics, chunk)
    return means.remaining(
        replace(chunk, weight=chunk.weight / discount, total=chunk.total / discount)
    )


def _discount(numerics: list[Orthogonal], chunk: Chunk) -> Floats | float:
    return np.max([each.discount(chunk) for each in numerics], axis=0) if numerics else 1.0
