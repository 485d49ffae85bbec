"""Each row's rate from fits that never saw it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np
import polars as pl

from polars_cred.errors import CredError
from polars_cred.inputs.source import FrameT, LocalSource
from polars_cred.inputs.usable import unused_name
from polars_cred.numerics.arrays import Ints
from polars_cred.options import Columns
from polars_cred.progress import progress
from polars_cred.validation.candidates import Candidate, Models, candidates_of, scored_response
from polars_cred.validation.fitting import FoldFits, Trainer
from polars_cred.validation.folds import NO_FOLD, Folded, Splitter, others_of
from polars_cred.validation.holdout import Holdout
from polars_cred.validation.spool import Spool

_UNRATED = "such rows get a null"


def out_of_fold(
    frame: FrameT,
    models: Models,
    *,
    folds: int | str = 5,
    seed: int = 0,
    keep_together: Columns | None = None,
    ratio: str | None = None,
    total: str | None = None,
    weight: str | None = None,
) -> FrameT:
    """Add each model's held-out rate: that of its fit to the folds that the row is not in.

    The folds are those of `cross_validate`, and rows keep their order. The work is done at once. A
    lazy frame is read once and gives a lazy copy of its rows, which lies on disk if it is large.

    Parameters
    ----------
    models
        As in `cross_validate`, but they need not share a response. A dict's names are those of the
        new columns, and anything else adds `estimate`.
    folds, seed, keep_together
        As in `cross_validate`.
    ratio, total, weight
        Not needed. If given, the models are checked against them as in `cross_validate`.

    Examples
    --------
    >>> model = pc.GLM(["cover", "fuel"], total="claims", weight="exposure")
    >>> held_out = pc.datasets.simulate(20_000).cred.out_of_fold({"plain": model})
    >>> held_out.cred.gini("plain", total="claims", weight="exposure") > 0
    True
    """
    source = LocalSource(frame)
    candidates = candidates_of(source, models, lone="estimate")
    if (ratio, total, weight) != (None, None, None):
        scored_response(candidates, ratio, total, weight)
    candidates = _with_new_names(candidates, source.schema)
    splitter = Splitter.of(source.schema, folds, seed, keep_together)
    if isinstance(frame, pl.LazyFrame):
        # A second scan might bring the rows in another order, and so to fits that have seen them.
        return _rated(source, candidates, splitter, source.schema.names()).lazy()
    with closing(_rated(source, candidates, splitter, [])) as rates:
        return frame.hstack(pl.concat(rates))


def _rated(
    source: LocalSource, candidates: Sequence[Candidate], splitter: Splitter, carried: Sequence[str]
) -> Spool:
    """The `carried` columns and the held-out rates, in the order of the rows."""
    code = unused_name("fold", source.schema)
    with closing(Holdout(source, candidates, None)) as holdout, closing(Spool()) as rows:
        with closing(Spool()) as spool:
            folded = splitter.folded(holdout.batches([*splitter.keys, *carried]), spool)
            labels = holdout.keep(_copied(folded, rows, code))
        trainer, fits = Trainer(holdout, candidates, "fold"), []
        with trainer.summarised(), progress("Validating", "folds") as advance:
            for held, others in others_of(len(labels)).items():
                fits.append(trainer.fitted(others, labels[held], _UNRATED))
                advance(1)
        rated = Spool()
        for batch in rows:
            rates = _rates(batch, batch[code].to_numpy(), fits)
            rated.add(pl.DataFrame([*(batch[name] for name in carried), *rates]))
    trainer.notes.warn()
    return rated


def _with_new_names(candidates: Sequence[Candidate], schema: pl.Schema) -> list[Candidate]:
    """Less the columns that are named after themselves, which are there already."""
    new = [each for each in candidates if each != Candidate(each.name, (), (each.name,), 1, False)]
    if not any(each.models for each in new):
        raise CredError("There is no model to fit. Give one, such as pc.GLM(...), in models=.")
    for each in new:
        if each.name in schema:
            raise CredError(
                f"The frame already has a column {each.name!r}. Drop it, or give the model another "
                'name in a dict, such as {"held_out": model}.'
            )
    return new


def _copied(folded: Folded, spool: Spool, code: str) -> Folded:
    """The same, with each batch left in the spool as it passes, beside its folds' codes."""
    labels, batches = folded

    def passing() -> Iterator[tuple[pl.DataFrame, Ints]]:
        for batch, codes in batches:
            spool.add(batch.hstack([pl.Series(code, codes)]))
            yield batch, codes

    return labels, passing()


def _rates(batch: pl.DataFrame, codes: Ints, fits: Sequence[FoldFits]) -> list[pl.Series]:
    rates = {each.name: np.full(batch.height, np.nan) for each in fits[0].candidates}
    for code in np.unique(codes[codes != NO_FOLD]):
        rows = np.flatnonzero(codes == code)
        for name, values in fits[code].rates(batch[rows]).items():
            rates[name][rows] = values
    return [pl.Series(name, values, nan_to_null=True) for name, values in rates.items()]
