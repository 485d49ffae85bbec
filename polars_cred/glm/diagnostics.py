"""Warn of fits whose rates for new and thin levels are wrong, though the rest look right."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polars_cred.errors import warn
from polars_cred.glm.core.coupling import Coupling
from polars_cred.glm.core.families import family_of
from polars_cred.glm.core.level_sums import Means
from polars_cred.glm.core.stores import Store
from polars_cred.glm.credibility import Nodes
from polars_cred.glm.terms import Terms
from polars_cred.numerics.arrays import divide

_MOST_OVERCHARGE = 5
_MOST_TILT, _LEAST_LEVELS = 0.1, 20


def warn_of_runaway(store: Store, means: Means) -> None:
    """Look at what the rows would be charged if all their levels were new.

    The rounds can feed on themselves: the within variance falls, most relativities sink towards
    0, and the tariff soars to make up for them.
    """
    # With the power 1 and no relativities, the balance is of the claims against the bare tariff.
    bare = Means(replace(means.glm, family=family_of("poisson")), means.coefficients, ())
    actual, charged = store.fold(bare.balance)
    if charged > _MOST_OVERCHARGE * actual > 0:
        warn(
            f"Without the credibility relativities, the tariff charges {charged / actual:,.0f} "
            "times the claims, so its rates for new and thin levels may be far too high. If the "
            "levels lie inside those of an ordinary factor, make the two a Nested. With few "
            "claims, supply within= and between=."
        )


def warn_of_tilt(
    terms: Terms, factors: Sequence[Sequence[Nodes]], coupling: Coupling, means: Means
) -> None:
    """Look at ordinary levels that hold whole credibility levels, as a region does postcodes.

    Their relativities should average 1. Poisson sees to that, but other powers do not.
    """
    if means.power == 1:
        return
    mains = np.zeros(terms.design.size, bool)
    for term, slots in terms:
        mains[slots] = term.name in terms.levels
    for factor, levels in enumerate(factors):
        inside, share = coupling.whole_levels(factor)
        count = inside.sum(axis=1)
        average = divide(inside @ means.relativities[factor], count, 1.0)
        tilt = np.abs(average - 1) * (mains & (count >= _LEAST_LEVELS) & (share > 0.9))
        if len(levels) == 1 and tilt.max() > _MOST_TILT:
            worst, name = int(tilt.argmax()), levels[0].term
            (where,) = terms.described(np.arange(len(tilt)) == worst)
            warn(
                f"The relativities of {name!r} average {average[worst]:.2f} rather than 1 where "
                f"{where}, so new and thin levels there are rated wrongly. With a power other than "
                f"1, put a factor whose levels hold those of {name!r} in a Nested with it, not "
                "among the ordinary factors."
            )
