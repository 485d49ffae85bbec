"""A curve: penalised B-splines on the bands of a column (Eilers and Marx)."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from polars_cred.errors import counted, warn
from polars_cred.glm.core.design import Penalised
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms.band import (
    Breaks,
    band_table,
    bands_on,
    checked_breaks,
    require_bandable,
)
from polars_cred.glm.terms.protocol import Argument, Margin, Term, independent
from polars_cred.levels.bands import Bands, as_numbers
from polars_cred.numerics.arrays import Flags, Floats, Ints, divide
from polars_cred.options import require_choice, require_number
from polars_cred.rating.tables import Axis

_SPLINES = 20  # Cubic ones. The penalty, not their number, sets the smoothness.
_PAIR_SPLINES = 6  # Linear ones, in a pair: the data seldom supports more.
_PAIR_BANDS = 22  # In a pair, whose table stays short enough to read.
_LEAST_STEP = 1e-12  # In a monotone curve's logarithm. Rounding could reverse a smaller one.
_VANISHING = 0.01  # Of the typical claim's relativity: a rate that nobody would charge.
_MOST_DF = 100  # Past this, use an ordinary factor.


@dataclass(frozen=True, repr=False)
class Smooth(Argument):
    """A curve whose smoothness the data decides, for a GLM's `factors`.

    It is a step function on at most 256 bands, and flat beyond both ends. Its relativities have a
    weighted geometric mean of 1.

    Parameters
    ----------
    column
        Numbers, dates, or an Enum in its order.
    monotone
        "up" never falls, and "down" never rises.
    df
        Its effective degrees of freedom, from 1, rather than those that the data suggests.
    breaks
        Where its steps start, as in `Band`.

    Examples
    --------
    >>> model = pc.GLM([pc.Smooth("mileage", monotone="up")], total="claims", weight="exposure")
    >>> fit = pc.datasets.simulate(50_000).cred.fit(model)
    >>> fit.tables["mileage"]["relativity"].is_sorted()
    True
    """

    column: str
    _: KW_ONLY
    monotone: Literal["up", "down"] | None = None
    df: float | None = None
    breaks: Breaks | None = None

    def __post_init__(self) -> None:
        self._require_column("column")
        if self.breaks is not None:
            object.__setattr__(self, "breaks", checked_breaks(self.column, self.breaks))
        super().__post_init__()
        if self.monotone is not None:
            require_choice("monotone", self.monotone, ("up", "down"))
        require_number("df", self.df, least=1, below=_MOST_DF)


class SmoothTerm(Term):
    """A null is a level of its own, with an ordinary coefficient."""

    format = 2
    is_penalised = True
    is_ordered = True

    def __init__(self, argument: Smooth, link: str | None) -> None:
        """The `link` is the GLM's argument. Under the inverse, rates fall as the curve rises."""
        super().__init__(argument, (argument.column,))
        self.chooses_bands = argument.breaks is None
        self.direction = {"up": 1, "down": -1, None: 0}[argument.monotone]
        self.direction *= -1 if link == "inverse" else 1
        self._least_step = 0.0 if link in ("identity", "inverse") else _LEAST_STEP

    def check(self, schema: pl.Schema) -> None:
        if not (isinstance(schema[self.name], pl.Enum) and self.chooses_bands):
            also = ", or without breaks= an Enum in its order"
            require_bandable(self.argument, schema[self.name], also)

    def bands(self, dtype: pl.DataType) -> Bands | None:
        return None if self.chooses_bands else bands_on(self.argument.breaks, dtype)

    def own_slots(self, keys: pl.DataFrame) -> Flags:
        return keys.to_series().is_null().to_numpy()

    def penalised(self, margins: list[Margin], sums: CellSums) -> Penalised | None:
        """In coordinates where the penalties on first and on second differences are diagonal."""
        (margin,), df = margins, self.argument.df
        freedom = np.count_nonzero(margin.weight[margin.values.is_not_null().to_numpy()]) - 1
        if freedom < 1:
            return None
        splines = max(_SPLINES, 2 * math.ceil(df or 0))
        bends = np.diff(np.eye(splines - 1), axis=0)
        roughness, rises = np.linalg.eigh(bends.T @ bends)
        roughness[0] = 0  # That of a straight line.
        penalties = np.array([roughness, np.ones(splines - 1)] if df is None else [roughness])
        return Penalised(
            _rising_splines(margin, splines, degree=3) @ rises,
            penalties,
            # All the freedom that the bands have would take a λ of 0.
            None if df is None else min(df, freedom - 1e-3),
            self.direction * rises if self.direction else None,
        )

    def polished(self, values: Floats, order: Ints, keys: pl.DataFrame) -> Floats:
        if self.direction:
            bands = order[~self.own_slots(keys)[order]]
            rising = np.maximum.accumulate(self.direction * values[bands])
            rising[1:][np.diff(rising) < self._least_step] = -np.inf
            values[bands] = self.direction * np.maximum.accumulate(rising)
        return values

    def pair_axis(self, sums: CellSums) -> Axis:
        axis = sums.axis(self.name)
        if axis.bands is None or len(axis.bands) <= _PAIR_BANDS:
            return axis
        band, rows = sums.keys[self.name,].to_series(), np.zeros(len(axis.bands))
        rows[band.drop_nulls()] = sums.factor_totals(self.name).rows[band.is_not_null()]
        before = np.cumsum(np.minimum(rows, rows.sum() / _PAIR_BANDS))
        cuts = np.searchsorted(before, np.arange(1, _PAIR_BANDS) * before[-1] / _PAIR_BANDS)
        edges = axis.bands.edges[np.unique(cuts[cuts < len(rows) - 1])]
        return replace(axis, bands=Bands(edges, axis.dtype))

    def pair_basis(self, margin: Margin) -> Floats:
        return independent(_rising_splines(margin, _PAIR_SPLINES, degree=1))

    def refusal_to_pair(self, levels: int = 0) -> str | None:
        return (
            "is monotone, which a pair could undo. Leave out one of the two"
            if self.direction
            else None
        )

    def table(self, axes: tuple[Axis, ...], rows: pl.DataFrame) -> pl.DataFrame | None:
        _warn_of_vanishing(self.name, rows)
        return band_table(axes[0], rows)


def _warn_of_vanishing(name: str, rows: pl.DataFrame) -> None:
    """A long stretch without claims pulls a curve towards 0, and no penalty holds it."""
    claims, relativity = pl.col("weight") * pl.col("observed").abs(), pl.col("relativity")
    typical = (claims * relativity).sum() / claims.sum()
    if (low := rows.filter(pl.col("observed") == 0, relativity < _VANISHING * typical)).height:
        warn(
            f"The curve of {name!r} falls to almost 0 in {counted(low.height, 'band')} without "
            f"claims, such as {low['level'][0]!r}. If claims are missing there, leave those rows "
            "out. Otherwise clip the column, or hold the curve with df=2 or wider breaks=."
        )


def _positions(bands: Bands | None, size: int) -> Floats:
    """For each band, the mean of its value, its rank and that rank's logarithm, each from 0 to 1.

    The rank keeps a long tail, or a code such as 99999, from crowding the rest into one spline. Its
    logarithm gives room to the first few, where risk changes fastest: new cars, young drivers.
    """
    linear = rank = np.arange(size, dtype=np.float64)
    if bands is not None and size > 2:
        starts = as_numbers(bands.edges) / 4  # So that no difference overflows.
        linear = np.r_[2 * starts[0] - starts[1], starts]
    scales = linear, rank, np.log1p(rank)
    return np.asarray(np.mean([divide(e - e[0], e[-1] - e[0]) for e in scales], axis=0))


def _rising_splines(margin: Margin, splines: int, degree: int) -> Floats:
    """(levels, splines − 1), centred: what each rise from one B-spline's coefficient adds."""
    from scipy.interpolate import BSpline

    known = margin.values.is_not_null().to_numpy()
    bands = margin.values.drop_nulls().to_physical().to_numpy().astype(np.intp)
    places = _positions(margin.axis.bands, len(bands))[bands]
    knots = np.arange(-degree, splines + 1) / (splines - degree)
    steps = np.tri(splines, splines - 1, -1)
    basis = np.zeros((len(known), splines - 1))
    basis[known] = BSpline(knots, steps, degree)(places)
    basis[known] -= margin.weight @ basis / (margin.weight[known].sum() or 1.0)
    return basis
