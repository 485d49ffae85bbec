"""A factor's relativities in one peril: the product over its fits, then overrides and caps."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, listed
from polars_cred.fit import Fit, solved_of
from polars_cred.inputs.keys import (
    as_text,
    first_of,
    keys_of,
    require_matching,
    unify,
    with_user_names,
)
from polars_cred.inputs.source import column
from polars_cred.levels.index import Index
from polars_cred.models.grouped import Grouped
from polars_cred.numerics.arrays import Flags, Floats, Ints
from polars_cred.options import require_number
from polars_cred.protocol import steps_of
from polars_cred.rating.groups import Lookup
from polars_cred.rating.unseen import UnseenKeys

_UNRATED = (
    "A GLM has none for a level of an ordinary factor that it never saw, or saw no claims in: "
    "refit with fixed= or credibility= for that factor."
)


class _Quietly(UnseenKeys):
    """Complements without a word: it is the fit's own rating that warns and refuses."""

    def take_complement(self, batch: pl.DataFrame, rows: Ints, index: Index) -> bool:
        return True

    def refuse_portfolio(self, batch: pl.DataFrame, rows: Ints, index: Index) -> None:
        pass


class Term:
    """One of the tables that multiply into a fit's rate."""

    def __init__(self, fit: Fit, name: str, table: pl.DataFrame) -> None:
        self.fit, self.name, self.table = fit, name, table
        keys = with_user_names(table.select(pl.selectors.starts_with(*keys_of([""]))))
        self.keys = tuple(keys.columns)
        self._lookup = Lookup(keys, table["relativity"].to_numpy())

    def at(self, rows: pl.DataFrame) -> Floats:
        """The relativity that the fit charges each row, seen or not. NaN if it has none."""
        if isinstance(self.fit.model, Grouped):
            rater = solved_of(self.fit).rater
            unit_prior = rows.with_columns(pl.lit(1.0).alias(name) for name in rater.numbers)
            return rater.rate(unit_prior, _Quietly("complement"))[0]
        found = self._lookup.index.find(rows)
        has_complement = self.name in solved_of(self.fit).solution.tables
        return np.where((found < 0) & has_complement, 1.0, self._lookup.values.take(found))


def terms_of(fit: Fit) -> Iterator[Term]:
    return (
        Term(fit, *each)
        for each in steps_of(fit.model).relativities(solved_of(fit).solution).items()
    )


def _product(terms: Sequence[Term], rows: pl.DataFrame) -> tuple[Floats, Flags]:
    """The product, with 1 for the base level where a fit has no rate; and where all have one."""
    parts = np.array([term.at(rows) for term in terms])
    return np.nanprod(parts, axis=0), ~np.isnan(parts).any(axis=0)


@dataclass(frozen=True)
class Factor:
    """The terms of a peril's fits that have the same keys, as one table.

    `levels` holds the keys under working names, `fitted`, `relativity` (after the changes) and
    `rated`, which is false where only `unseen="base"` gives a rate. The bounds are what the caps
    so far amount to, for levels that no fit saw.
    """

    keys: tuple[str, ...]
    terms: tuple[Term, ...]
    levels: pl.DataFrame
    lower: float = -math.inf
    upper: float = math.inf

    @classmethod
    def of(cls, keys: tuple[str, ...], terms: Sequence[Term]) -> Factor:
        tables = [term.table.select(keys_of(keys)) for term in terms]
        levels = reduce(lambda left, right: pl.concat(unify(left, right, keys)), tables)
        levels = levels.unique().sort(keys_of(keys), nulls_last=True)
        fitted, rated = _product(terms, with_user_names(levels))
        levels = levels.with_columns(fitted=fitted, relativity=fitted, rated=pl.Series(rated))
        return cls(keys, tuple(terms), levels)

    @property
    def is_changed(self) -> bool:
        is_capped = math.isfinite(self.lower) or math.isfinite(self.upper)
        return is_capped or not self.levels["fitted"].equals(self.levels["relativity"])

    @cached_property
    def _lookup(self) -> Lookup:
        keys = with_user_names(self.levels.select(keys_of(self.keys)))
        return Lookup(keys, self.levels.select(_ADJUSTMENT).to_series().to_numpy())

    def adjustments(self, batch: pl.DataFrame) -> Floats:
        """What the changes multiply each row's rate by."""
        found = self._lookup.index.find(batch)
        adjustments = self._lookup.values.take(found)
        unseen = np.flatnonzero(found < 0)
        if len(unseen):
            fitted, _ = _product(self.terms, batch.select(map(column, self.keys))[unseen])
            capped = fitted.clip(self.lower, self.upper)
            unmoved = np.where(capped == fitted, 1.0, np.nan)
            adjustments[unseen] = np.divide(capped, fitted, out=unmoved, where=fitted > 0)
        return adjustments

    def table(self) -> pl.DataFrame:
        """The levels as a user reads them, with the keys still under working names."""
        rated = pl.when("rated")
        return self.levels.select(
            *keys_of(self.keys),
            fitted=rated.then("fitted"),
            adjustment=rated.then(_ADJUSTMENT),
            relativity=rated.then("relativity"),
        )

    def overridden(self, values: Mapping[Any, float], where: str) -> tuple[Factor, pl.DataFrame]:
        """The factor with these relativities, and the `level`, `before` and `after` of each."""
        for level, value in values.items():
            require_number(f"values[{level!r}]", value, least=0, optional=False)
        positions = self._positions(list(values), where)
        unrated = self.levels[positions].filter(~pl.col("rated"))
        if unrated.height:
            raise CredError(
                f"There is no relativity to override for {first_of(unrated, self.keys)} {where}. "
                f"{_UNRATED}"
            )
        after = self.levels["relativity"].to_numpy(writable=True).copy()
        after[positions] = list(values.values())
        return self._with(after, np.sort(positions), where)

    def capped(self, lower: float, upper: float, where: str) -> tuple[Factor, pl.DataFrame]:
        """The factor within these bounds, and the levels that moved."""
        before = self.levels["relativity"].to_numpy()
        after = before.clip(lower, upper)
        factor, moved = self._with(after, np.flatnonzero(after != before), where)
        bounds = np.clip([self.lower, self.upper], lower, upper).tolist()
        return replace(factor, lower=bounds[0], upper=bounds[1]), moved

    def _with(self, after: Floats, moved: Ints, where: str) -> tuple[Factor, pl.DataFrame]:
        levels = self.levels.with_columns(before="relativity", relativity=pl.Series(after))
        stuck = levels[moved].filter(pl.col("fitted") <= 0)
        if stuck.height:
            raise CredError(
                f"{counted(stuck.height, 'level')} {where}, such as {first_of(stuck, self.keys)}, "
                "cannot be changed: no multiplier moves a fitted relativity of 0 or less. Refit "
                "with more shrinkage, such as a larger k=."
            )
        level = pl.concat_str(map(as_text, keys_of(self.keys)), separator=":")
        record = levels[moved].select(level=level, before="before", after="relativity")
        return replace(self, levels=levels.drop("before")), record

    def _positions(self, levels: list[Any], where: str) -> Ints:
        rows = [level if isinstance(level, tuple) else (level,) for level in levels]
        if any(len(row) != len(self.keys) for row in rows):
            form = "a tuple of" if len(self.keys) > 1 else "a value of"
            raise CredError(f"Each level {where} is {form} {listed(self.keys)}.")
        try:
            columns = zip(self.keys, zip(*rows, strict=True), strict=True)
            wanted = pl.DataFrame({name: pl.Series(values) for name, values in columns})
        except (TypeError, OverflowError, pl.exceptions.PolarsError) as error:
            raise CredError(f"The levels {listed(levels)} must be of one type.") from error
        for name, dtype in self._lookup.keys.items():
            require_matching(name, dtype, wanted.schema[name])
        positions = self._lookup.index.find(wanted)
        if (positions < 0).any():
            known = self.levels.select(keys_of(self.keys))
            examples = known.rows() if len(self.keys) > 1 else known.to_series()
            raise CredError(
                f"There is no level {levels[int(positions.argmin())]!r} {where}. Those with a "
                f"relativity are {listed(examples)}. {_UNRATED}"
            )
        return positions


_ADJUSTMENT = (
    pl.when(pl.col("relativity") == pl.col("fitted"))
    .then(1.0)
    .otherwise(pl.col("relativity") / pl.col("fitted"))
)
