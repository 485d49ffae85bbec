"""The perils of a tariff: their fits, checked and grouped into factors."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import polars as pl

from polars_cred.errors import CredError, listed, warn
from polars_cred.fit import Fit, solved_of
from polars_cred.glm.model import GLM, spec_of
from polars_cred.inputs.keys import unify, with_user_names
from polars_cred.models.grouped import Grouped
from polars_cred.options import require_choice, require_free, term_name
from polars_cred.protocol import steps_of
from polars_cred.storage.fits import saved_fit
from polars_cred.tariff.factors import Factor, Term, terms_of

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
        fits = [saved_fit(solved_of(fit), updatable) for fit in self.fits]
        return {"fits": fits, "scale": self.scale, "factors": changed}

    def restored(self, saved: Mapping[str, Any]) -> Peril:
        """The peril as fitted, with the changes that `saved` recorded."""
        changed = {
            name: replace(self.factors[name], **state) for name, state in saved["factors"].items()
        }
        return Peril(self.fits, {**self.factors, **changed}, saved["scale"])


def _base_rate(fit: Fit) -> float | None:
    rate: float | None = None
    if isinstance(fit.model, GLM) and spec_of(fit.model).link.name == "log":
        rate = fit.table.filter(term="intercept")["relativity"].item()
    elif steps_of(fit.model).relativities(solved_of(fit).solution):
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
        if len(solved_of(fit).rater.outputs("rate")) > 1:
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


def named(perils: Mapping[str, Peril], names: Sequence[str], option: str) -> dict[str, Peril]:
    if not names:
        raise CredError(f"{option}= names no peril. The perils are {listed(perils)}.")
    for name in names:
        require_choice(option, name, perils)
    return {name: perils[name] for name in names}


def factor_in(
    perils: Mapping[str, Peril], name: str, wanted: str | Sequence[str] | None = None
) -> dict[str, Factor]:
    """The factor in each of the perils wanted, or in each that has it."""
    if not _factor_names(perils):
        raise CredError(
            "This tariff has no relativities to change. They come from a multiplicative GLM or "
            "Crossed fit, or from BuhlmannStraub or Hierarchical with prior=."
        )
    require_choice("factor", name, _factor_names(perils))
    having = {at: each.factors[name] for at, each in perils.items() if name in each.factors}
    if wanted is None:
        return having
    chosen = named(perils, wanted if isinstance(wanted, list | tuple) else [str(wanted)], "peril")
    for lacking in (at for at in chosen if at not in having):
        raise CredError(f"Peril {lacking!r} has no factor {name!r}; it is in {listed(having)}.")
    return {at: having[at] for at in chosen}


def factor_tables(perils: Mapping[str, Peril]) -> dict[str, pl.DataFrame]:
    return {name: _stacked(factor_in(perils, name)) for name in _factor_names(perils)}


def _factor_names(perils: Mapping[str, Peril]) -> list[str]:
    return list(dict.fromkeys(name for each in perils.values() for name in each.factors))


def _stacked(factors: Mapping[str, Factor]) -> pl.DataFrame:
    keys = next(iter(factors.values())).keys
    tables = [each.table().select(pl.lit(at).alias("peril"), "*") for at, each in factors.items()]
    return with_user_names(reduce(lambda left, right: pl.concat(unify(left, right, keys)), tables))
