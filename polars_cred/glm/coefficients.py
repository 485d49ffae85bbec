"""Decide what becomes of each slot: fitted, held at the base or at a given value, or unrated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from polars_cred.errors import CredError, counted, shown, warn
from polars_cred.glm.coder import MOST_COLUMNS, too_many_columns
from polars_cred.glm.core.bundles import Bundle, Coding
from polars_cred.glm.core.design import Block
from polars_cred.glm.core.store import Store
from polars_cred.glm.core.totals import Overall, SlotTotals, totals_of, without
from polars_cred.glm.spec import Spec
from polars_cred.glm.state import SlotValues
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms.slots import Dimension, Slots
from polars_cred.numerics.arrays import Flags, Floats

_SHOWN = 8  # Levels that a message names.
_TIE_DIGITS = 12  # So that a tie goes to the first level, however the weights were added up.


@dataclass(frozen=True)
class Rows:
    """Some of the rows, and their sums."""

    store: Store
    overall: Overall
    terms: Sequence[SlotTotals]
    levels: Sequence[SlotTotals]  # By credibility factor.

    @classmethod
    def of(cls, store: Store, terms: Sequence[Slots], sums: CellSums) -> Rows:
        """One pass over a store whose codes are those of the sums."""
        for each in terms:
            if each.term.option == "interactions" and each.size > 4 * MOST_COLUMNS:
                raise too_many_columns(each.term.name)
        sizes = (sums.keys[names].height for names in sums.cells.credibility)
        levels = [Bundle((Coding(at, size),), level=at) for at, size in enumerate(sizes)]
        overall, totals = totals_of(store, [*(each.codes for each in terms), *levels])
        return cls(store, overall, totals[: len(terms)], totals[len(terms) :])


@dataclass(frozen=True)
class Classified:
    """What becomes of the slots of each term."""

    used: Rows  # Those that can be rated.
    blocks: Sequence[Block]
    rated: Sequence[Flags]
    at_limit: int = 0  # Parameters that the data sends to infinity.


def described(terms: Sequence[Slots], chosen: Sequence[Flags]) -> str:
    """A few of these slots, for a message."""
    found = [text for each, at in zip(terms, chosen, strict=True) for text in each.described(at)]
    more = f" and {len(found) - _SHOWN:,} more" if len(found) > _SHOWN else ""
    return "; ".join(found[:_SHOWN]) + more


def _without(
    rows: Rows, terms: Sequence[Slots], left_out: Sequence[Flags], sums: CellSums, held: ExitStack
) -> Rows:
    slots = [(each.codes, at) for each, at in zip(terms, left_out, strict=True) if at.any()]
    return Rows.of(held.enter_context(closing(without(rows.store, slots))), terms, sums)


def classify(
    spec: Spec, terms: Sequence[Slots], rows: Rows, sums: CellSums, held: ExitStack
) -> Classified:
    """`held` closes any store that is made here."""
    widths = [math.prod(n - 1 for n in e.shape) * (not e.term.is_penalised) for e in terms]
    if sum(widths) > MOST_COLUMNS:
        raise too_many_columns(terms[int(np.argmax(widths))].term.name)
    values, fixed = zip(*(judged(spec, each) for each in terms), strict=True)
    own = [each.term.own_slots(each.keys) & ~at for each, at in zip(terms, fixed, strict=True)]
    used, claim_free = rows, [np.zeros(each.size, bool) for each in terms]
    # Leaving out one level's rows can leave another with nothing but events, or none.
    while any(map(np.any, found := _claim_free(spec, terms, used, own))):
        claim_free = list(map(np.logical_or, claim_free, found))
        used = _without(used, terms, found, sums, held)
    if at_limit := sum(map(np.count_nonzero, claim_free)):
        left_out = counted(round(rows.overall.rows - used.overall.rows), "row")
        warn(
            f"Column {spec.response.column!r} {_extreme(spec)} in {counted(at_limit, 'level')} "
            f"({left_out}): {described(terms, claim_free)}. Such a level gets no rate, and the "
            "rest is fitted without it. Move its factor to credibility=, set its relativity with "
            "fixed=, or group it with another level."
        )
    bases = {
        each.term.name: base_of(spec, each, (totals.weight > 0) & (value == 0), totals.raw_weight)
        for each, totals, value in zip(terms, used.terms, values, strict=True)
        if each.term.has_base
    }
    blocks, rated = [], []
    for each, totals, value, is_fixed, is_own in zip(
        terms, used.terms, values, fixed, own, strict=True
    ):
        free = is_own & (totals.weight > 0)
        for name, codes in zip(each.term.keys, each.levels, strict=True):
            free &= codes != bases.get(name, -1)
        penalised = each.term.penalised(each.margins(totals.raw_weight * ~is_fixed), sums)
        normalised = penalised and penalised.normalised()
        blocks.append(Block(each.codes, each.order[free[each.order]], value, normalised))
        # A fixed or a smoothed level has its rate whether or not the data has weight there.
        rated.append((totals.weight > 0) | ~is_own)
    return Classified(used, blocks, rated, at_limit)


def judged(spec: Spec, slots: Slots) -> tuple[Floats, Flags]:
    """The coefficients that `fixed=` sets, and the slots that it holds."""
    values, fixed = np.zeros(slots.size), np.zeros(slots.size, bool)
    # An interaction would undo the judgement, so a fixed level takes no part in any.
    for dimension, codes in zip(slots.dimensions, slots.levels, strict=True):
        name, named = dimension.axis.column, dict[int, object]()
        for level, relativity in spec.fixed.get(name, {}).items():
            code = _code_of(dimension, "fixed", level)
            if spec.fixed[name][named.setdefault(code, level)] != relativity:
                raise CredError(
                    f"fixed= gives {shown(named[code])} and {shown(level)} two relativities, but "
                    f"both are the level {shown(dimension.shown[code])} of {name!r}. Give one."
                )
            at = codes == code
            values[at], fixed[at] = np.log(relativity) * slots.term.has_base, True
    return values, fixed


def _code_of(dimension: Dimension, option: str, level: object) -> int:
    """A model holds np.float32(0.2) as 0.20000000298, which also names the level 0.2."""
    try:
        return dimension.code_of(option, level)
    except CredError:
        if not isinstance(level, float) or level.is_integer() or float(np.float32(level)) != level:
            raise
    return dimension.code_of(option, float(str(np.float32(level))))


def _claim_free(
    spec: Spec, terms: Sequence[Slots], used: Rows, own: Sequence[Flags]
) -> list[Flags]:
    """The first term's levels whose best rate is on the boundary, where no coefficient reaches."""
    found = [np.zeros(each.size, bool) for each in terms]
    if spec.family.name == "normal" and spec.link.name == "identity":
        return found
    for at, (each, totals) in enumerate(zip(terms, used.terms, strict=True)):
        extreme = (totals.total == 0) | (
            (totals.total >= totals.weight) & (spec.family.power is None)
        )
        extreme &= (totals.weight > 0) & own[at] & (not each.term.numerics)
        if extreme.any():
            found[at] = extreme
            break
    if found[0].any():
        raise CredError(
            f"Column {spec.response.column!r} {_extreme(spec)} in all rows that are left to "
            "fit, so no rate can be estimated. Check the filters and joins before, and use fewer "
            "factors."
        )
    return found


def _extreme(spec: Spec) -> str:
    return "has no events, or nothing else," if spec.family.power is None else "has no claims"


def base_of(spec: Spec, factor: Slots, candidates: Flags, weight: Floats) -> int:
    """The code of the level that `base=` names, else of the heaviest candidate, else -1."""
    name = factor.term.name
    if name in spec.base:
        code = _code_of(factor.dimensions[0], "base", spec.base[name])
        if not candidates[code]:
            is_fixed = judged(spec, factor)[0][code] != 0
            why = "is fixed at a relativity other than 1" if is_fixed else "has no claims"
            raise CredError(
                f"The base level {shown(spec.base[name])} of {name!r} {why}. Choose another."
            )
        return code
    shares = np.where(candidates, np.round(weight / weight.sum(), _TIE_DIGITS), -1)
    return int(factor.order[shares[factor.order].argmax()]) if candidates.any() else -1


def as_kept(
    terms: Sequence[Slots], rows: Rows, kept: Sequence[SlotValues], sums: CellSums, held: ExitStack
) -> Classified:
    """The slots with an earlier fit's coefficients, and without the rows that it cannot rate."""
    rated = [~np.isnan(each.coefficient) for each in kept]
    unrated = [~each & (totals.weight > 0) for each, totals in zip(rated, rows.terms, strict=True)]
    used = rows
    if any(map(np.any, unrated)):
        used = _without(rows, terms, unrated, sums, held)
        warn(
            f"The kept coefficients have no rate for {described(terms, unrated)}, so "
            f"{counted(round(rows.overall.rows - used.overall.rows), 'row')} stay in the sums but "
            "move no estimate. Update with refit=True to rate them."
        )
    blocks = [
        Block(each.codes, np.flatnonzero(values.column >= 0), np.nan_to_num(values.coefficient))
        for each, values in zip(terms, kept, strict=True)
    ]
    return Classified(used, blocks, rated)
