"""How well a prediction orders the risks: lift, gain and Gini."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted
from polars_cred.inputs.columns import require_numbers
from polars_cred.inputs.layout import Response
from polars_cred.inputs.rows import number, raw_total, raw_weight
from polars_cred.inputs.source import LocalSource
from polars_cred.inputs.usable import layout_of, require_count, usable_batches
from polars_cred.options import Invalid, require_names
from polars_cred.protocol import response_of
from polars_cred.validation import lorenz
from polars_cred.validation.quantiles import arrays, condensed
from polars_cred.validation.sorting import SortedBlocks

_MOST_POINTS = 1_000_000  # Bounds the size of a result, which is held in memory.
# Bands whose observed ratios differ by less than this share of their size differ by rounding.
_FLAT = 1e-10


def lift(
    frame: pl.DataFrame | pl.LazyFrame,
    prediction: str,
    *,
    ratio: str | None = None,
    total: str | None = None,
    weight: str | None = None,
    bins: int = 10,
    invalid: Invalid = "error",
) -> pl.DataFrame:
    """Observed against predicted, in bands of equal weight from the lowest prediction up.

    Rows with the same prediction are one block, which neighbouring bands share in proportion.

    Parameters
    ----------
    prediction
        A column of predicted ratios, such as `rate` adds.

    Returns
    -------
    A row per band: `bin` (from 1), `weight`, and the weighted means `observed` and `estimate`.

    Examples
    --------
    >>> rows = pl.DataFrame({"rate": [0.5, 1.0, 2.0, 3.0], "claims": [0, 1, 3, 2]})
    >>> rows.cred.lift("rate", total="claims", bins=2).rows()
    [(1, 2.0, 0.5, 0.75), (2, 2.0, 2.5, 2.5)]
    """
    require_names("prediction", (prediction,))
    response = response_of(ratio, total, weight)
    return _bands(frame, {"estimate": prediction}, number(prediction), response, bins, invalid)


def double_lift(
    frame: pl.DataFrame | pl.LazyFrame,
    prediction: str,
    other: str,
    *,
    ratio: str | None = None,
    total: str | None = None,
    weight: str | None = None,
    bins: int = 10,
    invalid: Invalid = "error",
) -> pl.DataFrame:
    """Observed against two predictions, in bands of equal weight by `prediction / other`.

    The outer bands hold the rows on which the two disagree most, and the better one follows
    `observed` there. Neither may be negative. Two zeros agree, so their quotient counts as 1.

    Returns
    -------
    A row per band: `bin` (from 1), `weight`, and the weighted means `observed`, `estimate` (of
    `prediction`) and `other`.

    Examples
    --------
    >>> rows = pl.DataFrame({"new": [1.0, 3.0], "old": [2.0, 2.0], "claims": [1, 4]})
    >>> rows.cred.double_lift("new", "old", total="claims", bins=2).rows()
    [(1, 1.0, 1.0, 1.0, 2.0), (2, 1.0, 4.0, 3.0, 2.0)]
    """
    require_names("prediction", (prediction,))
    require_names("other", (other,))
    # A zero may carry a minus sign, which must not reach the quotient.
    top, bottom = number(prediction).abs(), number(other).abs()
    quotient = pl.when(top == bottom).then(1.0).otherwise(top / bottom)
    predictions = {"estimate": prediction, "other": other}
    return _bands(frame, predictions, quotient, response_of(ratio, total, weight), bins, invalid)


def gain(
    frame: pl.DataFrame | pl.LazyFrame,
    prediction: str,
    *,
    ratio: str | None = None,
    total: str | None = None,
    weight: str | None = None,
    points: int = 1001,
    invalid: Invalid = "error",
) -> pl.DataFrame:
    """The share of the observed total that falls in each share of the weight, highest rates first.

    Parameters
    ----------
    points
        The most rows to give. A curve with more corners is read at equal steps of weight.

    Returns
    -------
    `weight_share` and `observed_share`, from (0, 0) to (1, 1).

    Examples
    --------
    >>> rows = pl.DataFrame({"rate": [0.5, 0.5, 2.0, 3.0], "claims": [0, 1, 2, 5]})
    >>> rows.cred.gain("rate", total="claims").rows()
    [(0.0, 0.0), (0.25, 0.625), (0.5, 0.875), (1.0, 1.0)]
    """
    require_names("prediction", (prediction,))
    require_count("points", points, 2, _MOST_POINTS + 1)
    response = response_of(ratio, total, weight)
    with _ranked(
        frame, (prediction,), -number(prediction), response, invalid, points - 1
    ) as blocks:
        _require_shares(blocks, response)
        curve = lorenz.corners(blocks, points)
        if curve is None:
            curve = lorenz.at_equal_weights(blocks, points - 1)
    weight_share, observed_share = curve / curve[:, -1:]
    return pl.DataFrame({"weight_share": weight_share, "observed_share": observed_share})


def gini(
    frame: pl.DataFrame | pl.LazyFrame,
    prediction: str,
    *,
    ratio: str | None = None,
    total: str | None = None,
    weight: str | None = None,
    invalid: Invalid = "error",
) -> float:
    """The area between the whole gain curve and the diagonal, over one half.

    It is 0 for a flat rate, and negative for a prediction that orders the risks the wrong way
    round. It is not scaled by the Gini of a perfect prediction.

    Examples
    --------
    >>> rows = pl.DataFrame({"rate": [0.5, 0.5, 2.0, 3.0], "claims": [0, 1, 2, 5]})
    >>> rows.cred.gini("rate", total="claims")
    0.46875
    """
    require_names("prediction", (prediction,))
    response = response_of(ratio, total, weight)
    with _ranked(frame, (prediction,), number(prediction), response, invalid) as blocks:
        _require_shares(blocks, response)
        return lorenz.gini_of(blocks)


def lift_score(frame: pl.DataFrame | pl.LazyFrame) -> pl.DataFrame:
    """How closely the bands of `frame.cred.lift` follow what was observed.

    Returns
    -------
    One row. `mse` is the weighted mean of (observed − estimate)² over the bands. `r_squared` is 1
    less `mse` over the variance of `observed`, and null if `observed` is the same in every band.

    Examples
    --------
    >>> rows = pl.DataFrame({"rate": [0.5, 1.0, 2.0, 3.0], "claims": [0, 1, 3, 2]})
    >>> pc.lift_score(rows.cred.lift("rate", total="claims", bins=2)).row(0, named=True)
    {'mse': 0.03125, 'r_squared': 0.96875}
    """
    source, columns = LocalSource(frame), ["weight", "observed", "estimate"]
    require_numbers(source, columns)
    bands = source.frame.select(columns).cast(pl.Float64).collect().to_numpy()
    weight, observed, estimate = bands.T
    if not (len(bands) and np.isfinite(bands).all() and (weight > 0).all()):
        raise CredError(
            "lift_score needs bands with a positive 'weight' and finite 'observed' and 'estimate'. "
            "Give it what frame.cred.lift(...) returns."
        )
    mean = np.average(observed, weights=weight)
    variance = np.average((observed - mean) ** 2, weights=weight)
    mse = np.average((observed - estimate) ** 2, weights=weight)
    r_squared = 1 - mse / variance if variance > (_FLAT * mean) ** 2 else None
    return pl.DataFrame({"mse": [mse], "r_squared": [r_squared]}).cast(pl.Float64)


def _bands(
    frame: pl.DataFrame | pl.LazyFrame,
    predictions: dict[str, str],
    order: pl.Expr,
    response: Response,
    bins: int,
    invalid: Invalid,
) -> pl.DataFrame:
    require_count("bins", bins, 1, _MOST_POINTS)
    columns = tuple(predictions.values())
    with _ranked(frame, columns, order, response, invalid, bins, summed=columns) as blocks:
        weights, *sums = np.diff(lorenz.at_equal_weights(blocks, bins))
    means = dict(zip(["observed", *predictions], sums / weights, strict=True))
    equal = np.full(bins, blocks.totals[0] / bins)
    return pl.DataFrame({"bin": np.arange(1, bins + 1, dtype=np.int64), "weight": equal, **means})


@contextmanager
def _ranked(
    frame: pl.DataFrame | pl.LazyFrame,
    predictions: tuple[str, ...],
    order: pl.Expr,
    response: Response,
    invalid: Invalid,
    steps: int | None = None,
    summed: tuple[str, ...] = (),
) -> Iterator[SortedBlocks]:
    """Blocks of weight, observed total, and the total that each of `summed` expects.

    With `steps`, they serve only to read a curve at so many steps of equal weight.
    """
    source, distinct = LocalSource(frame), tuple(dict.fromkeys(predictions))
    require_numbers(source, distinct)
    # As keys too, so that a row with a prediction is never taken for a blank one.
    layout = layout_of(distinct, response, invalid, distinct)
    weight = raw_weight(response)
    values = [weight, raw_total(response), *(weight * number(name) for name in summed)]
    columns = [order, *values]
    numbers = [number(name).meta.output_name() for name in layout.numbers]

    def batches() -> Iterator[pl.DataFrame]:
        for batch in usable_batches(source, layout):
            if len(predictions) > 1:
                _require_quotient(batch, distinct)
            yield batch[numbers]

    with closing(SortedBlocks(len(values))) as blocks:
        with np.errstate(over="ignore", invalid="ignore"):
            every_row = (arrays(batch, columns) for batch in batches())
            for rows in every_row if steps is None else condensed(batches(), columns, steps):
                blocks.add(*rows)
        if not np.isfinite(blocks.totals).all():
            raise CredError(
                f"The sums of {response.column!r} or of its prediction overflow. Look for huge "
                "values, or choose larger units."
            )
        yield blocks


def _require_quotient(batch: pl.DataFrame, predictions: tuple[str, ...]) -> None:
    for name in predictions:
        values = batch[number(name).meta.output_name()]
        if len(negative := values.filter(values < 0)):
            raise CredError(
                f"Column {name!r} is negative in at least {counted(len(negative), 'row')}, such as "
                f"{negative[0]}, so the quotient of the predictions puts them in no order. Floor "
                f"it: pl.col({name!r}).clip(0)."
            )


def _require_shares(blocks: SortedBlocks, response: Response) -> None:
    if blocks.totals[1] <= 0:
        raise CredError(
            f"Column {response.column!r} comes to a total of {blocks.totals[1]:g}, which cannot be "
            "shared out along a gain curve. Use rows whose total is positive, or use lift."
        )
