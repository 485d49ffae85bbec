"""Rate rows from the effects of crossed factors, in any combination of their levels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from polars_cred.glm.rate import RelativityRater
from polars_cred.numerics.arrays import Floats
from polars_cred.protocol import Solution
from polars_cred.rating.groups import GroupRater, Lookup
from polars_cred.rating.unseen import UnseenKeys


class CrossedRater:
    """Adds each term's effect to the collective, or multiplies by it."""

    numbers: Sequence[str] = ()

    def __init__(
        self, solution: Solution, terms: Mapping[str, Sequence[str]], multiplies: bool
    ) -> None:
        lookups = [Lookup.of(solution.tables[term], keys, "effect") for term, keys in terms.items()]
        no_effect = Lookup(pl.DataFrame(), np.zeros(1))
        self._effects: list[RelativityRater | GroupRater] = [
            RelativityRater([each]) if multiplies else GroupRater([each, no_effect])
            for each in lookups
        ]
        self._combine = np.multiply if multiplies else np.add
        self._collective: float = solution.structure["collective"][0]
        self.keys = {name: dtype for each in lookups for name, dtype in each.keys.items()}

    def outputs(self, name: str) -> list[str]:
        return [name]

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        rates = np.full(batch.height, self._collective)
        for effects in self._effects:
            self._combine(rates, effects.find(batch, unseen), out=rates)
        return [rates]
