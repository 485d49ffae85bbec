"""Scale a tariff until a book of policies pays a target."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_cred import options
from polars_cred.errors import CredError, counted
from polars_cred.inputs.columns import require_numbers
from polars_cred.inputs.source import LocalSource, column
from polars_cred.numerics.arrays import Floats
from polars_cred.rating.rater import check_ratable, columns_read
from polars_cred.rating.unseen import UnseenKeys
from polars_cred.storage.array_spool import ArraySpool
from polars_cred.tariff.charge import Charge, read_amounts
from polars_cred.tariff.perils import named
from polars_cred.tariff.pricing import Pricing
from polars_cred.tariff.rater import TariffRater

_ROUNDING = 1e-13  # Totals that are this close, relatively, count as equal.
_WIDENINGS = 100  # Each multiplies the largest scale to try by 4.


def rebalanced(
    pricing: Pricing,
    source: LocalSource,
    target: float | Mapping[str, float],
    weight: str | None,
    unseen: UnseenKeys,
    reason: str | None,
) -> Pricing:
    """A number is the total to charge. A dict has totals of perils, before the last steps."""
    options.require_name("weight", weight)
    goals = target if isinstance(target, Mapping) else dict.fromkeys(pricing.perils, target)
    for goal in goals.values():
        options.require_number("target", goal, above=0, optional=False)
    chosen = named(pricing.perils, list(goals), "target")
    charge = Charge() if isinstance(target, Mapping) else pricing.charge
    before = dict.fromkeys(chosen, 0.0)
    perils, records = dict(pricing.perils), list[dict[str, Any]]()
    with closing(ArraySpool()) as spool:
        book = _Book(spool, charge)
        for batch, weights, rates in _rated(TariffRater(chosen, charge), source, weight, unseen):
            for name, each in zip(chosen, rates, strict=True):
                before[name] += _total(name, each, weights)
            if charge:
                book.add(batch, weights, np.sum(rates, axis=0))
        totals = (
            before if isinstance(target, Mapping) else dict.fromkeys(before, sum(before.values()))
        )
        for total in (total for total in totals.values() if not 0 < total < math.inf):
            raise CredError(
                f"The rates add up to {total:g} on these rows, which cannot be scaled to the "
                "target. Check the filters and joins before."
            )
        ratios = {name: float(goals[name]) / totals[name] for name in chosen}
        if charge and not isinstance(target, Mapping):
            ratios = dict.fromkeys(chosen, book.scale_for(float(target)))
            records.append({"before": book.total(1.0), "after": float(target)})
    for name, peril in chosen.items():
        perils[name] = replace(peril, scale=peril.scale * ratios[name])
    scaled = [{"peril": n, "before": before[n], "after": before[n] * ratios[n]} for n in chosen]
    detail = "total of the rates" + ("" if weight is None else f" times {weight!r}")
    return replace(pricing, perils=perils).recorded("rebalance", scaled + records, reason, detail)


def _rated(
    rater: TariffRater, source: LocalSource, weight: str | None, unseen: UnseenKeys
) -> Iterator[tuple[pl.DataFrame, Floats, list[Floats]]]:
    """The rows that have weight, in one scan: with their weights, and each peril's rates."""
    weights = [] if weight is None else [weight]
    require_numbers(source, weights)
    # A name longer than any column's, since rows that are rated already may be given.
    check_ratable(source, rater, "".join(source.schema) + "_")
    unseen.expect(source.frame)
    read = (
        dict.fromkeys([*columns_read(rater, source.schema), *weights]) or source.schema.names()[:1]
    )
    for batch in source.batches(lambda frame: frame.select(map(column, read))):
        amounts = np.ones(batch.height)
        if weight is not None:
            amounts = read_amounts(batch, weight, "to rebalance on")
        batch = batch.filter(amounts > 0)
        yield batch, amounts[amounts > 0], rater.perils(batch, unseen)


def _total(peril: str, rates: Floats, weights: Floats) -> float:
    if unrated := int(np.isnan(rates).sum()):
        raise CredError(
            f"Peril {peril!r} has no rate for at least {counted(unrated, 'row')} with weight, so "
            "its total is unknown. Find them with frame.cred.rate(tariff), and mend them or leave "
            "them out."
        )
    return float(rates @ weights)


class _Book:
    """What some rows pay, as a function of the scale of their perils.

    A row pays a fixed amount, and a multiple of the scale that is held between two bounds.
    """

    def __init__(self, spool: ArraySpool, charge: Charge) -> None:
        self._spool, self._charge = spool, charge
        self._fixed, self._most = 0.0, 0.0

    def add(self, batch: pl.DataFrame, weights: Floats, rates: Floats) -> None:
        charge = self._charge
        least, most = charge.limits(batch)
        if charge.minimum is not None:
            least = np.clip(charge.minimum, least, most)
        fixed = charge.fixed / (1 - charge.share)
        scaled, least, most = (
            each * weights for each in (rates / (1 - charge.share), least - fixed, most - fixed)
        )
        self._spool.add({"scaled": scaled, "least": least, "most": most})
        self._fixed += fixed * float(weights.sum())
        self._most += float(np.where(rates > 0, most, np.clip(0, least, most)).sum())

    def total(self, scale: float) -> float:
        paid = (np.clip(b["scaled"] * scale, b["least"], b["most"]).sum() for b in self._spool)
        return self._fixed + math.fsum(paid)

    def scale_for(self, target: float) -> float:
        from scipy.optimize import brentq

        def gap(scale: float) -> float:
            gap = self.total(scale) / target - 1
            return 0.0 if abs(gap) < _ROUNDING else gap

        if gap(1.0) == 0:
            return 1.0
        least, most = self.total(0.0), self._fixed + self._most
        if least < target <= most * (1 + _ROUNDING):
            for high in (4.0**power for power in range(_WIDENINGS)):
                if gap(high) >= 0:
                    return float(brentq(gap, 0.0, high, xtol=1e-300, maxiter=500))
        span = f"between {least:,.2f} and {most:,.2f}" if most < math.inf else f"above {least:,.2f}"
        raise CredError(
            f"No scale makes these rows pay {target:,.2f}: with the tariff's fixed amount, minimum "
            f"and limits on change, the target must lie {span}. Choose such a target, or loosen "
            "gross_up or limit_change."
        )
