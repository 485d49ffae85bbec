"""Which pairs of terms a fit still misses, from one pass for all of them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from polars_cred.glm.core.bundles import Bundle, Coding
from polars_cred.glm.core.objective import Estimate, Problem
from polars_cred.numerics.arrays import Floats

_SMOOTHNESS = np.logspace(-6, 3, 181)  # Times the largest information: the λ that are tried.


def pair_gains(
    problem: Problem, estimate: Estimate, pairs: Sequence[Sequence[tuple[Coding, Floats]]]
) -> list[float]:
    """The log-likelihood that each pair would gain at its best smoothness, after paying for it.

    A pair is two margins, and a margin its coding and a (levels, columns) basis.
    """
    means = problem.means(estimate.coefficients, estimate.lowest)
    terms = [Bundle((first[0], second[0])) for first, second in pairs]
    sums, misfit = problem.store.fold(partial(means.by_slot, terms=terms))
    spent = problem.design.size + sum(each.levels[-1].z.sum() for each in estimate.blends)
    _, dispersion = problem.dispersions(misfit, min(spent, problem.overall.rows / 2))
    return [
        _gain(score / dispersion, weight / dispersion, first[1], second[1])
        for (score, weight), (first, second) in zip(sums, pairs, strict=True)
    ]


def _gain(score: Floats, weight: Floats, first: Floats, second: Floats) -> float:
    down, across = np.ones((len(first), 1)), np.ones((len(second), 1))
    margins = np.hstack([np.kron(down, across), np.kron(first, across), np.kron(down, second)])
    root, basis = np.sqrt(weight)[:, None], np.kron(first, second)
    basis -= margins @ np.linalg.lstsq(root * margins, root * basis, rcond=1e-10)[0]
    sizes, directions = np.linalg.eigh((basis.T * weight) @ basis)
    if not len(sizes) or sizes[-1] <= 1e-10 * weight.sum():
        return 0.0
    sizes, pulls = np.maximum(sizes, 0), (score @ basis @ directions) ** 2
    smoothness = sizes[-1] * _SMOOTHNESS[:, None]
    gains = (pulls / (sizes + smoothness) - np.log1p(sizes / smoothness)).sum(axis=1) / 2
    return max(float(gains.max()), 0.0)
