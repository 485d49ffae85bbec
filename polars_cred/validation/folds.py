"""Ways to put each row in a fold. Each gives the folds' labels, and batches with their codes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_cred import options
from polars_cred.errors import CredError, counted, warn
from polars_cred.inputs.columns import require_keys
from polars_cred.inputs.keys import warn_of_lookalikes
from polars_cred.inputs.source import column
from polars_cred.inputs.usable import require_count
from polars_cred.levels.index import Index
from polars_cred.numerics.arrays import Ints
from polars_cred.validation.spool import Spool

_MOST_FOLDS = 1000  # A column with more values is an identifier, given by mistake.
NO_FOLD = -1  # The code of a row whose fold is null.

Batches = Iterable[pl.DataFrame]
Folded = tuple[pl.Series, Iterator[tuple[pl.DataFrame, Ints]]]


class Splitter(NamedTuple):
    """How the user asked for rows to be put in folds."""

    folds: int | str
    seed: int
    keys: tuple[str, ...]  # The columns that decide a row's fold.

    @classmethod
    def of(
        cls, schema: pl.Schema, folds: int | str, seed: int, keep_together: options.Columns | None
    ) -> Splitter:
        """The arguments of `cross_validate`, checked."""
        require_count("seed", seed, 0, 2**64 - 1)
        options.require_names("keep_together", options.frozen(keep_together))
        keys = options.names(keep_together)
        if not isinstance(folds, str):
            require_count("folds", folds, 2, _MOST_FOLDS, " or a column's name")
        elif keys:
            options.refuse_together(
                "A column as folds=", "keep_together=", "it fixes each row's fold"
            )
        else:
            keys = (folds,)
        require_keys(schema, keys)
        return cls(folds, int(seed), keys)

    def folded(self, batches: Batches, spool: Spool) -> Folded:
        """The spool holds the batches where all must be seen before any has its folds."""
        if isinstance(self.folds, str):
            return by_column(batches, spool, self.folds)
        if self.keys:
            return by_group(batches, spool, self.keys, int(self.folds), self.seed)
        return by_position(batches, int(self.folds), self.seed)


def others_of(folds: int) -> dict[int, list[int]]:
    """For each fold's code, the codes of all the others."""
    return {held: [code for code in range(folds) if code != held] for held in range(folds)}


def deal(start: int, count: int, folds: int, seed: int) -> Ints:
    """The folds of consecutive positions: each run of `folds` positions gets a shuffle of them.

    The random numbers are SplitMix64's, written out so that no library's release can move them.
    """
    first, end = start // folds, -(-(start + count) // folds)
    positions = np.arange(first * folds, end * folds, dtype=np.uint64)
    origin = _splitmix64(np.array([seed], np.uint64))
    draws = _splitmix64(origin + (positions + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15))
    # No two draws are equal, so every sorting algorithm gives this order.
    shuffles = np.argsort(draws.reshape(-1, folds), axis=1).ravel()
    return shuffles[start % folds :][:count].astype(np.int32)


def _splitmix64(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


def by_position(batches: Batches, folds: int, seed: int) -> Folded:
    """Deal out the rows in the order in which they come."""

    def coded() -> Iterator[tuple[pl.DataFrame, Ints]]:
        rows = 0
        for batch in batches:
            yield batch, deal(rows, batch.height, folds, seed)
            rows += batch.height
        _require_enough(rows, "row", folds)

    return _fold_labels(folds), coded()


def by_group(batches: Batches, spool: Spool, keys: Sequence[str], folds: int, seed: int) -> Folded:
    """Deal out the groups in the order of their keys, so that the rows' order plays no part."""
    groups = _distinct_keys(batches, spool, keys)
    # Categories and Enums too are ordered as text, so that a cast moves no group.
    groups = groups.cast({pl.Categorical: pl.String, pl.Enum: pl.String}).sort(pl.all())
    _require_enough(groups.height, "keep_together= group", folds)
    for values in groups:
        warn_of_lookalikes(values.name, values.alias("key"))
        if values.has_nulls():
            warn(
                f"Column {values.name!r} of keep_together= has nulls, which are kept together "
                "as if they were one value. Give such rows their own with fill_null."
            )
    index, codes = Index(groups), deal(0, groups.height, folds, seed)
    return _fold_labels(folds), ((batch, codes.take(index.find(batch))) for batch in spool)


def by_column(batches: Batches, spool: Spool, name: str) -> Folded:
    """A fold for each value of a column, in order. A null is in no fold."""
    # Series methods would read a name such as "^a$" as a pattern.
    labels = _distinct_keys(batches, spool, [name]).to_series().alias("label")
    if labels.dtype.is_float():
        labels = labels.fill_nan(None)
    labels = labels.drop_nulls().sort()
    if not 2 <= len(labels) <= _MOST_FOLDS:
        raise CredError(
            f"Column {name!r} has {counted(len(labels), 'value')}, and validation needs from 2 to "
            f"{_MOST_FOLDS:,}: each is held out in turn. Use a column such as the year."
        )
    warn_of_lookalikes(name, labels)
    index = Index(labels.to_frame(name))
    return labels.alias(name), ((batch, index.find(batch)) for batch in spool)


def _distinct_keys(batches: Batches, spool: Spool, keys: Sequence[str]) -> pl.DataFrame:
    """The distinct keys of batches, which are left in the spool."""
    rows = 0
    for batch in batches:
        spool.add(batch)
        rows += batch.height
    if not rows:
        _require_enough(rows, "row", 2)
    return spool.lazy().select(map(column, keys)).unique().collect(engine="streaming")


def _fold_labels(folds: int) -> pl.Series:
    return pl.Series("fold", range(1, folds + 1), pl.Int64)


def _require_enough(count: int, noun: str, folds: int) -> None:
    if not count:
        raise CredError("The frame is empty. Check the filters and joins before.")
    if count < folds:
        raise CredError(f"{folds} folds cannot be made of {counted(count, noun)}. Lower folds=.")
