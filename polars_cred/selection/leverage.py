"""How much a row's own observation moves its fitted value: the diagonal of the hat matrix."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, warn
from polars_cred.glm.lookups import TermLookups, times_numerics
from polars_cred.glm.rate import tariff_tables
from polars_cred.glm.spec import Spec
from polars_cred.glm.state import Extras, term_basis, term_levels
from polars_cred.numerics.arrays import Floats, Ints, blocks
from polars_cred.numerics.symmetric import solver
from polars_cred.protocol import Solution
from polars_cred.rating.groups import Lookup
from polars_cred.rating.rater import read_numbers

_DOUBTFUL = 0.1  # The share of 1 − leverage that may rest on the approximation.
_MOST_CANCELLED = 1e12  # Terms this large leave a leverage fewer than four digits.


def quadratic_form(covariance: Floats, entries: Sequence[tuple[Ints, Floats]]) -> Floats:
    """x′Cx for many sparse rows x, given as pairs of each row's column, or -1, and its value."""
    entries = [(columns, values * (columns >= 0)) for columns, values in entries]
    total = np.zeros(len(entries[0][0]))
    for position, (down, first) in enumerate(entries):
        total += covariance[down, down] * first**2
        for across, second in entries[:position]:
            total += 2 * covariance[down, across] * first * second
    return total


def _through_root(
    root: Floats,
    entries: Sequence[tuple[Ints, Floats]],
    smooth: Sequence[tuple[Ints, Floats, Ints]],
) -> Floats:
    """|x′R|², for x's `entries` and each smooth term's columns, basis and row of that basis."""
    total = np.zeros(len(entries[0][0]))
    for part in root.T:
        along = sum(values * part[columns] for columns, values in entries)
        along += sum(np.append(basis @ part[at], 0)[rows] for at, basis, rows in smooth)
        total += np.square(along)
    return total


class Leverage:
    """A row's Fisher weight, times the unscaled variance of its linear predictor.

    That variance is x′Cx without credibility factors. With one it is v + (x − z·m)′C(x − z·m),
    where v is the level's own and m the mean x of its rows. A fit does not keep m, so the
    portfolio's mean stands in, which leaves v + x′Cx − (1 − (1 − z)²) / C⁻¹₀₀.
    """

    def __init__(self, spec: Spec, solution: Solution) -> None:
        extras = Extras.of(solution.state)
        self._spec, self._covariance, self._root = spec, extras.covariance, extras.root
        self._terms = [each for each in spec.tariff if not each.is_credibility]
        self._lookups = TermLookups(tariff_tables(spec, solution))
        self._columns = [
            np.append(term_levels(solution.state, t)["column"], -1) for t in self._terms
        ]
        self._bases = [term_basis(solution.state, each) for each in self._terms]
        self._factors = [_levels(spec, solution, i) for i in range(len(spec.credibility))]
        self._variance_of_mean, self._doubtful_batches = 0.0, count()
        if self._root is not None:
            self._variance_of_mean = self._root[0, 0] ** 2
        elif self._factors:
            first = np.eye(1, len(self._covariance))[0]
            self._variance_of_mean = 1 / solver(self._covariance)(first)[0]

    def _tariff_variance(self, batch: pl.DataFrame, weight: Floats) -> Floats:
        covariance, found = self._covariance, self._lookups.rows(batch)
        entries = [
            (
                columns[rows],
                times_numerics((columns[rows] >= 0).astype(float), batch, term.numerics),
            )
            for term, columns, rows in zip(self._terms, self._columns, found, strict=True)
        ]
        smooth = [(*each, rows) for each, rows in zip(self._bases, found, strict=True) if each]
        if self._root is not None:
            return _through_root(self._root, entries, smooth)
        if (weight * covariance[0, 0] > _MOST_CANCELLED).any():
            raise CredError(
                "The numeric terms lie too far from 0 for the leverage to be worked out. Subtract "
                "a typical value from each, such as the year, or use standardised=False."
            )
        variance = quadratic_form(covariance, entries)
        if smooth:
            at = np.concatenate([columns for columns, _, _ in smooth])
            for some in blocks(batch.height):
                x = np.hstack(
                    [basis[rows[some]] * (rows[some, None] >= 0) for _, basis, rows in smooth]
                )
                spread = x @ covariance[np.ix_(at, at)]
                for columns, values in entries:
                    spread += 2 * values[some, None] * covariance[np.ix_(columns[some], at)]
                variance[some] += np.einsum("rc,rc->r", x, spread)
        return variance

    def of(self, batch: pl.DataFrame, weight: Floats, mean: Floats) -> Floats:
        """The leverage of each of these rows, given its weight and its rate."""
        weight = self._fisher(batch, weight, mean)
        ordinary = self._tariff_variance(batch, weight)
        own, unshared = np.zeros(batch.height), np.ones(batch.height)
        for lookup in self._factors:
            variance, z = np.nan_to_num(lookup.values[lookup.index.find(batch)]).T
            own += variance
            unshared *= 1 - z
        shared = 1 - unshared**2
        leverage = weight * (own + ordinary - shared * self._variance_of_mean)
        # This much is too high if the level's other rows have the same x.
        doubt = weight * shared * (ordinary - self._variance_of_mean)
        self._warn_of(int((doubt > _DOUBTFUL * np.maximum(1 - leverage, _DOUBTFUL)).sum()))
        return leverage

    def _warn_of(self, rows: int) -> None:
        if rows and not next(self._doubtful_batches):
            warn(
                "With credibility factors the leverage is approximate, and at least "
                f"{counted(rows, 'row')} weigh so much that their standardised residuals may be "
                "too large. Use rows that are not summed, or standardised=False."
            )

    def _fisher(self, batch: pl.DataFrame, weight: Floats, mean: Floats) -> Floats:
        spec = self._spec
        if spec.prior is None or spec.family.power is None:
            slope = spec.link.slope(mean)
        else:
            prior = read_numbers(batch, spec.prior)
            slope = prior * spec.link.slope(mean / prior)
        return weight * slope**2 / spec.family.variance(mean)


def _levels(spec: Spec, solution: Solution, factor: int) -> Lookup:
    """For each lowest level, v, and the credibility that it has together with those above it."""
    columns = spec.credibility[factor]
    table = solution.tables[columns[-1]]
    if len(columns) == 1:
        # A map multiplies these, and is no part of the level's own relativity.
        table = table.with_columns(pl.col("estimate", "std_error") / pl.col("complement"))
    unshared = np.ones(table.height)
    for depth, name in enumerate(columns, start=1):
        lookup = Lookup.of(solution.tables[name], columns[:depth], "z")
        unshared *= 1 - lookup.values[lookup.index.find(table)]
    within = solution.structure.filter(term=columns[-1])["within"].item()
    error = pl.col("std_error") ** 2 / within if within > 0 else 1 / pl.col("weight")
    # The table is in relativities; the GLM's own scale is that of their logarithms.
    scale = Extras.of(solution.state).scales[factor]
    units = (pl.col("estimate") / scale) ** (2 - (spec.family.power or 0))
    own = table.select(error / units).to_series().to_numpy()
    return Lookup(pl.DataFrame([table[name] for name in columns]), np.c_[own, 1 - unshared])
