"""Credibility for places, whose complement is a smooth map: kriging on a few knots."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted, shown, warn
from polars_cred.glm.core.design import Penalised
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms.credibility import CredibilityTerm
from polars_cred.glm.terms.protocol import Argument, Margin, State
from polars_cred.inputs.usable import require_count
from polars_cred.numerics.arrays import Floats
from polars_cred.options import require_distinct
from polars_cred.rating.tables import Surface

_MOST_KNOTS = 2000  # Each is a column of the GLM, with a value for every place.
_RANGE = 0.25  # Of the knots' diameter: the distance over which the correlation falls to 1/e.
_FAR_OFF = np.exp(-1 / _RANGE)  # The correlation at a whole diameter from the nearest knot.
_SAME_SPOT = 1e-9  # In radii of the Earth, about a centimetre.
_PLACES_AT_ONCE = 1 << 13  # Bounds the memory for their distances to the knots.


@dataclass(frozen=True, repr=False)
class Spatial(Argument):
    """Places for a GLM's `credibility`. A thin one leans on its neighbours, not on the portfolio.

    In `fit.tables[column]`, `complement` is the map's value. `rate` gives that to a place that the
    fit never saw, if the frame has its coordinates.

    Parameters
    ----------
    longitude, latitude
        Columns in degrees, with one position for each place.
    knots
        How many places carry the map. More allow finer detail, and take longer.

    Examples
    --------
    >>> place = pc.Spatial("postcode", longitude="lon", latitude="lat")
    >>> model = pc.GLM(credibility=[place], total="claims", weight="exposure")
    >>> places = pc.datasets.motor(50_000).cred.fit(model).tables["postcode"]
    >>> places["complement"].min() < 1 < places["complement"].max()
    True
    """

    column: str
    _: KW_ONLY
    longitude: str
    latitude: str
    knots: int = 150

    def __post_init__(self) -> None:
        self._require_column("column", "longitude", "latitude")
        super().__post_init__()
        require_distinct({n: getattr(self, n) for n in ("column", "longitude", "latitude")})
        require_count("knots", self.knots, 2, _MOST_KNOTS)


class SpatialTerm(CredibilityTerm):
    """Its coefficients are the map's. The place's own relativity multiplies that."""

    format = 2
    is_penalised = True

    def __init__(self, argument: Spatial) -> None:
        super().__init__(argument.column)
        self.argument, self.coordinates = argument, (argument.longitude, argument.latitude)

    def _points(self, margin: Margin, sums: CellSums) -> tuple[Floats, Floats, Floats]:
        """Each place's point, NaN if it has none; the weight of those that have; and the knots."""
        points = _on_sphere(*sums.positions(self.name))
        weight = margin.weight * ~np.isnan(points[:, 0])
        return points, weight, _far_apart(points[weight > 0], self.argument.knots)

    def penalised(self, margins: list[Margin], sums: CellSums) -> Penalised | None:
        from scipy.linalg import cholesky, solve_triangular

        (margin,) = margins
        points, weight, knots = self._points(margin, sums)
        if len(lost := margin.values.filter(margin.weight > weight).drop_nulls().sort()):
            warn(
                f"There is no position for {counted(len(lost), 'place')} of {self.name!r}, such as "
                f"{shown(lost[0])}, so the complement there is 1. Fill {self.coordinates[0]!r} and "
                f"{self.coordinates[1]!r} to put every place on the map."
            )
        if len(knots) < 2:
            return None
        root = cholesky(_correlations(knots, knots), lower=True)
        near = np.nan_to_num(_correlations(points, knots))
        near -= np.outer(~np.isnan(points[:, 0]), weight @ near / weight.sum())
        return Penalised(solve_triangular(root, near.T, lower=True).T, np.ones((1, len(knots))))

    def saved(self, margins: list[Margin], sums: CellSums, coefficients: Floats) -> State:
        """The map is a `level`, plus each knot's `height` times the correlation with that knot."""
        points, weight, knots = self._points(margins[0], sums)
        heights, level = np.zeros(len(knots)), 0.0
        if len(coefficients):
            heights = np.linalg.solve(
                np.linalg.cholesky(_correlations(knots, knots)).T, coefficients
            )
            values = _correlations(points[weight > 0], knots) @ heights
            level = -float(np.average(values, weights=weight[weight > 0]))
        frame = pl.DataFrame(knots, ["x", "y", "z"], orient="row")
        return {f"map:{self.name}": frame.with_columns(height=heights, level=level)}

    def surface(self, state: State) -> Surface:
        return Surface(
            self.argument.longitude,
            self.argument.latitude,
            partial(_map_at, state[f"map:{self.name}"].to_numpy()),
        )


def _on_sphere(longitude: Floats, latitude: Floats) -> Floats:
    """(places, 3). Straight distances between these know no date line."""
    east, north = np.radians(longitude), np.radians(latitude)
    return np.column_stack(
        [np.cos(east) * np.cos(north), np.sin(east) * np.cos(north), np.sin(north)]
    )


def _far_apart(points: Floats, most: int) -> Floats:
    """Each knot is the point farthest from those before it, whatever the order of the points."""
    points = np.unique(points, axis=0)
    if not len(points):
        return points
    columns, chosen = points.T.copy(), list[int]()
    gaps = np.square(columns - columns.mean(axis=1, keepdims=True)).sum(axis=0) + 1
    while len(chosen) < most and gaps.max() > _SAME_SPOT**2:
        chosen.append(int(gaps.argmax()))
        to_new = np.square(columns - columns[:, chosen[-1:]]).sum(axis=0)
        gaps = np.minimum(gaps, to_new) if chosen[1:] else to_new
    return np.asarray(points[chosen])


def _correlations(points: Floats, knots: Floats) -> Floats:
    from scipy.spatial.distance import cdist

    return np.asarray(np.exp(cdist(points, knots) / (-_RANGE * cdist(knots, knots).max())))


def _map_at(saved: Floats, longitude: Floats, latitude: Floats) -> Floats:
    """NaN where a coordinate is."""
    if (astray := (longitude < -180) | (longitude > 360) | (np.abs(latitude) > 90)).any():
        raise CredError(
            f"A place to rate lies off the globe, at longitude {longitude[astray][0]:g} and "
            f"latitude {latitude[astray][0]:g}. Give degrees, or null."
        )
    points = _on_sphere(longitude, latitude)
    values = 0 * points[:, 0]
    for start in range(0, len(points) if len(saved) > 1 else 0, _PLACES_AT_ONCE):
        some = slice(start, start + _PLACES_AT_ONCE)
        near = _correlations(points[some], saved[:, :3])
        values[some] = near @ saved[:, 3] + saved[0, 4]
        if len(far := start + np.flatnonzero(near.max(axis=1) < _FAR_OFF)):
            warn(
                f"A new place lies far outside the fitted map, at longitude {longitude[far[0]]:g} "
                f"and latitude {latitude[far[0]]:g}, so its rate rests on no neighbour. Check that "
                "the two are not swapped, and make unknown positions null."
            )
    return np.asarray(values)
