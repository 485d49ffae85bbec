"""Limited fluctuation credibility: the square-root rule."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import polars as pl

from polars_cred import options
from polars_cred.errors import CredError
from polars_cred.expressions import blend, full_standard
from polars_cred.inputs import moments, rows
from polars_cred.inputs.layout import Layout
from polars_cred.inputs.source import Source, column
from polars_cred.inputs.sums import group_moments
from polars_cred.models.between import quotient
from polars_cred.models.grouped import Grouped
from polars_cred.models.levels import weighted_mean
from polars_cred.models.linear import number
from polars_cred.models.tree import attach
from polars_cred.options import Columns
from polars_cred.protocol import SINCE_FORMAT_2, TABLE_COLUMNS, OneResponse, Solution
from polars_cred.rating.blends import BlendRater
from polars_cred.rating.rater import Rater

_COLLECTIVE = pl.col("collective")


@dataclass(frozen=True, repr=False)
class LimitedFluctuation(OneResponse, Grouped):
    """Blend each group's own mean with a complement, by z = min(1, √(claims / standard)).

    Parameters
    ----------
    by
        The column, or columns, that name a group.
    ratio, total
        The observed ratio, or its numerator. Give one of them.
    weight
        Its denominator, such as exposure or premium. Left out, every row weighs 1.
    invalid
        "drop" leaves out invalid rows with a warning, where "error" stops.
    claims
        The column of claim counts, which is required. It may also be `total` or `weight`.
    probability, tolerance, cv
        These set the standard for full credibility, as in `full_standard`.
    standard
        A standard of your own, in the units of `claims`.
    complement
        A number, a column such as a manual rate, or by default the weighted mean. With a column,
        the table holds its weighted mean in each group, and `rate` blends with each row's value.
    over
        Columns that split the data into portfolios, each with a weighted mean of its own.
    prior
        A column of expected ratios, such as a manual rate. The table and `complement` then hold
        relativities to it, and `rate` multiplies by it.

    Examples
    --------
    >>> rows = pc.datasets.hachemeister()
    >>> table = rows.cred.limited_fluctuation(
    ...     "state", ratio="severity", weight="claims", claims="claims", cv=4
    ... )
    >>> table["z"].round(3).to_list()
    [1.0, 1.0, 0.864, 0.475, 1.0]
    """

    by: Columns
    _: KW_ONLY
    claims: str | None = None
    probability: float = 0.9
    tolerance: float = 0.05
    cv: float = 0
    standard: float | None = None
    complement: str | float | None = None
    over: Columns | None = None
    prior: str | None = field(default=None, metadata=SINCE_FORMAT_2)

    _title = "Limited fluctuation credibility"

    @property
    def _standard(self) -> float:
        derived = full_standard(self.probability, self.tolerance, self.cv)
        return derived if self.standard is None else self.standard

    def _check(self) -> None:
        self._check_keys(["claims"], ["standard"])
        options.require_name("claims", self.claims)
        if self.claims is None:
            raise CredError(
                "Name the column of claim counts with claims=, even if it is total= or weight= "
                "too. For a standard in exposure, name the exposure and give standard=."
            )
        options.require_number("standard", self.standard, above=0)
        full_standard(self.probability, self.tolerance, self.cv)
        for name in ("probability", "tolerance", "cv") if self.standard is not None else ():
            if getattr(self, name) != getattr(LimitedFluctuation, name):
                options.refuse_together("standard=", f"{name}=", "that is for deriving a standard")
        if isinstance(self.complement, pl.Expr):
            options.require_name("complement", self.complement)
        if not isinstance(self.complement, str):
            options.require_number("complement", self.complement)
        options.require_name("prior", self.prior)
        if self.prior is not None and self.prior == self.complement:
            raise CredError(
                f"With prior=, the complement is a relativity, so {self.prior!r} would count "
                "twice. To lean on the prior itself, give complement=1."
            )

    def _check_source(self, source: Source) -> None:
        if self.complement == "weighted" and "weighted" not in source.schema:
            raise CredError(
                "There is no column 'weighted'. For the weighted mean, leave out complement=."
            )
        super()._check_source(source)

    def _layout(self) -> Layout:
        assert self.claims is not None
        sums: dict[str, pl.Expr] = {"claims": pl.when(rows.USABLE).then(rows.number(self.claims))}
        if isinstance(self.complement, str):
            # A group without weight has no weighted mean, so it takes the plain one of its rows.
            value = rows.number(self.complement)
            listed = rows.EMPTY & value.is_finite()
            sums |= {"listed": listed.cast(pl.Float64), "listed_sum": pl.when(listed).then(value)}
        return Layout(
            keys=self._tree.keys(1),
            responses=(self._response,),
            drop_invalid=self.invalid == "drop",
            over=self._tree.over,
            prior=self.prior,
            covariates=(self.complement,) if isinstance(self.complement, str) else (),
            counts=(self.claims,),
            squares=False,
            extra_sums=sums,
        )

    def _rated(self, sums: pl.LazyFrame, kept: Solution | None) -> pl.LazyFrame:
        tree, layout = self._tree, self._layout()
        groups, complement = tree.numbered(group_moments(sums, layout)), _COLLECTIVE
        if isinstance(self.complement, str):
            collective = tree.inside(quotient(moments.total(1).sum(), pl.col("weight").sum()))
            listed = quotient(pl.col("listed_sum"), pl.col("listed"))
            complement = pl.coalesce(moments.mean(layout, 1), listed)
            if kept is not None:
                groups = attach(groups, kept.structure, tree.over, {"kept": "collective"})
                collective = pl.coalesce("kept", collective)
        elif self.complement is not None:
            collective = number(self.complement)
        elif kept is not None:
            groups = attach(groups, kept.structure, tree.over, {"kept": "collective"})
            collective = pl.col("kept")
        else:
            collective = weighted_mean(tree)
        z = (pl.col("claims") / self._standard).sqrt().clip(upper_bound=1)
        if self.complement is None:
            z = pl.when(_COLLECTIVE.is_not_null()).then(z)
        return (
            groups.with_columns(collective=collective, observed=moments.mean(layout, 0))
            .with_columns(z=z, complement=complement, std_error=number(None))
            .with_columns(blend("observed", "complement", "z"))
        )

    def _review(self, rated: pl.DataFrame) -> None:
        if "kept" in rated.columns:
            problem = "no collective to keep", "Update with refit=True."
        else:
            problem = "no weight", "Check the filters and joins before, or give complement=."
        if self.complement is None:
            self._require(rated, [(_COLLECTIVE.is_null(), *problem)])

    def _table(self, rated: pl.DataFrame) -> pl.DataFrame:
        return self._keyed(rated, 1, **{name: pl.col(name) for name in TABLE_COLUMNS})

    def _solution(self, rated: pl.DataFrame, statistics: dict[str, Any]) -> Solution:
        structure = self._keyed(
            rated,
            0,
            term=pl.lit(self._tree.term(1)),
            collective=_COLLECTIVE,
            **dict.fromkeys(("within", "between", "k"), number(None)),
            standard=number(self._standard),
        )
        claims = self._keyed(rated, 1, claims=pl.col("claims"))
        return Solution(self._table(rated), structure, statistics, {"claims": claims})

    def _rater(self, solution: Solution) -> Rater:
        if not isinstance(self.complement, str):
            return super()._rater(solution)
        portfolios = solution.structure.select(map(column, self._tree.over))
        keys = self._tree.keys(1)
        return BlendRater(solution.table, keys, portfolios, self.complement, self.prior)
