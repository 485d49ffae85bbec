"""The parts of a peril, as the user gave them: fits, loadings, and the fits that fill priors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

from polars_cred.errors import CredError, listed, warn
from polars_cred.fit import Fit, solved_of
from polars_cred.options import require_number
from polars_cred.tariff.gazetteer import Gazetteer, Map
from polars_cred.tariff.terms import Product, has_relativities, prior_of, product_of

Parts = Fit | float | Sequence[Fit | float] | Mapping[str, Fit | float]


@dataclass(frozen=True, eq=False)
class Part:
    """A fit in a peril. One that was given no name is called "fit 1", "fit 2" and so on."""

    name: str
    fit: Fit
    prior: Part | None = None  # What fills its `prior=` column, from `priors=`.
    places: Mapping[Map, Gazetteer] = field(default_factory=dict)

    @cached_property
    def product(self) -> Product | None:
        """The fit as a product of lookups, if it is one."""
        return product_of(self.fit, self.places)

    def on(self, places: Mapping[Map, Gazetteer]) -> Part:
        """With these places on its maps."""
        return replace(self, prior=self.prior and self.prior.on(places), places=places)

    def with_priors(self) -> Iterator[Part]:
        """This part, after those that fill its prior."""
        if self.prior is not None:
            yield from self.prior.with_priors()
        yield self

    def multiplied(self) -> Iterator[Part]:
        """The same, but without a prior that does not simply multiply, as that of odds."""
        if self.prior is not None and has_relativities(self.fit):
            yield from self.prior.multiplied()
        yield self


def parts_of(
    peril: object, given: Parts, priors: Mapping[str, Fit]
) -> tuple[tuple[Part, ...], dict[str, float]]:
    """A peril's fits, and its loadings by name."""
    if not isinstance(peril, str) or not peril:
        raise CredError(f"A peril's name must be text that is not empty, not {peril!r}.")
    named: dict[str, Any] = dict(given) if isinstance(given, Mapping) else _named_parts(given)
    if not named:
        raise CredError(f"Peril {peril!r} has no fit. Give at least one.")
    parts, loadings = [], {}
    for name, each in named.items():
        if not isinstance(name, str) or not name:
            raise CredError(f"A part's name in peril {peril!r} must be text, not {name!r}.")
        if _is_number(each):
            try:
                require_number(name, each, least=0)
            except CredError:
                raise CredError(
                    f"The loading {name!r} of peril {peril!r} must be a finite number of at least "
                    f"0, not {each!r}. It multiplies the rate: 1.1 adds 10%, and 0.9 takes 10% off."
                ) from None
            loadings[name] = float(each)
        else:
            _require_fit(f"Peril {peril!r}", each)
            parts.append(_part(name, each, priors))
    return tuple(parts), loadings


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _named_parts(given: object) -> dict[str, Any]:
    counts: Counter[str] = Counter()
    named = {}
    for each in given if isinstance(given, list | tuple) else [given]:
        counts[kind := "loading" if _is_number(each) else "fit"] += 1
        named[f"{kind} {counts[kind]}"] = each
    return named


def _part(name: str, fit: Fit, priors: Mapping[str, Fit], filling: tuple[str, ...] = ()) -> Part:
    column = prior_of(fit)
    if column is None or column not in priors:
        return Part(name, fit)
    if column in filling:
        raise CredError(
            f"priors= fills {column!r} from a fit that itself needs {column!r}. Give the fit that "
            "the column came from."
        )
    prior = _part(f"prior {column}", priors[column], priors, (*filling, column))
    return Part(name, fit, prior)


def _require_fit(owner: str, fit: object) -> None:
    if not isinstance(fit, Fit):
        raise CredError(
            f"{owner} takes fits, not {type(fit).__name__}. Make one with frame.cred.fit(model)."
        )
    if len(solved_of(fit).rater.outputs("rate")) > 1:
        raise CredError(
            f"{owner} has a fit with several components, which is no single rate. Fit each "
            "component on its own."
        )


def checked_priors(priors: Mapping[str, Fit] | None) -> dict[str, Fit]:
    """The fits of `priors=`."""
    if priors is not None and not isinstance(priors, Mapping):
        raise CredError('priors= takes a dict of fits by column, such as {"manual": fit}.')
    for fit in (priors or {}).values():
        _require_fit("priors=", fit)
    return dict(priors or {})


def require_used(priors: Mapping[str, Fit], parts: Sequence[Part]) -> None:
    """A misspelt column would leave the true one to be read from the rows."""
    used = [name for part in parts for each in part.with_priors() if (name := prior_of(each.fit))]
    for name in (name for name in priors if name not in used):
        known = f"Their priors are {listed(dict.fromkeys(used))}." if used else "Leave it out."
        raise CredError(f"priors= fills {name!r}, but no peril has a fit with that prior=. {known}")


def warn_of_double_counting(peril: str, parts: Sequence[Part]) -> None:
    """A fit with a prior holds that prior already."""
    for prior, times in Counter(prior_of(part.fit) for part in parts).items():
        if prior is not None and times > 1:
            warn(
                f"{times} fits of peril {peril!r} have the prior {prior!r}, so its rate is "
                f"multiplied by that column {times} times. Give each fit a prior of its own."
            )
    for part in (part for part in parts if prior_of(part.fit) is not None):
        for other in (other for other in parts if other is not part):
            is_filling = any(each.fit is other.fit for each in list(part.with_priors())[:-1])
            if is_filling or (prior_of(other.fit) is None and _response(other) == _response(part)):
                warn(
                    f"In peril {peril!r}, {part.name!r} multiplies by its prior "
                    f"{prior_of(part.fit)!r} already, and {other.name!r} looks like that prior: "
                    "it rates the same thing, so it would count twice. Take it out of the peril, "
                    f"and give it as priors={{{prior_of(part.fit)!r}: fit}}."
                )


def _response(part: Part) -> list[object]:
    return [getattr(part.fit.model, name, None) for name in ("ratio", "total", "weight")]
