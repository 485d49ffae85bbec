"""Rate rows by a tariff's perils."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.errors import CredError
from polars_cred.fit import solved_of
from polars_cred.inputs.keys import require_matching
from polars_cred.numerics.arrays import Flags, Floats
from polars_cred.rating.rater import optional_of, shortcuts_of
from polars_cred.rating.unseen import UnseenKeys
from polars_cred.tariff.card import PerilCard, peril_card
from polars_cred.tariff.charge import Charge, read_cover
from polars_cred.tariff.coded import CodedPeril, Coder
from polars_cred.tariff.parts import Part
from polars_cred.tariff.perils import Peril
from polars_cred.tariff.terms import prior_of


class TariffRater:
    """The product within each peril, then their sum, then the last steps.

    The card gives the rates. The fits judge the rows that are unusual, so that errors, warnings
    and nulls are theirs, and they rate all the rows of a peril that no card can hold.
    """

    def __init__(self, perils: Mapping[str, Peril], charge: Charge) -> None:
        self._perils, self._charge = perils, charge
        parts = [each for peril in perils.values() for each in peril.every_part()]
        raters = [solved_of(part.fit).rater for part in parts]
        numbers = [name for part in parts for name in _numbers_read(part)]
        own = *(peril.cover for peril in perils.values()), charge.current
        self.numbers = list(dict.fromkeys([*numbers, *(n for n in own if n is not None)]))
        self.optional = list(dict.fromkeys(n for rater in raters for n in optional_of(rater)))
        self.keys: dict[str, pl.DataType] = {}
        for name, dtype in (item for rater in raters for item in rater.keys.items()):
            if self.keys.get(name, pl.Null) == pl.Null:
                self.keys[name] = dtype
            require_matching(name, self.keys[name], dtype)

    @cached_property
    def _coded(self) -> tuple[Coder, dict[str, CodedPeril]]:
        cards: dict[str, PerilCard] = {}
        for name, peril in self._perils.items():
            with suppress(CredError):
                cards[name] = peril_card(name, peril)
        coder = Coder(cards)
        return coder, {name: CodedPeril(card, coder) for name, card in cards.items()}

    @property
    def shortcuts(self) -> list[pl.Expr]:
        coder, coded = self._coded
        rest = (peril for name, peril in self._perils.items() if name not in coded)
        # A fit may stand in several perils.
        fits = dict.fromkeys(part.fit for peril in rest for part in peril.every_part())
        return [*coder.shortcuts, *(e for fit in fits for e in shortcuts_of(solved_of(fit).rater))]

    def outputs(self, name: str) -> list[str]:
        return [*(f"{name}_{peril}" for peril in self._perils), name]

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        rates = self.perils(batch, unseen)
        total = sum(rates[1:], rates[0])
        return [*rates, [total, *self._charge.steps(total, batch).values()][-1]]

    def perils(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        """Each peril's rates."""
        (coder, coded), rates = self._coded, []
        codes = coder.codes(batch)
        for name, peril in self._perils.items():
            cover = None if peril.cover is None else read_cover(batch, peril.cover, name)
            held = None if cover is None else cover > 0
            if name in coded:
                rate, unusual = coded[name].rate(batch, codes, held, unseen)
            else:
                rate = np.full(batch.height, np.nan)
                unusual = np.ones(batch.height, bool) if held is None else held
            if unusual.any():
                rows = np.flatnonzero(_with_context(unusual, held))
                judged = self._judged(
                    name, batch if len(rows) == len(rate) else batch[rows], unseen
                )
                rate[rows] = np.where(np.isfinite(rate[rows] + judged), rate[rows], judged)
            if cover is not None:
                rate = np.where(cover > 0, rate, 0.0) * cover
            rates.append(rate)
        return rates

    def _judged(self, name: str, batch: pl.DataFrame, unseen: UnseenKeys) -> Floats:
        try:
            return _by_fits(name, self._perils[name], batch, unseen)
        except CredError as error:
            if self._perils[name].cover is not None or len(self._perils) == 1:
                raise
            raise CredError(
                f"{error} But if such rows do not hold {name!r}, name the column that says who "
                f"does: Tariff(..., covers={{{name!r}: column}})."
            ) from None


def _with_context(unusual: Flags, held: Flags | None) -> Flags:
    """With a few usual rows, since a fit warns if no row matches, and looks at the last."""
    usual = ~unusual if held is None else held & ~unusual
    chosen = unusual.copy()
    chosen[usual.argmax()] |= usual.any()
    for ends in slice(2), slice(-2, None):
        chosen[ends] |= usual[ends]
    return chosen


def _numbers_read(part: Part) -> list[str]:
    filled = None if part.prior is None else prior_of(part.fit)
    return [name for name in solved_of(part.fit).rater.numbers if name != filled]


def _by_fits(name: str, peril: Peril, batch: pl.DataFrame, unseen: UnseenKeys) -> Floats:
    rate = np.full(batch.height, peril.scale * peril.loading)
    for part in peril.parts:
        rate *= _rate(name, part, batch, unseen)
    for factor in peril.factors.values():
        if factor.is_changed:
            rate *= factor.adjustments(batch)
    return rate


def _rate(peril: str, part: Part, batch: pl.DataFrame, unseen: UnseenKeys) -> Floats:
    if part.prior is not None:
        prior = _rate(peril, part.prior, batch, unseen)
        batch = batch.with_columns(pl.Series(prior_of(part.fit), prior, nan_to_null=True))
    rater = solved_of(part.fit).rater
    for places in part.places.values() if optional_of(rater) else ():
        batch = places.located(batch)
    try:
        return rater.rate(batch, unseen)[0]
    except CredError as error:
        raise CredError(f"Peril {peril!r}, {part.name}: {error}") from None
