"""The last steps, from the sum of the perils to what is charged."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, warn
from polars_cred.numerics.arrays import Floats
from polars_cred.rating.rater import require_finite


@dataclass(frozen=True)
class Charge:
    """max(minimum, (sum + fixed) / (1 − share)), held within shares of the `current` column."""

    fixed: float = 0.0
    share: float = 0.0
    minimum: float | None = None
    current: str | None = None
    down: float | None = None
    up: float | None = None

    def __bool__(self) -> bool:
        return self != Charge()

    def limits(self, batch: pl.DataFrame) -> tuple[Floats, Floats]:
        """The least and the most that each row's current premium allows."""
        least, most = np.full(batch.height, -math.inf), np.full(batch.height, math.inf)
        if self.current is None:
            return least, most
        current = read_amounts(batch, self.current, "as the current premium", nullable=True)
        if self.down is not None:
            least = np.fmax(least, current * (1 - self.down))
        if self.up is not None:
            most = np.fmin(most, current * (1 + self.up))
            if (most == 0).any():
                warn(
                    f"The current premium {self.current!r} is 0 in some rows, so limit_change "
                    "holds their premium at 0. If they are new business, make it null there."
                )
        return least, most

    def steps(self, total: Floats, batch: pl.DataFrame) -> dict[str, Floats]:
        """The premium after each step that is in use, by its name on the card."""
        steps = {}
        if self.fixed:
            total = steps["fixed"] = total + self.fixed
        if self.share:
            total = steps["share"] = total / (1 - self.share)
        if self.minimum is not None:
            total = steps["minimum"] = np.maximum(total, self.minimum)
        if self.current is not None:
            steps["limit"] = np.clip(total, *self.limits(batch))
        return steps


def read_amounts(batch: pl.DataFrame, name: str, purpose: str, nullable: bool = False) -> Floats:
    """A cover, a weight or a premium, with NaN for null if that is allowed."""
    values = batch[name].alias("values").cast(pl.Float64)
    sound = (values.is_finite() & (values >= 0)).fill_null(nullable)
    fix = ", or make them null for new business" if nullable else ", or leave them out"
    require_finite(name, values, sound, f"number of at least 0 {purpose}", fix)
    return np.asarray(values.to_numpy(), dtype=np.float64)


def read_cover(batch: pl.DataFrame, name: str, peril: str) -> Floats:
    """How much of a peril each row holds."""
    if nulls := batch[name].null_count():
        raise CredError(
            f"The cover {name!r} of peril {peril!r} is null in at least {counted(nulls, 'row')}, "
            "so it is not known whether to charge for it. Say so with fill_null."
        )
    return read_amounts(batch, name, f"as the cover of peril {peril!r}")
