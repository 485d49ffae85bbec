"""What a fit must offer to rate rows, and how that joins a Polars query."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, shown
from polars_cred.inputs.columns import ROWS_TO_SEARCH, require_keys, require_numbers
from polars_cred.inputs.keys import can_match, mismatch
from polars_cred.inputs.source import FrameT, LocalSource, Source, column
from polars_cred.numerics.arrays import Floats
from polars_cred.rating.unseen import UnseenKeys


class Rater(Protocol):
    """Rates batches of rows. It is shared between threads, so rating never changes it."""

    @property
    def keys(self) -> Mapping[str, pl.DataType]:
        """The key columns that it reads, with their dtypes in the fit."""

    @property
    def numbers(self) -> Sequence[str]:
        """The number columns that it reads."""

    def outputs(self, name: str) -> list[str]:
        """The names of the columns that it adds."""

    def rate(self, batch: pl.DataFrame, unseen: UnseenKeys) -> list[Floats]:
        """An array for each output, with NaN for null."""


def optional_of(rater: Rater) -> Sequence[str]:
    """The number columns that a rater reads only if a frame has them: the coordinates of a map."""
    return getattr(rater, "optional", ())


def columns_read(rater: Rater, present: Collection[str] = ()) -> list[str]:
    """Those that it needs, and those of its optional ones that are `present`."""
    optional = (name for name in optional_of(rater) if name in present)
    return list(dict.fromkeys([*rater.keys, *rater.numbers, *optional]))


def shortcuts_of(rater: Rater) -> Sequence[pl.Expr]:
    """A rater of many keys may have the plan look them up, as `Index.shortcuts`."""
    return getattr(rater, "shortcuts", ())


def check_ratable(source: Source, rater: Rater, name: str) -> None:
    """Refuse a frame that lacks what the rater reads, or has a column that it would add."""
    if not (isinstance(name, str) and name):
        given = "an empty one" if isinstance(name, str) else type(name).__name__
        raise CredError(f"name= takes the new column's name, not {given}.")
    for output in rater.outputs(name):
        if output in source.schema:
            raise CredError(
                f"The frame already has a column {output!r}. Choose another with name=, or drop it."
            )
    require_keys(source.schema, list(rater.keys))
    require_numbers(
        source, [*rater.numbers, *(n for n in optional_of(rater) if n in source.schema)]
    )
    for key, dtype in rater.keys.items():
        if not can_match(dtype, source.schema[key]):
            raise mismatch(dtype, source.head([key], ROWS_TO_SEARCH).to_series(), key)


def rates(batch: pl.DataFrame, rater: Rater, name: str, unseen: UnseenKeys) -> list[pl.Series]:
    """The new columns for one batch."""
    return [
        pl.Series(output, values, dtype=pl.Float64, nan_to_null=True)
        for output, values in zip(rater.outputs(name), rater.rate(batch, unseen), strict=True)
    ]


def with_rates(frame: FrameT, rater: Rater, name: str, unseen: UnseenKeys) -> FrameT:
    """The frame with its rates. A lazy one is rated batch by batch, when it is collected."""
    check_ratable(source := LocalSource(frame), rater, name)
    unseen.expect(frame)
    if isinstance(frame, pl.DataFrame):
        return frame.with_columns(rates(frame, rater, name, unseen))
    if not columns_read(rater):
        alike = rates(pl.DataFrame({"row": [0]}), rater, name, unseen)
        return frame.with_columns(pl.lit(each[0], pl.Float64).alias(each.name) for each in alike)

    def rate(rows: pl.Series) -> pl.Series:
        return pl.DataFrame(rates(rows.struct.unnest(), rater, name, unseen)).to_struct()

    outputs = rater.outputs(name)
    inputs = pl.struct(*map(column, columns_read(rater, source.schema)), *shortcuts_of(rater))
    rated = inputs.map_batches(
        rate, pl.Struct(dict.fromkeys(outputs, pl.Float64)), is_elementwise=True
    )
    packed = pl.selectors.last()
    return frame.with_columns(rated.alias(outputs[0])).unnest(packed)


def read_numbers(batch: pl.DataFrame, name: str, positive: bool = False) -> Floats:
    """A prior or a regressor, with NaN for null. What no rate can come from is an error."""
    # Series methods would read a name such as "^a$" as a pattern.
    values = batch[name].alias("values").cast(pl.Float64)
    wanted = f"{'positive ' * positive}number to rate from"
    sound = values.is_finite() & (values > 0) if positive else values.is_finite()
    require_finite(name, values, sound, wanted, ", or make them null to get a null rate")
    return np.asarray(values.to_numpy(), dtype=np.float64)


def require_finite(name: str, values: pl.Series, sound: pl.Series, wanted: str, fix: str) -> None:
    """Raise for the values where `sound` is false. `fix` is what else the user can do."""
    if not sound.all():
        faulty = values.filter(~sound)
        raise CredError(
            f"Column {name!r} must be a finite {wanted}, but is not in at least "
            f"{counted(len(faulty), 'row')}, such as {shown(faulty[0])}. Mend those rows{fix}."
        )
