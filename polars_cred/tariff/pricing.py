"""All that a tariff holds, and how that is saved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import polars as pl

from polars_cred.errors import CredError
from polars_cred.fit import Fit, fit_of, solved_of
from polars_cred.protocol import steps_of
from polars_cred.storage.fits import restored_fit, saved_fit
from polars_cred.tariff.card import Card, peril_card
from polars_cred.tariff.charge import Charge
from polars_cred.tariff.gazetteer import Places
from polars_cred.tariff.perils import Peril, perils_of
from polars_cred.tariff.rater import TariffRater

_CHANGES: dict[str, Any] = {
    "step": pl.Int64,
    **dict.fromkeys(["change", "peril", "factor", "level"], pl.String),
    **dict.fromkeys(["before", "after"], pl.Float64),
    **dict.fromkeys(["detail", "reason"], pl.String),
}
# The entries that a saved tariff, peril or factor may have in format 1.
_FORMAT_1 = {"perils", "changes", "fits", "scale", "factors", "levels", "lower", "upper"}


@dataclass(frozen=True, eq=False)
class Pricing:
    """A `Tariff` under plain names, for the parts that change, explain and export it."""

    perils: Mapping[str, Peril]
    priors: Mapping[str, Fit] = field(default_factory=dict)
    places: Places = field(default_factory=dict)
    charge: Charge = field(default_factory=Charge)
    changes: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=_CHANGES))

    @cached_property
    def rater(self) -> TariffRater:
        return TariffRater(self.perils, self.charge)

    @cached_property
    def card(self) -> Card:
        """Raises if a peril is not a product of lookups."""
        return Card({at: peril_card(at, each) for at, each in self.perils.items()}, self.charge)

    def recorded(
        self,
        change: str,
        records: Sequence[pl.DataFrame | Mapping[str, Any]],
        reason: str | None,
        detail: str | None = None,
    ) -> Pricing:
        """With one more step in `changes`. The records have any of its columns."""
        if reason is not None and not isinstance(reason, str):
            raise CredError(f"reason= takes text, not {type(reason).__name__}.")
        step = self.changes["step"].n_unique() + 1
        shared = {"step": step, "change": change, "detail": detail, "reason": reason}
        frames = [
            each if isinstance(each, pl.DataFrame) else pl.DataFrame([each], _CHANGES)
            for each in records
        ]
        rows = pl.concat(frames, how="diagonal").with_columns(
            pl.lit(value, _CHANGES[name]).alias(name) for name, value in shared.items()
        )
        return replace(self, changes=pl.concat([self.changes, rows], how="diagonal"))

    def with_places(self, places: Places) -> Pricing:
        """With these places on its maps, and all its changes."""
        given: dict[str, Any] = {
            at: {**{part.name: part.fit for part in peril.parts}, **peril.loadings}
            for at, peril in self.perils.items()
        }
        covers = {at: peril.cover for at, peril in self.perils.items() if peril.cover is not None}
        perils = {
            at: _with_changes(peril, _changes_of(self.perils[at]))
            for at, peril in perils_of(given, covers, self.priors, places).items()
        }
        return replace(self, perils=perils, places=places)

    def saved(self, updatable: bool) -> tuple[dict[str, Any], int]:
        """The contents for `archive.write`, and the oldest format that holds them."""
        perils = {name: _saved_peril(peril, updatable) for name, peril in self.perils.items()}
        further = {
            "priors": {n: saved_fit(solved_of(fit), updatable) for n, fit in self.priors.items()},
            "places": list(self.places.values()),
            "charge": asdict(self.charge) if self.charge else None,
        }
        contents = {"perils": perils, "changes": self.changes}
        contents |= {name: value for name, value in further.items() if value}
        factors = [each for peril in perils.values() for each in peril["factors"].values()]
        entries = {name for each in (contents, *perils.values(), *factors) for name in each}
        fits = [*self.priors.values(), *(f for peril in self.perils.values() for f in peril.fits)]
        formats = [steps_of(fit.model).format() for fit in fits]
        return contents, max([1 if entries <= _FORMAT_1 else 2, *formats])


def _changes_of(peril: Peril) -> dict[str, Any]:
    factors = {
        name: factor.saved()
        for name, factor in peril.factors.items()
        if factor.is_changed or factor.unit is not None
    }
    return {"scale": peril.scale, "factors": factors}


def _with_changes(peril: Peril, saved: Mapping[str, Any]) -> Peril:
    changed = {name: peril.factors[name].restored(each) for name, each in saved["factors"].items()}
    return replace(peril, factors={**peril.factors, **changed}, scale=saved["scale"])


def _fit_names(fits: int) -> list[str]:
    return [f"fit {at + 1}" for at in range(fits)]


def _saved_peril(peril: Peril, updatable: bool) -> dict[str, Any]:
    saved: dict[str, Any] = {"fits": [saved_fit(solved_of(fit), updatable) for fit in peril.fits]}
    if (names := [part.name for part in peril.parts]) != _fit_names(len(names)):
        saved["names"] = names
    if peril.loadings:
        saved["loadings"] = peril.loadings
    if peril.cover is not None:
        saved["cover"] = peril.cover
    return saved | _changes_of(peril)


def restored_pricing(saved: Mapping[str, Any]) -> Pricing:
    """The tariff whose contents were saved, in this release or an earlier one."""
    given, covers = {}, {}
    for at, peril in saved["perils"].items():
        fits = [fit_of(restored_fit(each)) for each in peril["fits"]]
        names = peril.get("names", _fit_names(len(fits)))
        given[at] = {**dict(zip(names, fits, strict=True)), **peril.get("loadings", {})}
        if "cover" in peril:
            covers[at] = peril["cover"]
    priors = {name: fit_of(restored_fit(each)) for name, each in saved.get("priors", {}).items()}
    places = {tuple(each.columns): each for each in saved.get("places", ())}
    fitted = perils_of(given, covers, priors, places)
    perils = {at: _with_changes(peril, saved["perils"][at]) for at, peril in fitted.items()}
    return Pricing(perils, priors, places, Charge(**saved.get("charge", {})), saved["changes"])
