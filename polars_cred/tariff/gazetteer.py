"""Where the places of a tariff's maps lie."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property, reduce

import numpy as np
import polars as pl

from polars_cred.fit import Fit, solved_of
from polars_cred.inputs.keys import key, keys_of, unify, with_working_names
from polars_cred.inputs.source import column
from polars_cred.levels.bands import as_numbers
from polars_cred.levels.index import Levels

Map = tuple[str, str, str]  # The columns of the place, its longitude and its latitude.
Places = Mapping[Map, pl.DataFrame]  # Each frame has those three columns.


class Gazetteer:
    """The places of one map, each with one position."""

    def __init__(self, columns: Map, frames: Iterable[pl.DataFrame]) -> None:
        """The frames have the three columns under working names. The first position counts."""
        self.columns, (name, _, _) = columns, columns
        rows = reduce(lambda left, right: pl.concat(unify(left, right, [name])), frames)
        rows = rows.drop_nulls().unique(key(name), keep="first", maintain_order=True)
        self.places, self.longitudes, self.latitudes = rows.get_columns()

    @cached_property
    def _levels(self) -> Levels:
        return Levels(self.places)

    def located(self, batch: pl.DataFrame) -> pl.DataFrame:
        """With the listed coordinates for listed places, and its own or null for others."""
        name, *coordinates = self.columns
        if name not in batch.columns or not len(self.places):
            return batch
        found = self._levels.find(batch[name])
        for each, listed in zip(coordinates, (self.longitudes, self.latitudes), strict=True):
            own = as_numbers(batch[each]) if each in batch else np.nan
            values = np.where(found < 0, own, listed.to_numpy().take(found))
            batch = batch.with_columns(pl.Series(each, values, nan_to_null=True))
        return batch


def gazetteers_of(fits: Iterable[Fit], further: Places) -> dict[Map, Gazetteer]:
    """The places that any of these fits saw, so that every map rates them, and then `further`."""
    frames: dict[Map, list[pl.DataFrame]] = {}
    for fit in fits:
        for table in solved_of(fit).rating_tables:
            if table.surface is not None:
                columns = table.axes[0].column, table.surface.longitude, table.surface.latitude
                rows = fit.tables[table.name].select(column(columns[0]), "longitude", "latitude")
                rows.columns = keys_of(columns)
                frames.setdefault(columns, []).append(rows)
    for columns, rows in further.items():
        frames[columns].append(with_working_names(rows, columns))
    return {columns: Gazetteer(columns, each) for columns, each in frames.items()}
