"""The position of each place, from the rows."""

from __future__ import annotations

import polars as pl

from polars_cred.errors import CredError, counted, shown
from polars_cred.inputs.keys import key
from polars_cred.inputs.source import Source, column

_SAME_POSITION = 1e-4  # In degrees, about ten metres: what a Float32 or a rounded file keeps.
_EAST = pl.col("longitude")
_NORTH = pl.col("latitude")


def read_places(source: Source, name: str, longitude: str, latitude: str) -> pl.DataFrame:
    """The key of each place that has a position, with its `longitude` and `latitude`."""
    columns, keys = [name, longitude, latitude], [key(name), "longitude", "latitude"]

    def step(frame: pl.LazyFrame) -> pl.LazyFrame:
        degrees = (column(each).cast(pl.Float64) for each in columns[1:])
        named = (each.alias(to) for each, to in zip((column(name), *degrees), keys, strict=True))
        return frame.select(named).group_by(keys).len()

    places = source.sums(step, keys, columns).drop("len").drop_nulls()
    astray = places.filter(~(_EAST.is_between(-180, 360) & _NORTH.is_between(-90, 90))).sort(keys)
    if astray.height:
        place, east, north = astray.row(0)
        raise CredError(
            f"{counted(astray[key(name)].n_unique(), 'place')} of {name!r} would lie off the "
            f"globe, such as {shown(place)} at {longitude} = {east}, {latitude} = {north}. "
            "Give degrees, check that they are not swapped, and make unknown ones null."
        )
    return one_position_each(places, name)


def one_position_each(places: pl.DataFrame, name: str) -> pl.DataFrame:
    """A row for each place, or an error if its rows disagree."""
    places = places.sort(places.columns)
    east, north = (each - each.first().over(key(name)) for each in (_EAST, _NORTH))
    apart = pl.max_horizontal(((east + 180) % 360 - 180).abs(), north.abs()) > _SAME_POSITION
    if (moved := places.filter(apart)).height:
        place, *second = moved.row(0)
        first = places.filter(pl.col(key(name)) == place).row(0)[1:]
        raise CredError(
            f"{counted(moved[key(name)].n_unique(), 'place')} of {name!r} would have two "
            f"positions, such as {shown(place)} at {first} and at {tuple(second)}. Give "
            f"each place one, such as its centre: .mean().over({name!r})."
        )
    return places.unique(key(name), keep="first", maintain_order=True)
