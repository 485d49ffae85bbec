"""What a `Fit` holds, under plain names, for the parts that rate, draw, save and export it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from polars_cred.protocol import Model, Solution, steps_of
from polars_cred.rating.rater import Rater
from polars_cred.rating.tables import RatingTable


@dataclass(frozen=True, eq=False)
class Solved:
    """A model, its solution, and the sums that `update` adds to."""

    model: Model
    solution: Solution
    sums: Mapping[str, pl.DataFrame] | None  # None if saved without; empty if there were none.

    @cached_property
    def rater(self) -> Rater:
        """Made on first use, and kept."""
        return steps_of(self.model).rater(self.solution)

    @cached_property
    def rating_tables(self) -> list[RatingTable]:
        """A GLM's terms as lookup tables. Other models have none."""
        return steps_of(self.model).rating_tables(self.solution)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solved, (self.model, self.solution, self.sums)
