"""Further places for the maps of a tariff."""

from __future__ import annotations

import polars as pl

from polars_cred.errors import CredError, counted, shown
from polars_cred.inputs.columns import require_keys, require_numbers
from polars_cred.inputs.keys import key, require_matching, unify, with_user_names
from polars_cred.inputs.source import LocalSource, column
from polars_cred.tariff.pricing import Pricing


def with_places(pricing: Pricing, source: LocalSource, reason: str | None) -> Pricing:
    """With the source's places on every map whose place column it has."""
    maps = {
        (name, term.surface.longitude, term.surface.latitude): cells.dtype
        for peril in pricing.perils.values()
        for factor in peril.factors.values()
        for term in factor.terms
        for name, cells in term.table.cells.items()
        if term.surface is not None
    }
    if not maps:
        raise CredError("This tariff has no map to list places on. A map is a pc.Spatial term.")
    places, records = dict(pricing.places), []
    for columns in [each for each in maps if each[0] in source.schema] or maps:
        name = columns[0]
        new = _read(source, *columns)
        require_matching(name, maps[columns], new.schema[key(name)])
        if columns in places:
            old = places[columns].rename(dict(zip(columns, new.columns, strict=True)))
            new = pl.concat(unify(old, new, [name])).unique()
        _require_sound(new, *columns)
        places[columns] = with_user_names(new.sort(key(name)))
        records.append({"factor": name})
    listed = counted(sum(each.height for each in places.values()), "place")
    return pricing.with_places(places).recorded("with_places", records, reason, f"{listed} listed")


def _read(source: LocalSource, name: str, longitude: str, latitude: str) -> pl.DataFrame:
    require_keys(source.schema, [name])
    require_numbers(source, [longitude, latitude])
    numbers = [column(each).cast(pl.Float64).alias(key(each)) for each in (longitude, latitude)]
    rows = source.frame.select(column(name).alias(key(name)), *numbers)
    return rows.drop_nulls().unique().collect(engine="streaming")


def _require_sound(places: pl.DataFrame, name: str, longitude: str, latitude: str) -> None:
    on_globe = pl.col(key(longitude)).is_between(-180, 360) & (pl.col(key(latitude)).abs() <= 90)
    faults = {
        "more than one position": pl.col(key(name)).is_duplicated(),
        "a position off the globe": ~on_globe,
    }
    for fault, applies in faults.items():
        if len(faulty := places.filter(applies)[key(name)].unique().sort()):
            raise CredError(
                f"{name!r} has {counted(len(faulty), 'place')} with {fault}, such as "
                f"{shown(faulty[0])}. Give each place one {longitude!r} and {latitude!r}, in "
                "degrees."
            )
