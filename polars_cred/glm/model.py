"""The GLM's arguments."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, get_args

import polars as pl

from polars_cred import options
from polars_cred.errors import CredError
from polars_cred.glm import survey
from polars_cred.glm.core.families import POWERS, family_of
from polars_cred.glm.core.links import link_of
from polars_cred.glm.fit import solve
from polars_cred.glm.levels import COORDINATES
from polars_cred.glm.rate import GlmRater, rating_tables
from polars_cred.glm.spec import SCREENED, Spec
from polars_cred.glm.sums import CellSums, saved_bands
from polars_cred.glm.table import SCHEMA
from polars_cred.glm.terms.arguments import (
    AUTO,
    Credibility,
    Factors,
    Interactions,
    arguments_for,
    items,
    terms_from,
)
from polars_cred.glm.terms.protocol import Term
from polars_cred.inputs.layout import Layout
from polars_cred.inputs.source import LocalSource, Source
from polars_cred.options import Columns, Within
from polars_cred.protocol import OneResponse, Solution
from polars_cred.rating.rater import Rater
from polars_cred.rating.tables import RatingTable

FamilyName = Literal["poisson", "gamma", "tweedie", "normal", "inverse_gaussian", "binomial"]
LinkName = Literal["log", "logit", "identity", "inverse"]
Estimator = Literal["moments", "iterative", "likelihood", "reml"]

_FIRST_POWER = 1.5  # Where the search for the Tweedie power starts.


class _Default(str):
    """An estimator that the user did not choose, and that follows the terms through `replace`."""


_MOMENTS: Any = _Default("moments")


@dataclass(frozen=True, repr=False)
class GLM(OneResponse):
    """A generalised linear model, in which factors of many thin levels are rated by credibility.

    `ratio`, `total`, `weight` and `invalid` mean what they do in `BuhlmannStraub`.

    Parameters
    ----------
    factors
        The ordinary factors: columns, which are categorical whatever their dtype, or a `Band`, a
        `Group` or a `Smooth` of one. The list may be empty.
    numeric
        Covariates, each with one coefficient.
    interactions
        Pairs of names from `factors` and `numeric`, or a `Shrunk` pair. "auto" adds the pairs of
        factors and curves that the data supports.
    credibility
        Factors of many levels, each a column, a `Nested` or a `Spatial`. They need the log link.
    family, power
        The distribution; `power` is the variance power of "tweedie", or "estimate".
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
        The estimator "reml" is the default beside a `Smooth`, a `Spatial`, a `Shrunk` or "auto".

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

    factors: Factors = ()
    _: KW_ONLY
    numeric: Columns = ()
    interactions: Interactions = ()
    credibility: Credibility = ()
    family: FamilyName = "poisson"
    power: float | Literal["estimate"] | None = None
    link: LinkName | None = None
    prior: str | None = None
    base: Mapping[str, Any] | None = None
    fixed: Mapping[str, Mapping[Any, float]] | None = None
    dispersion: Literal["pearson", "deviance"] | float | None = None
    within: Within = None
    between: Mapping[str, float] | float | None = None
    estimator: Estimator = _MOMENTS

    _title = "Generalised linear model"

    def __post_init__(self) -> None:
        for name in "factors", "numeric", "interactions", "credibility":
            if getattr(self, name) is None:
                object.__setattr__(self, name, ())
        if isinstance(self.estimator, _Default):
            object.__setattr__(self, "estimator", _Default("reml") if self._smooths else _MOMENTS)
        super().__post_init__()

    def __repr__(self) -> str:
        # Beside a penalised term the default estimator is another.
        text = super().__repr__()
        if self._smooths and self.estimator == "moments":
            return f"{text[:-1]}, estimator='moments')"
        return text.replace(", estimator='reml'", "") if self._smooths else text

    @property
    def _terms(self) -> list[Term]:
        return terms_from(self._arguments(), self.link)

    @property
    def _screens_pairs(self) -> bool:
        return AUTO in items(self.interactions)

    @property
    def _smooths(self) -> bool:
        return self._screens_pairs or any(each.is_penalised for each in self._terms)

    @property
    def _spec(self) -> Spec:
        terms, estimates_power = self._terms, isinstance(self.power, str)
        many = [each.name for each in terms if each.is_credibility]
        return Spec(
            tuple(terms),
            self._response,
            self.invalid == "drop",
            family_of(self.family, _FIRST_POWER if isinstance(self.power, str) else self.power),
            link_of(self.link or ("logit" if self.family == "binomial" else "log")),
            self.prior,
            self.base or {},
            self.fixed or {},
            self.dispersion,
            self.within,
            options.between_by_term(self.between, many, infinite=True) if many else {},
            str(self.estimator),
            self._screens_pairs,
            estimates_power,
        )

    def _check(self) -> None:
        self._check_family()
        spec = self._spec
        self._check_link(spec)
        self._check_levels(spec)
        self._check_credibility(spec)
        options.require_free((each.name for each in spec.terms), [SCREENED] * spec.screens_pairs)
        options.require_free((each.name for each in spec.terms if each.coordinates), COORDINATES)
        if isinstance(self.dispersion, str):
            choices = "pearson", "deviance"
            options.require_choice("dispersion", self.dispersion, choices, " or a number")
        else:
            options.require_number("dispersion", self.dispersion, above=0)

    def _check_family(self) -> None:
        options.require_choice("family", self.family, get_args(FamilyName))
        if self.link is not None:
            options.require_choice("link", self.link, get_args(LinkName))
        options.require_name("prior", self.prior)
        if self.family == "tweedie":
            if self.power is None:
                raise CredError('family="tweedie" needs power=. Between 1 and 2 it allows zeros.')
            if isinstance(self.power, str):
                options.require_choice("power", self.power, ["estimate"], " or a number")
            else:
                options.require_number("power", self.power, least=1)
        elif self.power is not None and self.power != POWERS.get(self.family):
            raise CredError(f'family={self.family!r} sets its own power. Use family="tweedie".')

    def _check_link(self, spec: Spec) -> None:
        if self.link == "logit" and self.family != "binomial":
            raise CredError('link="logit" is for family="binomial". Choose another link.')
        if self.family == "binomial" and self.prior is not None and not spec.link.multiplies:
            options.refuse_together("prior=", f"link={self.link!r}", "a binomial mean is bounded")
        if spec.estimates_power and self.prior is not None and not spec.link.multiplies:
            options.refuse_together(
                'power="estimate" and prior=', f"link={self.link!r}", "it needs the log link"
            )

    def _check_levels(self, spec: Spec) -> None:
        for option, by_factor in ("base", self.base), ("fixed", self.fixed):
            if by_factor is not None and not isinstance(by_factor, Mapping):
                raise CredError(f"{option}= takes a dict by factor, not {by_factor!r}.")
            for name in set(by_factor or ()) - {each.name for each in spec.terms if each.has_base}:
                raise CredError(
                    f"{option}= names {name!r}, which is not among the ordinary factors: the "
                    "columns, Bands and Groups in factors=."
                )
        for name, relativities in (self.fixed or {}).items():
            if not isinstance(relativities, Mapping):
                raise CredError(f'fixed[{name!r}] takes a dict by level, such as {{"A": 1.2}}.')
            for level, value in relativities.items():
                options.require_number(
                    f"fixed[{name!r}][{level!r}]", value, above=0, optional=False
                )
        if self.fixed and not spec.link.multiplies:
            options.refuse_together("fixed=", f"link={self.link!r}", "that has no relativities")

    def _check_credibility(self, spec: Spec) -> None:
        options.require_choice("estimator", self.estimator, get_args(Estimator))
        if not spec.credibility:
            idle = ("moments", "reml") if spec.smooths else ("moments",)
            if self.within is not None or self.between is not None or self.estimator not in idle:
                raise CredError(
                    "within=, between= and estimator= are for credibility=. Give that too."
                )
            return
        if spec.family.power is None or spec.link.name != "log":
            raise CredError('credibility= needs link="log", and a family other than "binomial".')
        options.require_within(self.within, spec.family.power)
        for name in (name for names in spec.credibility if names[1:] for name in names):
            options.require_number(
                f"in a Nested, between[{name!r}]", spec.between.get(name), least=0
            )

    def _format(self) -> int:
        spec = self._spec
        is_new = spec.screens_pairs or spec.estimates_power or spec.estimator == "reml"
        return max([1 + is_new, *(each.format for each in spec.terms)])

    def _layout(self) -> Layout:
        return self._spec.layout

    def _check_source(self, source: Source) -> None:
        survey.check_source(self._spec, source)

    def _summarise(self, source: Source, split: str | None = None) -> CellSums:
        return survey.summarise(self._spec, source, split)

    def _summarise_more(self, source: Source, old: CellSums) -> CellSums:
        return survey.summarise(self._spec, source, like=old)

    def _sums_by_fold(self) -> bool:
        return not any(each.chooses_bands for each in self._terms)

    def _restore(self, frames: Mapping[str, pl.DataFrame]) -> CellSums:
        return CellSums.restored(frames, survey.cell_layout(self._spec, saved_bands(frames)))

    def _solve(self, sums: CellSums, kept: Solution | None = None) -> Solution:
        return solve(self._spec, sums, kept)

    def _rater(self, solution: Solution) -> Rater:
        return GlmRater(self._spec.as_fitted(solution), solution)

    def _rating_tables(self, solution: Solution) -> list[RatingTable]:
        return rating_tables(self._spec.as_fitted(solution), solution)

    def _plan(self, source: LocalSource) -> pl.LazyFrame:
        return self._deferred(source, SCHEMA)


def spec_of(model: GLM) -> Spec:
    """What the rest of the package may know of a GLM."""
    return model._spec


def with_spec(model: GLM, spec: Spec) -> GLM:
    """The model with the spec's terms and power, less the settings of terms that it lacks."""
    names, arguments = {each.name for each in spec.terms}, dict[str, Any](arguments_for(spec.terms))
    arguments["interactions"] += [AUTO] * spec.screens_pairs
    settings: dict[str, Any] = {
        option: {name: value for name, value in getattr(spec, option).items() if name in names}
        or None
        for option in ("base", "fixed", "between")
    }
    if model.family == "tweedie" and not spec.estimates_power:
        settings["power"] = spec.family.power
    if spec.credibility:
        settings["estimator"] = model.estimator if spec.estimator == "moments" else spec.estimator
    else:
        settings |= {"within": None, "estimator": _MOMENTS}
    return replace(model, **arguments, **settings)
