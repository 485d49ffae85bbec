"""Hachemeister's regression credibility."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import polars as pl

from polars_cred import options, thin_data, within_checks
from polars_cred.errors import CredError, counted, listed, warn
from polars_cred.inputs.keys import first_of
from polars_cred.inputs.layout import Layout, not_negative
from polars_cred.inputs.source import LocalSource
from polars_cred.inputs.sums import GroupSums
from polars_cred.models import vectors
from polars_cred.models.regression import covariances
from polars_cred.models.regression.group_regressions import Basis, Lines, Moments
from polars_cred.models.vectors import Matrix
from polars_cred.models.within_review import Review
from polars_cred.numerics.arrays import Floats
from polars_cred.numerics.matrices import diagonal, floored
from polars_cred.numerics.shrinkage import Collective
from polars_cred.options import Columns, Within
from polars_cred.progress import progress
from polars_cred.protocol import OneResponse, Solution
from polars_cred.rating.rater import Rater
from polars_cred.rating.vectors import LineRater

Estimator = Literal["moments", "iterative", "buhlmann_gisler"]

# "buhlmann_gisler" warns once a coefficient is this much noisier than it assumes.
_UNDERSTATED = 1.1


@dataclass(frozen=True, repr=False)
class Regression(OneResponse):
    """Blend each group's own regression line, such as a trend, with the collective's.

    The table has a row per group and `term`, with coefficients in the regressors' own units.
    `rate` gives the group's line at each row's regressors, such as a future year.

    Parameters
    ----------
    by
        The column, or columns, that name a group.
    regressors
        Number columns. An intercept is always added.
    ratio, total
        The observed ratio (an average claim, say), or its numerator. Give one of them.
    weight
        Its denominator, such as the claim count. Left out, every row weighs 1.
    invalid
        "drop" leaves out invalid rows with a warning, where "error" stops.
    period
        Rows of a group that share this column are pooled into one observation, at the weighted
        means of their regressors.
    within, between
        Use these rather than estimate them: a number or "poisson", and the covariance matrix of
        the intercept and the slopes.
    estimator
        Of `between`: "moments", Hachemeister's "iterative" one, or the "buhlmann_gisler" shortcut
        for groups that all cover the same years.

    Examples
    --------
    >>> model = pc.Regression("state", "quarter", ratio="severity", weight="claims")
    >>> fit = pc.datasets.hachemeister().cred.fit(model)
    >>> future = pl.DataFrame({"state": [1, 4], "quarter": 13})
    >>> future.cred.rate(fit)["estimate"].round().to_list()
    [2457.0, 1597.0]
    """

    by: Columns
    regressors: Columns
    _: KW_ONLY
    period: str | None = None
    within: Within = None
    between: float | Matrix | None = None
    estimator: Estimator = "moments"

    _title = "Regression credibility"

    @property
    def _terms(self) -> tuple[str, ...]:
        return "intercept", *options.names(self.regressors)

    def _check(self) -> None:
        vectors.require_groups(self.by, self.period, ["term"])
        vectors.require_few(self.regressors, "regressor", "For that many, use pc.GLM.")
        options.require_names("regressors", self.regressors)
        response = {"ratio": self.ratio, "total": self.total}
        options.require_distinct({"by": self.by, "regressors": self.regressors, **response})
        if "intercept" in self._terms[1:]:
            raise CredError(
                "A regressor is named 'intercept', which the model adds by itself. Leave that "
                "column out, or rename it."
            )
        options.require_within(self.within)
        options.require_choice("estimator", self.estimator, get_args(Estimator))
        if self.between is not None:
            vectors.given_matrix("between", self.between, self._terms)
            if self.estimator != "moments":
                options.refuse_together(
                    "between=", "estimator=", "between leaves nothing to estimate"
                )

    def _layout(self) -> Layout:
        return Layout(
            keys=options.names(self.by),
            responses=(self._response,),
            drop_invalid=self.invalid == "drop",
            period=self.period,
            covariates=self._terms[1:],
            support=not_negative('within="poisson"') if self.within == "poisson" else None,
        )

    def _solve(self, sums: GroupSums, kept: Solution | None = None) -> Solution:
        groups, statistics = sums.groups(), sums.statistics()
        basis, lines = self._lines(groups, kept)
        seen, true_noise = lines, None
        if self.estimator == "buhlmann_gisler":
            seen, true_noise = lines.as_if_orthogonal()
            self._warn_of_shortcut(groups, true_noise)
        if kept is None:
            within = self._within(lines, basis, Review.of(groups, sums))
            between = self._between(lines, basis, within, statistics)
            portfolio = covariances.portfolio_of(seen, within, true_noise)
            collective = portfolio.collective(between)
        else:
            within, between = kept.state["within_matrix"].item(), kept.state["between"].to_numpy()
            portfolio = covariances.portfolio_of(seen, within, true_noise)
            collective = Collective.known(kept.state["collective"].to_numpy()[0])
        solved = covariances.estimates(portfolio, between, collective, basis)
        line = basis.coefficients(collective.mean[:, None])[:, 0]
        numbers = {
            "n": groups.select("n").to_numpy(),
            "weight": groups.select("weight").to_numpy(),
            "observed": np.where(lines.complete, basis.coefficients(lines.own()), np.nan).T,
            "z": solved.z,
            "collective": line,
            "estimate": solved.estimate,
            "std_error": solved.std_error,
        }
        within_matrix, between_matrix = np.array([[within]]), basis.covariance(between)
        return Solution(
            vectors.long_table(groups, self.by, {"term": self._terms}, numbers),
            vectors.structure_table(self._terms, line, within_matrix, between_matrix),
            statistics,
            # The structure is also kept in its basis, since the user's units may cost digits.
            state=vectors.as_frames(
                within_matrix=within_matrix,
                between_matrix=between_matrix,
                basis=basis.from_user,
                origin=basis.origin,
                between=between,
                collective=collective.mean,
            ),
        )

    def _lines(self, groups: pl.DataFrame, kept: Solution | None) -> tuple[Basis, Lines]:
        layout = self._layout()
        order = [*layout.variables[1:], 0]
        moments = Moments.of(
            groups["n"].to_numpy(),
            groups["weight"].to_numpy(),
            vectors.rows_of(groups, "total", order),
            vectors.squares_of(groups, layout, order),
        )
        if kept is None:
            self._require_independent(moments)
            basis = Basis.of(moments)
        else:
            basis = Basis(kept.state["basis"].to_numpy(), kept.state["origin"].to_numpy()[0])
        return basis, Lines.of(moments, basis)

    def _require_independent(self, moments: Moments) -> None:
        regressors = self._terms[1:]
        for index in np.flatnonzero(moments.constant()):
            raise CredError(
                f"Regressor {regressors[index]!r} is {moments.centre[index]:.10g} in every "
                "observation, so its slope cannot be told from the intercept. Leave it out."
            )
        for index in np.flatnonzero(moments.aliased()):
            raise CredError(
                f"Regressor {regressors[index]!r} is aliased: it is a linear function of "
                f"{listed(regressors[:index])}, or all but. Leave it out. If it is a power of a "
                "calendar year, subtract a middle year before raising it."
            )

    def _within(self, lines: Lines, basis: Basis, review: Review) -> float:
        if not isinstance(self.within, str | None):
            return float(self.within)
        about_lines = replace(review.scatter(), squares=lines.residuals, spent=lines.ranks)
        if self.within == "poisson":
            within_checks.warn_of_amounts(about_lines)
            return float(basis.origin[0])
        if not about_lines.degrees.any():
            raise thin_data.no_repeats(vectors.term_of(self.by), spent=len(self._terms)).error()
        within_checks.warn_of_few_repeats(about_lines)
        # Tiny rows lie so far out that it matters little whether from a line or from a mean.
        review.tiny_rows(review.scatter())
        return float(about_lines.sums.within[0])

    def _between(
        self, lines: Lines, basis: Basis, within: float, statistics: dict[str, Any]
    ) -> Floats:
        """T in the orthonormal basis. An iteration is recorded in the statistics."""
        if self.between is not None:
            given = vectors.given_matrix("between", self.between, self._terms)
            return floored(basis.from_user @ given @ basis.from_user.T)
        if np.count_nonzero(lines.design[0, 0]) < 2:
            raise thin_data.one_group(vectors.term_of(self.by), "Supply between=.").error()
        if self.estimator != "moments" and lines.complete.sum() < 2:
            raise CredError(
                f'estimator="{self.estimator}" needs two groups with a line of their own, but '
                f'there are {lines.complete.sum()}. Use estimator="moments", or supply between=.'
            )
        if self.estimator == "iterative":
            with progress("Fitting", "iterations") as advance:
                found = covariances.iterated_between(lines, within, advance)
            statistics.update(iterations=found.rounds, converged=found.converged)
            if not found.converged:
                fix = 'Try estimator="moments".'
                thin_data.warn_of_no_convergence("between matrix", found.rounds, fix)
            return found.between
        shortcut = self.estimator == "buhlmann_gisler"
        estimate = covariances.separate_variances if shortcut else covariances.moment_variances
        variances = estimate(lines, within)
        if variances is None:
            raise CredError(
                f"The groups are too few or too short to tell the between variances of "
                f"{listed(self._terms)} apart. Leave out a regressor, or supply between=."
            )
        vectors.warn_of_negatives(variances, self._terms, self.by)
        return np.diag(variances.clip(0))

    def _warn_of_shortcut(self, groups: pl.DataFrame, true_noise: Floats) -> None:
        apart = groups.filter(diagonal(true_noise).max(axis=0) > _UNDERSTATED)
        if apart.height:
            warn(
                'estimator="buhlmann_gisler" assumes that all groups cover the same values of '
                f"{listed(self._terms[1:])}, weighted alike. That fails for "
                f"{counted(apart.height, 'group')}, such as "
                f"{first_of(apart, options.names(self.by))}, whose rates may be worse than with no "
                'credibility at all. Use estimator="moments".'
            )

    def _rater(self, solution: Solution) -> Rater:
        return LineRater(solution.table, solution.structure, options.names(self.by))

    def _plan(self, source: LocalSource) -> pl.LazyFrame:
        self._check_source(source)
        return self._deferred(source, vectors.table_schema(source, self.by, "term"))
