"""The rows of a validation, checked once for all its models and kept by fold."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, warn
from polars_cred.inputs.faults import raise_for_invalid
from polars_cred.inputs.layout import Layout
from polars_cred.inputs.rows import EMPTY, classify, raw_ratio, raw_total, raw_weight
from polars_cred.inputs.source import LocalSource, column
from polars_cred.inputs.usable import require_weight, unused_name
from polars_cred.numerics.arrays import Flags, Floats
from polars_cred.protocol import OneResponse, steps_of
from polars_cred.validation.folds import NO_FOLD, Folded
from polars_cred.validation.spool import Spool


class Holdout:
    """Every row with a fold goes to the fits. Those that all models can use are also scored."""

    def __init__(
        self, source: LocalSource, models: Collection[OneResponse], also: Sequence[str]
    ) -> None:
        self._source, self._spool = source, Spool()
        self._layouts = [steps_of(model).layout() for model in models]
        self._response = self._layouts[0].responses[0]
        self._plain = Layout((), (self._response,))
        read = [name for layout in self._layouts for name in layout.columns]
        self._columns = list(dict.fromkeys([*read, *also]))
        self.split = unused_name("fold", self._columns)
        self._scored = unused_name("scored", self._columns)
        self.lowest_ratio = math.inf

    def batches(self) -> Iterator[pl.DataFrame]:
        """The one scan of the user's rows."""
        return self._source.batches(lambda frame: frame.select(map(column, self._columns)))

    def keep(self, folded: Folded) -> pl.Series:
        """Check and keep the rows, and give the folds' labels."""
        labels, batches = folded
        rows = used = left_out = stray = 0
        for batch, codes in batches:
            usable, empty = self._checked(batch)
            scored = usable & (codes != NO_FOLD)
            rows, used = rows + batch.height, used + int(scored.sum())
            left_out += int((~usable & ~empty).sum())
            stray += int(((codes == NO_FOLD) & ~empty).sum())
            batch = batch.with_columns(
                pl.Series(self.split, codes), pl.Series(self._scored, scored)
            )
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

    def _checked(self, batch: pl.DataFrame) -> tuple[Flags, Flags]:
        """Which rows every model can use, and which are empty."""
        usable, empty = np.ones(batch.height, bool), np.ones(batch.height, bool)
        for layout in self._layouts:
            single = layout if layout.period is None else _unpooled(layout)
            rows = classify(batch.lazy(), single)
            flags = rows.select("usable", EMPTY, ratio=raw_ratio(self._response)).collect()
            if not (layout.drop_invalid or (flags["usable"] | flags["rows_empty"]).all()):
                self._raise_for_invalid(layout, single)
            usable &= flags["usable"].to_numpy()
            empty &= flags["rows_empty"].to_numpy()
        lowest = flags["ratio"].to_numpy().min(where=usable, initial=math.inf)
        self.lowest_ratio = min(self.lowest_ratio, lowest)
        return usable, empty

    def _raise_for_invalid(self, layout: Layout, single: Layout) -> None:
        try:
            raise_for_invalid(self._source, single)
        except CredError as error:
            if layout.period is None:
                raise
            raise CredError(
                f"{error}\nValidation scores single rows, even where period= pools them for the "
                "fit. To pool them for both, use group_by first."
            ) from None

    def _report_stray(self, name: str, rows: int) -> None:
        found = f"Column {name!r} is null or NaN in {counted(rows, 'row')}, which are in no fold"
        if not all(layout.drop_invalid for layout in self._layouts):
            raise CredError(
                f'{found}. Fill it, or leave such rows out with invalid="drop" in every model.'
            )
        warn(f"{found} and were left out. Fill it to have them count.")

    def source(self, folds: Collection[int] | None = None) -> LocalSource:
        """The rows of these folds or of all, with their folds' codes in the column `split`."""
        return LocalSource(self._spool.lazy(folds))

    def fold(self, code: int) -> Iterator[tuple[pl.DataFrame, Floats, Floats]]:
        """A fold's rows to score, with their weights and totals."""
        response = self._response
        for batch in self._spool.pile(code):
            if not batch[self._scored].all():
                batch = batch.filter(batch[self._scored])
            if batch.height:
                rows = classify(batch.lazy(), self._plain)
                sums = rows.select(weight=raw_weight(response), total=raw_total(response)).collect()
                yield batch, sums["weight"].to_numpy(), sums["total"].to_numpy()

    def close(self) -> None:
        self._spool.close()


def _unpooled(layout: Layout) -> Layout:
    """The checks of a model with periods, for rows on their own. Its support is for pooled ones."""
    return replace(layout, keys=layout.grain, period=None, support=None)
