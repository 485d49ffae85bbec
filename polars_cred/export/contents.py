"""What the committee's pages show of a tariff, as plain records. The tariff fills them in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_cred.numerics.arrays import Floats
from polars_cred.solved import Solved


@dataclass(frozen=True, eq=False)
class PerilFacts:
    """One peril's parts."""

    name: str
    fits: Sequence[tuple[str, Solved]]  # By the part's name. Those that fill priors come last.
    loadings: Mapping[str, float]
    base_rate: float | None  # Before the loadings. None unless every fit is a product.
    cover: str | None


@dataclass(frozen=True, eq=False)
class Comparison:
    """One factor in all its perils, on levels that are fine enough for each of them."""

    name: str
    levels: pl.DataFrame  # A column of labels for each key, as text or null.
    charged: Mapping[str, Floats]  # By peril, (levels,). NaN is no rate.
    fitted: Mapping[str, Floats]  # The same before overrides and caps, where any has moved.
    unlisted: Mapping[str, float]  # By peril, for any other level, if one figure says it.
    weight: Floats  # (levels,)
    weight_name: str
    notes: Sequence[str]
    is_relative: bool = True  # Otherwise the figures are a fit's rates.
    run: int = 0  # If the last key is a scale, the number of its levels. They run in order.
    change: Floats | None = None  # (levels,) In the premiums of the renewing policies.


@dataclass(frozen=True, eq=False)
class Book:
    """Totals over the policies."""

    policies: int
    weight: float
    weight_name: str | None
    premium: float
    perils: Mapping[str, float]
    impact: pl.DataFrame | None  # By band of change, if there is a current premium.


@dataclass(frozen=True, eq=False)
class Key:
    """A column that the card looks up."""

    dtype: pl.DataType
    values: Mapping[str, Any]  # Each listed value but null, by its text on the card.


@dataclass(frozen=True, eq=False)
class Contents:
    """All that the pages show."""

    title: str
    perils: Sequence[PerilFacts]
    last_steps: Mapping[str, Any]  # fixed, share, minimum, current, down and up, where in use.
    changes: pl.DataFrame  # As `tariff.tables["changes"]`.
    comparisons: Sequence[Comparison]
    book: Book | None
    card: pl.DataFrame | None  # As `tariff.card`.
    why_no_card: str | None
    keys: Mapping[str, Key]
    typical: Mapping[str, Any]  # By column, the value that the quote sheet opens with.
