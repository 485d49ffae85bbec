"""Score the fits of one fold on its held-out rows, all on the same rows and by one deviance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, warn
from polars_cred.glm.core.families import Family, family_of
from polars_cred.glm.model import GLM, spec_of
from polars_cred.numerics.arrays import Floats
from polars_cred.validation.candidates import Candidate, response_in
from polars_cred.validation.fitting import FoldFits
from polars_cred.validation.holdout import Holdout
from polars_cred.validation.lorenz import gini_of
from polars_cred.validation.sorting import SortedBlocks

SCORES = pl.Schema(
    {"n": pl.Int64} | dict.fromkeys(["weight", "deviance", "mse", "gini", "balance"], pl.Float64)
)
Scores = dict[str, float | None]


def common_family(candidates: Sequence[Candidate], holdout: Holdout, power: float | None) -> Family:
    """The family whose deviance scores every candidate."""
    assert holdout.response is not None
    response, lowest = holdout.response.column, holdout.lowest_ratio
    if power is not None:
        if (power >= 2 and lowest <= 0) or (power > 0 and lowest < 0):
            raise CredError(
                f"Column {response!r} has a ratio of {lowest:g}, for which there is no deviance of "
                f"power={power:g}. Power 0 takes any ratio, and powers below 2 take zeros."
            )
        return family_of("tweedie", power)
    models = (model for each in candidates for model in each.models)
    glms = (
        each for each in models if isinstance(each, GLM) and response_in(each) == holdout.response
    )
    families = {spec_of(each).family.power: spec_of(each).family for each in glms}
    if len(families) == 1:
        return families.popitem()[1]
    if lowest < 0:
        warn(
            f"Column {response!r} has negative values, so the deviance is the weighted squared "
            "error and not Poisson's. Say so with power=0."
        )
    return family_of("tweedie", 0 if lowest < 0 else 1)


class _Tally:
    """One model's running sums over the rows of one fold."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._blocks = SortedBlocks(2)
        self._rows = 0
        self._deviance = self._squares = self._expected = 0.0

    def add(self, rates: Floats, weight: Floats, total: Floats) -> None:
        observed = total / weight
        self._blocks.add(rates, weight, total)
        self._rows += len(rates)
        self._expected += np.sum(weight * rates)
        self._squares += np.sum(weight * (observed - rates) ** 2)
        # An exact rate costs nothing, even where it lies at the edge of what the family allows.
        wrong = rates != observed
        if not wrong.all():
            rates, weight, observed = rates[wrong], weight[wrong], observed[wrong]
        impossible = rates[~self._family.allows(rates)]
        if len(impossible):
            self._deviance = math.nan
            warn(
                f"The deviance is null, as it is infinite or undefined for a rate of "
                f"{impossible[0]:.4g} (at least {counted(len(impossible), 'row')} in all). "
                "Compare by mse, or choose power=0."
            )
        else:
            self._deviance += np.sum(weight * self._family.deviance(observed, rates))

    def scores(self) -> Scores:
        weight, total = self._blocks.totals
        return {
            "n": self._rows,
            "weight": weight,
            "deviance": self._deviance if math.isfinite(self._deviance) else None,
            "mse": self._squares / weight if weight else None,
            "gini": gini_of(self._blocks) if total > 0 else None,
            "balance": self._expected / total if total else None,
        }

    def close(self) -> None:
        self._blocks.close()


def score_fold(holdout: Holdout, code: int, fits: FoldFits, family: Family) -> dict[str, Scores]:
    """Each candidate's scores on the rows of this fold that all of them can rate."""
    names = [each.name for each in fits.candidates]
    with ExitStack() as stack:
        tallies = {name: stack.enter_context(closing(_Tally(family))) for name in names}
        for batch, weight, total in holdout.fold(code):
            rates = fits.rates(batch)
            rated = np.logical_and.reduce([np.isfinite(each) for each in rates.values()])
            kept = slice(None) if rated.all() else rated
            for name, tally in tallies.items():
                with fits.notes.gathering(f"Model {name!r}", fits.label):
                    tally.add(rates[name][kept], weight[kept], total[kept])
        return {name: tally.scores() for name, tally in tallies.items()}
