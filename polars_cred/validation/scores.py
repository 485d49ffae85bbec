"""Score the fits of one fold on its held-out rows, all on the same rows and by one deviance."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from contextlib import ExitStack, closing

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, described, shown, warn
from polars_cred.glm.core.families import Family, family_of
from polars_cred.glm.model import GLM, spec_of
from polars_cred.levels.index import Index
from polars_cred.numerics.arrays import Floats, Ints
from polars_cred.protocol import OneResponse, steps_of
from polars_cred.rating.rater import Rater
from polars_cred.rating.unseen import UnseenKeys
from polars_cred.validation.fold_warnings import FoldWarnings
from polars_cred.validation.holdout import Holdout
from polars_cred.validation.lorenz import gini_of
from polars_cred.validation.sorting import SortedBlocks

SCORES = pl.Schema(
    {"n": pl.Int64} | dict.fromkeys(["weight", "deviance", "mse", "gini", "balance"], pl.Float64)
)
Scores = dict[str, float | None]


def common_family(models: Collection[OneResponse], power: float | None, lowest: float) -> Family:
    """The family whose deviance scores every model, given the lowest ratio to be scored."""
    response = steps_of(next(iter(models))).layout().responses[0].column
    if power is not None:
        if (power >= 2 and lowest <= 0) or (power > 0 and lowest < 0):
            raise CredError(
                f"Column {response!r} has a ratio of {lowest:g}, for which there is no deviance of "
                f"power={power:g}. Power 0 takes any ratio, and powers below 2 take zeros."
            )
        return family_of("tweedie", power)
    families = {
        each.power: each for each in (spec_of(m).family for m in models if isinstance(m, GLM))
    }
    if len(families) == 1:
        return families.popitem()[1]
    if lowest < 0:
        warn(
            f"Column {response!r} has negative values, so the deviance is the weighted squared "
            "error and not Poisson's. Say so with power=0."
        )
    return family_of("tweedie", 0 if lowest < 0 else 1)


class _HeldOutKeys(UnseenKeys):
    """Held-out rows often have keys that their fit never saw, which must not stop the scoring."""

    def __init__(self) -> None:
        super().__init__("base")

    def take_base(self, batch: pl.DataFrame, rows: Ints, index: Index) -> bool:
        example = described({name: batch[name][int(rows[0])] for name in index.levels})
        warn(
            f"The fit has no rate for {example} (at least {counted(len(rows), 'row')} in all), so "
            "such rows take the base level's. Group thin levels, or move the factor to "
            "credibility=."
        )
        return True

    def refuse_portfolio(self, batch: pl.DataFrame, rows: Ints, index: Index) -> None:
        """Such rows keep a null rate."""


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


def score_fold(
    holdout: Holdout,
    code: int,
    label: object,
    raters: Mapping[str, Rater],
    family: Family,
    notes: FoldWarnings,
) -> dict[str, Scores]:
    unseen = _HeldOutKeys()
    with ExitStack() as stack:
        tallies = {name: stack.enter_context(closing(_Tally(family))) for name in raters}
        for batch, weight, total in holdout.fold(code):
            rates = {}
            for name, rater in raters.items():
                with notes.gathering(f"Model {shown(name)}", label):
                    rates[name] = rater.rate(batch, unseen)[0]
                    _warn_of_unrated(batch, rates[name], rater)
            rated = np.logical_and.reduce([np.isfinite(each) for each in rates.values()])
            kept = slice(None) if rated.all() else rated
            for name, tally in tallies.items():
                with notes.gathering(f"Model {shown(name)}", label):
                    tally.add(rates[name][kept], weight[kept], total[kept])
        return {name: tally.scores() for name, tally in tallies.items()}


def _warn_of_unrated(batch: pl.DataFrame, rates: Floats, rater: Rater) -> None:
    unrated = np.flatnonzero(~np.isfinite(rates))
    if len(unrated):
        example = described({name: batch[name][int(unrated[0])] for name in rater.keys})
        warn(
            f"There is no rate for {example} (at least {counted(len(unrated), 'row')} in all), so "
            "no model is scored on such rows. Look for an over= portfolio with too few rows."
        )
