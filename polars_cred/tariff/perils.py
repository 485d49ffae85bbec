"""The perils of a tariff: their parts, with the terms grouped into factors."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from polars_cred.errors import CredError, listed
from polars_cred.fit import Fit
from polars_cred.options import require_choice, require_name, term_name
from polars_cred.tariff.factors import Factor
from polars_cred.tariff.gazetteer import Places, gazetteers_of
from polars_cred.tariff.parts import Part, Parts, parts_of, require_used
from polars_cred.tariff.terms import Product, Term, has_relativities

_LONGEST_WAY = 680.0  # In logs. Beyond this, a base rate at 0 would round to 0 or to infinity.


@dataclass(frozen=True, eq=False)
class Peril:
    """Its rate is scale × loadings × the parts' rates × the factors' adjustments × cover."""

    parts: tuple[Part, ...]
    loadings: Mapping[str, float]
    factors: Mapping[str, Factor]
    cover: str | None = None
    scale: float = 1.0

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The fits that multiply, without those that only fill their priors."""
        return tuple(part.fit for part in self.parts)

    @property
    def loading(self) -> float:
        """The product of its loadings."""
        return math.prod(self.loadings.values(), start=1.0)

    def every_part(self) -> list[Part]:
        """The parts, and those that fill their priors."""
        return [each for part in self.parts for each in part.with_priors()]

    def multiplied(self) -> list[Part]:
        """The parts, and the priors that multiply into them."""
        return [each for part in self.parts for each in part.multiplied()]

    def products(self) -> Iterator[tuple[Part, Product]]:
        """Those that are a base rate times relativities."""
        for part in self.multiplied():
            if has_relativities(part.fit) and part.product is not None:
                yield part, part.product

    @property
    def constant(self) -> float:
        """What the relativities multiply, before the loadings."""
        units = (factor.unit or 1.0 for factor in self.factors.values())
        constants = (product.constant for _, product in self.products())
        return self.scale * math.prod(constants) * math.prod(units)

    @property
    def base_rate(self) -> float | None:
        """The same with the loadings, if every fit is such a product."""
        sound = [product for _, product in self.products() if product.has_base_rate]
        return self.constant * self.loading if len(sound) == len(self.multiplied()) else None

    @cached_property
    def stated_base_rate(self) -> tuple[float | None, Mapping[str, float]]:
        """That of the tables, and where it holds unless that is at 0, as it is when it can be."""
        products = [product for _, product in self.products()]
        ways = [each.to_zero for each in products if each.to_zero is not None]
        if len(ways) == len(self.multiplied()) and abs(sum(ways)) < _LONGEST_WAY:
            return self.constant * self.loading * math.exp(sum(ways)), {}
        origins = (item for each in products for item in each.origins.items())
        return self.base_rate, {name: at for name, at in origins if at}


def perils_of(
    given: Mapping[str, Parts],
    covers: Mapping[str, str] | None,
    priors: Mapping[str, Fit],
    places: Places,
) -> dict[str, Peril]:
    """The perils as fitted."""
    if not isinstance(given, Mapping) or not given:
        raise CredError(
            'A Tariff takes a dict of perils, such as {"damage": [frequency_fit, severity_fit]}.'
        )
    bare = {at: Peril(*parts_of(at, each, priors), {}) for at, each in given.items()}
    require_used(priors, [part for peril in bare.values() for part in peril.parts])
    covers = _checked_covers(covers, bare)
    known = gazetteers_of((part.fit for p in bare.values() for part in p.every_part()), places)
    bare = {
        at: replace(p, parts=tuple(part.on(known) for part in p.parts)) for at, p in bare.items()
    }
    terms = {
        at: [term for _, product in peril.products() for term in product.terms]
        for at, peril in bare.items()
    }
    # Terms with the same keys are one factor, named by the first of them unless that is ambiguous.
    firsts: dict[frozenset[str], Term] = {}
    for term in (term for each in terms.values() for term in each):
        firsts.setdefault(frozenset(term.table.cells), term)
    uses = Counter(term.table.name for term in firsts.values())
    perils = {}
    for at, peril in bare.items():
        factors = {}
        for keys, first in ((keys, term.table) for keys, term in firsts.items()):
            name = first.name if uses[first.name] == 1 else term_name(first.cells)
            if alike := [term for term in terms[at] if frozenset(term.table.cells) == keys]:
                factors[name] = Factor.of(list(first.cells), alike)
        perils[at] = Peril(peril.parts, peril.loadings, factors, covers.get(at))
    return perils


def _checked_covers(
    covers: Mapping[str, str] | None, perils: Mapping[str, Peril]
) -> Mapping[str, str]:
    if covers is not None and not isinstance(covers, Mapping):
        raise CredError('covers= takes a dict of columns by peril, such as {"theft": "has_theft"}.')
    for peril, name in (covers or {}).items():
        require_choice("covers", peril, perils)
        require_name(f"covers[{peril!r}]", name)
    return covers or {}


def named(perils: Mapping[str, Peril], names: Sequence[str], option: str) -> dict[str, Peril]:
    """The perils that an option names."""
    if not names:
        raise CredError(f"{option}= names no peril. The perils are {listed(perils)}.")
    for name in names:
        require_choice(option, name, perils)
    return {name: perils[name] for name in names}


def factor_in(
    perils: Mapping[str, Peril], name: str, wanted: str | Sequence[str] | None = None
) -> dict[str, Factor]:
    """The factor in each of the perils wanted, or in each that has it."""
    if not factor_names(perils):
        raise CredError(
            "This tariff has no relativities to change. They come from a multiplicative GLM or "
            "Crossed fit, or from BuhlmannStraub or Hierarchical with prior=."
        )
    require_choice("factor", name, factor_names(perils))
    having = {at: each.factors[name] for at, each in perils.items() if name in each.factors}
    if wanted is None:
        return having
    chosen = named(perils, wanted if isinstance(wanted, list | tuple) else [str(wanted)], "peril")
    for lacking in (at for at in chosen if at not in having):
        raise CredError(f"Peril {lacking!r} has no factor {name!r}; it is in {listed(having)}.")
    return {at: having[at] for at in chosen}


def factor_names(perils: Mapping[str, Peril]) -> list[str]:
    """Those of all perils, in order."""
    return list(dict.fromkeys(name for each in perils.values() for name in each.factors))
