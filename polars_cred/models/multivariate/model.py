"""The multidimensional Bühlmann–Straub model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

import numpy as np
import polars as pl

from polars_cred import options, thin_data
from polars_cred.errors import CredError, counted, listed, warn
from polars_cred.inputs.layout import Layout, not_negative
from polars_cred.inputs.source import LocalSource
from polars_cred.inputs.sums import GroupSums
from polars_cred.models import vectors
from polars_cred.models.multivariate import covariances, std_devs
from polars_cred.models.multivariate.covariances import Components
from polars_cred.models.vectors import Matrix
from polars_cred.models.within_review import review_components
from polars_cred.numerics import shrinkage
from polars_cred.numerics.arrays import Floats, divide
from polars_cred.numerics.matrices import finite_array
from polars_cred.options import Collective, Columns
from polars_cred.protocol import SINCE_FORMAT_2, Model, Solution, response_of
from polars_cred.rating.rater import Rater
from polars_cred.rating.vectors import ComponentRater


@dataclass(frozen=True, repr=False)
class Multivariate(Model):
    """Estimate several correlated ratios per group, each with the help of the others.

    The table has a row per group and `component`, and `fit.tables["z"]` holds each group's whole
    credibility matrix. `rate` adds a column per component.

    Parameters
    ----------
    by
        The column, or columns, that name a group.
    ratio, total
        The components: their observed ratios, or their numerators. Give one of these lists.
    weight
        One column that the components share, or a list with a column for each. With weights of
        their own, components may be missing from a row or a group.
    invalid
        "drop" leaves out invalid rows with a warning, where "error" stops.
    period
        Rows of a group that share this column are pooled into one observation.
    collective
        The "credibility"-weighted mean, which balances; the "weighted" mean; or known numbers.
    within, between
        Covariance matrices to use rather than estimate. `within` may be just its diagonal, or
        "poisson" for independent claim counts, or "diagonal" to estimate only its diagonal.
    std_dev
        For rows that are summaries: a column per component of standard deviations at a weight of
        1. The mean of their squares is the within variance.
    prior
        A column of expected ratios, such as a manual rate, or a list with one for each component.
        The tables then hold relativities to it, and `rate` multiplies by it.
    losses
        Add `fit.tables["losses"]`: the mean squared error of the `individual`, the `collective`
        and the `credibility` premium.

    Examples
    --------
    >>> rows = pl.DataFrame(
    ...     {
    ...         "fleet": ["A", "A", "B", "B", "C", "C"],
    ...         "small": [20, 24, 41, 35, 30, 26],
    ...         "large": [1, 3, 9, 7, 6, 4],
    ...     }
    ... )
    >>> table = rows.cred.multivariate("fleet", total=["small", "large"], within="poisson")
    >>> table.filter(component="large")["estimate"].round(2).to_list()
    [2.61, 7.63, 4.77]
    """

    by: Columns
    _: KW_ONLY
    ratio: Columns | None = None
    total: Columns | None = None
    weight: Columns | None = None
    period: str | None = None
    collective: Collective | Sequence[float] | Floats = "credibility"
    within: Literal["poisson", "diagonal"] | float | Sequence[float] | Matrix | None = None
    between: float | Matrix | None = None
    std_dev: Columns | None = field(default=None, metadata=SINCE_FORMAT_2)
    prior: Columns | None = field(default=None, metadata=SINCE_FORMAT_2)
    losses: bool = field(default=False, metadata=SINCE_FORMAT_2)

    _title = "Multivariate credibility"

    @property
    def _components(self) -> tuple[str, ...]:
        return options.names(self.total if self.ratio is None else self.ratio)

    def _format(self) -> int:
        return max(super()._format(), 2 if self.within == "diagonal" else 1)

    def _check(self) -> None:
        options.require_flag("losses", self.losses)
        of_losses = ["individual", "credibility"] if self.losses else []
        vectors.require_groups(self.by, self.period, ["component", "other", *of_losses])
        if (self.ratio is None) == (self.total is None):
            raise CredError("Give exactly one of ratio= and total=, as a list of the components.")
        option, given = ("total", self.total) if self.ratio is None else ("ratio", self.ratio)
        vectors.require_few(given, "component", "Pool some, or fit them in separate sets.")
        options.require_names(option, given, least=1)
        self._check_shared_or_own("weight", self.weight)
        self._check_shared_or_own("prior", self.prior)
        if self.std_dev is not None:
            self._check_std_dev()
        shares_weight, known = self._layout().shares_weight, self._known_collective()
        if self.between is not None:
            vectors.given_matrix("between", self.between, self._components)
        if isinstance(self.within, str):
            options.require_choice("within", self.within, ["poisson", "diagonal"], " or a matrix")
            if self.within == "poisson" and known is not None and (known <= 0).any():
                raise CredError('With within="poisson", collective= takes numbers above 0.')
        elif self.within is not None:
            within = vectors.given_matrix("within", self.within, self._components, diagonal=True)
            if not shares_weight and np.triu(within, 1).any():
                raise CredError(
                    "within= has covariances, but components with weights of their own are "
                    "independent within a group, as are those with priors of their own. Give its "
                    "diagonal, or one shared weight=."
                )

    def _check_shared_or_own(self, option: str, columns: Columns | None) -> None:
        if isinstance(columns, tuple) and (
            len(columns) != len(self._components) or None in columns
        ):
            raise CredError(
                f"{option}= takes one shared column, or a list of {len(self._components)}: a "
                f"column for each of {listed(self._components)}."
            )
        for name in columns if isinstance(columns, tuple) else [columns]:
            options.require_name(option, name)

    def _for_each(self, columns: Columns | None) -> Sequence[str | None]:
        if columns is None or isinstance(columns, str):
            return [columns] * len(self._components)
        return columns

    def _check_std_dev(self) -> None:
        for name in self.std_dev if isinstance(self.std_dev, tuple) else [self.std_dev]:
            options.require_names("std_dev", (name,))
        if len(options.names(self.std_dev)) != len(self._components):
            raise CredError(f"std_dev= takes a column for each of {listed(self._components)}.")
        if self.within not in (None, "diagonal"):
            options.refuse_together("std_dev=", "within=", "both give the within variances")
        if self.period is not None:
            options.refuse_together("std_dev=", "period=", "each row is a summary already")

    def _known_collective(self) -> Floats | None:
        if isinstance(self.collective, str):
            options.require_collective(self.collective)
            return None
        known, size = finite_array("collective=", self.collective), len(self._components)
        if known.shape not in ((), (size,)):
            raise CredError(f"collective= takes a number for each of {listed(self._components)}.")
        return np.full(size, known)

    def _layout(self) -> Layout:
        responses = (
            response_of(None, name, its) if self.ratio is None else response_of(name, None, its)
            for name, its in zip(self._components, self._for_each(self.weight), strict=True)
        )
        layout = Layout(
            keys=options.names(self.by),
            responses=tuple(
                replace(response, prior=prior)
                for response, prior in zip(responses, self._for_each(self.prior), strict=True)
            ),
            drop_invalid=self.invalid == "drop",
            period=self.period,
            support=not_negative('within="poisson"') if self.within == "poisson" else None,
            squares=self.within in (None, "diagonal") and self.std_dev is None,
        )
        if self.std_dev is None:
            return layout
        return std_devs.with_std_devs(layout, options.names(self.std_dev))

    def _solve(self, sums: GroupSums, kept: Solution | None = None) -> Solution:
        layout, groups, names = sums.layout, sums.groups(), self._components
        weights = [layout.weight_of(index) for index in layout.variables]
        n, weight = (vectors.rows_of(groups, stem, weights) for stem in ("n", "weight"))
        total = vectors.rows_of(groups, "total", layout.variables)
        if where := self._failing(n.sum(axis=1) > 0):
            raise thin_data.Lack(f"no weight{where}", "Leave out what has no data.").error()
        if kept is None:
            components = Components.of(weight, total, self._known_collective())
            within = self._within(groups, n, components)
            review_components(groups, sums, self.within)
            between = self._between(components, within)
        else:
            components = Components.of(weight, total, kept.structure["collective"].to_numpy())
            within, between = (kept.state[f"{m}_matrix"].to_numpy() for m in ("within", "between"))
        collective = None
        if kept is not None or not isinstance(self.collective, str):
            collective = shrinkage.Collective.known(np.zeros(len(names)))
        elif self.collective == "weighted":
            collective = covariances.weighted_collective(components, within, between)
        solved = covariances.estimates(components, within, between, collective)
        numbers = {
            "n": n.T,
            "weight": weight.T,
            "observed": divide(total, weight, otherwise=np.nan).T,
            "z": np.diagonal(solved.z, axis1=1, axis2=2),
            "collective": solved.collective,
            "estimate": solved.estimate,
            "std_error": solved.std_error,
        }
        pairs = {"component": [name for name in names for _ in names], "other": names * len(names)}
        matrices = {"z": solved.z.reshape(groups.height, -1)}
        tables = {"z": vectors.long_table(groups, self.by, pairs, matrices)}
        if self.losses:
            losses = covariances.quadratic_losses(components, within, between, solved.z)
            tables["losses"] = vectors.long_table(groups, self.by, {"component": names}, losses)
        return Solution(
            vectors.long_table(groups, self.by, {"component": names}, numbers),
            vectors.structure_table(names, solved.collective, within, between),
            sums.statistics(),
            tables=tables,
            state=vectors.as_frames(within_matrix=within, between_matrix=between),
        )

    def _within(self, groups: pl.DataFrame, n: Floats, components: Components) -> Floats:
        layout = self._layout()
        if isinstance(layout, std_devs.SummaryLayout):
            return np.diag(std_devs.mean_variances(groups, layout))
        if self.within == "poisson":
            return np.diag(components.centre)
        if self.within not in (None, "diagonal"):
            return vectors.given_matrix("within", self.within, self._components, diagonal=True)
        degrees = (n - 1).clip(0).sum(axis=1)
        if where := self._failing(degrees > 0):
            supply = "a variance per component as within=, or columns as std_dev="
            raise thin_data.no_repeats(vectors.term_of(self.by), where, supply=supply).error()
        squares = vectors.squares_of(groups, layout, layout.variables).sum(axis=2)
        within = covariances.pooled_within(squares, degrees, components)
        return np.diag(np.diag(within)) if self.within == "diagonal" else within

    def _between(self, components: Components, within: Floats) -> Floats:
        names, known = self._components, not isinstance(self.collective, str)
        if self.between is not None:
            return vectors.given_matrix("between", self.between, names)
        enough = components.overlap() >= (1 if known else 2)
        if where := self._failing(np.diag(enough)):
            fix = "Supply numbers as collective=, and between=."
            raise thin_data.one_group(vectors.term_of(self.by), fix, where).error()
        if len(apart := np.argwhere(np.triu(~enough))):
            warn(
                f"Too few groups have both of {counted(len(apart), 'pair')} of components, such as "
                f"{listed(names[index] for index in apart[0])}, so their covariance between groups "
                "is taken as 0. If you know better, supply between=."
            )
        unbiased = covariances.unbiased_between(components, within, known)
        vectors.warn_of_negatives(np.diag(unbiased), names, self.by)
        return covariances.admissible(unbiased)

    def _failing(self, holds: Floats) -> str:
        """The components for which this does not hold, as a message names them."""
        failing = [name for name, held in zip(self._components, holds, strict=True) if not held]
        return f" for {listed(failing)}" if failing else ""

    def _rater(self, solution: Solution) -> Rater:
        priors = [name for name in self._for_each(self.prior) if name is not None]
        return ComponentRater(solution.table, solution.structure, options.names(self.by), priors)

    def _plan(self, source: LocalSource) -> pl.LazyFrame:
        self._check_source(source)
        return self._deferred(source, vectors.table_schema(source, self.by, "component"))
