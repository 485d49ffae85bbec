"""Compare models on rows that their fits never saw."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager

import polars as pl

from polars_cred import options
from polars_cred.errors import CredError, listed, shown, warn
from polars_cred.inputs.columns import require_keys, require_ordered
from polars_cred.inputs.source import LocalSource
from polars_cred.inputs.sums import Sums
from polars_cred.inputs.usable import require_count
from polars_cred.options import Columns
from polars_cred.progress import progress
from polars_cred.protocol import Model, OneResponse, steps_of
from polars_cred.rating.rater import Rater
from polars_cred.validation.fold_warnings import FoldWarnings
from polars_cred.validation.folds import MOST_FOLDS, by_column, by_group, by_position
from polars_cred.validation.holdout import Holdout
from polars_cred.validation.scores import SCORES, Scores, common_family, score_fold
from polars_cred.validation.spool import Spool

Models = Model | Mapping[str, Model]


def cross_validate(
    frame: pl.DataFrame | pl.LazyFrame,
    models: Models,
    *,
    folds: int | str = 5,
    seed: int = 0,
    keep_together: Columns | None = None,
    power: float | None = None,
) -> pl.DataFrame:
    """Hold out each fold in turn, fit each model to the others, and score it on that fold.

    The rows are read once. A level of an ordinary GLM factor that a fold's fit cannot rate takes
    the base level's rate, with a warning.

    Parameters
    ----------
    models
        A dict of models by name, or one model. All need the same response and weight.
    folds
        How many folds to deal the rows into, or a column that names each row's fold.
    seed
        The same seed and the same order of rows give the same folds.
    keep_together
        A column, or columns, such as a customer, whose rows all go to one fold. The folds then do
        not depend on the order of the rows.
    power
        The variance power of the deviance: 0 for squared error, 1 for Poisson, 2 for gamma, or a
        Tweedie power. Left out, it is the family of the GLMs if they share one, or else Poisson.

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
    """
    source = LocalSource(frame)
    named = _checked(source, models, power)
    require_count("seed", seed, 0, 2**64 - 1)
    options.require_names("keep_together", options.frozen(keep_together))
    keys = options.names(keep_together)
    if not isinstance(folds, str):
        require_count("folds", folds, 2, MOST_FOLDS, " or a column's name")
    elif keys:
        options.refuse_together("A column as folds=", "keep_together=", "it fixes each row's fold")
    else:
        keys = (folds,)
    require_keys(source.schema, keys)
    with closing(Holdout(source, named.values(), keys)) as holdout:
        with closing(Spool()) as spool:
            if isinstance(folds, str):
                folded = by_column(holdout.batches(), spool, folds)
            elif keys:
                folded = by_group(holdout.batches(), spool, keys, int(folds), int(seed))
            else:
                folded = by_position(holdout.batches(), int(folds), int(seed))
            labels = holdout.keep(folded).alias("fold")
        codes = range(len(labels))
        trained_on = {held: [code for code in codes if code != held] for held in codes}
        return _validated(holdout, named, labels, trained_on, power)


def backtest(
    frame: pl.DataFrame | pl.LazyFrame,
    models: Models,
    period: str,
    *,
    start: object = None,
    power: float | None = None,
) -> pl.DataFrame:
    """Score each period by fits to all the periods before it.

    Parameters
    ----------
    models, power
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
    named = _checked(source, models, power)
    options.require_names("period", (period,))
    require_ordered(source.schema, period, "backtest")
    options.require_free([period], ["model", *SCORES])
    with closing(Holdout(source, named.values(), [period])) as holdout:
        with closing(Spool()) as spool:
            labels = holdout.keep(by_column(holdout.batches(), spool, period))
        later = labels.to_list()[1:]
        if start is not None and start not in later:
            raise CredError(
                f"start= takes a value of {period!r} after the first: {listed(later)}. "
                f"It is {start!r}."
            )
        first = 1 if start is None else 1 + later.index(start)
        trained_on = {held: range(held) for held in range(first, len(labels))}
        return _validated(holdout, named, labels, trained_on, power, may_start_late=start is None)


def _checked(source: LocalSource, models: Models, power: float | None) -> dict[str, OneResponse]:
    if isinstance(models, Model):
        models = {type(models).__name__: models}
    if not (isinstance(models, Mapping) and models and all(isinstance(n, str) for n in models)):
        raise CredError('models= takes a model, or a dict such as {"tariff": pc.GLM(...)}.')
    named = {}
    for name, model in models.items():
        if not isinstance(model, OneResponse):
            raise CredError(
                f"Model {name!r} is a {type(model).__name__}, but validation takes models of one "
                "response, such as pc.GLM(...). For a Fit, give its .model."
            )
        named[name] = model
        first = next(iter(named))
        if steps_of(model).layout().responses != steps_of(named[first]).layout().responses:
            raise CredError(
                f"Models {first!r} and {name!r} differ in ratio=, total= or weight=, so their "
                "scores could not be compared. Validate them in separate calls."
            )
        steps_of(model).check_source(source)
    options.require_number("power", power, least=0)
    if power is not None and 0 < power < 1:
        raise CredError(f"power= takes 0, or a number of at least 1, not {power!r}.")
    return named


def _validated(
    holdout: Holdout,
    models: Mapping[str, OneResponse],
    labels: pl.Series,
    trained_on: Mapping[int, Collection[int]],
    power: float | None,
    may_start_late: bool = False,
) -> pl.DataFrame:
    family = common_family(models.values(), power, holdout.lowest_ratio)
    notes, too_early = FoldWarnings(labels.name), None
    scores: dict[int, dict[str, Scores]] = {}
    with _summarised(holdout, models) as sums, progress("Validating", "folds") as advance:
        for held, others in trained_on.items():
            label = labels[held]
            try:
                raters = {
                    name: _fitted(name, model, sums.get(name, holdout), others, label, notes)
                    for name, model in models.items()
                }
            except CredError as error:
                if scores or not may_start_late or held == len(labels) - 1:
                    raise
                too_early = error
            else:
                scores[held] = score_fold(holdout, held, label, raters, family, notes)
            advance(1)
    if too_early is not None:
        start = shown(labels[min(scores)])
        warn(f"Scores begin at {labels.name} {start}; say so with start=. {too_early}")
    notes.warn()
    return _table(list(models), labels, scores)


@contextmanager
def _summarised(holdout: Holdout, models: Mapping[str, OneResponse]) -> Iterator[dict[str, Sums]]:
    """The sums, kept apart by fold, of each model that can be solved from parts of them."""
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(
                closing(steps_of(model).summarise(holdout.source(), holdout.split))
            )
            for name, model in models.items()
            if steps_of(model).sums_by_fold()
        }


def _fitted(
    name: str,
    model: OneResponse,
    rows: Sums | Holdout,
    folds: Collection[int],
    label: object,
    notes: FoldWarnings,
) -> Rater:
    try:
        with notes.gathering(f"Model {name!r}", label):
            steps = steps_of(model)
            if isinstance(rows, Holdout):
                return steps.rater(steps.fitted(rows.source(folds))[0])
            with closing(rows.part(folds)) as part:
                return steps.rater(steps.solve(part))
    except CredError as error:
        raise CredError(
            f"Model {name!r} could not be fitted to score {notes.noun} {shown(label)}: {error}"
        ) from error


def _table(
    names: Sequence[str], labels: pl.Series, scores: Mapping[int, Mapping[str, Scores]]
) -> pl.DataFrame:
    rows = [{"model": name, **fold[name]} for name in names for fold in scores.values()]
    table = pl.DataFrame(rows, {"model": pl.String, **SCORES})
    return table.insert_column(1, labels[list(scores) * len(names)])
