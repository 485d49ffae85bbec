"""From a GLM's arguments to its terms, and back."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from polars_cred import options
from polars_cred.errors import CredError
from polars_cred.glm.terms.band import Band, BandTerm
from polars_cred.glm.terms.credibility import CredibilityTerm, Nested
from polars_cred.glm.terms.factor import FactorTerm
from polars_cred.glm.terms.group import Group, GroupTerm
from polars_cred.glm.terms.interaction import InteractionTerm
from polars_cred.glm.terms.numeric import INTERCEPT, NumericTerm
from polars_cred.glm.terms.pair import PairTerm, Shrunk
from polars_cred.glm.terms.protocol import Argument, Term
from polars_cred.glm.terms.smooth import Smooth, SmoothTerm
from polars_cred.glm.terms.spatial import Spatial, SpatialTerm
from polars_cred.protocol import TABLE_COLUMNS

AUTO = "auto"
Factors = str | Band | Group | Smooth | Sequence[str | Band | Group | Smooth]
Interactions = str | Shrunk | Sequence[Sequence[str] | Shrunk]
Credibility = str | Nested | Spatial | Sequence[str | Nested | Spatial]

ARGUMENTS = {each.__name__: each for each in (Band, Group, Smooth, Shrunk, Spatial)}
# Where each class belongs.
_OPTIONS: dict[type, str] = {
    **dict.fromkeys([Band, Group, Smooth], "factors"),
    Shrunk: "interactions",
    **dict.fromkeys([Nested, Spatial], "credibility"),
}


def items(given: object) -> tuple[Any, ...]:
    """An argument that takes one thing, a list of them or None, as a tuple."""
    value = options.frozen(given)
    return value if isinstance(value, tuple) else () if value is None else (value,)


def terms_from(arguments: Mapping[str, Any], link: str | None) -> list[Term]:
    """The terms of `factors`, `numeric`, `interactions` and `credibility`, in that order."""
    given = {
        name: items(arguments.get(name))
        for name in ("factors", "numeric", "interactions", "credibility")
    }
    for option, each in [(name, each) for name, listed in given.items() for each in listed]:
        if _OPTIONS.get(type(each), option) != option:
            raise CredError(f"{each!r} belongs in {_OPTIONS[type(each)]}=, not in {option}=.")
        if option != "interactions" and not isinstance(each, Argument | Nested):
            options.require_names(option, (each,))
    mains = [_factor(each, link) for each in given["factors"]]
    mains += map(NumericTerm, given["numeric"])
    many = [term for each in given["credibility"] for term in _credibility(each)]
    names = {option: [t.name for t in mains + many if t.option == option] for option in given}
    options.require_distinct(names)
    options.require_free((each.name for each in mains + many), [INTERCEPT])
    options.require_free(names["credibility"], TABLE_COLUMNS)
    terms, by_name = [*mains], {each.name: each for each in mains}
    for pair in (_pair(each, by_name) for each in given["interactions"] if each != AUTO):
        if pair in terms or pair.name in (each.name for each in terms + many):
            raise CredError(f"The term {pair.name!r} is there twice. Drop one.")
        terms.append(pair)
    return terms + many


def _factor(given: str | Band | Group | Smooth, link: str | None) -> Term:
    if isinstance(given, Smooth):
        return SmoothTerm(given, link)
    if isinstance(given, Band):
        return BandTerm(given)
    return GroupTerm(given) if isinstance(given, Group) else FactorTerm(given, (given,))


def _credibility(given: str | Nested | Spatial) -> Iterator[Term]:
    if isinstance(given, Spatial):
        yield SpatialTerm(given)
    else:
        keys = given.levels if isinstance(given, Nested) else (given,)
        yield from (CredibilityTerm(*keys[: depth + 1]) for depth in range(len(keys)))


def _pair(given: object, mains: Mapping[str, Term]) -> Term:
    if option_for(given) != "interactions":
        raise CredError(
            'interactions= takes a list of pairs, such as [("age", "zone")] or '
            f'[pc.Shrunk("age", "zone")], or "auto", not {given!r}.'
        )
    options.require_names("interactions", names := columns_of(given))
    for name in set(names) - set(mains):
        raise CredError(f"An interaction names {name!r}. Add it to factors or numeric=.")
    return (PairTerm if isinstance(given, Shrunk) else InteractionTerm)(
        *map(mains.__getitem__, names)
    )


def option_for(given: object) -> str | None:
    """The GLM's argument that this would go in, taking a name for a factor."""
    if isinstance(given, tuple) and len(given) == 2:
        options.require_names("interactions", given)
        return "interactions"
    return "factors" if isinstance(given, str) else _OPTIONS.get(type(given))


def columns_of(given: Any) -> tuple[str, ...]:
    """The columns that an argument's terms are named by."""
    if isinstance(given, Nested):
        return given.levels
    if isinstance(given, Shrunk):
        return given.a, given.b
    return given if isinstance(given, tuple) else (getattr(given, "column", given),)


def arguments_for(terms: Collection[Term]) -> dict[str, list[Any]]:
    """What `terms_from` makes these terms of. A `Nested` brings the levels above its lowest."""
    implied = [t for t in terms if t.is_credibility and any(other.needs(t) for other in terms)]
    return {
        option: [each.argument for each in terms if each.option == option and each not in implied]
        for option in ("factors", "numeric", "interactions", "credibility")
    }
