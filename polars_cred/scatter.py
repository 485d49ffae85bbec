"""How a response scatters within and between groups, as the checks on `within` need it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_cred.errors import counted, described
from polars_cred.inputs.keys import first_of
from polars_cred.inputs.source import KEY_PREFIX
from polars_cred.numerics.arrays import Flags, Floats, Ints, divide, sum_by

WHOLE = 1e-6  # relative; wide enough for a count that was stored as a Float32 ratio
ROUNDING = 1e-12  # of the raw squares; centred squares below this are left by cancellation


def are_whole(totals: Floats) -> Flags:
    """The totals that could be counts."""
    return np.asarray(np.abs(totals - totals.round()) <= WHOLE * totals)


class PortfolioSums(NamedTuple):
    """Each array has an entry per portfolio."""

    rows: Floats
    degrees: Floats
    weight: Floats
    total: Floats
    squares: Floats

    @property
    def mean(self) -> Floats:
        """The weighted mean ratio, (portfolios,)."""
        return divide(self.total, self.weight)

    @property
    def within(self) -> Floats:
        """The pooled within variance, (portfolios,)."""
        return divide(self.squares, self.degrees)


@dataclass(frozen=True)
class Scatter:
    """The sums of one response by group. Each array has an entry per row of `keys`.

    Under a tariff or prior, weights and totals are on the scale of the relativities.
    """

    term: str  # What a group is called.
    response: str  # The column that was observed.
    keys: pl.DataFrame  # Under working names.
    rows: NDArray[Any]
    weight: Floats
    total: Floats
    squares: Floats  # Σ w(x − x̄)², about the group's own mean or line.
    spent: Ints | int = 1  # The rows that the group's own mean or line uses up.
    over: tuple[str, ...] = ()  # The keys that name a portfolio, and each group's number for it.
    portfolio: Ints | None = None

    @classmethod
    def from_raw(
        cls,
        term: str,
        response: str,
        keys: pl.DataFrame,
        rows: NDArray[Any],
        weight: Floats,
        total: Floats,
        raw_squares: Floats,
    ) -> Scatter:
        """From Σ w x² rather than the squares about the means."""
        squares = raw_squares - divide(total**2, weight)
        real = (rows > 1) & (squares > ROUNDING * raw_squares)
        return cls(term, response, keys, rows, weight, total, squares * real)

    @cached_property
    def degrees(self) -> NDArray[Any]:
        """Each group's degrees of freedom, (groups,)."""
        return np.asarray(np.maximum(self.rows - self.spent, 0))

    @cached_property
    def portfolios(self) -> int:
        """The number of portfolios."""
        return 1 if self.portfolio is None else int(self.portfolio.max(initial=0)) + 1

    def summed(self, by_group: NDArray[Any]) -> Floats:
        """The sum in each portfolio."""
        if self.portfolio is None:
            return np.array([by_group.sum()], np.float64)
        return sum_by(self.portfolio, by_group, self.portfolios)

    def spread(self, by_portfolio: NDArray[Any]) -> NDArray[Any]:
        """Each group's portfolio's value."""
        if self.portfolio is None:
            return np.broadcast_to(by_portfolio, len(self.rows))
        return by_portfolio[self.portfolio]

    def inside(self, portfolio: int) -> Flags:
        """The groups of one portfolio."""
        return self.spread(np.arange(self.portfolios) == portfolio)

    def where(self, found: Flags) -> str:
        """These portfolios as a message names them. Its figures are those of the first."""
        if not self.over:
            return ""
        first = self.keys[int(self.inside(int(found.argmax())).argmax())]
        return f" in {counted(int(found.sum()), 'portfolio')}, such as {first_of(first, self.over)}"

    @cached_property
    def sums(self) -> PortfolioSums:
        """The groups added up by portfolio."""
        by_group = self.rows, self.degrees, self.weight, self.total, self.squares
        return PortfolioSums(*map(self.summed, by_group))

    @cached_property
    def whole(self) -> Flags:
        """The portfolios whose totals could be counts."""
        return np.asarray(self.summed(~are_whole(self.total)) == 0)

    @cached_property
    def between_mean_square(self) -> Floats:
        """It estimates the within variance where groups do not differ, and more where they do."""
        means = divide(self.total, self.weight) - self.spread(self.sums.mean)
        return divide(self.summed(self.weight * means**2), self.summed(self.rows > 0) - 1)

    def labels(self, group: int) -> dict[str, object]:
        """A group's keys, under the user's names."""
        row = self.keys.row(int(group), named=True)
        return {name.removeprefix(KEY_PREFIX): value for name, value in row.items()}

    def named(self, group: int) -> str:
        """A group's keys, for a message."""
        return described(self.labels(group))
