"""What a GLM's solution keeps of its coefficients' uncertainty."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Floats, Ints
from polars_cred.protocol import Solution


def term_levels(solution: Solution, term: str) -> pl.DataFrame:
    """The rated levels: keys, `coefficient`, and `column`, which is -1 for one that is held."""
    return solution.state[f"term:{term}"]


def unscaled_covariance(solution: Solution) -> Floats:
    """For a dispersion of 1, with a last row and column of zeros for the `column` -1 to read."""
    values = solution.state["covariance"].to_series().to_numpy()
    size = math.isqrt(len(values))
    return np.pad(values.reshape(size, size), (0, 1))


def quadratic_form(covariance: Floats, entries: Sequence[tuple[Ints, Floats]]) -> Floats:
    """x′Cx for many sparse rows x, given as pairs of each row's column and its value there."""
    total = np.zeros(len(entries[0][0]))
    for position, (down, first) in enumerate(entries):
        total += covariance[down, down] * first**2
        for across, second in entries[:position]:
            total += 2 * covariance[down, across] * first * second
    return total
