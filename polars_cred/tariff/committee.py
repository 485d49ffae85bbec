"""Gather what the committee's pages show: from the tariff, and from the book's rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_cred import options
from polars_cred.errors import CredError
from polars_cred.export.contents import Book, Contents, Key, PerilFacts
from polars_cred.fit import solved_of
from polars_cred.glm.model import GLM
from polars_cred.impact import impact
from polars_cred.inputs.columns import require_numbers
from polars_cred.inputs.keys import require_matching
from polars_cred.inputs.source import LocalSource, column
from polars_cred.numerics.arrays import Floats, divide
from polars_cred.rating.rater import with_rates
from polars_cred.rating.unseen import UnseenKeys
from polars_cred.tariff.cells import text_of
from polars_cred.tariff.charge import Charge, read_amounts
from polars_cred.tariff.perils import Peril
from polars_cred.tariff.pricing import Pricing
from polars_cred.tariff.side_by_side import SideBySide, side_by_side

_ByLevel = dict[SideBySide, tuple[Floats, str, Floats | None]]


@dataclass(frozen=True, eq=False)
class Policies:
    """The arguments of `Tariff.write_excel` that describe the book."""

    frame: pl.DataFrame | pl.LazyFrame | None
    proposed: str | None
    current: str | None
    weight: str | None

    def __post_init__(self) -> None:
        for name in "proposed", "current", "weight":
            options.require_name(name, getattr(self, name))
            if self.frame is None and getattr(self, name) is not None:
                raise CredError(f"{name}= names a column of the policies. Give them as book=.")


def contents_of(
    pricing: Pricing, make_card: Callable[[], pl.DataFrame], policies: Policies, title: str
) -> Contents:
    """A tariff that no card can hold has all but the card, and says why."""
    if not isinstance(title, str):
        raise CredError(f"title= takes text, not {type(title).__name__}.")
    try:
        card, why = make_card(), None
    except CredError as error:
        card, why = None, str(error)
    factors = side_by_side(pricing.perils)
    book, levels = (None, {}) if policies.frame is None else _book(pricing, policies, factors)
    comparisons = [each.compared(levels.get(each)) for each in factors]
    typical = _typical_numbers(pricing)
    # A model and its make must belong together, so the most plain keys have the last word.
    for each, compared in sorted(
        zip(factors, comparisons, strict=True), key=lambda x: _precedence(x[0])
    ):
        typical |= each.typical(compared)
    unused = asdict(Charge())
    steps = {name: x for name, x in asdict(pricing.charge).items() if x != unused[name]}
    perils = [_facts(name, peril) for name, peril in pricing.perils.items()]
    keys = _keys(pricing)
    return Contents(
        title, perils, steps, pricing.changes, comparisons, book, card, why, keys, typical
    )


def _precedence(factor: SideBySide) -> int:
    is_plain = all(cells.is_plain for cells in factor.cells.values())
    return len(factor.cells) if is_plain else -len(factor.cells)


def _facts(name: str, peril: Peril) -> PerilFacts:
    priors = [part for part in peril.every_part() if part not in peril.parts]
    fits = [(part.name, solved_of(part.fit)) for part in (*peril.parts, *priors)]
    base_rate = None if peril.base_rate is None else peril.constant
    return PerilFacts(name, fits, peril.loadings, base_rate, peril.cover)


def _keys(pricing: Pricing) -> dict[str, Key]:
    values: dict[str, dict[str, Any]] = {name: {} for name in pricing.rater.keys}
    for peril in pricing.perils.values():
        products = [part.product for part in peril.multiplied() if part.product is not None]
        columns = [factor.cells for factor in peril.factors.values()]
        columns += [term.table.cells for each in products for term in each.terms]
        columns += [slope.table.cells for each in products for slope in each.slopes]
        for each in columns:
            for name, cells in each.items():
                listed = cells.values.drop_nulls().sort()
                texts = text_of(listed)
                # By its printed value, as a person reads a Float32.
                listed = texts.cast(pl.Float64) if listed.dtype == pl.Float32 else listed
                values[name] |= dict(zip(texts, listed, strict=True))
    return {name: Key(dtype, values[name]) for name, dtype in pricing.rater.keys.items()}


def _typical_numbers(pricing: Pricing) -> dict[str, Any]:
    """A prior and a cover of 1, each numeric column's typical value, and no current premium."""
    typical: dict[str, Any] = dict.fromkeys(pricing.rater.numbers, 1.0)
    for part in (part for peril in pricing.perils.values() for part in peril.multiplied()):
        for table in solved_of(part.fit).rating_tables if isinstance(part.fit.model, GLM) else ():
            typical |= dict(zip(table.numerics, table.origins, strict=False))
    return {name: value for name, value in typical.items() if name != pricing.charge.current}


def _book(
    pricing: Pricing, policies: Policies, factors: Sequence[SideBySide]
) -> tuple[Book, _ByLevel]:
    """The totals, and the levels' sums for each factor whose keys the rows have."""
    frame: Any = policies.frame  # An eager one is rated once, and a lazy one in each pass.
    name, weight = policies.proposed, policies.weight
    current, schema = policies.current or pricing.charge.current, LocalSource(frame).schema
    if name is None:
        name = "premium"
        while any(each in schema for each in pricing.rater.outputs(name)):
            name += "_"
        frame = with_rates(frame, pricing.rater, name, UnseenKeys("complement"))
    source = LocalSource(frame)
    *perils, _ = pricing.rater.outputs(name)
    perils = perils if all(each in source.schema for each in perils) else []
    numbers = [name, *perils, *options.names(weight), *options.names(current)]
    require_numbers(source, numbers)
    factors = [each for each in factors if all(key in schema for key in each.cells)]
    keys = [key for each in factors for key in each.cells]
    for key in keys:
        require_matching(key, pricing.rater.keys[key], schema[key])
    bands = None if current is None else impact(frame, name, current, weight=weight)

    read = [column(each) for each in dict.fromkeys([*numbers, *keys])]
    count, totals = 0, np.zeros(len(perils) + 2)
    sums = {each: np.zeros((3, each.levels.height + 1)) for each in factors}
    for batch in source.batches(lambda rows: rows.select(read)):
        batch, amounts = _amounts(batch, [name, *perils], current, weight)
        count += batch.height
        totals += amounts[:-2].sum(1)
        for each, own in sums.items():
            found = each.find(batch) + 1
            own += [np.bincount(found, x, own.shape[1]) for x in (amounts[0], *amounts[-2:])]
    if not count:
        raise CredError("book= has no policies. Check the filters and joins before.")
    size, premium, *by_peril = totals.tolist()
    shares: Mapping[str, float] = dict(zip(pricing.perils, by_peril, strict=False))
    levels: _ByLevel = {
        each: (w[1:], weight or "Policies", divide(new, old, np.nan)[1:] - 1 if current else None)
        for each, (w, old, new) in sums.items()
    }
    return Book(count, size, weight, premium, shares, bands), levels


def _amounts(
    batch: pl.DataFrame, premiums: Sequence[str], current: str | None, weight: str | None
) -> tuple[pl.DataFrame, Floats]:
    """The rows that count, and their weight, each premium, and a renewal's old and new premium.

    The shape is (3 + premiums, rows), and every premium is multiplied by the weight.
    """
    if weight is not None:
        # As in `impact`, a row with neither weight nor premium is no policy.
        batch = batch.filter(column(premiums[0]).is_not_null() | (column(weight) != 0))
    size = np.ones(batch.height) if weight is None else read_amounts(batch, weight, "as a weight")
    new = [read_amounts(batch, name, "as a premium") * size for name in premiums]
    old = np.full(batch.height, np.nan)
    if current is not None:
        old = read_amounts(batch, current, "as the current premium", nullable=True) * size
    return batch, np.array([size, *new, np.nan_to_num(old), np.where(np.isnan(old), 0, new[0])])
