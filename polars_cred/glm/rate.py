"""Rate rows from a GLM's solution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, described
from polars_cred.glm.core.relativities import SMALLEST_RELATIVITY
from polars_cred.glm.terms import NamedTerm, named_terms
from polars_cred.inputs.keys import key, keys_of, with_user_names, with_working_names
from polars_cred.numerics.arrays import Floats
from polars_cred.options import names
from polars_cred.protocol import Solution
from polars_cred.rating.groups import GroupRater, Lookup
from polars_cred.rating.rater import columns_read, read_numbers
from polars_cred.rating.tables import Axis, RatingTable
from polars_cred.rating.unseen import UnseenKeys

if TYPE_CHECKING:
    from polars_cred.glm.model import GLM


class RelativityRater:
    """A credibility factor's relativity: a level's own, else its nearest ancestor's, else 1."""

    def __init__(self, lookups: Sequence[Lookup]) -> None:
        """The lookups go from the lowest level up."""
        self._groups = GroupRater([*lookups, Lookup(pl.DataFrame(), np.ones(1))])
        self.lowest, self.keys = lookups[0], lookups[0].keys
        self._has_floored = bool((lookups[0].values <= SMALLEST_RELATIVITY).any())

    def find(self, batch: pl.DataFrame, unseen: UnseenKeys) -> Floats:
        values = self._groups.find(batch, unseen)
        if self._has_floored and len(rows := np.flatnonzero(values <= SMALLEST_RELATIVITY)):
            values[rows] = 1.0 if unseen.take_base(batch, rows, self.lowest.index) else np.nan
        return values


def unless_floored(name: str) -> pl.Expr:
    """The floor stands for no rate at all, so nothing may be scaled up from it."""
    return pl.when(pl.col(name) > SMALLEST_RELATIVITY).then(name)


def term_lookup(solution: Solution, term: NamedTerm, values: str) -> Lookup:
    frame = solution.state[f"term:{term.name}"]
    keys = with_user_names(frame.select(keys_of(term.factors)))
    return Lookup(keys, frame[values].cast(pl.Float64).to_numpy())


def times_numerics(values: Floats, batch: pl.DataFrame, term: NamedTerm) -> Floats:
    for name in term.numerics:
        values = values * read_numbers(batch, name)
    return values


class GlmRater:
    def __init__(self, model: GLM, solution: Solution) -> None:
        self._model = model
        self._terms = {t: term_lookup(solution, t, "coefficient") for t in named_terms(model)}
        self._factors = [
            RelativityRater(
                [
                    Lookup.of(solution.tables[columns[depth]], columns[: depth + 1], "estimate")
                    for depth in reversed(range(len(columns)))
                ]
            )
            for columns in model._credibility
        ]
        parts: list[Lookup | RelativityRater] = [*self._terms.values(), *self._factors]
        self.keys = {name: dtype for each in parts for name, dtype in each.keys.items()}
        self.numbers = (*names(model.numeric), *names(model.prior))

    @property
    def shortcuts(self) -> list[pl.Expr]:
        lookups = *self._terms.values(), *(each.lowest for each in self._factors)
        return [expr for each in lookups for expr in each.index.shortcuts()]

    def outputs(self, name: str) -> list[str]:
        return [name]

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        model, predictor = self._model, np.zeros(batch.height)
        for term, lookup in self._terms.items():
            coefficients = lookup.values[:1]
            if term.factors:
                found = lookup.index.find(batch)
                coefficients = lookup.values.take(found)
                if len(rows := np.flatnonzero(found < 0)) and unseen.take_base(
                    batch, rows, lookup.index
                ):
                    coefficients[rows] = 0.0
            predictor += times_numerics(coefficients, batch, term)
        prior = None if model.prior is None else read_numbers(batch, model.prior, positive=True)
        if prior is not None and model.family == "binomial":
            predictor, prior = predictor + np.log(prior), None
        with np.errstate(all="ignore"):
            mean = model._link.mean(predictor)
        self._require_possible(batch, mean)
        for factor in self._factors:
            mean *= factor.find(batch, unseen)
        return [mean if prior is None else mean * prior]

    def _require_possible(self, batch: pl.DataFrame, mean: Floats) -> None:
        """Far from the data, a numeric term or an additive link can leave the family's range."""
        rows = np.flatnonzero(~(self._model._family.allows(mean) | np.isnan(mean)))
        if len(rows):
            example = described({name: batch[name][int(rows[0])] for name in columns_read(self)})
            raise CredError(
                f"The fit gives a rate that family={self._model.family!r} does not allow, "
                f"{mean[rows[0]]:.6g}, for {example} (at least {counted(len(rows), 'row')} like "
                "it). Clip numeric columns to the range that was fitted, or use the default link."
            )


def relativities(model: GLM, solution: Solution) -> dict[str, pl.DataFrame]:
    if model._link.name != "log":
        return {}
    frames = {
        term.name: solution.state[f"term:{term.name}"]
        .select(*keys_of(term.factors), relativity=pl.col("coefficient").exp())
        .sort(keys_of(term.factors))
        for term in named_terms(model)
        if term.factors and not term.numerics
    }
    for columns in model._credibility:
        for depth, name in enumerate(columns, start=1):
            table = with_working_names(solution.tables[name], columns[:depth])
            relativity = unless_floored("estimate") / pl.col("complement")
            frames[name] = table.select(*keys_of(columns[:depth]), relativity=relativity)
    return frames


def rating_tables(model: GLM, solution: Solution) -> list[RatingTable]:
    """The intercept's table, then each ordinary term's, then each credibility level's."""

    def axes(frame: pl.DataFrame, columns: Sequence[str]) -> tuple[Axis, ...]:
        return tuple(Axis(name, frame.schema[key(name)]) for name in columns)

    tables = []
    for term in named_terms(model):
        frame = solution.state[f"term:{term.name}"].select(*keys_of(term.factors), "coefficient")
        tables.append(RatingTable(term.name, axes(frame, term.factors), frame, term.numerics))
    multiples = relativities(model, solution)
    for columns in model._credibility:
        for depth, name in enumerate(columns, start=1):
            coefficient = pl.col("relativity").log()
            frame = multiples[name].select(*keys_of(columns[:depth]), coefficient=coefficient)
            tables.append(RatingTable(name, axes(frame, columns[:depth]), frame, (), True))
    return tables
