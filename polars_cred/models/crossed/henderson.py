"""Variances of crossed factors by the method of moments, before any flooring."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_cred.numerics.arrays import Floats, Ints, divide, sum_by

_SINGULAR = 1e-10  # A smaller singular value of the scaled equations is rounding.


@dataclass(frozen=True)
class Table:
    """The cells of a cross that have weight."""

    codes: Sequence[Ints]
    sizes: Sequence[int]
    weight: Floats
    observed: Floats
    rows: int
    squares: float  # Of the rows, about their cells' means.

    @cached_property
    def level_weights(self) -> list[Floats]:
        """For each factor, the weight of each level, (levels,)."""
        return [self.by_level(factor, self.weight) for factor in range(len(self.codes))]

    @cached_property
    def mean(self) -> float:
        """The weighted mean of the cells."""
        return float(self.weight @ self.observed / self.weight.sum())

    def by_level(self, factor: int, values: Floats) -> Floats:
        """Values by cell, (cells,), summed for each level of a factor, (levels,)."""
        return sum_by(self.codes[factor], values, self.sizes[factor])

    def level_means(self, factor: int, values: Floats) -> Floats:
        """Values by cell, (cells,), as weighted means by a factor's level, (levels,)."""
        return divide(self.by_level(factor, self.weight * values), self.level_weights[factor])

    def overlap(self, factor: int, other: int) -> Floats:
        """Σ_m w_lm² / w_l for each level l of a factor, over the levels m of another."""
        from scipy.sparse import csr_array

        if factor == other:
            return self.level_weights[factor]
        if len(self.codes) == 2:
            squares = self.by_level(factor, self.weight**2)
        else:
            shape = self.sizes[factor], self.sizes[other]
            shared = csr_array((self.weight, (self.codes[factor], self.codes[other])), shape=shape)
            squares = shared.power(2).sum(axis=1)
        return divide(squares, self.level_weights[factor])


def _equations(table: Table, known_mean: float | None) -> tuple[Floats, Floats, Floats]:
    """Sums of squares for the rows, each factor and the cells, and what they are expected to be.

    Gives the sums; their multiples of σ² and each factor's variance; and, for each sum, every
    cell's multiple of its own interaction variance.
    """
    weight, everything, factors = table.weight, table.weight.sum(), range(len(table.codes))
    deviation = table.observed - (table.mean if known_mean is None else known_mean)
    by_cell = float(weight @ deviation**2)
    sums = [by_cell + table.squares]
    multiples = [[table.rows, *(everything for _ in factors)]]
    cell_multiples = [weight]
    for factor, totals in enumerate(table.level_weights):
        sums.append(float(totals @ table.level_means(factor, deviation) ** 2))
        overlaps = (table.overlap(factor, other).sum() for other in factors)
        multiples.append([np.count_nonzero(totals), *overlaps])
        cell_multiples.append(weight**2 / totals[table.codes[factor]])
    sums.append(by_cell)
    multiples.append([len(weight), *(everything for _ in factors)])
    expected, of_cells = np.array(multiples, float), np.array([*cell_multiples, weight])
    if known_mean is None:
        expected -= [1, *(totals @ totals / everything for totals in table.level_weights)]
        of_cells -= weight**2 / everything
    if table.rows > len(weight):
        # Where cells repeat, σ² comes from inside them and is free of every effect.
        sums[0], expected[0], of_cells[0] = table.squares, 0, 0
        expected[0, 0] = table.rows - len(weight)
    return np.array(sums), expected, of_cells


def henderson(table: Table, given: Floats, known_mean: float | None = None) -> Floats | None:
    """σ², each factor's variance and the interaction's, by Henderson's first method.

    `given` has the same order, with NaN for what is to be estimated. None means that the data
    cannot tell those apart.
    """
    sums, expected, of_cells = _equations(table, known_mean)
    return _solved(np.column_stack([expected, of_cells.sum(axis=1)]), sums, given)


def henderson_by_level(
    table: Table, factor: int, given: Floats, pooled: float, known_mean: float | None = None
) -> tuple[Floats, Floats] | None:
    """The same with an interaction variance for each level of one factor, as Venter has it.

    Each level adds the equation of its cells about its own mean. A level of one cell has none, and
    takes the `pooled` variance. `given` and the first result leave out the interaction.
    """
    sums, expected, of_cells = _equations(table, known_mean)
    totals, cells = table.level_weights[factor], table.by_level(factor, np.ones(len(table.weight)))
    deviation = table.observed - table.level_means(factor, table.observed)[table.codes[factor]]
    own = np.where(cells > 1, totals - divide(table.by_level(factor, table.weight**2), totals), 0)
    others = [cells - 1, *(totals - table.overlap(factor, f) for f in range(len(table.codes)))]
    # A level's variance is `constant − slopes · (σ², the factors' variances)`.
    constant = divide(table.by_level(factor, table.weight * deviation**2), own, pooled)
    slopes = divide(np.array(others), own)
    of_levels = np.array([table.by_level(factor, each) for each in of_cells[:-1]])
    found = _solved(expected[:-1] - of_levels @ slopes.T, sums[:-1] - of_levels @ constant, given)
    return None if found is None else (found, constant - found @ slopes)


def _solved(expected: Floats, sums: Floats, given: Floats) -> Floats | None:
    """Each variance that is given takes its own equation with it."""
    unknown, found = np.isnan(given), given.copy()
    if not unknown.any():
        return found
    system = expected[np.ix_(unknown, unknown)]
    unit = divide(system, np.abs(system).max(axis=0))
    unit = divide(unit, np.abs(unit).max(axis=1, keepdims=True))
    if np.linalg.svd(unit, compute_uv=False).min() < _SINGULAR:
        return None
    found[unknown] = np.linalg.solve(system, (sums - expected @ np.nan_to_num(given))[unknown])
    return found


def marginal(
    table: Table, factor: int, within: float, known_mean: float | None = None
) -> tuple[float, float]:
    """One-way Bühlmann–Straub with the cells as observations. NaN is a σ² to be estimated."""
    totals, means = table.level_weights[factor], table.level_means(factor, table.observed)
    levels = int(np.count_nonzero(totals))
    if np.isnan(within):
        squares = table.weight @ (table.observed - means[table.codes[factor]]) ** 2
        within = float(divide(squares, len(table.weight) - levels, np.nan))
    free = (totals > 0) * (1 - totals / totals.sum() if known_mean is None else 1.0)
    spread = totals @ (means - (table.mean if known_mean is None else known_mean)) ** 2
    return within, float(divide(spread - within * free.sum(), totals @ free, np.nan))
