"""Where rows come from. Models ask a source for sums and never touch rows themselves."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import polars as pl

from polars_cred.errors import CredError
from polars_cred.inputs.slabs import summed_in_slabs
from polars_cred.progress import progress

FrameT = TypeVar("FrameT", pl.DataFrame, pl.LazyFrame)
Step = Callable[[pl.LazyFrame], pl.LazyFrame]

# No working column starts with this, so a user's key may have any name.
KEY_PREFIX = "key:"
_BATCH_ROWS = 1 << 19  # Bounds the memory that a step on one batch takes.
_LEAST_BATCH_ROWS = 1 << 15  # Smaller batches are joined, since each costs a call to Python.


class Source(Protocol):
    """Rows on one machine or on a cluster."""

    @property
    def schema(self) -> pl.Schema: ...

    def head(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        """A few rows, for a pilot value or an error message."""

    def sums(self, step: Step, keys: Sequence[str], columns: Sequence[str]) -> pl.DataFrame:
        """Run a step that reads these columns, and gives one row per key.

        Across parts of the data its numbers must add up; of its text the least is kept. It must
        not branch, since the rows pass once.
        """


class LocalSource:
    """A Polars frame, read by the streaming engine."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        require_frame(frame)
        self.frame = frame.lazy()
        self.schema = self.frame.collect_schema()

    def head(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        return self.frame.select(map(column, columns)).head(rows).collect(engine="streaming")

    def sums(self, step: Step, keys: Sequence[str], columns: Sequence[str]) -> pl.DataFrame:
        rows = self.frame.select(map(column, columns))
        return summed_in_slabs(_batches(rows, None), rows.collect_schema(), step, keys)

    def batches(self, step: Step) -> Iterator[pl.DataFrame]:
        """Run a row-by-row step."""
        return _batches(step(self.frame), _BATCH_ROWS)

    def batches_as_they_come(self, step: Step) -> Iterator[pl.DataFrame]:
        """The same in Polars' own batches, which NumPy reads without a copy."""
        return _as_they_come(step(self.frame))


def _batches(rows: pl.LazyFrame, size: int | None) -> Iterator[pl.DataFrame]:
    with progress("Reading", "rows") as advance:
        for batch in rows.collect_batches(chunk_size=size, engine="streaming"):
            advance(batch.height)
            yield batch


def _as_they_come(rows: pl.LazyFrame) -> Iterator[pl.DataFrame]:
    """Only small batches are put together."""
    small: list[pl.DataFrame] = []
    waiting = 0
    for batch in _batches(rows, None):
        small.append(batch)
        if (waiting := waiting + batch.height) >= _LEAST_BATCH_ROWS:
            yield from pl.concat(small).iter_slices(_BATCH_ROWS)
            small, waiting = [], 0
    if small:
        yield from pl.concat(small).iter_slices(_BATCH_ROWS)


def then_whole(
    frame: pl.LazyFrame, function: Callable[[pl.DataFrame], pl.DataFrame], schema: Mapping[str, Any]
) -> pl.LazyFrame:
    """Call Python on the whole of a small frame, out of reach of a later filter, head or select."""
    return frame.map_batches(
        function,
        schema=dict(schema),
        predicate_pushdown=False,
        projection_pushdown=False,
        slice_pushdown=False,
    )


def require_frame(frame: object) -> None:
    """Raise unless this is a Polars frame."""
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        raise CredError(
            f"Expected a Polars DataFrame or LazyFrame, not {type(frame).__name__}. Convert it "
            "first, with pl.from_pandas or pl.from_arrow; polars_cred.spark takes Spark frames."
        )


def column(name: str) -> pl.Expr:
    """The column of exactly this name, which `pl.col` might read as a pattern."""
    if name == "*" or (name.startswith("^") and name.endswith("$")):
        return pl.col(f"^{pl.escape_regex(name)}$")
    return pl.col(name)
