"""The changes that a user makes to a tariff's relativities and to its last steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from polars_cred import options
from polars_cred.errors import CredError, warn
from polars_cred.tariff.factors import Factor
from polars_cred.tariff.overrides import overridden
from polars_cred.tariff.perils import factor_in
from polars_cred.tariff.pricing import Pricing
from polars_cred.tariff.rebasing import require_meaningful, warn_of_different_bases
from polars_cred.tariff.views import origins_text

Perils = str | Sequence[str] | None

_LARGEST_LIKELY_RISE = 2  # A limit that lets a premium more than treble was meant as a percentage.


def override(
    pricing: Pricing, name: str, values: Mapping[Any, float], peril: Perils, reason: str | None
) -> Pricing:
    """See `Tariff.override`."""
    if not isinstance(values, Mapping) or not values:
        raise CredError("values= takes a dict of relativities by level, such as {'A': 1.1}.")
    values = options.frozen(values)
    changed, records = _adjusted(pricing, name, peril, lambda f, at: overridden(f, values, at))
    return changed.recorded("override", records, reason)


def cap(
    pricing: Pricing,
    name: str,
    lower: float | None,
    upper: float | None,
    peril: Perils,
    reason: str | None,
) -> Pricing:
    """See `Tariff.cap`."""
    options.require_number("lower", lower, above=0)
    options.require_number("upper", upper, above=0, least=lower)
    if lower is None and upper is None:
        raise CredError("cap needs lower=, upper= or both.")
    bounds = float(lower or -math.inf), float(upper or math.inf)
    changed, records = _adjusted(pricing, name, peril, lambda f, at: f.capped(*bounds, at))
    return changed.recorded("cap", records, reason, _detail({"at least": lower, "at most": upper}))


def _detail(given: Mapping[str, float | None]) -> str:
    return ", ".join(f"{word} {at:g}" for word, at in given.items() if at is not None)


def _adjusted(
    pricing: Pricing,
    name: str,
    peril: Perils,
    adjust: Callable[[Factor, str], tuple[Factor, pl.DataFrame]],
) -> tuple[Pricing, list[pl.DataFrame]]:
    perils, records = dict(pricing.perils), []
    factors = factor_in(perils, name, peril)
    for at, factor in factors.items():
        where = f"of {name!r} in peril {at!r}"
        require_meaningful(factor, where)
        factor, moved = adjust(factor, where)
        if origins := {n: x for term in factor.terms for n, x in term.varies_with.items()}:
            warn(
                f"The relativities {where} hold at {origins_text(origins)}, and so does this "
                "change: elsewhere each level's own slope still moves them. To set them at "
                "another value, subtract it from the column and refit."
            )
        perils[at] = replace(perils[at], factors={**perils[at].factors, name: factor})
        # A cap that moves no known level still binds unseen ones, so it gets a blank row.
        moved = moved if moved.height else moved.clear(1)
        records.append(moved.with_columns(peril=pl.lit(at), factor=pl.lit(name)))
    warn_of_different_bases(name, factors)
    return replace(pricing, perils=perils), records


def gross_up(
    pricing: Pricing, fixed: float, share: float, minimum: float | None, reason: str | None
) -> Pricing:
    """See `Tariff.gross_up`."""
    options.require_number("fixed", fixed, least=0, optional=False)
    options.require_number("minimum", minimum, least=0)
    options.require_number("share", share, least=0, optional=False)
    if share >= 1:
        raise CredError(
            f"share= is the part of the premium that goes to costs, so it must be below 1, not "
            f"{share!r}. For 12%, give 0.12."
        )
    charge = replace(
        pricing.charge, fixed=float(fixed), share=float(share), minimum=_float_or_none(minimum)
    )
    detail = _detail({"fixed": fixed, "share": share, "minimum": minimum})
    return replace(pricing, charge=charge).recorded("gross_up", [{"peril": None}], reason, detail)


def limit_change(
    pricing: Pricing, column: str, down: float | None, up: float | None, reason: str | None
) -> Pricing:
    """See `Tariff.limit_change`."""
    if not isinstance(column, str):
        raise CredError(
            f"limit_change takes the name of the current premium's column, not {column!r}."
        )
    options.require_number("down", down, least=0)
    options.require_number("up", up, least=0)
    if down is None and up is None:
        raise CredError("limit_change needs down=, up= or both, such as up=0.15 for 15%.")
    if down is not None and down > 1:
        raise CredError(
            f"down= is a share of the current premium, so it is at most 1, not {down!r}. For 10%, "
            "give 0.1."
        )
    if up is not None and up > _LARGEST_LIKELY_RISE:
        warn(
            f"up= is a share of the current premium, so {up:g} allows a rise of {up:,.0%}. For "
            f"{up:g}%, give {up / 100:g}."
        )
    charge = replace(
        pricing.charge, current=column, down=_float_or_none(down), up=_float_or_none(up)
    )
    detail = f"{_detail({'down': down, 'up': up})} from {column!r}"
    changed = replace(pricing, charge=charge)
    return changed.recorded("limit_change", [{"peril": None}], reason, detail)


def _float_or_none(value: float | None) -> float | None:
    return None if value is None else float(value)
