"""The crossed model's arguments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, get_args

import polars as pl

from polars_cred import options
from polars_cred.errors import CredError
from polars_cred.glm.rate import unless_floored
from polars_cred.inputs.keys import keys_of, with_working_names
from polars_cred.inputs.layout import Layout, not_negative
from polars_cred.inputs.source import LocalSource
from polars_cred.inputs.sums import GroupSums
from polars_cred.models.crossed.additive import solve_additive
from polars_cred.models.crossed.cross import Cross
from polars_cred.models.crossed.multiplicative import solve_multiplicative
from polars_cred.models.crossed.rater import CrossedRater
from polars_cred.models.crossed.spec import Spec
from polars_cred.models.within_review import review_crossed
from polars_cred.options import Collective, Within
from polars_cred.protocol import OneResponse, Solution
from polars_cred.rating.rater import Rater

Form = Literal["multiplicative", "additive"]
Estimator = Literal["moments", "marginal", "iterative", "likelihood"]

_CELL_COLUMNS = {"n": pl.Int64, **dict.fromkeys(("weight", "observed", "estimate"), pl.Float64)}


@dataclass(frozen=True, repr=False)
class Crossed(OneResponse):
    """Credibility for two or more factors that cross: a collective, and an effect for each level.

    The table has a row per cell, and `fit.tables[factor]` holds each factor's effects. Keywords
    that are not described here mean what they do in `BuhlmannStraub`.

    Parameters
    ----------
    by
        The factors.
    form
        Whether the effects multiply the collective or add to it.
    power
        In the multiplicative form, the power of the mean that the variance grows with.
    interaction
        True adds an effect for each cell. In the additive form, a factor's name gives that effect
        a variance for each level of the factor.
    between
        A dict of variances by factor, with "a:b" for the interaction. Those that are left out are
        estimated, and `math.inf` gives a factor full credibility. In the multiplicative form these
        are variances of relativities, and `within` is that of a GLM.
    estimator
        "moments" for either form; "marginal" for the additive one; "iterative" and "likelihood"
        for the multiplicative one.

    Examples
    --------
    >>> rows = pc.datasets.hachemeister()
    >>> model = pc.Crossed(["state", "quarter"], ratio="severity", weight="claims", form="additive")
    >>> rows.cred.fit(model).tables["state"]["effect"].round().to_list()
    [383.0, -163.0, 132.0, -274.0, -79.0]
    """

    by: Sequence[str]
    _: KW_ONLY
    period: str | None = None
    form: Form = "multiplicative"
    power: float = 1
    interaction: bool | str = False
    collective: Collective = "credibility"
    within: Within = None
    between: Mapping[str, float] | None = None
    estimator: Estimator = "moments"

    _title = "Crossed credibility"

    @property
    def _terms(self) -> dict[str, tuple[str, ...]]:
        """Each term's keys. The interaction, if there is one, comes last."""
        cell = {options.term_name(self.by): tuple(self.by)} if self.interaction else {}
        return {name: (name,) for name in self.by} | cell

    @property
    def _given_between(self) -> dict[str, float]:
        return options.between_by_term(self.between, list(self._terms), infinite=True)

    def _check(self) -> None:
        options.require_names("by", self.by, least=2)
        options.require_name("period", self.period)
        options.require_distinct({"by": self.by, "period": self.period})
        options.require_free(self.by, [*_CELL_COLUMNS, "z", "effect", "between"])
        options.require_choice("form", self.form, get_args(Form))
        options.require_choice("estimator", self.estimator, get_args(Estimator))
        options.require_number("power", self.power, least=0, optional=False)
        options.require_collective(self.collective)
        options.require_within(self.within, self.power)
        if not isinstance(self.interaction, bool):
            options.require_choice("interaction", self.interaction, self.by, ", True or False")
        cell = options.term_name(self.by)
        options.require_number(f"between[{cell!r}]", self._given_between.get(cell), least=0)
        if isinstance(self.interaction, str) and cell in self._given_between:
            reason = "that is one variance for all cells"
            options.refuse_together("a named interaction=", f"between[{cell!r}]", reason)
        if self.interaction and self.estimator == "marginal":
            options.refuse_together("interaction=", '"marginal"', "that looks at one factor alone")
        positive = self.form == "multiplicative" or self.within == "poisson"
        if positive and not isinstance(self.collective, str):
            options.require_number("collective", self.collective, above=0)
        needs = {
            'estimator="marginal"': (self.estimator == "marginal", "additive"),
            "A named interaction=": (isinstance(self.interaction, str), "additive"),
            "power=": (self.power != 1, "multiplicative"),
            f"estimator={self.estimator!r}": (
                self.estimator in get_args(Estimator)[2:],
                "multiplicative",
            ),
        }
        for option, (used, form) in needs.items():
            if used and self.form != form:
                raise CredError(f'{option} is for form="{form}". Change one of them.')

    def _layout(self) -> Layout:
        support = None
        if self.form == "multiplicative":
            support = not_negative('form="multiplicative"')
        elif self.within == "poisson":
            support = not_negative('within="poisson"')
        drop = self.invalid == "drop"
        return Layout(tuple(self.by), (self._response,), drop, period=self.period, support=support)

    def _solve(self, sums: GroupSums, kept: Solution | None = None) -> Solution:
        solve = solve_additive if self.form == "additive" else solve_multiplicative
        spec = Spec(
            self.by,
            self._terms,
            self._response.column,
            self.power,
            self.interaction,
            self.collective,
            self.within,
            self._given_between,
            self.estimator,
        )
        cross = Cross(sums, self.by)
        if kept is None:
            by_cell = self.form == "additive" or bool(self.interaction)
            review_crossed(cross.cells, sums, self.within, by_cell)
        return solve(spec, cross, kept)

    def _rater(self, solution: Solution) -> Rater:
        return CrossedRater(solution, self._terms, self.form == "multiplicative")

    def _plan(self, source: LocalSource) -> pl.LazyFrame:
        self._check_source(source)
        return self._deferred(
            source, {name: source.schema[name] for name in self.by} | _CELL_COLUMNS
        )


def relativities_of(model: Crossed, solution: Solution) -> dict[str, pl.DataFrame]:
    """Each term of a multiplicative model: its keys under working names, and `relativity`."""
    return {
        term: with_working_names(solution.tables[term], keys).select(
            *keys_of(keys), relativity=unless_floored("effect")
        )
        for term, keys in model._terms.items()
    }
