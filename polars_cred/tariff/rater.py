"""Rate rows by a tariff's perils, and total those rates."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, shown
from polars_cred.fit import solved_of
from polars_cred.inputs.columns import require_numbers
from polars_cred.inputs.keys import require_matching
from polars_cred.inputs.source import LocalSource, column
from polars_cred.numerics.arrays import Floats
from polars_cred.rating.rater import check_ratable, columns_read, shortcuts_of
from polars_cred.rating.unseen import UnseenKeys
from polars_cred.tariff.perils import Peril


class TariffRater:
    """The product within each peril, then their sum."""

    def __init__(self, perils: Mapping[str, Peril]) -> None:
        self._perils = perils
        self._changed = {
            name: [factor for factor in peril.factors.values() if factor.is_changed]
            for name, peril in perils.items()
        }
        raters = [solved_of(fit).rater for peril in perils.values() for fit in peril.fits]
        self.numbers = list(dict.fromkeys(name for rater in raters for name in rater.numbers))
        self.keys: dict[str, pl.DataType] = {}
        for name, dtype in (item for rater in raters for item in rater.keys.items()):
            if self.keys.get(name, pl.Null) == pl.Null:
                self.keys[name] = dtype
            require_matching(name, self.keys[name], dtype)

    @property
    def shortcuts(self) -> list[pl.Expr]:
        # A fit may stand in several perils.
        fits = dict.fromkeys(fit for peril in self._perils.values() for fit in peril.fits)
        return [each for fit in fits for each in shortcuts_of(solved_of(fit).rater)]

    def outputs(self, name: str) -> list[str]:
        return [*(f"{name}_{peril}" for peril in self._perils), name]

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        rates = []
        for name, peril in self._perils.items():
            rate = np.full(batch.height, peril.scale)
            for fit in peril.fits:
                rate *= solved_of(fit).rater.rate(batch, unseen)[0]
            for factor in self._changed[name]:
                rate *= factor.adjustments(batch)
            rates.append(rate)
        return [*rates, np.sum(rates, axis=0)]


def totals(
    perils: Mapping[str, Peril], source: LocalSource, weight: str | None, unseen: UnseenKeys
) -> dict[str, float]:
    """Each peril's rate times the weight, summed over the rows in one scan."""
    rater, weights = TariffRater(perils), [] if weight is None else [weight]
    require_numbers(source, weights)
    # A name longer than any column's, since rows that are rated already may be given.
    check_ratable(source, rater, "".join(source.schema) + "_")
    read = dict.fromkeys([*columns_read(rater), *weights]) or source.schema.names()[:1]
    sums = dict.fromkeys(perils, 0.0)
    for batch in source.batches(lambda frame: frame.select(map(column, read))):
        amounts = np.ones(batch.height) if weight is None else _weights(batch, weight)
        batch, amounts = batch.filter(amounts > 0), amounts[amounts > 0]
        for name, rates in zip(perils, rater.rate(batch, unseen), strict=False):
            if unrated := int(np.isnan(rates).sum()):
                raise CredError(
                    f"Peril {name!r} has no rate for at least {counted(unrated, 'row')} with "
                    "weight, so its total is unknown. Find them with frame.cred.rate(tariff), "
                    "and mend them or leave them out."
                )
            sums[name] += float(rates @ amounts)
    return sums


def _weights(batch: pl.DataFrame, name: str) -> Floats:
    values = batch[name].cast(pl.Float64)
    faulty = values.filter(~(values.is_finite() & (values >= 0)).fill_null(False))
    if len(faulty):
        raise CredError(
            f"Column {name!r} must be a finite number of at least 0 to rebalance on, but is not in "
            f"at least {counted(len(faulty), 'row')}, such as {shown(faulty[0])}. Mend those rows, "
            "or leave them out."
        )
    return np.asarray(values.to_numpy(), dtype=np.float64)
