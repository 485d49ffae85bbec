"""A GLM's arguments, resolved: all that the rest of this package knows of the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from polars_cred.glm.core.families import Family, family_of
from polars_cred.glm.core.links import Link
from polars_cred.glm.terms.numeric import Intercept
from polars_cred.glm.terms.pair import PairTerm
from polars_cred.glm.terms.protocol import Term
from polars_cred.inputs.layout import Layout, Response, Support, not_negative
from polars_cred.options import Within
from polars_cred.protocol import Solution

SCREENED = "interactions"  # The name in `fit.tables` of the pairs that were tried.


@dataclass(frozen=True)
class Spec:
    """The fields that are not described mean what they do in `GLM`."""

    terms: tuple[Term, ...]  # All but the intercept, with each depth of a credibility factor.
    response: Response
    drop_invalid: bool
    family: Family
    link: Link
    prior: str | None
    base: Mapping[str, Any]
    fixed: Mapping[str, Mapping[Any, float]]
    dispersion: str | float | None
    within: Within
    between: Mapping[str, float]
    estimator: str
    screens_pairs: bool  # interactions="auto"
    estimates_power: bool  # The family's power is then where the search starts.

    @property
    def tariff(self) -> list[Term]:
        """The terms that have coefficients, from the intercept on."""
        return [Intercept(), *(each for each in self.terms if each.has_coefficients)]

    @property
    def credibility(self) -> tuple[tuple[str, ...], ...]:
        """The columns of each credibility factor, from the top down."""
        depths = [each for each in self.terms if each.is_credibility]
        return tuple(t.keys for t in depths if not any(other.needs(t) for other in depths))

    @property
    def smooths(self) -> bool:
        """Whether there may be a smoothness to estimate."""
        return self.screens_pairs or any(each.is_penalised for each in self.terms)

    @property
    def layout(self) -> Layout:
        """The part that each column plays."""
        mains = [each for each in self.terms if each.option != "interactions"]
        return Layout(
            keys=tuple(each.name for each in mains if each.keys),
            responses=(self.response,),
            drop_invalid=self.drop_invalid,
            prior=self.prior,
            power=None if self.estimates_power else self.family.power,
            covariates=tuple(name for each in mains for name in each.numerics),
            coordinates=tuple(name for each in mains for name in each.coordinates),
            support=self._support(),
        )

    def _support(self) -> Support | None:
        power, family = self.family.power, f"family={self.family.name!r}"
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
                "Leave claims of 0 or less out of both the amounts and the counts (a Tweedie of "
                "a power below 2 takes zeros)",
            )
        if power > 0:
            return not_negative(family)
        if self.credibility and self.estimator in ("likelihood", "reml"):
            support = not_negative(f'estimator="{self.estimator}"')
            return replace(support, fix='Give estimator="moments", which takes such rows')
        return None

    def with_power(self, power: float) -> Spec:
        """The same with the Tweedie power known."""
        return replace(self, family=family_of("tweedie", power), estimates_power=False)

    def as_fitted(self, solution: Solution) -> Spec:
        """The same with the power that a fit estimated, and the pairs that it took."""
        spec = self.with_power(solution.statistics["power"]) if self.estimates_power else self
        return spec.with_pairs(solution.tables[SCREENED]) if self.screens_pairs else spec

    def with_pairs(self, screened: pl.DataFrame) -> Spec:
        """The same with the pairs that were taken in place of "auto"."""
        mains = {each.name: each for each in self.terms}
        taken = screened.filter(pl.col("taken")).select("a", "b").rows()
        pairs = (PairTerm(mains[a], mains[b]) for a, b in taken)
        return replace(self, terms=(*self.terms, *pairs), screens_pairs=False)
