"""Rate rows by looking up their group, and failing that, ever wider groups."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_cred.inputs.source import column
from polars_cred.levels.index import Index
from polars_cred.numerics.arrays import Floats, Ints
from polars_cred.rating.rater import read_numbers
from polars_cred.rating.unseen import UnseenKeys


class Lookup:
    """A value, or a row of values, for each row of keys. NaN stands for null."""

    def __init__(self, keys: pl.DataFrame, values: Floats) -> None:
        self.keys = dict(keys.schema)
        self.index = Index(keys)
        # The position -1, for keys that are not found, reads the NaN at the end.
        self.values = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])

    @classmethod
    def of(cls, table: pl.DataFrame, keys: Sequence[str], values: str) -> Lookup:
        """The lookup of one column of a table."""
        return cls(table.select(map(column, keys)), table[values].to_numpy())


class GroupRater:
    """Rates from a chain of lookups: the groups first, their portfolios last."""

    def __init__(self, chain: Sequence[Lookup], prior: str | None = None) -> None:
        self._chain = chain
        self._prior = prior
        self.keys = chain[0].keys
        self.numbers: Sequence[str] = () if prior is None else (prior,)

    def outputs(self, name: str) -> list[str]:
        return [name]

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        estimates = self.find(batch, unseen)
        if self._prior is not None:
            estimates *= read_numbers(batch, self._prior, positive=True)
        return [estimates]

    def find(self, batch: pl.DataFrame, unseen: UnseenKeys) -> Floats:
        """Each row's values, from the first lookup that knows it."""
        groups = self._chain[0]
        found = groups.index.find(batch)
        values = groups.values.take(found, axis=0)
        missing = np.flatnonzero(found < 0)
        if not len(missing):
            return values
        if unseen.policy != "null":
            # An unseen portfolio is refused first, since no complement would mend it.
            self._fall_back(batch, missing, values, unseen)
        unseen.take_complement(batch, missing, groups.index)
        return values

    def _fall_back(
        self, batch: pl.DataFrame, rows: Ints, values: Floats, unseen: UnseenKeys
    ) -> None:
        keys = batch.select(map(column, self.keys))
        for lookup in self._chain[1:]:
            found = lookup.index.find(keys[rows])
            values[rows] = lookup.values.take(found, axis=0)
            rows = rows[found < 0]
        if len(rows):
            unseen.refuse_portfolio(batch, rows, self._chain[-1].index)
