"""What the models of a vector per group share: options, and arrays to and from tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import polars as pl

from polars_cred import options, thin_data
from polars_cred.errors import CredError, counted, listed
from polars_cred.inputs.keys import keys_of, with_user_names
from polars_cred.inputs.layout import Layout, named
from polars_cred.inputs.source import LocalSource
from polars_cred.numerics.arrays import Floats, divide
from polars_cred.numerics.matrices import finite_array, require_covariance
from polars_cred.options import Columns

Matrix = Sequence[Sequence[float]] | Floats

_MOST_TERMS = 100  # The work for each group grows with the cube of their number.
_CHUNK_ROWS = 1 << 18  # Of repeated labels, whose chunks share one buffer.
_NUMBERS = ("weight", "observed", "z", "collective", "estimate", "std_error")


def require_groups(by: Columns, period: str | None, labels: Iterable[str]) -> None:
    """Check `by` and `period`. `labels` are further columns of the result."""
    options.require_names("by", by, least=1)
    options.require_name("period", period)
    options.require_distinct({"by": by, "period": period})
    options.require_free(options.names(by), [*labels, "n", *_NUMBERS])


def require_few(terms: object, noun: str, fix: str) -> None:
    """Raise for more components or regressors than a matrix for each group can bear."""
    if isinstance(terms, tuple) and len(terms) > _MOST_TERMS:
        raise CredError(f"{counted(len(terms), noun)} are past the limit of {_MOST_TERMS}. {fix}")


def given_matrix(
    option: str, value: object, terms: Sequence[str], diagonal: bool = False
) -> Floats:
    """A covariance matrix from its rows or, where `diagonal` allows it, from its variances."""
    matrix, size = finite_array(f"{option}=", value), len(terms)
    if (diagonal and matrix.shape == (size,)) or matrix.size == size == 1:
        matrix = np.diag(matrix.ravel())
    if matrix.shape != (size, size):
        also = ", or its diagonal" if diagonal else " (np.diag makes one from variances)"
        raise CredError(
            f"{option}= takes a {size} by {size} matrix in the order {listed(terms)}{also}, but "
            f"has shape {matrix.shape}."
        )
    require_covariance(f"{option}=", matrix)
    return (matrix + matrix.T) / 2


def term_of(by: Columns) -> str:
    """The name of the groups in `fit.tables` and in messages."""
    return options.term_name(options.names(by))


def warn_of_negatives(variances: Floats, terms: Sequence[str], by: Columns) -> None:
    """Warn of the terms whose between variance, of shape (terms,), came out negative."""
    negative = [term for term, variance in zip(terms, variances, strict=True) if variance < 0]
    if negative:
        thin_data.warn_of_no_variance(term_of(by), f"negative for {listed(negative)}")


def rows_of(groups: pl.DataFrame, stem: str, indices: Iterable[int]) -> Floats:
    """A row for each of these columns of moments."""
    return np.stack([groups[named(stem, index)].to_numpy() for index in indices])


def squares_of(groups: pl.DataFrame, layout: Layout, order: Sequence[int]) -> Floats:
    """The stack of each group's products about its own means; 0 where they are not summed."""
    squares = np.zeros((len(order), len(order), groups.height))
    for pair in layout.pairs:
        a, b = map(order.index, pair)
        squares[a, b] = squares[b, a] = groups[named("squares", *pair)].to_numpy()
    return squares


def table_schema(source: LocalSource, by: Columns, label: str) -> dict[str, pl.DataType]:
    """The schema of `fit.table`, in which the column `label` names the term."""
    keys = {name: source.schema[name] for name in options.names(by)}
    return keys | {label: pl.String(), "n": pl.Int64()} | dict.fromkeys(_NUMBERS, pl.Float64())


def long_table(
    groups: pl.DataFrame,
    by: Columns,
    labels: Mapping[str, Sequence[str]],
    numbers: Mapping[str, Floats],
) -> pl.DataFrame:
    """A row per group and label, from arrays with a row per group. NaN stands for null."""
    each = pl.DataFrame(dict(labels))
    keys = groups.select(keys_of(options.names(by)))
    shape = groups.height, each.height
    columns = [
        *keys[np.arange(groups.height, dtype=np.uint32).repeat(each.height)],
        *(_repeated(values, groups.height) for values in each),
        *(
            pl.Series(name, np.broadcast_to(values, shape).ravel(), nan_to_null=True)
            for name, values in numbers.items()
        ),
    ]
    return with_user_names(pl.DataFrame(columns))


def _repeated(values: pl.Series, times: int) -> pl.Series:
    """In chunks that share one buffer: the labels would otherwise outweigh the numbers."""
    per_chunk = min(times, _CHUNK_ROWS // len(values))
    chunk = values.gather(np.tile(np.arange(len(values)), per_chunk))
    return pl.concat([chunk] * math.ceil(times / per_chunk), rechunk=False)[: times * len(values)]


def structure_table(
    terms: Sequence[str], collective: Floats, within: Floats, between: Floats
) -> pl.DataFrame:
    """`fit.structure`, from the collective, (terms,), and matrices, (terms, terms)."""
    variances = np.diag(between)
    return pl.DataFrame(
        {
            "term": terms,
            "collective": collective,
            "within": np.broadcast_to(np.diag(within), len(terms)),
            "between": variances,
            "k": divide(np.diag(within), variances, otherwise=np.inf),
        }
    )


def as_frames(**arrays: Floats) -> dict[str, pl.DataFrame]:
    """Matrices as frames for a solution's state; a vector becomes one row."""
    return {name: pl.DataFrame(np.atleast_2d(each), orient="row") for name, each in arrays.items()}
