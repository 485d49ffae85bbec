"""Fit the candidates' models to some folds, and rate the rows of another."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, described, shown, warn
from polars_cred.inputs.source import column
from polars_cred.inputs.sums import Sums
from polars_cred.levels.index import Index
from polars_cred.numerics.arrays import Flags, Floats, Ints
from polars_cred.protocol import OneResponse, steps_of
from polars_cred.rating.rater import Rater, columns_read, read_numbers
from polars_cred.rating.unseen import UnseenKeys
from polars_cred.validation.candidates import Candidate
from polars_cred.validation.fold_warnings import FoldWarnings
from polars_cred.validation.holdout import Holdout


class _HeldOutKeys(UnseenKeys):
    """Held-out rows often have keys that their fit never saw, which must not stop the scoring."""

    def __init__(self) -> None:
        super().__init__("base")

    def take_base(self, batch: pl.DataFrame, rows: Ints, index: Index) -> bool:
        self.warn_of_respellings(batch, rows, index)
        example = described({name: batch[name][int(rows[0])] for name in index.levels})
        warn(
            f"The fit has no rate for {example} (at least {counted(len(rows), 'row')} in all), so "
            "such rows take the base level's. Group thin levels, or move the factor to "
            "credibility=."
        )
        return True

    def refuse_portfolio(self, batch: pl.DataFrame, rows: Ints, index: Index) -> None:
        """Such rows keep a null rate."""


@dataclass(frozen=True)
class FoldFits:
    """The fits that never saw one fold."""

    label: object
    candidates: Sequence[Candidate]
    raters: Mapping[OneResponse, Rater]
    notes: FoldWarnings
    unrated: str  # What becomes of a row without a rate, for the warning.

    def rates(self, batch: pl.DataFrame) -> dict[str, Floats]:
        """Each candidate's rates, of shape (rows,), with NaN for null."""
        return {each.name: self._product(each, batch) for each in self.candidates}

    def _product(self, candidate: Candidate, batch: pl.DataFrame) -> Floats:
        rates = np.full(batch.height, candidate.loading)
        for name in candidate.columns:
            values = read_numbers(batch, name)
            # A cover that is not held costs nothing, whatever else is unknown.
            rates = np.where((rates == 0) | (values == 0), 0.0, rates * values)
            with self.notes.gathering(f"Model {candidate.name!r}", self.label):
                self._warn_of_unrated(batch, np.isnan(values) & np.isnan(rates), [name])
        held = rates != 0
        for model in candidate.models if held.any() else ():
            with self.notes.gathering(candidate.subject(model), self.label):
                rates[held] *= self._of_model(model, _filtered(batch, held))
        return rates

    def _of_model(self, model: OneResponse, batch: pl.DataFrame) -> Floats:
        rater, sound = self.raters[model], _has_sound_numbers(model, batch)
        rates = np.full(batch.height, np.nan)
        if sound.any():
            rates[sound] = rater.rate(_filtered(batch, sound), _HeldOutKeys())[0]
        self._warn_of_unrated(batch, ~np.isfinite(rates), columns_read(rater))
        return rates

    def _warn_of_unrated(self, batch: pl.DataFrame, unrated: Flags, read: Sequence[str]) -> None:
        if unrated.any():
            example = described({name: batch[name][int(unrated.argmax())] for name in read})
            warn(
                f"There is no rate for {example} (at least {counted(int(unrated.sum()), 'row')} in "
                f"all), so {self.unrated}. Look for missing numbers, such as the current premium "
                "of new business, or for an over= portfolio with too few rows."
            )


def _filtered(batch: pl.DataFrame, wanted: Flags) -> pl.DataFrame:
    return batch if wanted.all() else batch.filter(pl.Series(wanted))


def _has_sound_numbers(model: OneResponse, batch: pl.DataFrame) -> Flags:
    """Rows that the model was not fitted to may hold what `rate` would refuse."""
    layout, sound = steps_of(model).layout(), np.ones(batch.height, bool)
    checks = [column(name).cast(pl.Float64).is_finite() for name in layout.covariates]
    if layout.prior is not None:
        checks.append(column(layout.prior).cast(pl.Float64).is_between(0, np.inf, closed="none"))
    for check in checks:
        sound &= batch.select(check.fill_null(True)).to_series().to_numpy()
    return sound


class Trainer:
    """Fits each model once for each fold, however many candidates share it."""

    def __init__(self, holdout: Holdout, candidates: Sequence[Candidate], noun: str) -> None:
        self._holdout, self._candidates = holdout, candidates
        self._subjects: dict[OneResponse, str] = {}
        for candidate in candidates:
            for model in candidate.models:
                self._subjects.setdefault(model, candidate.subject(model))
        self._sums: dict[OneResponse, Sums] = {}
        self.notes = FoldWarnings(noun)

    @contextmanager
    def summarised(self) -> Iterator[None]:
        """Hold the sums, kept apart by fold, of the models that are solved from their parts."""
        with ExitStack() as stack:
            for model in self._subjects:
                if (steps := steps_of(model)).sums_by_fold():
                    sums = steps.summarise(self._holdout.source(), self._holdout.split)
                    self._sums[model] = stack.enter_context(closing(sums))
            yield

    def fitted(self, folds: Collection[int], label: object, unrated: str) -> FoldFits:
        """The fits to these folds, which are to rate the fold of this label."""
        raters = {}
        for model, subject in self._subjects.items():
            try:
                with self.notes.gathering(subject, label):
                    raters[model] = self._rater(model, folds)
            except CredError as error:
                where = f"{self.notes.noun} {shown(label)}"
                raise CredError(
                    f"{subject} could not be fitted to score {where}: {error}"
                ) from error
        return FoldFits(label, self._candidates, raters, self.notes, unrated)

    def _rater(self, model: OneResponse, folds: Collection[int]) -> Rater:
        steps = steps_of(model)
        if model not in self._sums:
            return steps.rater(steps.fitted(self._holdout.source(folds))[0])
        with closing(self._sums[model].part(folds)) as part:
            return steps.rater(steps.solve(part))
