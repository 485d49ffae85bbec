"""Rate rows from a table that has several rows per group: components, or a line's coefficients."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from polars_cred.inputs.source import column
from polars_cred.numerics.arrays import Floats
from polars_cred.rating.groups import GroupRater, Lookup
from polars_cred.rating.rater import read_numbers
from polars_cred.rating.unseen import UnseenKeys


class _VectorRater(GroupRater):
    """Finds an estimate of each term for a row's group, and the collective for an unseen group."""

    def __init__(self, table: pl.DataFrame, structure: pl.DataFrame, by: Sequence[str]) -> None:
        self._terms: list[str] = structure["term"].to_list()
        size = len(self._terms)
        keys = table.select(map(column, by)).gather_every(size)
        estimates = table["estimate"].to_numpy().reshape(-1, size)
        collective = structure["collective"].to_numpy().reshape(1, size)
        super().__init__([Lookup(keys, estimates), Lookup(pl.DataFrame(), collective)])


class ComponentRater(_VectorRater):
    """Gives each component's estimate, times its prior. `priors` has a column for each, or none."""

    def __init__(
        self, table: pl.DataFrame, structure: pl.DataFrame, by: Sequence[str], priors: Sequence[str]
    ) -> None:
        super().__init__(table, structure, by)
        self._priors = priors
        self.numbers = list(dict.fromkeys(priors))

    def outputs(self, name: str) -> list[str]:
        """A column for each component."""
        return [f"{name}_{component}" for component in self._terms]

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        """A rate for each component."""
        rates = list(self.find(batch, unseen).T)
        for index, prior in enumerate(self._priors):
            rates[index] = rates[index] * read_numbers(batch, prior, positive=True)
        return rates


class LineRater(_VectorRater):
    """Gives the value of the group's line at a row's regressors."""

    def __init__(self, table: pl.DataFrame, structure: pl.DataFrame, by: Sequence[str]) -> None:
        super().__init__(table, structure, by)
        self.numbers = self._terms[1:]

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        rates, *slopes = self.find(batch, unseen).T
        for regressor, slope in zip(self.numbers, slopes, strict=True):
            rates = rates + slope * read_numbers(batch, regressor)
        return [rates]
