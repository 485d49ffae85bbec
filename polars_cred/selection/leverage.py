"""How much a row's own observation moves its fitted value: the diagonal of the hat matrix."""

from __future__ import annotations

from itertools import count

import numpy as np
import polars as pl

from polars_cred.errors import counted, warn
from polars_cred.glm.model import GLM
from polars_cred.glm.rate import term_lookup, times_numerics
from polars_cred.glm.terms import named_terms
from polars_cred.numerics.arrays import Floats
from polars_cred.numerics.symmetric import solver
from polars_cred.protocol import Solution
from polars_cred.rating.groups import Lookup
from polars_cred.rating.rater import read_numbers
from polars_cred.selection.coefficients import quadratic_form, unscaled_covariance

_DOUBTFUL = 0.1  # The share of 1 − leverage that may rest on the approximation.


class Leverage:
    """A row's Fisher weight, times the unscaled variance of its linear predictor.

    That variance is x′Cx without credibility factors. With one it is v + (x − z·m)′C(x − z·m),
    where v is the level's own and m the mean x of its rows. A fit does not keep m, so the
    portfolio's mean stands in, which leaves v + x′Cx − (1 − (1 − z)²) / C⁻¹₀₀.
    """

    def __init__(self, model: GLM, solution: Solution) -> None:
        self._model, self._covariance = model, unscaled_covariance(solution)
        self._terms = {term: term_lookup(solution, term, "column") for term in named_terms(model)}
        self._factors = [_levels(model, solution, i) for i in range(len(model._credibility))]
        self._variance_of_mean, self._doubtful_batches = 0.0, count()
        if self._factors:
            free = self._covariance[:-1, :-1]
            self._variance_of_mean = 1 / solver(free)(np.eye(1, len(free))[0])[0]

    def of(self, batch: pl.DataFrame, weight: Floats, mean: Floats) -> Floats:
        entries = [
            (
                np.nan_to_num(lookup.values[lookup.index.find(batch)], nan=-1).astype(np.intp),
                times_numerics(np.ones(batch.height), batch, term),
            )
            for term, lookup in self._terms.items()
        ]
        ordinary, weight = (
            quadratic_form(self._covariance, entries),
            self._fisher(batch, weight, mean),
        )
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
        model = self._model
        if model.prior is None or model.family == "binomial":
            slope = model._link.slope(mean)
        else:
            prior = read_numbers(batch, model.prior)
            slope = prior * model._link.slope(mean / prior)
        return weight * slope**2 / model._family.variance(mean)


def _levels(model: GLM, solution: Solution, factor: int) -> Lookup:
    """For each lowest level, v, and the credibility that it has together with those above it."""
    columns = model._credibility[factor]
    table = solution.tables[columns[-1]]
    unshared = np.ones(table.height)
    for depth, name in enumerate(columns, start=1):
        lookup = Lookup.of(solution.tables[name], columns[:depth], "z")
        unshared *= 1 - lookup.values[lookup.index.find(table)]
    within = solution.structure.filter(term=columns[-1])["within"].item()
    error = pl.col("std_error") ** 2 / within if within > 0 else 1 / pl.col("weight")
    # The table is in relativities; the GLM's own scale is that of their logarithms.
    scale = solution.state["scales"].item(factor, 0)
    units = (pl.col("estimate") / scale) ** (2 - (model._family.power or 0))
    own = table.select(error / units).to_series().to_numpy()
    return Lookup(pl.DataFrame([table[name] for name in columns]), np.c_[own, 1 - unshared])
