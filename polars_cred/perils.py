"""The perils of a tariff: how their fits are checked, grouped into factors, and rated."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, shown, warn
from polars_cred.fit import Fit
from polars_cred.inputs.columns import require_numbers
from polars_cred.inputs.keys import require_matching
from polars_cred.inputs.source import LocalSource, column
from polars_cred.models.glm import GLM
from polars_cred.models.grouped import Grouped
from polars_cred.models.options import require_free, term_name
from polars_cred.numerics.arrays import Floats
from polars_cred.rating.rater import check_ratable, columns_read
from polars_cred.rating.unseen import UnseenKeys
from polars_cred.relativities import Factor, Term, terms_of

_FACTOR_COLUMNS = ("peril", "fitted", "adjustment", "relativity")


@dataclass(frozen=True)
class Peril:
    fits: tuple[Fit, ...]
    factors: Mapping[str, Factor]
    scale: float = 1.0

    @property
    def base_rate(self) -> float | None:
        """What the relativities multiply, if every fit is such a product."""
        rates = [rate for fit in self.fits if (rate := _base_rate(fit)) is not None]
        return self.scale * math.prod(rates) if len(rates) == len(self.fits) else None

    def saved(self, updatable: bool) -> dict[str, Any]:
        changed = {
            name: {"levels": factor.levels, "lower": factor.lower, "upper": factor.upper}
            for name, factor in self.factors.items()
            if factor.is_changed
        }
        fits = [fit._saved(updatable) for fit in self.fits]
        return {"fits": fits, "scale": self.scale, "factors": changed}

    def restored(self, saved: Mapping[str, Any]) -> Peril:
        """The peril as fitted, with the changes that `saved` recorded."""
        changed = {
            name: replace(self.factors[name], **state) for name, state in saved["factors"].items()
        }
        return Peril(self.fits, {**self.factors, **changed}, saved["scale"])


def _base_rate(fit: Fit) -> float | None:
    rate: float | None = None
    if isinstance(fit.model, GLM):
        intercept = fit.table.filter(pl.col("term") == "intercept", pl.col("level").is_null())
        rate = intercept["relativity"][0]
    elif fit.model._relativities(fit._solution):
        rate = 1.0 if isinstance(fit.model, Grouped) else fit.structure["collective"][0]
    return rate


def perils_of(given: Mapping[str, Fit | Sequence[Fit]]) -> dict[str, Peril]:
    if not isinstance(given, Mapping) or not given:
        raise CredError(
            'A Tariff takes a dict of perils, such as {"damage": [frequency_fit, severity_fit]}.'
        )
    fits = {name: _checked(name, each) for name, each in given.items()}
    terms = {name: [term for fit in each for term in terms_of(fit)] for name, each in fits.items()}
    # Terms with the same keys are one factor, named by the first of them unless that is ambiguous.
    firsts: dict[frozenset[str], Term] = {}
    for term in (term for each in terms.values() for term in each):
        firsts.setdefault(frozenset(term.keys), term)
    uses = Counter(term.name for term in firsts.values())
    perils = {}
    for peril in fits:
        factors = {}
        for keys, first in firsts.items():
            name = first.name if uses[first.name] == 1 else term_name(first.keys)
            require_free(keys, _FACTOR_COLUMNS)
            require_free([name], ("perils", "changes"))
            if alike := [term for term in terms[peril] if frozenset(term.keys) == keys]:
                factors[name] = Factor.of(first.keys, alike)
        perils[peril] = Peril(fits[peril], factors)
    return perils


def _checked(peril: str, given: Fit | Sequence[Fit]) -> tuple[Fit, ...]:
    if not isinstance(peril, str) or not peril:
        raise CredError(f"A peril's name must be text that is not empty, not {peril!r}.")
    fits = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not fits:
        raise CredError(f"Peril {peril!r} has no fit. Give at least one.")
    checked = []
    for fit in fits:
        if not isinstance(fit, Fit):
            raise CredError(
                f"Peril {peril!r} takes fits, not {type(fit).__name__}. Make one with "
                "frame.cred.fit(model)."
            )
        if len(fit._rater.outputs("rate")) > 1:
            raise CredError(
                f"Peril {peril!r} has a fit with several components, which is no single rate. "
                "Fit each component on its own."
            )
        checked.append(fit)
    for prior, times in Counter(getattr(fit.model, "prior", None) for fit in checked).items():
        if prior is not None and times > 1:
            warn(
                f"{times} fits of peril {peril!r} have the prior {prior!r}, so its rate is "
                f"multiplied by that column {times} times. Give each fit a prior of its own."
            )
    return tuple(checked)


class TariffRater:
    """The product within each peril, then their sum."""

    def __init__(self, perils: Mapping[str, Peril]) -> None:
        self._perils = perils
        self._changed = {
            name: [factor for factor in peril.factors.values() if factor.is_changed]
            for name, peril in perils.items()
        }
        raters = [fit._rater for peril in perils.values() for fit in peril.fits]
        self.numbers = list(dict.fromkeys(name for rater in raters for name in rater.numbers))
        self.keys: dict[str, pl.DataType] = {}
        for name, dtype in (item for rater in raters for item in rater.keys.items()):
            if self.keys.get(name, pl.Null) == pl.Null:
                self.keys[name] = dtype
            require_matching(name, self.keys[name], dtype)

    def outputs(self, name: str) -> list[str]:
        return [*(f"{name}_{peril}" for peril in self._perils), name]

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        rates = []
        for name, peril in self._perils.items():
            rate = np.full(batch.height, peril.scale)
            for fit in peril.fits:
                rate *= fit._rater.rate(batch, unseen)[0]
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
