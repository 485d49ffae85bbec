"""Compare models on rows that their fits never saw."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import closing

import polars as pl

from polars_cred import options
from polars_cred.errors import CredError, listed, shown, warn
from polars_cred.inputs.columns import require_ordered
from polars_cred.inputs.source import LocalSource
from polars_cred.options import Columns
from polars_cred.progress import progress
from polars_cred.validation.candidates import Candidate, Models, candidates_of, scored_response
from polars_cred.validation.fitting import Trainer
from polars_cred.validation.folds import Splitter, by_column, others_of
from polars_cred.validation.holdout import Holdout
from polars_cred.validation.scores import SCORES, Scores, common_family, score_fold
from polars_cred.validation.spool import Spool

_UNRATED = "no model is scored on such rows"


def cross_validate(
    frame: pl.DataFrame | pl.LazyFrame,
    models: Models,
    *,
    folds: int | str = 5,
    seed: int = 0,
    keep_together: Columns | None = None,
    ratio: str | None = None,
    total: str | None = None,
    weight: str | None = None,
    power: float | None = None,
) -> pl.DataFrame:
    """Hold out each fold in turn, fit each model to the others, and score it on that fold.

    The rows are read once. A level of an ordinary GLM factor that a fold's fit cannot rate takes
    the base level's rate, with a warning.

    Parameters
    ----------
    models
        A dict by name, or just one, of what to compare. Each is a model; a column of rates, such as
        the current premium; or a list to multiply, of models, columns and numbers (loadings).
    folds
        How many folds to deal the rows into, or a column that names each row's fold.
    seed
        The same seed and the same order of rows give the same folds.
    keep_together
        A column, or columns, such as a customer, whose rows all go to one fold. The folds then do
        not depend on the order of the rows.
    ratio, total, weight
        What the rates are scored against, which a list needs. Left out, it is the response of the
        models, which must then all have the same.
    power
        The variance power of the deviance: 0 for squared error, 1 for Poisson, 2 for gamma, or a
        Tweedie power. Left out, it is the family that the GLMs of that response share, or Poisson.

    Returns
    -------
    A row per `model` and `fold`: the `n` rows scored and their `weight`; `deviance`, which adds up
    over folds; `mse`, the weighted mean squared error of the ratio; `gini`; and `balance`, the
    predicted total over the observed one.

    Examples
    --------
    >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
    >>> scores = pc.datasets.hachemeister().cred.cross_validate({"state": model}, folds=3)
    >>> scores.select("model", "fold", "n").rows()
    [('state', 1, 20), ('state', 2, 20), ('state', 3, 20)]
    >>> frequency = pc.GLM(["fuel"], total="claims", weight="exposure")
    >>> severity = pc.GLM(["fuel"], family="gamma", total="amount", weight="claims")
    >>> premium = {"loaded": [frequency, severity, 1.1]}
    >>> rows = pc.datasets.motor(20_000)
    >>> scores = rows.cred.cross_validate(premium, total="amount", weight="exposure")
    >>> round(scores["balance"].mean(), 1)
    1.1
    """
    source = LocalSource(frame)
    candidates = candidates_of(source, models)
    response = scored_response(candidates, ratio, total, weight)
    _require_power(power)
    splitter = Splitter.of(source.schema, folds, seed, keep_together)
    with closing(Holdout(source, candidates, response)) as holdout:
        with closing(Spool()) as spool:
            labels = holdout.keep(splitter.folded(holdout.batches(splitter.keys), spool))
        return _validated(holdout, candidates, labels.alias("fold"), others_of(len(labels)), power)


def backtest(
    frame: pl.DataFrame | pl.LazyFrame,
    models: Models,
    period: str,
    *,
    start: object = None,
    ratio: str | None = None,
    total: str | None = None,
    weight: str | None = None,
    power: float | None = None,
) -> pl.DataFrame:
    """Score each period by fits to all the periods before it.

    Parameters
    ----------
    models, ratio, total, weight, power
        As in `cross_validate`.
    period
        A column of numbers or dates, or an Enum in order from first to last.
    start
        The first period to score. Left out, it is the first with enough of a past to fit every
        model, and a warning says so if that is later than the second.

    Returns
    -------
    A row per `model` and period, with the scores of `cross_validate`.

    Examples
    --------
    >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
    >>> scores = pc.datasets.hachemeister().cred.backtest({"state": model}, "quarter", start=11)
    >>> scores.select("model", "quarter", "n").rows()
    [('state', 11, 5), ('state', 12, 5)]
    """
    source = LocalSource(frame)
    candidates = candidates_of(source, models)
    response = scored_response(candidates, ratio, total, weight)
    _require_power(power)
    options.require_names("period", (period,))
    require_ordered(source.schema, period, "backtest")
    options.require_free([period], ["model", *SCORES])
    with closing(Holdout(source, candidates, response)) as holdout:
        with closing(Spool()) as spool:
            labels = holdout.keep(by_column(holdout.batches([period]), spool, period))
        later = labels.to_list()[1:]
        if start is not None and start not in later:
            raise CredError(
                f"start= takes a value of {period!r} after the first: {listed(later)}. "
                f"It is {start!r}."
            )
        first = 1 if start is None else 1 + later.index(start)
        trained_on = {held: range(held) for held in range(first, len(labels))}
        return _validated(holdout, candidates, labels, trained_on, power, start is None)


def _require_power(power: float | None) -> None:
    options.require_number("power", power, least=0)
    if power is not None and 0 < power < 1:
        raise CredError(f"power= takes 0, or a number of at least 1, not {power!r}.")


def _validated(
    holdout: Holdout,
    candidates: Sequence[Candidate],
    labels: pl.Series,
    trained_on: Mapping[int, Collection[int]],
    power: float | None,
    may_start_late: bool = False,
) -> pl.DataFrame:
    family = common_family(candidates, holdout, power)
    trainer, too_early = Trainer(holdout, candidates, labels.name), None
    scores: dict[int, dict[str, Scores]] = {}
    with trainer.summarised(), progress("Validating", "folds") as advance:
        for held, others in trained_on.items():
            try:
                fits = trainer.fitted(others, labels[held], _UNRATED)
            except CredError as error:
                if scores or not may_start_late or held == len(labels) - 1:
                    raise
                too_early = error
            else:
                scores[held] = score_fold(holdout, held, fits, family)
            advance(1)
    if too_early is not None:
        start = shown(labels[min(scores)])
        warn(f"Scores begin at {labels.name} {start}; say so with start=. {too_early}")
    trainer.notes.warn()
    names = [each.name for each in candidates]
    rows = [{"model": name, **fold[name]} for name in names for fold in scores.values()]
    table = pl.DataFrame(rows, {"model": pl.String, **SCORES})
    return table.insert_column(1, labels[list(scores) * len(names)])
