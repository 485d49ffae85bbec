"""The cells of a cross, as arrays for the numerics and as the tables that come back."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_cred.inputs.keys import key, keys_of, with_user_names
from polars_cred.inputs.sums import GroupSums, group_moments
from polars_cred.levels.index import Levels
from polars_cred.models.crossed.henderson import Table
from polars_cred.numerics.arrays import Floats, Ints, divide, sum_by


class Cross:
    """Arrays have a value for every listed cell. `table` has only the cells with weight."""

    def __init__(self, sums: GroupSums, by: Sequence[str]) -> None:
        cells = group_moments(sums.checked(), sums.layout)
        # The sort moves only these columns. In one piece, NumPy reads them without a copy.
        self.cells = (
            cells.select(*keys_of(by), "n", "weight", "total", "squares").collect().rechunk()
        )
        self.statistics, self._by = sums.statistics(), by
        columns = [self.cells[key(name)] for name in by]
        self.levels = [each.unique().sort() for each in columns]
        self.codes: list[Ints] = [
            Levels(levels).find(each).astype(np.intp)
            for levels, each in zip(self.levels, columns, strict=True)
        ]
        self.rows: Floats = self.cells["n"].cast(pl.Float64).to_numpy()
        self.weight: Floats = self.cells["weight"].to_numpy()
        self.observed = divide(self.cells["total"].to_numpy(), self.weight, np.nan)
        self.seen = slice(None) if self.weight.all() else self.weight > 0
        self.table = Table(
            [each[self.seen] for each in self.codes],
            list(map(len, self.levels)),
            self.weight[self.seen],
            self.observed[self.seen],
            int(self.rows.sum()),
            float(self.cells["squares"].sum()),
        )

    def keys(self, term: int) -> pl.DataFrame:
        """The keys of a factor's levels, or after the last factor those of the cells."""
        if term < len(self.levels):
            return self.levels[term].to_frame()
        return self.cells.select(keys_of(self._by))

    def term_rows(self, term: int) -> Floats:
        """The number of rows in each level of a term. The last term is the cells."""
        if term < len(self.levels):
            return sum_by(self.codes[term], self.rows, len(self.levels[term]))
        return self.rows

    def in_all_cells(self, values: Floats) -> Floats:
        """Values of the cells with weight, with 0 for the others."""
        everywhere = np.zeros(len(self.weight))
        everywhere[self.seen] = values
        return everywhere

    def term_table(
        self, term: int, weight: Floats, observed: Floats, **rest: Floats
    ) -> pl.DataFrame:
        """A term's table for the user, from arrays of shape (levels,)."""
        columns = {"n": self.term_rows(term).astype(np.int64), "weight": weight}
        columns |= {"observed": np.where(weight > 0, observed, np.nan), **rest}
        return with_user_names(self.keys(term).hstack(pl.DataFrame(columns, nan_to_null=True)))

    def cell_table(self, estimate: Floats) -> pl.DataFrame:
        """The table of the cells, given their estimates, (cells,)."""
        return self.term_table(len(self.levels), self.weight, self.observed, estimate=estimate)
