"""Rate rows from a GLM's solution, and give its terms as lookup tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, described, warn
from polars_cred.glm.core.relativities import SMALLEST_RELATIVITY
from polars_cred.glm.lookups import TermLookups, times_numerics
from polars_cred.glm.spec import Spec
from polars_cred.glm.state import Extras, term_axes, term_levels
from polars_cred.inputs.keys import key, keys_of, with_working_names
from polars_cred.numerics.arrays import Floats, Ints
from polars_cred.protocol import Solution
from polars_cred.rating.groups import GroupRater, Lookup
from polars_cred.rating.rater import columns_read, read_numbers
from polars_cred.rating.tables import Axis, RatingTable, Surface
from polars_cred.rating.unseen import UnseenKeys

_UNDERFLOW = -745.0  # Below this, the exponential is 0.


class RelativityRater:
    """A credibility factor's relativity: a level's own, else its nearest ancestor's, else 1."""

    def __init__(self, lookups: Sequence[Lookup], surface: Surface | None = None) -> None:
        """The lookups go from the lowest level up. A `surface` serves before any of that."""
        self._groups = GroupRater([*lookups, Lookup(pl.DataFrame(), np.ones(1))])
        self.lowest, self.keys, self._surface = lookups[0], lookups[0].keys, surface
        self.coordinates = () if surface is None else (surface.longitude, surface.latitude)
        self._has_floored = bool((lookups[0].values <= SMALLEST_RELATIVITY).any())

    def find(self, batch: pl.DataFrame, unseen: UnseenKeys) -> Floats:
        """NaN where there is no rate."""
        if self._surface is not None and set(self.coordinates) <= set(batch.columns):
            values = self._on_the_map(self._surface, batch, unseen)
        else:
            values = self._groups.find(batch, unseen)
        if self._has_floored and len(rows := np.flatnonzero(values <= SMALLEST_RELATIVITY)):
            values[rows] = 1.0 if unseen.take_base(batch, rows, self.lowest.index) else np.nan
        return values

    def _on_the_map(self, surface: Surface, batch: pl.DataFrame, unseen: UnseenKeys) -> Floats:
        index = self.lowest.index
        values = self.lowest.values.take(found := index.find(batch))
        if len(new := np.flatnonzero(found < 0)):
            rows = pl.DataFrame([batch[name].gather(new) for name in self.coordinates])
            values[new] = np.exp(surface.at(*(read_numbers(rows, name) for name in rows.columns)))
            unseen.warn_of_respellings(batch, new, index)
            lost = new[np.isnan(values[new])]
            if len(lost) and unseen.take_complement(batch, lost, index):
                values[lost] = 1.0
        return values


def unless_floored(name: str) -> pl.Expr:
    """The floor stands for no rate at all, so nothing may be scaled up from it."""
    return pl.when(pl.col(name) > SMALLEST_RELATIVITY).then(name)


class GlmRater:
    """The `Rater` of a GLM."""

    def __init__(self, spec: Spec, solution: Solution) -> None:
        self._spec, self._underflows = spec, Extras.of(solution.state).underflows
        self._terms = TermLookups(tariff_tables(spec, solution))
        surfaces = {each.name: each.surface(solution.state) for each in spec.terms}
        self._factors = [
            RelativityRater(
                [
                    Lookup.of(solution.tables[columns[depth]], columns[: depth + 1], "estimate")
                    for depth in reversed(range(len(columns)))
                ],
                surfaces[columns[-1]],
            )
            for columns in spec.credibility
        ]
        self.keys = self._terms.keys | {
            n: dtype for e in self._factors for n, dtype in e.keys.items()
        }
        self.numbers = (*spec.layout.covariates, *([] if spec.prior is None else [spec.prior]))
        self.optional = [name for each in self._factors for name in each.coordinates]

    @property
    def shortcuts(self) -> list[pl.Expr]:
        indices = *self._terms.indices, *(each.lowest.index for each in self._factors)
        return [expr for each in indices for expr in each.shortcuts()]

    def outputs(self, name: str) -> list[str]:
        return [name]

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        spec, predictor = self._spec, np.zeros(batch.height)
        for table, coefficients in self._terms.coefficients(batch, unseen):
            predictor += times_numerics(coefficients, batch, table.numerics)
        prior = None if spec.prior is None else read_numbers(batch, spec.prior, positive=True)
        if prior is not None and spec.family.power is None:
            predictor, prior = predictor + np.log(prior), None
        with np.errstate(all="ignore"):
            mean = spec.link.mean(predictor)
        if spec.link.multiplies and len(rows := np.flatnonzero(predictor < _UNDERFLOW)):
            if not self._underflows:
                mean[rows] = 0
            else:
                warn(
                    f"The rate is as good as 0 for {self._example(batch, rows)}, as it was in the "
                    "fit. If that value is a code for unknown, give it a factor of its own."
                )
        if len(rows := np.flatnonzero(~(spec.family.allows(mean) | np.isnan(mean)))):
            # Far from the data, a numeric term or an additive link can leave the family's range.
            raise CredError(
                f"The fit gives a rate that family={spec.family.name!r} does not allow, "
                f"{mean[rows[0]]:.6g}, for {self._example(batch, rows)}. Clip numeric columns to "
                "the range that was fitted, or use the default link."
            )
        for factor in self._factors:
            mean *= factor.find(batch, unseen)
        return [mean if prior is None else mean * prior]

    def _example(self, batch: pl.DataFrame, rows: Ints) -> str:
        first = described({name: batch[name][int(rows[0])] for name in columns_read(self)})
        return f"{first} (at least {counted(len(rows), 'row')} like it)"


def tariff_tables(spec: Spec, solution: Solution) -> list[RatingTable]:
    """The tables of the terms that are not credibility factors, from the intercept on."""
    state, origins = solution.state, Extras.of(solution.state).origins
    return [
        RatingTable(
            term.name,
            term_axes(state, term),
            term_levels(state, term).select(*keys_of(term.keys), "coefficient"),
            term.numerics,
            term.has_complement,
            origins=tuple(origins.get(name, 0.0) for name in term.numerics),
        )
        for term in spec.tariff
        if not term.is_credibility
    ]


def rating_tables(spec: Spec, solution: Solution) -> list[RatingTable]:
    """The `tariff_tables`, and then one for each depth of each credibility factor."""
    tables = tariff_tables(spec, solution)
    for term in (each for each in spec.terms if each.is_credibility):
        levels = with_working_names(solution.tables[term.name], term.keys)
        relativity = unless_floored("estimate")
        relativity /= pl.col("complement") if term.keys[1:] else 1
        axes = tuple(Axis(name, levels.schema[key(name)]) for name in term.keys)
        levels = levels.select(*keys_of(term.keys), coefficient=relativity.log())
        tables.append(RatingTable(term.name, axes, levels, (), True, term.surface(solution.state)))
    return tables
