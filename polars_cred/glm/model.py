"""The GLM's arguments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

import polars as pl

from polars_cred import options
from polars_cred.errors import CredError
from polars_cred.glm import rate as rater
from polars_cred.glm.core.families import POWERS, Family, family_of
from polars_cred.glm.core.links import Link, link_of
from polars_cred.glm.nested import Nested
from polars_cred.glm.read import CellLayout
from polars_cred.glm.solve import solve
from polars_cred.glm.sums import CellSums
from polars_cred.glm.table import SCHEMA
from polars_cred.glm.terms import INTERCEPT
from polars_cred.inputs.layout import Layout, Support, not_negative
from polars_cred.inputs.source import LocalSource, Source
from polars_cred.options import Columns, Within
from polars_cred.protocol import TABLE_COLUMNS, OneResponse, Solution
from polars_cred.rating.rater import Rater
from polars_cred.rating.tables import RatingTable

FamilyName = Literal["poisson", "gamma", "tweedie", "normal", "inverse_gaussian", "binomial"]
LinkName = Literal["log", "logit", "identity", "inverse"]
Estimator = Literal["moments", "iterative", "likelihood"]


@dataclass(frozen=True, repr=False)
class GLM(OneResponse):
    """A generalised linear model, in which factors of many thin levels are rated by credibility.

    `ratio`, `total`, `weight` and `invalid` mean what they do in `BuhlmannStraub`.

    Parameters
    ----------
    factors
        The ordinary factors, which are categorical whatever their dtype. The list may be empty.
    numeric
        Covariates, each with one coefficient.
    interactions
        Pairs of names from `factors` and `numeric`.
    credibility
        Factors of many levels, each a column or a `Nested`. They need the log link.
    family, power
        The distribution; `power` is the variance power of "tweedie".
    link
        By default "logit" for the binomial family, and otherwise "log".
    prior
        A column of known multipliers of the mean, or under "logit" of the odds.
    base
        The base level of each factor. By default it is the level with most weight.
    fixed
        Relativities set by judgement, by factor and level. The rest is fitted around them.
    dispersion
        "pearson", "deviance" or a number. Left out it is Pearson's, except that Poisson and
        binomial standard errors take 1.
    within, between, estimator
        As in `BuhlmannStraub`, for the credibility factors. With several, `between` is a dict.

    Examples
    --------
    >>> policies = pc.datasets.simulate(50_000)
    >>> model = pc.GLM(["age_band"], credibility=["postcode"], total="claims", weight="exposure")
    >>> fit = policies.cred.fit(model)
    >>> fit.table["term"].unique(maintain_order=True).to_list()
    ['intercept', 'age_band', 'postcode']
    >>> rated = policies.cred.rate(fit)
    >>> round((rated["estimate"] * rated["exposure"]).sum()) == policies["claims"].sum()
    True
    """

    factors: Columns = ()
    _: KW_ONLY
    numeric: Columns = ()
    interactions: Sequence[Sequence[str]] = ()
    credibility: str | Nested | Sequence[str | Nested] = ()
    family: FamilyName = "poisson"
    power: float | None = None
    link: LinkName | None = None
    prior: str | None = None
    base: Mapping[str, Any] | None = None
    fixed: Mapping[str, Mapping[Any, float]] | None = None
    dispersion: Literal["pearson", "deviance"] | float | None = None
    within: Within = None
    between: Mapping[str, float] | float | None = None
    estimator: Estimator = "moments"

    _title = "Generalised linear model"

    def __post_init__(self) -> None:
        for name in "factors", "numeric", "interactions", "credibility":
            if getattr(self, name) is None:
                object.__setattr__(self, name, ())
        super().__post_init__()

    @property
    def _family(self) -> Family:
        return family_of(self.family, self.power)

    @property
    def _link(self) -> Link:
        return link_of(self.link or ("logit" if self.family == "binomial" else "log"))

    @property
    def _credibility(self) -> tuple[tuple[str, ...], ...]:
        """The columns of each credibility factor, from the top down."""
        given = self.credibility
        factors = given if isinstance(given, tuple) else (given,)
        return tuple(each.levels if isinstance(each, Nested) else (each,) for each in factors)

    @property
    def _credibility_terms(self) -> tuple[str, ...]:
        return tuple(name for names in self._credibility for name in names)

    def _check(self) -> None:
        self._check_terms()
        self._check_family()
        self._check_levels()
        self._check_credibility()
        if isinstance(self.dispersion, str):
            choices = "pearson", "deviance"
            options.require_choice("dispersion", self.dispersion, choices, " or a number")
        else:
            options.require_number("dispersion", self.dispersion, above=0)

    def _check_terms(self) -> None:
        parts = {"factors": self.factors, "numeric": self.numeric}
        parts["credibility"] = self._credibility_terms
        for option, value in parts.items():
            options.require_names(option, value)
            options.require_free(options.names(value), [INTERCEPT])
        options.require_distinct(parts)
        options.require_free(self._credibility_terms, TABLE_COLUMNS)
        mains = {*options.names(self.factors), *options.names(self.numeric)}
        taken = mains | set(self._credibility_terms)
        pairs = self.interactions if isinstance(self.interactions, tuple) else (self.interactions,)
        for pair in pairs:
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise CredError(
                    f'interactions= takes a list of pairs, such as [("age", "zone")], not {pair!r}.'
                )
            options.require_names("interactions", pair)
            for name in set(pair) - mains:
                raise CredError(f"An interaction names {name!r}. Add it to factors or numeric=.")
            spellings = {options.term_name(pair), options.term_name(pair[::-1])}
            if spellings & taken:
                raise CredError(f"The term {options.term_name(pair)!r} is there twice. Drop one.")
            taken |= spellings

    def _check_family(self) -> None:
        options.require_choice("family", self.family, get_args(FamilyName))
        if self.link is not None:
            options.require_choice("link", self.link, get_args(LinkName))
        options.require_name("prior", self.prior)
        if self.family == "tweedie":
            if self.power is None:
                raise CredError('family="tweedie" needs power=. Between 1 and 2 it allows zeros.')
            options.require_number("power", self.power, least=1)
        elif self.power is not None and self.power != POWERS.get(self.family):
            raise CredError(f'family={self.family!r} sets its own power. Use family="tweedie".')
        if self.link == "logit" and self.family != "binomial":
            raise CredError('link="logit" is for family="binomial". Choose another link.')
        if self.family == "binomial" and self.prior is not None and not self._link.multiplies:
            options.refuse_together("prior=", f"link={self.link!r}", "a binomial mean is bounded")

    def _check_levels(self) -> None:
        for option, by_factor in ("base", self.base), ("fixed", self.fixed):
            if by_factor is not None and not isinstance(by_factor, Mapping):
                raise CredError(f"{option}= takes a dict by factor, not {by_factor!r}.")
            for name in set(by_factor or ()) - set(options.names(self.factors)):
                raise CredError(
                    f"{option}= names {name!r}, which is not among the ordinary factors."
                )
        for name, relativities in (self.fixed or {}).items():
            if not isinstance(relativities, Mapping):
                raise CredError(f'fixed[{name!r}] takes a dict by level, such as {{"A": 1.2}}.')
            for level, value in relativities.items():
                options.require_number(
                    f"fixed[{name!r}][{level!r}]", value, above=0, optional=False
                )
        if self.fixed and not self._link.multiplies:
            options.refuse_together("fixed=", f"link={self.link!r}", "that has no relativities")

    def _check_credibility(self) -> None:
        options.require_choice("estimator", self.estimator, get_args(Estimator))
        power = self._family.power
        if not self._credibility:
            if self.within is not None or self.between is not None or self.estimator != "moments":
                raise CredError(
                    "within=, between= and estimator= are for credibility=. Give that too."
                )
            return
        if power is None or self._link.name != "log":
            raise CredError('credibility= needs link="log", and a family other than "binomial".')
        options.require_within(self.within, power)
        between = options.between_by_term(self.between, self._credibility_terms, infinite=True)
        for name in (name for names in self._credibility if names[1:] for name in names):
            options.require_number(f"in a Nested, between[{name!r}]", between.get(name), least=0)

    def _support(self) -> Support | None:
        power, family = self._family.power, f"family={self.family!r}"
        if power is None:
            return Support(
                lambda ratio, total: ratio.is_between(0, 1),
                f"gives a ratio outside 0 to 1, which {family} forbids",
                "Give the events as total= and the trials as weight=",
            )
        if power >= 2:
            return Support(
                lambda ratio, total: total > 0,
                f"is zero or negative, which {family} forbids",
                'Keep only rows with a positive amount, or use "tweedie" with a power below 2',
            )
        if power > 0:
            return not_negative(family)
        return not_negative('estimator="likelihood"') if self.estimator == "likelihood" else None

    def _layout(self) -> Layout:
        return Layout(
            keys=(*options.names(self.factors), *self._credibility_terms),
            responses=(self._response,),
            drop_invalid=self.invalid == "drop",
            prior=self.prior,
            power=self._family.power,
            covariates=options.names(self.numeric),
            support=self._support(),
        )

    def _cells(self, split: str | None = None) -> CellLayout:
        return CellLayout(replace(self._layout(), split=split), self._credibility, self._family)

    def _summarise(self, source: Source, split: str | None = None) -> CellSums:
        return CellSums.read(source, self._cells(split))

    def _restore(self, frames: Mapping[str, pl.DataFrame]) -> CellSums:
        return CellSums.restored(frames, self._cells())

    def _solve(self, sums: CellSums, kept: Solution | None = None) -> Solution:
        """The sums may be those of a model with more ordinary terms."""
        return solve(self, sums, kept)

    def _rater(self, solution: Solution) -> Rater:
        return rater.GlmRater(self, solution)

    def _relativities(self, solution: Solution) -> dict[str, pl.DataFrame]:
        return rater.relativities(self, solution)

    def _rating_tables(self, solution: Solution) -> list[RatingTable]:
        return rater.rating_tables(self, solution)

    def _plan(self, source: LocalSource) -> pl.LazyFrame:
        return self._deferred(source, SCHEMA)


class Spec(NamedTuple):
    """A GLM's arguments, resolved."""

    family: Family
    link: Link


def spec_of(model: GLM) -> Spec:
    """What the rest of the package may know of a GLM."""
    return Spec(model._family, model._link)
