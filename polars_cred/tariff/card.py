"""The card: the one definition of a premium, which quotes, explanations and SQL all read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polars_cred.errors import CredError
from polars_cred.fit import solved_of
from polars_cred.glm.model import GLM
from polars_cred.inputs.usable import unused_name
from polars_cred.summary import of_model
from polars_cred.tariff.charge import Charge
from polars_cred.tariff.factors import Factor
from polars_cred.tariff.lookups import Table
from polars_cred.tariff.parts import Part
from polars_cred.tariff.perils import Peril
from polars_cred.tariff.terms import Product, Slope, has_relativities, prior_of

LARGEST_EXPONENT = 700.0  # Past e^±700 a double is about to overflow or vanish.


@dataclass(frozen=True, eq=False)
class PerilCard:
    """Its rate is base rate × loadings × tables × exp(each part's slopes) × priors × cover."""

    base_rate: float
    loadings: Mapping[str, float]
    tables: Sequence[tuple[Table, Factor]]  # Each with the factor that it came from.
    slopes: Mapping[str, Sequence[Slope]]  # By part.
    priors: Mapping[str, str]  # By part, a column of the rows.
    cover: str | None

    def every_table(self) -> list[Table]:
        """Those of the factors, and those of the slopes."""
        slopes = (slope.table for each in self.slopes.values() for slope in each)
        return [*(table for table, _ in self.tables), *slopes]


@dataclass(frozen=True, eq=False)
class Card:
    """The perils are added up, and then go through the last steps."""

    perils: Mapping[str, PerilCard]
    charge: Charge


def peril_card(name: str, peril: Peril) -> PerilCard:
    """A fit that is no product of lookup tables is an error."""
    factors = dict(peril.factors)
    priors: dict[str, str] = {}
    slopes: dict[str, Sequence[Slope]] = {}
    filling = [part.prior for part in peril.multiplied() if part.prior is not None]
    for part in peril.multiplied():
        product, mark = _product(name, part), f" ({part.name})"
        if part in filling and any((term.table.values <= 0).any() for term in product.terms):
            raise _no_card(
                name, part, "it gives some levels a prior of 0 or less", "Shrink it more"
            )
        if not has_relativities(part.fit):
            (term,) = product.terms
            title = unused_name(term.table.name, factors, mark)
            factors[title] = Factor.of(list(term.table.cells), [term])
        if product.slopes:
            slopes[unused_name(part.name, slopes, mark)] = product.slopes
        if part.prior is None and (prior := prior_of(part.fit)) is not None:
            priors[unused_name(part.name, priors, mark)] = prior
    tables = [(factor.on_card(title), factor) for title, factor in factors.items()]
    # A remote factor's table would be all ones, unless another fit or a change adds to it.
    tables = [(t, f) for t, f in tables if f.is_changed or not all(x.is_remote for x in f.terms)]
    return PerilCard(peril.constant, peril.loadings, tables, slopes, priors, peril.cover)


def _product(peril: str, part: Part) -> Product:
    if part.product is None:
        fix = 'Use link="log"' if isinstance(part.fit.model, GLM) else "Use a multiplicative model"
        raise _no_card(peril, part, "its rate is no product of lookup tables", fix)
    if getattr(part.fit.model, "family", None) == "binomial":
        tables = solved_of(part.fit).rating_tables
        largest = sum(np.nanmax(each.levels["coefficient"].to_numpy()) for each in tables)
        if part.product.slopes or prior_of(part.fit) is not None or largest >= 0:
            why = "its product can pass 1, where a probability has no rate"
            raise _no_card(peril, part, why, 'Use family="poisson"')
    return part.product


def _no_card(peril: str, part: Part, why: str, fix: str) -> CredError:
    return CredError(
        f"No card can hold {part.name} of peril {peril!r}, {of_model(part.fit.model)}: {why}. "
        f"{fix}, or rate it with frame.cred.rate."
    )
