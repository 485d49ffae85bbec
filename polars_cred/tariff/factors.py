"""A factor's relativities in one peril: the product over its fits, then overrides and caps."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, described
from polars_cred.inputs.keys import key
from polars_cred.levels.index import Levels
from polars_cred.numerics.arrays import Flags, Floats, Ints
from polars_cred.tariff.cells import Cells, common_cells
from polars_cred.tariff.lookups import Layer, Table, labels_of
from polars_cred.tariff.terms import Term


@dataclass(frozen=True, eq=False)
class Factor:
    """The terms of a peril's fits that have the same keys, as one table."""

    terms: tuple[Term, ...]
    cells: Mapping[str, Cells]
    levels: Layer
    fitted: Floats  # (levels,) With the base level's 1 from a fit that has no rate there.
    relativity: Floats  # (levels,) After the changes.
    rated: Flags  # (levels,) False where only unseen="base" gives a rate.
    seen: Flags  # (levels,) Whether every fit surely saw all that falls into it.
    # What the caps so far amount to, for levels that no fit saw.
    lower: float = -math.inf
    upper: float = math.inf
    unit: float | None = None  # What rebasing has moved from here into the base rate.

    @classmethod
    def of(cls, keys: Sequence[str], terms: Sequence[Term]) -> Factor:
        """The factor as fitted."""
        cells = {name: common_cells([term.table.cells[name] for term in terms]) for name in keys}
        levels = _listed(cells, [(term, term.table.layers[0]) for term in terms])
        parts, found = _parts(terms, cells, levels)
        # A place that one map lacks has no rate of its own: that hangs on the row's coordinates.
        if (unmapped := (found[[term.surface is not None for term in terms]] < 0).any(0)).any():
            levels = Layer({name: codes[~unmapped] for name, codes in levels.codes.items()})
            parts, found = parts[:, ~unmapped], found[:, ~unmapped]
        heights = np.array([[term.table.layers[0].height] for term in terms])
        seen = np.asarray(((found >= 0) & (found < heights)).all(0))
        for name, own in (each for term in terms for each in term.table.cells.items()):
            if own.other >= 0:  # It takes values that the fit never saw.
                seen &= cells[name].within(own).take(levels.codes[name]) != own.other
        fitted, rated = _product(parts), ~np.isnan(parts.sum(0))
        return cls(tuple(terms), cells, levels, fitted, fitted, rated, seen)

    @property
    def keys(self) -> tuple[str, ...]:
        """Its key columns."""
        return tuple(self.cells)

    @property
    def is_changed(self) -> bool:
        """Whether it charges anything other than its fits do."""
        is_capped = math.isfinite(self.lower) or math.isfinite(self.upper)
        return is_capped or not np.array_equal(self.fitted, self.relativity, equal_nan=True)

    @property
    def is_remote(self) -> bool:
        """Whether its relativities hold so far from the data that they mean nothing."""
        return any(term.is_remote for term in self.terms)

    @property
    def has_base(self) -> bool:
        """Whether one of its terms has a base level."""
        return any(term.has_base for term in self.terms)

    def find(self, batch: pl.DataFrame) -> Ints:
        """Each row's level, or -1."""
        codes = {name: cells.find(batch[name]) for name, cells in self.cells.items()}
        return self.levels.find(codes, batch.height)

    def adjustments(self, batch: pl.DataFrame) -> Floats:
        """What the changes multiply each row's rate by."""
        found = self.find(batch)
        adjustments = np.append(_ratio(self.relativity, self.fitted), np.nan).take(found)
        if len(unseen := np.flatnonzero(found < 0)):
            fitted = _product(np.array([term.at(batch[unseen]) for term in self.terms]))
            adjustments[unseen] = self._capping(fitted)
        return adjustments

    def _capping(self, product: Floats) -> Floats:
        fitted = product / (self.unit or 1.0)
        return _ratio(fitted.clip(self.lower, self.upper), fitted)

    def charged(self, batch: pl.DataFrame) -> Floats:
        """The card's multiplier for any row, with the base level or the map where that has none."""
        parts = [term.at(batch) for term in self.terms if not term.is_remote]
        fitted = _product(np.array([np.ones(batch.height), *parts]))
        charged = fitted / (self.unit or 1.0) * self.adjustments(batch)
        if self.is_remote:
            return charged
        found = self.find(batch)
        return np.where(found < 0, charged, np.append(self.relativity, np.nan).take(found))

    def on_card(self, name: str) -> Table:
        """What is charged, with layers for unseen levels. Remote terms are left to the slopes."""
        sound = [not term.is_remote for term in self.terms]
        charged = self.relativity
        if self.is_remote:
            parts, _ = _parts(self.terms, self.cells, self.levels)
            charged = _product(parts[sound]) * _ratio(self.relativity, self.fitted)
        layers = [(self.levels, np.where(self.rated, charged, np.nan))]
        for layer in self._wider_layers():
            parts, _ = _parts(self.terms, self.cells, layer)
            charged = parts[sound].prod(0) / (self.unit or 1.0) * self._capping(_product(parts))
            layers.append((layer, np.where(np.isnan(parts).any(0), np.nan, charged)))
        return Table.of(name, self.cells, layers)

    def _wider_layers(self) -> list[Layer]:
        """The rows that stand for unlisted levels, from the narrowest to the one for all."""
        alike: dict[frozenset[str], list[tuple[Term, Layer]]] = {}
        for term in self.terms:
            for layer in term.table.layers[1:]:
                alike.setdefault(frozenset(layer.codes), []).append((term, layer))
        layers = {keys: _listed(self.cells, each) for keys, each in alike.items() if keys}
        # Two hierarchies that order their keys differently can both apply to one row.
        for _ in self.terms[1:]:
            for left, right in combinations(list(layers), 2):
                if not (left <= right or right <= left):
                    both = _joined(layers[left], layers[right], layers.get(left | right))
                    layers[left | right] = both
        return [*(layers[keys] for keys in sorted(layers, key=len, reverse=True)), Layer({})]

    def keyed(self) -> pl.DataFrame:
        """The levels' keys under working names, or their labels if they are bands or groups."""
        codes = self.levels.codes
        return pl.DataFrame(
            {key(n): each.labels.gather(codes[n]) for n, each in self.cells.items()}
        )

    def table(self) -> pl.DataFrame:
        """The levels as a user reads them, with the keys still under working names."""
        shown = self.rated & (not self.is_remote)
        columns = {
            "fitted": self.fitted,
            "adjustment": _ratio(self.relativity, self.fitted),
            "relativity": self.relativity,
        }
        return self.keyed().with_columns(
            pl.Series(name, np.where(shown, values, np.nan), nan_to_null=True)
            for name, values in columns.items()
        )

    def level(self, at: int) -> str:
        """One level, for a message."""
        codes = self.levels.codes
        return described({n: cells.labels[int(codes[n][at])] for n, cells in self.cells.items()})

    def capped(self, lower: float, upper: float, where: str) -> tuple[Factor, pl.DataFrame]:
        """The factor within these bounds, and the levels that moved."""
        after = self.relativity.clip(lower, upper)
        factor, moved = self.set_to(after, np.flatnonzero(after != self.relativity), where)
        bounds = np.clip([self.lower, self.upper], lower, upper).tolist()
        return replace(factor, lower=bounds[0], upper=bounds[1]), moved

    def set_to(self, after: Floats, moved: Ints, where: str) -> tuple[Factor, pl.DataFrame]:
        """The factor with these relativities, and the `level`, `before` and `after` of `moved`."""
        if len(stuck := moved[self.fitted[moved] <= 0]):
            raise CredError(
                f"{counted(len(stuck), 'level')} {where}, such as {self.level(stuck[0])}, "
                "cannot be changed: no multiplier moves a fitted relativity of 0 or less. Refit "
                "with more shrinkage, such as a larger k=."
            )
        level = labels_of(self.cells, self.levels).gather(moved)
        record = pl.DataFrame({"level": level, "before": self.relativity[moved]})
        return replace(self, relativity=after), record.with_columns(after=after[moved])

    def saved(self) -> dict[str, Any]:
        """The changes, for `restored`."""
        columns = {"fitted": self.fitted, "relativity": self.relativity, "rated": self.rated}
        levels = self.keyed().with_columns(pl.Series(*each) for each in columns.items())
        unit = {} if self.unit is None else {"unit": self.unit}
        return {"levels": levels, "lower": self.lower, "upper": self.upper, **unit}

    def restored(self, saved: Mapping[str, Any]) -> Factor:
        """The factor as fitted, with these changes. Levels that are new to them are only capped."""
        levels, unit = saved["levels"], saved.get("unit")
        codes = {n: Levels(cells.labels).find(levels[key(n)]) for n, cells in self.cells.items()}
        found = self.levels.find(codes, levels.height)
        fitted = self.fitted / (unit or 1.0)
        relativity = fitted.clip(saved["lower"], saved["upper"])
        for name, values in ("fitted", fitted), ("relativity", relativity):
            values[found[found >= 0]] = levels[name].to_numpy()[found >= 0]
        bounds = {"lower": saved["lower"], "upper": saved["upper"]}
        return replace(self, fitted=fitted, relativity=relativity, unit=unit, **bounds)


def _listed(cells: Mapping[str, Cells], layers: Sequence[tuple[Term, Layer]]) -> Layer:
    """The levels of these layers, which share their columns, in order and in the common cells."""
    columns = [name for name in cells if name in layers[0][1].codes]
    own = [term.table.cells[name] for term, _ in layers for name in columns]
    if not all(each.is_plain for each in (*own, *(cells[name] for name in columns))):
        # Every combination, so that no listed value falls through to a row for bands or the rest.
        grid = np.indices([len(cells[name]) for name in columns]).reshape(len(columns), -1)
        return Layer(dict(zip(columns, grid, strict=True)))
    frames = [
        pl.DataFrame(
            {key(n): term.table.cells[n].within(cells[n]).take(layer.codes[n]) for n in columns}
        )
        for term, layer in layers
    ]
    levels = pl.concat(frames).unique().sort(pl.all())
    return Layer({name: levels[key(name)].to_numpy() for name in columns})


def _joined(left: Layer, right: Layer, known: Layer | None) -> Layer:
    """The rows that agree with a row of each layer, and those `known` already."""

    def frame(layer: Layer) -> pl.DataFrame:
        return pl.DataFrame({key(n): codes for n, codes in layer.codes.items()}).with_columns(all=0)

    shared = [name for name in frame(left).columns if name in frame(right).columns]
    rows = frame(left).join(frame(right), on=shared)
    rows = rows if known is None else pl.concat([rows, frame(known)], how="diagonal")
    rows = rows.unique().sort(pl.all())
    return Layer({name: rows[key(name)].to_numpy() for name in (*left.codes, *right.codes)})


def _parts(terms: Sequence[Term], cells: Mapping[str, Cells], layer: Layer) -> tuple[Floats, Ints]:
    """Each term's value at each of the layer's rows, and its position: both (terms, rows)."""
    values, positions = [], []
    for table in (term.table for term in terms):
        codes = {name: np.full(layer.height, -1, np.int32) for name in cells}
        for name, each in layer.codes.items():
            codes[name] = cells[name].within(table.cells[name]).take(each)
        positions.append(table.find(codes, layer.height))
        values.append(table.values.take(positions[-1]))
    return np.array(values), np.array(positions)


@np.errstate(all="ignore")
def _product(parts: Floats) -> Floats:
    """Over the terms, with the base level's 1 where a fit has no rate."""
    return np.asarray(np.nanprod(parts, axis=0))


@np.errstate(all="ignore")
def _ratio(after: Floats, fitted: Floats) -> Floats:
    unmoved = (after == fitted) | np.isnan(fitted)
    return np.where(unmoved, 1.0, np.where(fitted > 0, after / fitted, np.nan))
