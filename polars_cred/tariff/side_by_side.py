"""One factor in all its perils, on levels that are fine enough for each of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from polars_cred.export.contents import Comparison
from polars_cred.glm.model import GLM
from polars_cred.numerics.arrays import Floats, Ints
from polars_cred.tariff.cells import Cells, text_of
from polars_cred.tariff.factors import Factor
from polars_cred.tariff.lookups import Layer, Table
from polars_cred.tariff.perils import Peril
from polars_cred.tariff.terms import Term, has_relativities
from polars_cred.tariff.views import origins_text

_MOST_GROUPS = 6  # In a page's notes, and members of each. The card lists them all.
_LONGEST_SCALE = 256  # A plain factor of more numbers than this is a list of codes, not a scale.


@dataclass(frozen=True, eq=False)
class SideBySide:
    """A factor by peril."""

    name: str
    factors: Mapping[str, Factor]
    is_relative: bool

    @cached_property
    def _common(self) -> Factor:
        terms = [term for factor in self.factors.values() for term in factor.terms]
        return Factor.of(next(iter(self.factors.values())).keys, terms)

    @property
    def cells(self) -> Mapping[str, Cells]:
        """By key."""
        return self._common.cells

    @cached_property
    def _shape(self) -> tuple[Layer, int]:
        """The levels, and the length of the scale that they run along. A pair's scale is last."""
        levels, cells = self._common.levels, self.cells
        scales = [name for name, each in cells.items() if _is_scale(each, self._common.has_base)]
        is_full = levels.height == np.prod([len(each) for each in cells.values()], dtype=float)
        if not (scales and is_full and len(cells) <= 2):
            return Layer({name: levels.codes[name] for name in cells}), 0
        along = max(scales, key=lambda name: len(cells[name]))
        names = sorted(cells, key=lambda name: name == along)
        order = np.lexsort([levels.codes[name] for name in reversed(names)])
        return Layer({name: levels.codes[name][order] for name in names}), len(cells[along])

    @property
    def levels(self) -> Layer:
        """In the order of the page."""
        return self._shape[0]

    def find(self, batch: pl.DataFrame) -> Ints:
        """Each row's level, or -1."""
        codes = {name: cells.find(batch[name]) for name, cells in self.cells.items()}
        return self.levels.find(codes, batch.height)

    def _positions(self, table: Table) -> Ints:
        codes = self.levels.codes
        own = {n: self.cells[n].within(table.cells[n]).take(codes[n]) for n in codes}
        return table.find(own, self.levels.height)

    def _fitted_weight(self) -> tuple[Floats, str, list[str]]:
        """That of the fit with the most, as exposure outweighs claims."""
        weighed = ((*_weights(term), term.table) for term in self._common.terms)
        weights, name, table = max(weighed, key=lambda x: (bool(x[1]), np.float32(x[0].sum())))
        found = self._positions(table) % len(weights)
        parts, name = np.bincount(found)[found], name or "Rows"
        notes = [f"The column {name} counts the data that was fitted."]
        if ((parts > 1) & (weights[found] > 0)).any():
            notes.append("It is spread evenly where another fit cuts the levels finer.")
        return weights[found] / parts, name, notes

    def compared(self, book: tuple[Floats, str, Floats | None] | None) -> Comparison:
        """`book` has the levels' weights, their name, and any change in their premiums."""
        weight, weight_name, notes = (book[0], book[1], []) if book else self._fitted_weight()
        charged, fitted, unlisted = {}, {}, {}
        tables = {peril: factor.on_card(self.name) for peril, factor in self.factors.items()}
        for (peril, table), factor in zip(tables.items(), self.factors.values(), strict=True):
            found = self._positions(table)
            charged[peril], unlisted[peril] = table.values[found], float(table.values[-2])
            if not np.array_equal(factor.fitted, factor.relativity, equal_nan=True):
                listed = np.where(factor.rated, factor.fitted, np.nan)
                fitted[peril] = np.append(listed, table.values[len(listed) :])[found]
        if any(len(table.layers) > 2 for table in tables.values()):
            unlisted = {}
            notes.append("The card gives the figures for levels that are not listed.")
        terms = self._common.terms
        if origins := {name: at for term in terms for name, at in term.varies_with.items()}:
            notes.append(f"They hold at {origins_text(origins)}; see the numeric terms.")
        if any(term.surface is not None for term in terms):
            notes.append("Another place needs the map, which a workbook does not hold.")
        notes += [note for cells in self.cells.values() for note in _members(cells)]
        labels = {}
        for name, codes in self.levels.codes.items():
            cells = self.cells[name]
            texts = cells.texts.zip_with(cells.labels.is_not_null(), cells.texts.clear(len(cells)))
            labels[name] = texts.gather(codes)
        is_open = any(each.bands is None and each.other < 0 for each in self.cells.values())
        figures = charged, fitted, unlisted if is_open else {}, weight, weight_name, notes
        change = book[2] if book else None
        return Comparison(
            self.name, pl.DataFrame(labels), *figures, self.is_relative, self._shape[1], change
        )

    def typical(self, comparison: Comparison) -> dict[str, Any]:
        """A value of each key, from the heaviest level that every peril rates."""
        is_rated = np.isfinite(list(comparison.charged.values())).all(0)
        for name, cells in self.cells.items():
            if cells.bands is not None:  # A few nulls would outweigh each of many thin bands.
                is_rated &= self.levels.codes[name] != cells.null_cell
        level = int(np.argmax(np.where(is_rated, comparison.weight, -1)))
        examples = {n: self.cells[n].example(int(c[level])) for n, c in self.levels.codes.items()}
        values = {name: each[0] for name, each in examples.items() if len(each)}
        for name, value in values.items():
            bands = self.cells[name].bands
            is_first = not self.levels.codes[name][level]
            if bands is not None and len(bands) > 1 and is_first and isinstance(value, float):
                values[name] = _just_under(bands.edges[0])
        return values


def side_by_side(perils: Mapping[str, Peril]) -> list[SideBySide]:
    """Each factor that has figures to show, and then each fit that is one table of rates."""
    pages: dict[tuple[str, bool, frozenset[str], int], SideBySide] = {}
    for at, peril in perils.items():
        terms = [term for p in peril.multiplied() if p.product for term in p.product.terms]
        factors = [(name, True, factor) for name, factor in peril.factors.items()]
        for term in (term for term in terms if not has_relativities(term.source)):
            factors.append((term.table.name, False, Factor.of(list(term.table.cells), [term])))
        for name, is_relative, factor in factors:
            if factor.is_remote or not factor.keys:
                continue
            kind = name, is_relative, frozenset(factor.keys)
            # A peril may have two tables of rates by the same keys.
            key = *kind, sum(k[:3] == kind and at in page.factors for k, page in pages.items())
            earlier = pages[key].factors if key in pages else {}
            pages[key] = SideBySide(name, {**earlier, at: factor}, is_relative)
    return sorted(pages.values(), key=lambda page: not page.is_relative)


def _just_under(edge: float) -> float:
    """The first edge less one in its last digit, such as 0.5 for 0.51, and 24 for 25."""
    digits = len(np.format_float_positional(edge).partition(".")[2])
    return float(round(edge - 10.0**-digits, digits))


def _members(cells: Cells) -> Iterator[str]:
    """What the first few groups hold."""
    for cell in np.flatnonzero(np.bincount(cells.homes) > 1)[:_MOST_GROUPS].tolist():
        members = text_of(cells.values.filter(cells.homes == cell))
        more = f" and {len(members) - _MOST_GROUPS:,} more" * (len(members) > _MOST_GROUPS)
        yield f"{cells.texts[cell]} holds {', '.join(members.head(_MOST_GROUPS))}{more}."


def _is_scale(cells: Cells, is_ordinary: bool) -> bool:
    if cells.bands is not None:
        return True
    has_order = cells.dtype.is_numeric() or cells.dtype.is_temporal() or cells.dtype == pl.Enum
    return cells.is_plain and has_order and is_ordinary and len(cells) <= _LONGEST_SCALE


def _weights(term: Term) -> tuple[Floats, str | None]:
    """The fit's weight at each position of the term's table, and the weight's name.

    Where the fit keeps only a weight of its own making, they are numbers of rows, without a name.
    """
    fit, table = term.source, term.table
    name, rows = getattr(fit.model, "weight", None), fit.tables.get(table.name, fit.table)
    if isinstance(fit.model, GLM) and not {"n", *table.cells} <= set(rows.columns):
        known, listed = term.level_weights(), table.labels.head(table.layers[0].height)
        weights = np.array([known.get(label, 0.0) for label in listed])
        return np.pad(weights, (0, len(table.values) - len(weights))), name
    name = None if has_relativities(fit) else name
    found = table.find(table.codes(rows), rows.height) % len(table.values)
    sizes = rows["weight" if name else "n"].fill_null(0).to_numpy()
    return np.bincount(found, sizes, len(table.values)).astype(float), name
