"""Rate rows that bring their own complement."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_cred.inputs.source import column
from polars_cred.numerics.arrays import Floats
from polars_cred.rating.groups import GroupRater, Lookup
from polars_cred.rating.rater import read_numbers
from polars_cred.rating.unseen import UnseenKeys


class BlendRater(GroupRater):
    """Blends a group's observed ratio with a column of the rows. An unseen group has z = 0."""

    def __init__(
        self,
        table: pl.DataFrame,
        keys: Sequence[str],
        portfolios: pl.DataFrame,
        complement: str,
        prior: str | None,
    ) -> None:
        experience = table.select("z", pl.col("observed").fill_null(0.0)).to_numpy()
        groups = Lookup(table.select(map(column, keys)), experience)
        super().__init__([groups, Lookup(portfolios, np.zeros((max(portfolios.height, 1), 2)))])
        self.numbers = (complement,) if prior is None else (complement, prior)

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        """The blend, times any prior."""
        z, observed = self.find(batch, unseen).T
        complement = read_numbers(batch, self.numbers[0])
        rates = np.where(z == 1, observed, z * observed + (1 - z) * complement)
        for prior in self.numbers[1:]:
            rates *= read_numbers(batch, prior, positive=True)
        return [rates]
