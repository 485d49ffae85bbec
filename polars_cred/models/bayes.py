"""Exact Bayesian credibility."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np
import polars as pl

from polars_cred import options, thin_data, within_checks
from polars_cred.errors import CredError, warn
from polars_cred.expressions import blend, z
from polars_cred.inputs.layout import Layout
from polars_cred.inputs.sums import group_moments
from polars_cred.models import priors
from polars_cred.models.between import quotient
from polars_cred.models.conjugates import Pair, Parameters
from polars_cred.models.grouped import SWAMPED, Grouped
from polars_cred.models.priors import BETWEEN, MEAN, OWN, WITHIN, K
from polars_cred.models.transformed import Scale, single_amounts
from polars_cred.models.tree import attach
from polars_cred.models.within_review import Review
from polars_cred.numerics.arrays import Flags
from polars_cred.options import Columns
from polars_cred.protocol import SINCE_FORMAT_2, TABLE_COLUMNS, OneResponse, Solution

Likelihood = Literal[
    "poisson",
    "exponential",
    "gamma",
    "normal",
    "bernoulli",
    "binomial",
    "geometric",
    "negative_binomial",
    "lognormal",
    "transformed_gamma",
]

_WEIGHT = pl.col("weight")
_ESTIMATE = pl.col("estimate")
_GIVE_PRIOR = "Give the prior in parameters=."
_WITHOUT_WITHIN = 'Give the prior in parameters=, or use buhlmann_straub with within="poisson".'

_OVERDISPERSION = 5  # A within variance this many times the likelihood's is not chance...
_ENOUGH_REPEATS = 10  # ...if it comes from this many repeats.


@dataclass(frozen=True, repr=False)
class Bayes(OneResponse, Grouped):
    """Each group's posterior mean and interval, from a likelihood and its conjugate prior.

    Parameters
    ----------
    by
        The column, or columns, that name a group.
    ratio, total
        The observed ratio, or its numerator. Give one of them.
    weight
        How many draws from the likelihood a row stands for. Left out, one.
    invalid
        "drop" leaves out invalid rows with a warning, where "error" stops.
    likelihood
        "poisson", "exponential", "gamma", "normal", "bernoulli", "binomial", "geometric" or
        "negative_binomial"; or, with a row per claim, "lognormal" or "transformed_gamma".
    parameters
        The prior's: `shape` and `rate` (or `scale`) for the first three likelihoods, `mean` and
        `sd` for the normal, `shape1` and `shape2` for the rest. Left out, the prior is matched to
        Bühlmann–Straub's collective and between variance. Also the likelihood's own: `size`, or
        `shape_lik` or `sd_lik`, which two are estimated if left out along with the prior.
        The lognormal takes the normal's, for the log of an amount. The transformed gamma takes
        the gamma's, for an amount raised to `power`, and that `power`.
    over
        Columns that split the data into portfolios, each with a matched prior of its own.
    level
        The posterior probability that a group's true ratio lies between `lower` and `upper`.
    prior
        A column of expected ratios, such as a manual rate, for Poisson counts or for amounts that
        are positive. `parameters` and the table then describe relativities to it, and `rate`
        multiplies by it.

    Examples
    --------
    >>> rows = pl.DataFrame({"driver": "A", "claims": [5, 3, 0, 1, 1]})
    >>> table = rows.cred.bayes("driver", total="claims", parameters={"shape": 3, "rate": 3})
    >>> table.select(pl.col("z", "estimate", "lower", "upper").round(3)).row(0)
    (0.625, 1.625, 0.865, 2.62)
    """

    by: Columns
    _: KW_ONLY
    likelihood: Likelihood = "poisson"
    parameters: Mapping[str, float] | None = None
    over: Columns | None = None
    level: float = 0.95
    prior: str | None = field(default=None, metadata=SINCE_FORMAT_2)

    _title = "Exact Bayesian credibility"

    @property
    def _pair(self) -> Pair:
        return priors.pair_of(self.likelihood)

    @property
    def _scale(self) -> Scale | None:
        return priors.scale_of(self.likelihood, self.parameters)

    @property
    def _variance_power(self) -> float | None:
        # A manual rate only rescales an amount, whatever its distribution.
        return self._pair.variance_power if self._scale is None else 2

    def _format(self) -> int:
        return max(super()._format(), 1 if self._scale is None else 2)

    def _given(self) -> tuple[Parameters, float | None]:
        return priors.read_parameters(self.likelihood, self.parameters)

    def _check(self) -> None:
        self._check_keys(("lower", "upper"), list(self._prior_columns()))
        options.require_number("level", self.level, above=0, below=1, optional=False)
        options.require_name("prior", self.prior)
        if self._variance_power is None and self.prior is not None:
            raise CredError(
                f"likelihood={self.likelihood!r} has no exact estimate of a relativity to prior=. "
                'Use "poisson" for counts or "gamma" for amounts, or buhlmann_straub.'
            )
        self._given()

    def _layout(self) -> Layout:
        (given, own), scale, name = self._given(), self._scale, self.likelihood
        return Layout(
            keys=self._tree.keys(1),
            responses=(self._response,),
            drop_invalid=self.invalid == "drop",
            over=self._tree.over,
            prior=self.prior,
            power=self._variance_power or 1,
            support=self._pair.support(name, own) if scale is None else single_amounts(name),
            transform=None if scale is None else scale.transform,
            squares=not given,
        )

    def _rated(self, sums: pl.LazyFrame, kept: Solution | None) -> pl.LazyFrame:
        groups = self._with_prior(self._tree.numbered(group_moments(sums, self._layout())), kept)
        posterior = priors.variance_of_mean(self._pair, _ESTIMATE, _WEIGHT + K)
        return (
            groups.with_columns(observed=quotient(pl.col("total"), _WEIGHT), z=z(_WEIGHT, K))
            .with_columns(blend("observed", MEAN, "z"), complement=pl.when(K >= 0).then(MEAN))
            .with_columns(
                std_error=pl.when(_WEIGHT + K == 0).then(BETWEEN).otherwise(posterior).sqrt()
            )
        )

    def _with_prior(self, groups: pl.LazyFrame, kept: Solution | None) -> pl.LazyFrame:
        prior, own = self._given()
        if prior and own is not None:
            return priors.with_given_prior(groups, self._pair, prior, own)
        if kept is None:
            groups = priors.with_estimated_structure(groups, self._tree, self._pair, own)
        else:
            structure = {"mean": "collective", "within": "within", "between": "between"}
            groups = attach(groups, kept.structure, self._tree.over, structure)
            groups = groups.with_columns(kept=True)
        return priors.with_matched_prior(groups, self._pair, own)

    def _review_within(self, review: Review) -> Flags | None:
        if self._given()[0]:
            return None
        if self.likelihood == "poisson" and not (scatter := review.scatter()).degrees.any():
            within_checks.warn_of_amounts(scatter, "likelihood='poisson'", "Use buhlmann_straub.")
        return review.estimated(_WITHOUT_WITHIN)

    def _review(self, rated: pl.DataFrame) -> None:
        tree, term = self._tree, self._tree.term(1)
        if "kept" in rated.columns:
            self._require(rated, [(K.is_null(), "no prior to keep", "Update with refit=True.")])
            return
        if self._given()[0]:
            return
        rated = rated.with_columns(groups=tree.summed(_WEIGHT > 0, 1))
        no_repeats = f"no {term!r} with more than one observation"
        problems = [
            (pl.col("groups") == 0, "no weight", _GIVE_PRIOR),
            (pl.col("groups") < 2, *thin_data.one_group(term, _GIVE_PRIOR)),
            (
                WITHIN.is_null() & OWN.is_null(),
                f"{no_repeats}, which {self._pair.own_name} is estimated from",
                "Give it in parameters=.",
            ),
            (BETWEEN.is_null(), f"{no_repeats}, so nothing shows how they differ", _GIVE_PRIOR),
            (K.is_null(), f"more variance between levels of {term!r} than a beta has", _GIVE_PRIOR),
        ]
        if (scale := self._scale) is not None:
            rated = rated.with_columns(_on_amounts(rated, scale)["complement"])
            unrated = pl.col("complement").is_null()
            heavy = f"so much variance between levels of {term!r} that the prior has no mean"
            problems += [
                (unrated & (WITHIN == 0), f"no {term!r} whose amounts differ", _GIVE_PRIOR),
                (unrated, heavy, _GIVE_PRIOR),
            ]
        self._require(rated, problems)
        self._warn_of_poor_match(rated)

    def _warn_of_poor_match(self, rated: pl.DataFrame) -> None:
        tree, term = self._tree, self._tree.term(1)
        rated = rated.with_columns(
            repeats=tree.summed((pl.col("n") - 1).clip(0), 1),
            excess=quotient(WITHIN, priors.expected_variance(self._pair)),
        )
        portfolios = tree.nodes(rated, 0).filter(K.is_not_null(), ~SWAMPED)
        noisy = portfolios.filter(
            pl.col("excess") > _OVERDISPERSION, pl.col("repeats") >= _ENOUGH_REPEATS
        )
        if noisy.height:
            warn(
                f"Column {self._response.column!r} varies {noisy['excess'][0]:,.0f} times as much "
                f"within a {term!r} as likelihood={self.likelihood!r} allows{self._where(noisy)}, "
                "so z is too high. Choose another likelihood, or use buhlmann_straub."
            )
        alike = portfolios.filter(BETWEEN == 0)
        if alike.height:
            thin_data.warn_of_no_variance(
                term,
                f"0{self._where(alike)}",
                also="The matched prior is a single point, and the intervals have no width.",
                supply="the prior in parameters=",
            )

    def _table(self, rated: pl.DataFrame) -> pl.DataFrame:
        tail = (1 - self.level) / 2
        bounds = {"lower": self._quantile(rated, tail), "upper": self._quantile(rated, 1 - tail)}
        rated = rated.with_columns(**bounds)
        if (scale := self._scale) is not None:
            rated = _on_amounts(rated, scale)
        return self._keyed(rated, 1, **{name: pl.col(name) for name in (*TABLE_COLUMNS, *bounds)})

    def _quantile(self, rated: pl.DataFrame, probability: float) -> pl.Expr:
        posterior = rated.select(_ESTIMATE, _WEIGHT + K, OWN).to_numpy().T
        with np.errstate(divide="ignore", invalid="ignore"):
            values = pl.Series(self._pair.quantile(probability, *posterior), nan_to_null=True)
        return pl.when(pl.col("std_error") == 0).then(_ESTIMATE).otherwise(pl.lit(values))

    def _prior_columns(self) -> dict[str, pl.Expr]:
        """The prior as `parameters` takes it. A single point has no such parameters."""
        pair = self._pair
        columns = pair.prior(MEAN, pl.when(K.is_finite()).then(K), OWN)
        columns |= {} if pair.own_name is None else {pair.own_name: OWN}
        return {name: each.fill_nan(None) for name, each in columns.items()}

    def _solution(self, rated: pl.DataFrame, statistics: dict[str, Any]) -> Solution:
        structure = self._keyed(
            rated,
            0,
            term=pl.lit(self._tree.term(1)),
            collective=pl.col("complement"),
            within=pl.when(K >= 0).then(priors.expected_variance(self._pair)),
            between=BETWEEN,
            k=K,
        )
        prior = self._keyed(rated, 0, **self._prior_columns())
        return Solution(self._table(rated), structure, statistics, {"prior": prior})


def _on_amounts(rated: pl.DataFrame, scale: Scale) -> pl.DataFrame:
    """The groups with their ratios taken back from the scale. Null where the prior has no mean."""
    weight, k, own = rated.select(_WEIGHT, K, OWN).to_numpy().T
    with np.errstate(all="ignore"):
        complement, _ = scale.mean_and_sd(rated["complement"].to_numpy(), k, own)
        estimate, std_error = scale.mean_and_sd(rated["estimate"].to_numpy(), weight + k, own)
        columns = {"complement": complement, "estimate": estimate, "std_error": std_error}
        for name in {"lower", "upper"} & set(rated.columns):
            columns[name] = scale.amount_mean(rated[name].to_numpy(), own)
    return rated.with_columns(
        *(
            pl.Series(name, np.where(np.isfinite(complement), values, np.nan), nan_to_null=True)
            for name, values in columns.items()
        ),
        observed=quotient(pl.col("untransformed"), _WEIGHT),
    )
