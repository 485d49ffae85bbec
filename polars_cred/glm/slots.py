"""Decide what becomes of each slot: fitted, held at the base or at a given value, or unrated."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from polars_cred.errors import CredError, counted, shown, warn
from polars_cred.glm.core.profiles import Profile, profile, without
from polars_cred.glm.core.stores import Store
from polars_cred.glm.terms import Terms
from polars_cred.inputs.keys import require_matching
from polars_cred.levels.index import Index
from polars_cred.numerics.arrays import Flags, Floats
from polars_cred.protocol import Solution

if TYPE_CHECKING:
    from polars_cred.glm.model import GLM

_SHOWN = 8


@dataclass(frozen=True)
class Slots:
    store: Store  # The rows that can be rated.
    used: Profile  # Of those rows.
    free: Flags
    values: Floats  # The coefficients of the slots that are not free.
    rated: Flags
    at_limit: int = 0  # Parameters that the data sends to infinity.


def some_of(descriptions: list[str]) -> str:
    more = f" and {len(descriptions) - _SHOWN:,} more" if len(descriptions) > _SHOWN else ""
    return "; ".join(descriptions[:_SHOWN]) + more


def arrange(model: GLM, terms: Terms, store: Store, everything: Profile, held: ExitStack) -> Slots:
    """`held` closes any store that is made here."""
    values, fixed = _fixed(model, terms)
    used, hopeless = everything, np.zeros(terms.design.size, bool)
    # Leaving out one level's rows can leave another with nothing but events, or none.
    while (found := _hopeless(model, terms, used, fixed)).any():
        hopeless |= found
        store = held.enter_context(closing(without(store, terms.design, found)))
        used = profile(store, terms.design)
    if hopeless.any():
        _warn_of_hopeless(model, terms, hopeless, everything, used)
    bases = {name: _base(model, terms, name, used, values, fixed) for name in terms.levels}
    free = (used.weight > 0) & ~fixed
    for term, slots in terms:
        for name, codes in zip(term.factors, terms.codes(term), strict=True):
            free[slots] &= codes != bases[name]
    # A fixed level has its rate whether or not the data has weight there.
    return Slots(store, used, free, values, (used.weight > 0) | fixed, int(hopeless.sum()))


def _main(terms: Terms, factor: str) -> slice:
    return next(slots for term, slots in terms if term.name == factor)


def _fixed(model: GLM, terms: Terms) -> tuple[Floats, Flags]:
    values, fixed = np.zeros(terms.design.size), np.zeros(terms.design.size, bool)
    for factor, relativities in (model.fixed or {}).items():
        for level, relativity in relativities.items():
            slot = _main(terms, factor).start + terms.code_of("fixed", factor, level)
            values[slot], fixed[slot] = np.log(relativity), True
    # An interaction would undo the judgement, so a fixed level takes no part in any.
    for term, slots in terms:
        for factor, codes in zip(term.factors, terms.codes(term), strict=True):
            fixed[slots] |= fixed[_main(terms, factor)][codes]
    return values, fixed


def _hopeless(model: GLM, terms: Terms, used: Profile, fixed: Flags) -> Flags:
    """The first term's levels whose best rate is on the boundary, where no coefficient reaches."""
    found = np.zeros(terms.design.size, bool)
    extreme = (used.weight > 0) & (used.total == 0) & ~fixed
    if model.family == "binomial":
        extreme |= (used.weight > 0) & (used.total >= used.weight) & ~fixed
    elif model.family == "normal" and model.link == "identity":
        return found
    if extreme[0]:
        raise CredError(
            f"Column {model._response.column!r} {_extreme(model)} in all rows that are left to "
            "fit, so no rate can be estimated. Check the filters and joins before, and use fewer "
            "factors."
        )
    for term, slots in terms:
        if not term.numerics and extreme[slots].any():
            found[slots] = extreme[slots]
            break
    return found


def _extreme(model: GLM) -> str:
    return "has no events, or nothing else," if model.family == "binomial" else "has no claims"


def _warn_of_hopeless(
    model: GLM, terms: Terms, hopeless: Flags, everything: Profile, used: Profile
) -> None:
    rows = counted(int(everything.rows[0] - used.rows[0]), "row")
    warn(
        f"Column {model._response.column!r} {_extreme(model)} in "
        f"{counted(int(hopeless.sum()), 'level')} ({rows}): {some_of(terms.described(hopeless))}. "
        "Such a level gets no rate, and the rest is fitted without it. Move its factor to "
        "credibility=, set its relativity with fixed=, or group it with another level."
    )


def _base(
    model: GLM, terms: Terms, factor: str, used: Profile, values: Floats, fixed: Flags
) -> int:
    """The base level's code, or -1 if every level is fixed at something other than 1."""
    slots = _main(terms, factor)
    fit_for_base = (used.weight[slots] > 0) & (values[slots] == 0)
    given: Mapping[str, object] = model.base or {}
    if factor in given:
        code = terms.code_of("base", factor, given[factor])
        if not fit_for_base[code]:
            why = "is fixed at a relativity other than 1" if fixed[slots][code] else "has no claims"
            raise CredError(
                f"The base level {shown(given[factor])} of {factor!r} {why}. Choose another."
            )
        return code
    # Rounded, so that a tie goes to the first level however the weights were added up.
    order = terms.order[slots] - slots.start
    weights = np.where(fit_for_base, np.round(used.raw_weight[slots] / used.raw_weight[0], 12), -1)
    return int(order[weights[order].argmax()]) if fit_for_base.any() else -1


def as_kept(
    terms: Terms, store: Store, everything: Profile, kept: Solution, held: ExitStack
) -> Slots:
    """The slots with an earlier fit's coefficients, and without the rows that it cannot rate."""
    values, was_free = np.zeros(terms.design.size), np.zeros(terms.design.size, bool)
    for term, slots in terms:
        earlier, keys = kept.state[f"term:{term.name}"], terms.keys(term)
        for each in keys:
            require_matching(term.name, earlier.schema[each.name], each.dtype)
        rows = Index(earlier.select(keys.columns)).find(keys) if keys.width else [0]
        values[slots] = np.append(earlier["coefficient"].to_numpy(), np.nan)[rows]
        was_free[slots] = np.append(earlier["column"].to_numpy() >= 0, False)[rows]
    unrated, used = np.isnan(values) & (everything.weight > 0), everything
    if unrated.any():
        store = held.enter_context(closing(without(store, terms.design, unrated)))
        used = profile(store, terms.design)
        warn(
            f"The kept coefficients have no rate for {some_of(terms.described(unrated))}, so "
            f"{counted(int(everything.rows[0] - used.rows[0]), 'row')} stay in the sums but move "
            "no estimate. Update with refit=True to rate them."
        )
    return Slots(store, used, was_free, np.nan_to_num(values), ~np.isnan(values))
