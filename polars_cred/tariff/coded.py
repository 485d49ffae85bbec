"""Rate a batch by the card, searching each key column once for all the perils and fits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl

from polars_cred.levels.bands import as_numbers
from polars_cred.levels.index import Index
from polars_cred.numerics.arrays import Flags, Floats, Ints
from polars_cred.rating.unseen import UnseenKeys
from polars_cred.tariff.card import LARGEST_EXPONENT, PerilCard
from polars_cred.tariff.cells import Cells, finest_cells
from polars_cred.tariff.lookups import Codes, Table

MOST_IN_A_GRID = 1 << 18  # A table with more combinations of cells is searched, not laid out.


class Coder:
    """Gives each row a cell in each key column, fine enough for every table of these cards."""

    def __init__(self, cards: Mapping[str, PerilCard]) -> None:
        uses: dict[str, list[Cells]] = {}
        for table in (table for card in cards.values() for table in card.every_table()):
            for name, cells in table.cells.items():
                uses.setdefault(name, []).append(cells)
        self.cells = {name: finest_cells(each) for name, each in uses.items()}
        self._indices = {
            name: Index(cells.values.alias(name).to_frame())
            for name, cells in self.cells.items()
            if cells.bands is None
        }

    @property
    def shortcuts(self) -> list[pl.Expr]:
        return [expr for index in self._indices.values() for expr in index.shortcuts()]

    def codes(self, batch: pl.DataFrame) -> Codes:
        """The code -1 is for a value that is listed nowhere, or is in no band."""
        # NumPy would widen narrower codes again at each lookup.
        return {name: self._codes(name, batch).astype(np.intp) for name in self.cells}

    def _codes(self, name: str, batch: pl.DataFrame) -> Ints:
        if name in self._indices:
            return self._indices[name].find(batch)
        values = batch[name].alias("values")
        codes = self.cells[name].find(values)
        if values.dtype.is_float() and not (finite := values.is_finite()).all():
            codes[~finite.fill_null(True).to_numpy()] = -1
        return codes


class _Lookup:
    """One table on the coder's cells."""

    def __init__(self, table: Table, seen: Flags | None, cells: Mapping[str, Cells]) -> None:
        self._table = table
        self._own = {name: cells[name].within(own) for name, own in table.cells.items()}
        for name, own in table.cells.items():
            self._own[name][-1] = own.other if cells[name].bands is None else -1
        # The positions that have a rate although some fit may not list them.
        self._unsure = ~np.isnan(table.values)
        self._listed = table.layers[0].height
        self._unsure[: self._listed] &= False if seen is None else ~seen
        self._shape = [len(each) for each in self._own.values()]
        self._grid: Ints | None = None
        self._reviewed: WeakKeyDictionary[UnseenKeys, Flags] = WeakKeyDictionary()
        if math.prod(self._shape) <= MOST_IN_A_GRID or len(self._shape) < 2:
            size = math.prod(self._shape)
            every = np.indices(self._shape).reshape(len(self._shape), size)
            self._grid = self._search(dict(zip(self._own, every, strict=True)), size)
        self._positions = np.arange(len(table.values)) if self._grid is None else self._grid
        self._values, self._unsure = table.values[self._positions], self._unsure[self._positions]
        self._is_new = self._positions >= self._listed
        if any(own.other >= 0 for own in table.cells.values()):
            self._is_new |= self._unsure

    def _search(self, codes: Codes, height: int) -> Ints:
        return self._table.find({n: own.take(codes[n]) for n, own in self._own.items()}, height)

    def places(self, codes: Codes, height: int) -> Ints:
        """For `values` and `unusual`."""
        if self._grid is None:
            return self._search(codes, height)
        columns = [codes[name] for name in self._own] or [np.zeros(height, np.intp)]
        places = columns[0]
        for column, size in zip(columns[1:], self._shape[1:], strict=True):
            # The code -1 reads the last cell of its axis. Of the first, `take` sees to that.
            places = places * size + (column % size if column.min(initial=0) < 0 else column)
        return places

    def values(self, places: Ints) -> Floats:
        return self._values.take(places)

    def mark_unusual(
        self, places: Ints, held: Flags | None, unseen: UnseenKeys, marks: Flags
    ) -> None:
        """Mark rows whose level some fit never saw. Where that can only warn, once is enough."""
        pending = self._reviewed.get(unseen, self._unsure)
        if not pending.any():
            return
        found = pending.take(places)
        if len(rows := np.flatnonzero(found if held is None else found & held)):
            marks[rows] = True
            if unseen.policy in ("complement", "base"):
                pending = self._reviewed[unseen] = pending.copy()
                pending[places[rows]] = self._is_new[places[rows]]


class CodedPeril:
    """One peril's card on the coder's cells."""

    def __init__(self, card: PerilCard, coder: Coder) -> None:
        self._card = card
        self._tables = [_Lookup(table, factor.seen, coder.cells) for table, factor in card.tables]
        self._exponents = [
            [(_Lookup(each.table, None, coder.cells), each.origins) for each in slopes]
            for slopes in card.slopes.values()
        ]

    @np.errstate(all="ignore")
    def rate(
        self, batch: pl.DataFrame, codes: Codes, held: Flags | None, unseen: UnseenKeys
    ) -> tuple[Floats, Flags]:
        """The rates before the cover, or NaN; and the `held` rows that the fits must judge."""
        card, unusual = self._card, np.zeros(batch.height, bool)
        rate = np.full(batch.height, card.base_rate * math.prod(card.loadings.values()))
        for table in self._tables:
            places = table.places(codes, batch.height)
            rate *= table.values(places)
            table.mark_unusual(places, held, unseen, unusual)
        # Numbers go unchecked, since a row that does not hold the peril may have anything there.
        for slopes in self._exponents:
            exponent = np.zeros(batch.height)
            for table, origins in slopes:
                term = table.values(table.places(codes, batch.height))
                for name, origin in origins.items():
                    term *= as_numbers(batch[name]) - origin
                exponent += term
            rate *= np.exp(np.where(abs(exponent) < LARGEST_EXPONENT, exponent, np.nan))
        for name in card.priors.values():
            prior = as_numbers(batch[name])
            rate *= np.where(prior > 0, prior, np.nan)
        unusual |= ~np.isfinite(rate)
        return rate, unusual if held is None else unusual & held
