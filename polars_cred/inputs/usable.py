"""Stream the usable rows of a frame, under the input checks that every model makes."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from operator import index
from typing import SupportsIndex

import polars as pl

from polars_cred.errors import CredError
from polars_cred.inputs.faults import drop_record, raise_for_invalid, warn_of_dropped
from polars_cred.inputs.keys import keys_of
from polars_cred.inputs.layout import Layout, Response
from polars_cred.inputs.rows import EMPTY, USABLE, classify
from polars_cred.inputs.source import LocalSource
from polars_cred.options import Invalid, require_choice


def layout_of(
    keys: tuple[str, ...], response: Response, invalid: Invalid, predictions: tuple[str, ...] = ()
) -> Layout:
    """The layout of a method that judges predictions, and so needs no squares."""
    require_choice("invalid", invalid, ("error", "drop"))
    return Layout(keys, (response,), invalid == "drop", covariates=predictions, squares=False)


def usable_batches(source: LocalSource, layout: Layout) -> Iterator[pl.DataFrame]:
    """The usable rows as `classify` leaves them, in one scan. There is at least one."""
    layout.check(source)
    rows = used = 0
    records = []
    for batch in source.batches(lambda frame: classify(frame, layout)):
        rows += batch.height
        if not batch["usable"].all():
            invalid, batch = batch.filter(~USABLE & ~EMPTY), batch.filter(USABLE)
            if invalid.height and not layout.drop_invalid:
                raise_for_invalid(source, layout)
            if invalid.height:
                records.append(_record(invalid, layout))
        used += batch.height
        if batch.height:
            yield batch
    if records:
        warn_of_dropped(pl.concat(records), layout)
    require_weight(rows, used)


def _record(invalid: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """What was left out for each kind of fault, beside the keys of one example."""
    rows, record = drop_record(invalid.lazy(), layout)
    example = [pl.col(name).first() for name in keys_of(layout.keys)]
    return rows.group_by("fault").agg(*example, pl.col(record).sum()).collect()


def require_weight(rows: int, used: int) -> None:
    """Raise if no row is left to judge."""
    if not used:
        found = (
            f"none of the {rows:,} rows is valid and has weight" if rows else "the frame is empty"
        )
        raise CredError(f"There are no rows to judge: {found}. Check the filters and joins before.")


def require_count(
    option: str, value: object, least: int, most: int | None = None, also: str = ""
) -> None:
    """Raise unless the argument is a whole number within the bounds."""
    if not isinstance(value, SupportsIndex) or isinstance(value, bool):
        raise CredError(f"{option}= takes a whole number{also}, not {value!r}.")
    if index(value) < least or (most is not None and index(value) > most):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise CredError(f"{option}= takes a number {bounds}, not {value!r}.")


def unused_name(stem: str, taken: Collection[object], mark: str = "_") -> str:
    """A name of ours that has to stand among the user's, with as many marks added as it takes."""
    while stem in taken:
        stem += mark
    return stem
