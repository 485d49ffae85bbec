"""Rate rows by a tariff's perils."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl

from polars_cred.errors import CredError
from polars_cred.fit import solved_of
from polars_cred.inputs.keys import require_matching
from polars_cred.numerics.arrays import Floats
from polars_cred.rating.rater import shortcuts_of
from polars_cred.rating.unseen import UnseenKeys
from polars_cred.tariff.charge import Charge, read_cover
from polars_cred.tariff.parts import Part
from polars_cred.tariff.perils import Peril
from polars_cred.tariff.terms import prior_of


class TariffRater:
    """The product within each peril, then their sum, then the last steps."""

    def __init__(self, perils: Mapping[str, Peril], charge: Charge) -> None:
        self._perils, self._charge = perils, charge
        self._changed = {
            name: [factor for factor in peril.factors.values() if factor.is_changed]
            for name, peril in perils.items()
        }
        parts = [each for p in perils.values() for part in p.parts for each in part.with_priors()]
        # A fit may stand in several perils.
        self._raters = [solved_of(fit).rater for fit in dict.fromkeys(part.fit for part in parts)]
        numbers = [name for part in parts for name in numbers_read(part)]
        own = *(peril.cover for peril in perils.values()), charge.current
        self.numbers = list(dict.fromkeys([*numbers, *(n for n in own if n is not None)]))
        self.keys: dict[str, pl.DataType] = {}
        for name, dtype in (item for rater in self._raters for item in rater.keys.items()):
            if self.keys.get(name, pl.Null) == pl.Null:
                self.keys[name] = dtype
            require_matching(name, self.keys[name], dtype)

    @property
    def shortcuts(self) -> list[pl.Expr]:
        return [each for rater in self._raters for each in shortcuts_of(rater)]

    def outputs(self, name: str) -> list[str]:
        return [*(f"{name}_{peril}" for peril in self._perils), name]

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        rates = self.perils(batch, unseen)
        total = np.sum(rates, axis=0)
        return [*rates, [total, *self._charge.steps(total, batch).values()][-1]]

    def perils(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        """Each peril's rates."""
        rates = []
        for name, peril in self._perils.items():
            if peril.cover is None:
                rates.append(self._covered(name, batch, unseen))
                continue
            rate = read_cover(batch, peril.cover, name).copy()
            if len(held := np.flatnonzero(rate)):
                rows = batch if len(held) == batch.height else batch.filter(rate > 0)
                rate[held] *= self._covered(name, rows, unseen)
            rates.append(rate)
        return rates

    def _covered(self, name: str, batch: pl.DataFrame, unseen: UnseenKeys) -> Floats:
        peril = self._perils[name]
        rate = np.full(batch.height, peril.scale * peril.loading)
        for part in peril.parts:
            rate *= _rate(name, part, batch, unseen)
        for factor in self._changed[name]:
            rate *= factor.adjustments(batch)
        return rate


def numbers_read(part: Part) -> list[str]:
    """The number columns that a part needs from the rows."""
    filled = None if part.prior is None else prior_of(part.fit)
    return [name for name in solved_of(part.fit).rater.numbers if name != filled]


def _rate(peril: str, part: Part, batch: pl.DataFrame, unseen: UnseenKeys) -> Floats:
    if part.prior is not None:
        prior = _rate(peril, part.prior, batch, unseen)
        batch = batch.with_columns(pl.Series(prior_of(part.fit), prior, nan_to_null=True))
    try:
        return solved_of(part.fit).rater.rate(batch, unseen)[0]
    except CredError as error:
        raise CredError(f"Peril {peril!r}, {part.name}: {error}") from None
