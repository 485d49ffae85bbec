"""Walk from one set of terms to a better one, a term at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import polars as pl

from polars_cred.errors import CredError, listed, warn
from polars_cred.glm.model import GLM, spec_of
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms.protocol import Term
from polars_cred.progress import progress
from polars_cred.selection.trials import Trial, warn_of_unconverged
from polars_cred.selection.variants import droppable, terms_of, with_terms

Criterion = Literal["aic", "aicc", "bic"]
Direction = Literal["both", "forward", "backward"]
Chosen = frozenset[Term]

_PATH = {"step": pl.Int64, "action": pl.String, "term": pl.String}
_TIE = 1e-4  # Criteria this close are equal, and the smaller model wins.


class Stepwise(NamedTuple):
    """The model that `stepwise` chose, and the path to it.

    Examples
    --------
    >>> start = pc.GLM([], total="claims", weight="exposure")
    >>> model, path = pc.datasets.simulate(20_000).cred.stepwise(start, ["age_band"])
    >>> model.factors
    ('age_band',)
    """

    model: GLM
    path: pl.DataFrame


class _Figures(NamedTuple):
    parameters: float
    deviance: float
    criterion: float | None


class Search:
    """The variants of a model whose terms lie in a scope. Each is solved at most once."""

    def __init__(
        self, model: GLM, scope: Sequence[Term], sums: CellSums, criterion: Criterion
    ) -> None:
        self._scope, self._sums, self._criterion = scope, sums, criterion
        self._start, widest = terms_of(model), with_terms(model, scope)
        if spec_of(widest).estimator != spec_of(model).estimator:
            # A curve must not get in by the estimator that it brings to the credibility factors.
            model = widest
        self._model = self._given = model
        if spec_of(model).estimates_power:
            # Deviances compare only under one power, which the widest model sets.
            power = Trial.of(widest, sums, "with every candidate")["power"]
            self._model = replace(model, power=power)
        self._figures: dict[Chosen, _Figures] = {}
        self._warnings: dict[Chosen, Sequence[str]] = {}
        self._unconverged: dict[Chosen, str] = {}
        self._dispersion = self._common_dispersion() if _scales_deviance(model) else None

    def walk(self, direction: Direction, kept: Collection[Term]) -> Stepwise:
        """Add or drop the best term until none lowers the criterion. The `kept` terms stay."""
        current = frozenset(self._scope if direction == "backward" else self._start)
        with progress("Selecting", "models") as advance:
            visited = {current}
            path: list[tuple[object, ...]] = [("start", None, *self._solved(current, advance))]
            while moves := [m for m in self._moves(current, direction, kept) if m not in visited]:
                bar, scores = self._score(current, advance), {}
                for move in moves:
                    scores[move] = self._score(move, advance) + (_TIE if move > current else -_TIE)
                if not (lowest := min(scores.values())) < bar:
                    break
                # Of moves that differ only by rounding, the first, so that every run agrees.
                best = next(move for move in moves if scores[move] <= min(lowest + _TIE / 2, bar))
                changed = ", ".join(term.name for term in self._ordered(best ^ current))
                path.append(("add" if best > current else "drop", changed, *self._figures[best]))
                visited.add(current := best)
        for message in self._warnings[current]:
            warn(message)
        warn_of_unconverged([name for each, name in self._unconverged.items() if each != current])
        schema = _PATH | dict.fromkeys(_Figures._fields, pl.Float64)
        rows = [(number, *each) for number, each in enumerate(path)]
        return Stepwise(
            with_terms(self._given, self._ordered(current)),
            pl.DataFrame(rows, schema, orient="row"),
        )

    def _moves(
        self, current: Chosen, direction: Direction, kept: Collection[Term]
    ) -> Iterator[Chosen]:
        if direction != "forward":
            yield from (current - {t} for t in droppable(self._ordered(current)) if t not in kept)
        if direction != "backward":
            for term in self._scope:
                missing = {other for other in self._scope if term.needs(other)} - current
                # Makes may be alike although their models are not, so a level brings those above.
                if term not in current and (not missing or term.is_credibility):
                    yield current | missing | {term}

    def _ordered(self, chosen: Chosen) -> list[Term]:
        return [term for term in self._scope if term in chosen]

    def _variant(self, chosen: Chosen) -> GLM:
        return with_terms(self._model, self._ordered(chosen))

    def _trial(self, chosen: Chosen) -> Trial:
        described = f"with {listed((t.name for t in self._ordered(chosen)), 20) or 'no terms'}"
        variant = self._variant(chosen)
        trial = Trial.of(variant, self._sums, None if variant is self._model else described)
        self._warnings[chosen] = trial.messages
        if not trial["converged"]:
            self._unconverged[chosen] = described
        return trial

    def _solved(self, chosen: Chosen, advance: Callable[[int], object]) -> _Figures:
        if chosen not in self._figures:
            trial = self._trial(chosen)
            value = trial[self._criterion]
            if self._dispersion is not None:
                value = _scaled_criterion(trial, self._dispersion, self._criterion)
            self._figures[chosen] = _Figures(trial.parameters, trial["deviance"], value)
            advance(1)
        return self._figures[chosen]

    def _score(self, chosen: Chosen, advance: Callable[[int], object]) -> float:
        value = self._solved(chosen, advance).criterion
        return math.inf if value is None else value

    def _common_dispersion(self) -> float:
        """The widest model's, as in Mallows' Cp: a model's own would reward a poor fit."""
        dispersion = self._model.dispersion
        if isinstance(dispersion, str | None):
            dispersion = self._trial(frozenset(self._scope))["dispersion"]
        if not dispersion:
            raise CredError(
                "The model with every candidate fits the rows exactly, which leaves nothing to "
                "estimate the dispersion from. Offer fewer terms, or give the model dispersion=."
            )
        return float(dispersion)


def _scales_deviance(model: GLM) -> bool:
    """Whether the fit's own criteria are missing, or would mislead."""
    if model.family == "tweedie" or model.dispersion is not None:
        return True
    # These likelihoods take a weight of 100 for 100 rows, and would let noise in.
    return model.family in ("gamma", "inverse_gaussian") and model.weight is not None


def _scaled_criterion(trial: Trial, dispersion: float, criterion: Criterion) -> float | None:
    rows, parameters, spare = trial.rows, trial.parameters, trial["df_residual"] - 1
    if criterion == "aicc" and spare <= 0:
        return None
    price = 2 * rows / spare if criterion == "aicc" else 2 if criterion == "aic" else math.log(rows)
    return float(trial["deviance"] / dispersion + price * parameters)
