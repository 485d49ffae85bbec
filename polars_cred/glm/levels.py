"""Credibility factors between the user's keys and the arrays of the fixed point."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_cred import thin_data
from polars_cred.errors import counted, warn
from polars_cred.glm.core.credibility import Factor, Level
from polars_cred.glm.core.objective import Estimate
from polars_cred.glm.core.relativities import SMALLEST_RELATIVITY
from polars_cred.inputs.keys import first_of, has_label, key, keys_of, with_user_names
from polars_cred.levels.codes import Combinations
from polars_cred.levels.index import Levels
from polars_cred.numerics.arrays import Floats, Ints, divide, sum_by
from polars_cred.options import Within

COORDINATES = ("longitude", "latitude")  # Further columns in the table of places.
STRUCTURE = pl.Schema(
    {"term": pl.String(), **dict.fromkeys(("collective", "within", "between", "k"), pl.Float64())}
)


@dataclass(frozen=True)
class Nodes:
    """One level of a credibility factor. Its keys have working names, and a row per code."""

    term: str
    columns: tuple[str, ...]
    keys: pl.DataFrame
    parents: Ints
    rows: Floats


def nodes_of(names: Sequence[str], leaves: pl.DataFrame, rows: Floats) -> list[Nodes]:
    """The levels of a factor from the top down, given the keys and rows of the lowest."""
    levels: list[Nodes] = []
    keys = leaves
    for depth in reversed(range(len(names))):
        parents: Ints = np.zeros(keys.height, np.intp)
        above = keys.select(keys_of(names[:depth]))
        if depth:
            codes = [Levels(each.clear()).add(each) for each in above]
            parents = Combinations(depth).add(codes, keys.height).astype(np.intp)
        levels.insert(0, Nodes(names[depth], tuple(names[: depth + 1]), keys, parents, rows))
        if depth:
            keys = above[np.unique(parents, return_index=True)[1]]
            rows = sum_by(parents, rows, keys.height)
    return levels


def kept_variances(structure: pl.DataFrame) -> tuple[dict[str, float], dict[str, float]]:
    """An earlier fit's within and between variances, by term."""
    within, between = (dict(structure.select("term", n).rows()) for n in ("within", "between"))
    return within, between


def factor_of(
    levels: Sequence[Nodes], within: Within, between: Mapping[str, float], estimator: str
) -> Factor:
    """The arrays of a credibility factor. It raises if the data cannot give its variances."""
    top, lowest = levels[0], levels[-1]
    observations = int(lowest.rows.sum())
    if within is None and observations == np.count_nonzero(lowest.rows):
        raise thin_data.no_repeats(lowest.term).error()
    if top.term not in between and np.count_nonzero(top.rows) < 2:
        raise thin_data.one_level(top.term).error()
    return Factor(
        [each.parents for each in levels],
        [between.get(each.term) for each in levels],
        1.0 if isinstance(within, str) else within,
        estimator,
        observations,
    )


@dataclass(frozen=True)
class Rated:
    """One level of a credibility factor at the fixed point."""

    nodes: Nodes
    level: Level
    complement: Floats
    estimate: Floats
    own_error: Floats  # The mean squared error if the complement were known.
    inherited_error: Floats  # The complement's.
    map: Floats | float = 1.0  # What multiplies the relativities of places,
    map_error: Floats | float = 0.0  # and the variance of its logarithm.
    positions: tuple[Floats, Floats] | None = None

    def on_map(self, values: Floats, errors: Floats, positions: tuple[Floats, Floats]) -> Rated:
        """The same, times a map of which these are the logarithms and their standard errors."""
        return replace(
            self, map=np.exp(values), map_error=np.nan_to_num(errors) ** 2, positions=positions
        )

    def frame(self, **columns: Floats) -> pl.DataFrame:
        """These columns beside the keys, sorted, and without the level that blank rows make."""
        keys = self.nodes.keys
        real = has_label(keys.schema) | pl.Series(self.nodes.rows > 0)
        series = (pl.Series(name, each, nan_to_null=True) for name, each in columns.items())
        return keys.with_columns(series).filter(real).sort(keys.columns)

    @property
    def observed(self) -> Floats:
        """Each level's own relativity, or NaN if it has no weight, (levels,)."""
        return np.where(self.level.weight > 0, self.level.observed, np.nan)

    def table(self) -> pl.DataFrame:
        """Its entry in `fit.tables`."""
        z, inherited = self.level.z, self.inherited_error + self.map_error
        table = self.frame(
            n=self.nodes.rows.round().astype(np.int64),
            weight=self.level.weight,
            observed=self.observed * self.map,
            z=z,
            complement=self.complement * self.map,
            estimate=self.estimate * self.map,
            std_error=np.sqrt(self.own_error + (1 - z) ** 2 * inherited) * self.map,
            **dict(zip(COORDINATES, self.positions or (), strict=False)),
        )
        return with_user_names(table)

    def logarithms(self, power: float) -> tuple[Floats, Floats]:
        """The logarithm of each node's multiple of its parent, and its standard error."""
        z = self.level.z
        estimate = np.where(self.estimate > SMALLEST_RELATIVITY, self.estimate, np.nan)
        # The variance of a relativity u grows as u^p, and that of its logarithm as u^(p − 2).
        error = (self.own_error + z**2 * self.inherited_error) * estimate ** (power - 2)
        error += (1 - z) ** 2 * self.map_error
        return np.log(estimate / self.complement * self.map), np.sqrt(error)

    def structure(self, collective: float = 1.0) -> tuple[str, float, float, float, float]:
        """Its row of `STRUCTURE`."""
        within, between = self.level.within, self.level.between
        return (
            self.nodes.term,
            collective,
            within,
            between,
            within / between if between else math.inf,
        )


def rated_levels(factors: Sequence[Sequence[Nodes]], found: Estimate) -> Iterator[Rated]:
    """Each depth of each factor."""
    for levels, blend, estimates in zip(factors, found.blends, found.relativities, strict=True):
        above, error = np.ones(1), np.zeros(1)
        for nodes, level, estimate in zip(levels, blend.levels, estimates, strict=True):
            untold = level.between if math.isfinite(level.between) else np.nan
            own = np.where(level.z > 0, divide(level.within * level.z, level.weight), untold)
            yield Rated(nodes, level, above[nodes.parents], estimate, own, error[nodes.parents])
            above, error = estimate, own + (1 - level.z) ** 2 * error[nodes.parents]


def review(rated: Sequence[Rated], given: Collection[str]) -> None:
    """Warn of between variances that are 0 but not `given`, and of relativities that are 0."""
    for each in rated:
        term = each.nodes.term
        if term not in given and each.level.between == 0:
            also = 'With very uneven levels, estimator="likelihood" may find more.'
            thin_data.warn_of_no_variance(term, "negative or 0", also=also)
        floored = np.flatnonzero(each.estimate <= SMALLEST_RELATIVITY)
        if len(floored):
            keys = each.nodes.keys[floored].sort(key(name) for name in each.nodes.columns)
            warn(
                f"The relativity would be 0 or less in {counted(len(floored), 'level')} of "
                f"{term!r}, such as {first_of(keys, each.nodes.columns)}, so cred.rate has no rate "
                "for them. Supply a smaller between=, which gives their own experience less than "
                "full weight."
            )
