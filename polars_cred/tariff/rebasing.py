"""Give each factor one base level in all perils, without moving any rate."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_cred.errors import CredError, listed, warn
from polars_cred.glm.model import GLM, spec_of
from polars_cred.numerics.arrays import Floats
from polars_cred.options import frozen
from polars_cred.tariff.cells import Cells
from polars_cred.tariff.factors import Factor
from polars_cred.tariff.lookups import labels_of
from polars_cred.tariff.overrides import levels_named
from polars_cred.tariff.perils import Peril, factor_in, factor_names
from polars_cred.tariff.pricing import Pricing

_ROUNDING = 1e-12  # A relativity this close to 1 is a base level's.
Bases = dict[str, int]  # By peril, the position of the base level.


def rebased(pricing: Pricing, levels: Mapping[str, Any] | None, reason: str | None) -> Pricing:
    """With the levels named as bases, and the heaviest in every other ordinary factor."""
    if levels is not None and not isinstance(levels, Mapping):
        raise CredError('levels= takes a dict of base levels by factor, such as {"zone": "A"}.')
    bases = {
        name: _named(name, factor_in(pricing.perils, name), level)
        for name, level in frozen(levels or {}).items()
    }
    for name in factor_names(pricing.perils):
        factors = factor_in(pricing.perils, name)
        if name not in bases and _has_base(factors):
            bases[name] = _heaviest(name, factors)
    perils, records = {}, []
    for at, peril in pricing.perils.items():
        own = {name: each[at] for name, each in bases.items() if at in each}
        factors = _with_pairs_centred(peril, own)
        for name, base in own.items():
            factors[name] = _divided(factors[name], factors[name].relativity[base])
            level = labels_of(factors[name].cells, factors[name].levels)[base]
            before = peril.factors[name].relativity[base]
            if abs(before - 1) >= _ROUNDING:
                records.append(
                    {"peril": at, "factor": name, "level": level, "before": before, "after": 1.0}
                )
        perils[at] = replace(peril, factors=factors)
    return replace(pricing, perils=perils).recorded("rebase", records or [{"peril": None}], reason)


def _has_base(factors: Mapping[str, Factor]) -> bool:
    """Credibility is relative to its complement, and an interaction to its factors."""
    is_ordinary = any(each.has_base and len(each.keys) == 1 for each in factors.values())
    return is_ordinary and not any(each.is_remote for each in factors.values())


def _is_usable(factor: Factor, at: int) -> bool:
    return bool(at >= 0 and factor.rated[at] and 0 < factor.relativity[at] < math.inf)


def _named(name: str, factors: Mapping[str, Factor], level: Any) -> Bases:
    """A band or a group stands for one of its values, which every peril can look up."""
    for peril, factor in factors.items():
        require_meaningful(factor, f"of {name!r} in peril {peril!r}")
    first = next(iter(factors.values()))
    if len(first.keys) == 1:
        (key,) = first.keys
        tables = ((f.cells, *(term.table.cells for term in f.terms)) for f in factors.values())
        cells = [own[key] for each in tables for own in each if not own[key].is_plain]
        for each in (each for each in cells if level in each.labels.to_list()):
            if bases := _shared(factors, each, each.labels.to_list().index(level)):
                return bases
        for each in (each for each in cells if level in each.values.to_list()):
            if bases := _at(factors, each.values.slice(each.values.to_list().index(level), 1)):
                return bases
    bases = {}
    for peril, factor in factors.items():
        where = f"of {name!r} in peril {peril!r}"
        bases[peril] = int(levels_named(factor, [level], where)[0][0])
        if not _is_usable(factor, bases[peril]):
            raise CredError(
                f"The level {level!r} {where} has no relativity above 0, so it cannot be the "
                "base. Choose another."
            )
    return bases


def _at(factors: Mapping[str, Factor], value: pl.Series) -> Bases:
    """Each peril's level for one value, if all of them rate it."""
    bases = {at: int(f.find(value.alias(f.keys[0]).to_frame())[0]) for at, f in factors.items()}
    return bases if all(_is_usable(factors[at], base) for at, base in bases.items()) else {}


def _shared(factors: Mapping[str, Factor], cells: Cells, cell: int) -> Bases:
    """The same for a cell, by the first of its values that will do."""
    values = [cells.example(cell)]
    if cells.bands is not None:
        # Another fit may take the column plain, and lack the value at the band's edge.
        for listed_values in (f.cells[cells.column].values for f in factors.values()):
            values.append(listed_values.filter(cells.find(listed_values) == cell))
    else:
        values.append(cells.values.filter(cells.homes == cell))
    each = (some.slice(at, 1) for some in values for at in range(len(some)))
    return next(filter(None, (_at(factors, value) for value in each)), {})


def _heaviest(name: str, factors: Mapping[str, Factor]) -> Bases:
    for cells, cell in _by_weight(factors):
        if bases := _shared(factors, cells, cell):
            return bases
    raise CredError(
        f"No level of {name!r} has a relativity in all of {listed(factors)}, so they can have no "
        "common base. Give the factor another name in one of them."
    )


def _by_weight(factors: Mapping[str, Factor]) -> Iterator[tuple[Cells, int]]:
    """The levels of the fit that has most weight, as exposure outweighs claims, heaviest first."""
    weighed = []
    for term in (term for each in factors.values() for term in each.terms):
        if term.has_base:
            (cells,) = term.table.cells.values()
            known, model = term.level_weights(), term.source.model
            given = spec_of(model).terms if isinstance(model, GLM) else ()
            if any(each.is_ordered and each.name == cells.column for each in given):
                known.pop("null", None)  # A few nulls would outweigh each of a curve's thin bands.
            weighed.append((cells, np.array([known.get(text, 0.0) for text in cells.texts])))
    # Rounded, so that a tie goes to the first however the weights were added up.
    cells, weights = max(weighed, key=lambda each: np.float32(each[1].sum()))
    order = np.argsort(-weights.astype(np.float32), kind="stable")
    return ((cells, cell) for cell in order.tolist())


def _divided(factor: Factor, unit: float, further: Floats | float = 1.0) -> Factor:
    """With `unit` moved to the base rate, and `further`, by level, to another factor."""
    return replace(
        factor,
        fitted=factor.fitted / unit / further,
        relativity=factor.relativity / unit / further,
        lower=factor.lower / unit,
        upper=factor.upper / unit,
        unit=(factor.unit or 1.0) * float(unit),
    )


def _with_pairs_centred(peril: Peril, bases: Mapping[str, int]) -> dict[str, Factor]:
    """An ordinary interaction becomes 1 wherever either factor is at its base, as in a fit."""
    factors = dict(peril.factors)
    mains = {factors[name].keys[0]: name for name in bases if len(factors[name].keys) == 1}
    for name, pair in peril.factors.items():
        is_ordinary = all(term.has_base for term in pair.terms) and not pair.is_remote
        if name in bases or len(pair.keys) != 2 or not is_ordinary or set(pair.keys) - set(mains):
            continue
        for own, other in pair.keys, pair.keys[::-1]:
            pair, main, beside = factors[name], factors[mains[own]], factors[mains[other]]
            base = beside.levels.codes[other][bases[mains[other]]]
            size = len(pair.cells[own])
            base = beside.cells[other].within(pair.cells[other])[base]
            found = pair.levels.find({own: np.arange(size), other: np.full(size, base)}, size)
            usable = np.append(pair.rated & (pair.relativity > 0), False).take(found)
            edge = np.append(np.where(usable, pair.relativity.take(found), 1.0), 1.0)
            factors[name] = _divided(pair, 1.0, edge.take(pair.levels.codes[own]))
            inside = main.cells[own].within(pair.cells[own]).take(main.levels.codes[own])
            factors[mains[own]] = _divided(main, 1.0, 1 / edge.take(inside))
    return factors


def warn_of_different_bases(name: str, factors: Mapping[str, Factor]) -> None:
    """One relativity means one thing in several perils only if it is relative to one level."""
    first, *others = factors.values()
    if all(np.array_equal(first.fitted, each.fitted) for each in others) or not _has_base(factors):
        return
    ones = {
        at: each.rated & (np.minimum(abs(each.fitted - 1), abs(each.relativity - 1)) < _ROUNDING)
        for at, each in factors.items()
    }
    for at, factor in factors.items():
        (key,) = factor.keys
        for cell in factor.levels.codes[key][ones[at]].tolist():
            bases = _shared(factors, factor.cells[key], cell)
            if bases and all(ones[peril][base] for peril, base in bases.items()):
                return
    own = [
        f"{labels_of(f.cells, f.levels)[int(ones[at].argmax())]!r} in {at!r}"
        if ones[at].any()
        else f"none in {at!r}"
        for at, f in factors.items()
    ]
    warn(
        f"The perils have different base levels of {name!r} ({', '.join(own)}), so one relativity "
        "means something else in each. Call rebase() first, or change one at a time with peril=."
    )


def require_meaningful(factor: Factor, where: str) -> None:
    """Refuse to change relativities that hold only far from the data."""
    if factor.is_remote:
        columns = listed(name for term in factor.terms for name in term.varies_with)
        raise CredError(
            f"The relativities {where} vary with {columns}, and hold where that is 0, far from "
            "the data. Changing them would misrate every row. Subtract a typical value from the "
            "column, such as 2020 from a year, and refit."
        )
