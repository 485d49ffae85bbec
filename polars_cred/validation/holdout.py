"""The rows of a validation, checked once for all its models and kept by fold."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, warn
from polars_cred.inputs.faults import raise_for_invalid
from polars_cred.inputs.layout import Layout, Response
from polars_cred.inputs.rows import EMPTY, USABLE, classify, raw_ratio, raw_total, raw_weight
from polars_cred.inputs.source import LocalSource, column
from polars_cred.inputs.usable import require_weight, unused_name
from polars_cred.numerics.arrays import Flags, Floats
from polars_cred.protocol import steps_of
from polars_cred.validation.candidates import Candidate
from polars_cred.validation.folds import NO_FOLD, Folded
from polars_cred.validation.spool import Spool


class _Check(NamedTuple):
    """What makes a row valid, for a model or for the scores."""

    layout: Layout
    decides: bool  # Whether a row must be usable here to be scored.
    in_list: bool


class Holdout:
    """Every row with a fold goes to the fits. Those that all candidates can use are also scored.

    A model in a list has no say in that: a severity has no use for the rows without claims.
    """

    def __init__(
        self, source: LocalSource, candidates: Sequence[Candidate], response: Response | None
    ) -> None:
        """Without a response, no row is scored."""
        self._source, self._spool, self.response = source, Spool(), response
        models = [(model, each.is_list) for each in candidates for model in each.models]
        self._drops = bool(models) and all(model.invalid == "drop" for model, _ in models)
        self._checks = [
            _Check(steps_of(model).layout(), response is not None and not in_list, in_list)
            for model, in_list in models
        ]
        if response is not None and not any(each.decides for each in self._checks):
            # A frequency that drops claims without exposure speaks for the scores too.
            drops = any(m.invalid == "drop" and m.weight == response.weight for m, _ in models)
            layout = Layout((), (response,), drops or self._drops)
            layout.check(source)
            self._checks.append(_Check(layout, decides=True, in_list=False))
        read = [name for each in self._checks for name in each.layout.columns]
        read += [name for each in candidates for name in each.columns]
        self._columns = list(dict.fromkeys(read))
        self.split = unused_name("fold", self._columns)
        self._scored = unused_name("scored", self._columns)
        self.lowest_ratio = math.inf

    def batches(self, also: Sequence[str]) -> Iterator[pl.DataFrame]:
        """The one scan of the user's rows, with these columns beside the candidates'."""
        names = dict.fromkeys([*self._columns, *also])
        return self._source.batches(lambda frame: frame.select(map(column, names)))

    def keep(self, folded: Folded) -> pl.Series:
        """Check and keep the rows, and give the folds' labels."""
        labels, batches = folded
        rows = used = left_out = stray = 0
        for batch, codes in batches:
            usable, faulty, blank = self._checked(batch)
            scored = usable & (codes != NO_FOLD)
            rows, used = rows + batch.height, used + int(scored.sum())
            left_out += int(faulty.sum())
            stray += int(((codes == NO_FOLD) & ~blank).sum())
            marks = pl.Series(self.split, codes), pl.Series(self._scored, scored)
            batch = batch.select(map(column, self._columns)).with_columns(marks)
            for part in batch.partition_by(self.split):
                if (fold := part[self.split][0]) != NO_FOLD:
                    self._spool.add(part, fold)
        if stray:
            self._report_stray(labels.name, stray)
        require_weight(rows, used)
        if left_out:
            warn(
                f'No model is scored on {counted(left_out, "row")} that invalid="drop" leaves '
                "out for one or more of them. Mend those rows to have them count."
            )
        return labels

    def _checked(self, batch: pl.DataFrame) -> tuple[Flags, Flags, Flags]:
        """Which rows can be scored, which are left out as invalid, and which are empty for all."""
        usable, unscored, blank = np.ones((3, batch.height), bool)
        ratios = np.full(batch.height, math.inf)
        for check in self._checks:
            layout = check.layout
            single = layout if layout.period is None else _unpooled(layout)
            rows = classify(batch.lazy(), single)
            flags = rows.select(USABLE, EMPTY, ratio=raw_ratio(layout.responses[0])).collect()
            sound, empty, ratio = (each.to_numpy() for each in flags)
            if not (layout.drop_invalid or (sound | empty).all()):
                self._raise_for_invalid(check, single)
            blank &= empty
            if check.decides:
                usable, unscored, ratios = usable & sound, unscored & empty, ratio
        self.lowest_ratio = min(self.lowest_ratio, ratios.min(where=usable, initial=math.inf))
        return usable, ~usable & ~unscored, blank

    def _raise_for_invalid(self, check: _Check, single: Layout) -> None:
        try:
            raise_for_invalid(self._source, single)
        except CredError as error:
            if check.layout.period is not None:
                advice = (
                    "Validation scores single rows, even where period= pools them for the fit. To "
                    "pool them for both, use group_by first."
                )
            elif check.in_list and single.responses[0].weight is None:
                advice = (
                    "A model in a list is fitted to the rows that have its weight. Give a severity "
                    "the number of claims as weight=, and it skips the rows without any."
                )
            else:
                raise
            raise CredError(f"{error}\n{advice}") from None

    def _report_stray(self, name: str, rows: int) -> None:
        found = f"Column {name!r} is null or NaN in {counted(rows, 'row')}, which are in no fold"
        if not self._drops:
            raise CredError(
                f'{found}. Fill it, or leave such rows out with invalid="drop" in every model.'
            )
        warn(f"{found} and were left out. Fill it to have them count.")

    def source(self, folds: Collection[int] | None = None) -> LocalSource:
        """The rows of these folds or of all, with their folds' codes in the column `split`."""
        return LocalSource(self._spool.lazy(folds))

    def fold(self, code: int) -> Iterator[tuple[pl.DataFrame, Floats, Floats]]:
        """A fold's rows to score, with their weights and totals."""
        assert self.response is not None
        response = self.response
        for batch in self._spool.pile(code):
            if not batch[self._scored].all():
                batch = batch.filter(batch[self._scored])
            if batch.height:
                rows = classify(batch.lazy(), Layout((), (response,)))
                sums = rows.select(weight=raw_weight(response), total=raw_total(response)).collect()
                yield batch, sums["weight"].to_numpy(), sums["total"].to_numpy()

    def close(self) -> None:
        """Let go of the rows."""
        self._spool.close()


def _unpooled(layout: Layout) -> Layout:
    """The checks of a model with periods, for rows on their own. Its support is for pooled ones."""
    return replace(layout, keys=layout.grain, period=None, support=None)
