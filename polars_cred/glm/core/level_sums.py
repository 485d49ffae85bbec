"""The passes over a GLM's chunks once credibility factors multiply its mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from polars_cred.glm.core.cells import Cells
from polars_cred.glm.core.design import ChunkDesign
from polars_cred.glm.core.irls import Glm
from polars_cred.glm.core.stores import Chunk, Totals
from polars_cred.numerics.arrays import Floats, blocks, raised, sum_by
from polars_cred.numerics.mixed import shared_weight


@dataclass(frozen=True)
class Means:
    """The mean μ = m·u: a tariff m, times a relativity for each credibility factor."""

    glm: Glm
    coefficients: Floats
    relativities: Sequence[Floats]

    @property
    def power(self) -> float:
        assert self.glm.family.power is not None
        return self.glm.family.power

    def _tariff(self, cells: Cells) -> tuple[ChunkDesign, Floats]:
        design = self.glm.design.on(cells)
        return design, self.glm.link.mean(design.predictor(self.coefficients))

    def _by_entry(self, cells: Cells, design: ChunkDesign, tariff: Floats) -> Floats:
        return self._times_relativities(cells, design.to_entries(tariff))

    def _times_relativities(self, cells: Cells, by_entry: Floats) -> Floats:
        for factor, relativity in enumerate(self.relativities):
            by_entry = by_entry * relativity.take(cells.level(factor))
        return by_entry

    def experience(self, chunk: Chunk) -> Totals:
        """The score, then for each factor Σ w μ^(2−p), Σ w y μ^(1−p) and Σ w y² μ^(−p) by level."""
        cells, power = Cells(chunk), self.power
        design, tariff = self._tariff(cells)
        if self._is_separable(design):
            return self._experience_by_products(cells, design, tariff)
        mean = self._by_entry(cells, design, tariff)
        expected, actual = cells.weight * mean, cells.total
        squares = cells.squares / mean
        if power != 1:
            scale = mean ** (1 - power)
            expected, actual, squares = expected * scale, actual * scale, squares * scale
        totals = [design.score(design.from_entries(actual - expected))]
        for factor, relativity in enumerate(self.relativities):
            level = cells.level(factor).astype(np.intp)
            sums = [sum_by(level, each, len(relativity)) for each in (expected, actual, squares)]
            totals.append(np.array(sums))
        return tuple(totals)

    def _experience_by_products(self, cells: Cells, design: ChunkDesign, tariff: Floats) -> Totals:
        """The same for one factor, where m is by cell and u by level: matrix–vector products."""
        (relativity,), by_cell, by_level = self.relativities, [], []
        claims = cells.claims()
        sums = (cells, cells.weight, 2), (claims, claims.total, 1), (claims, claims.squares, 0)
        for entries, values, exponent in sums:
            matrix = entries.matrix(values, 0, len(relativity))
            m, u = (raised(each, exponent - self.power) for each in (tariff, relativity))
            by_level.append(u * (matrix.T @ m))
            if exponent:
                by_cell.append(m * (matrix @ u))
        return design.score(by_cell[1] - by_cell[0]), np.array(by_level)

    def _is_separable(self, design: ChunkDesign) -> bool:
        """Whether m is by cell and u by level, so that sums over entries are matrix products."""
        return len(self.relativities) == 1 and not design.by_entry

    def information(self, chunk: Chunk) -> Totals:
        """Fisher's: of the design, of it with each factor, and of each pair of factors."""
        cells = Cells(chunk)
        design, tariff = self._tariff(cells)
        if self._is_separable(design):
            return self._information_by_products(cells, design, tariff)
        weight = cells.weight * raised(self._by_entry(cells, design, tariff), 2 - self.power)
        sizes = list(map(len, self.relativities))
        return (
            design.information(design.from_entries(weight)),
            *(design.crossed(weight, factor, size) for factor, size in enumerate(sizes)),
            *(
                shared_weight(cells.level(f), cells.level(g), weight, (sizes[f], sizes[g]))
                for f, g in combinations(range(len(sizes)), 2)
            ),
        )

    def _information_by_products(self, cells: Cells, design: ChunkDesign, tariff: Floats) -> Totals:
        m, u = (raised(each, 2 - self.power) for each in (tariff, *self.relativities))
        crossed = design.crossed(cells.weight * cells.spread(m), 0, len(u))
        crossed.data *= u.take(crossed.indices)
        return design.information(m * (cells.matrix(cells.weight, 0, len(u)) @ u)), crossed

    def _rated_weight(self, cells: Cells, design: ChunkDesign) -> Floats:
        """Σ w u, for each of the design's rows."""
        if self._is_separable(design):
            (relativity,) = self.relativities
            return np.asarray(cells.matrix(cells.weight, 0, len(relativity)) @ relativity)
        return design.from_entries(self._times_relativities(cells, cells.weight))

    def balance(self, chunk: Chunk) -> Totals:
        """Σ w m^(1−p) y and Σ w m^(1−p) μ."""
        cells = Cells(chunk)
        design, tariff = self._tariff(cells)
        scale = tariff ** (1 - self.power)
        return scale @ design.total, (scale * tariff) @ self._rated_weight(cells, design)

    def goodness(self, chunk: Chunk) -> Totals:
        """The rows' deviance and Pearson's χ², and the raw squares that χ² is what is left of."""
        cells, family = Cells(chunk), self.glm.family
        means, all_squares, sums = self._by_entry(cells, *self._tariff(cells)), cells.squares, []
        for block in blocks(len(means)):
            weight, total, squares = cells.weight[block], cells.total[block], all_squares[block]
            mean = means[block]
            precision = 1 / family.variance(mean)
            pearson = precision * (squares - mean * (2 * total - weight * mean))
            terms = family.kernel(weight, total, mean), pearson, precision * squares
            sums.append([each.sum() for each in terms])
        kernel, pearson, squares = np.reshape(sums, (-1, 3)).sum(axis=0)
        return 2 * (cells.summed("saturated").sum() - kernel), pearson, squares
