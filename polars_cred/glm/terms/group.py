"""An ordinary factor whose levels are merged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import polars as pl

from polars_cred.errors import CredError, listed, shown, warn
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms.factor import FactorTerm
from polars_cred.glm.terms.protocol import Argument
from polars_cred.inputs.columns import is_text
from polars_cred.inputs.keys import can_match, key, level_text, unify, warn_of_lookalikes
from polars_cred.levels.index import Levels
from polars_cred.options import FrozenDict, frozen, require_number
from polars_cred.rating.tables import Axis

OTHER = "other"
_ROUNDING = 1e-12  # A level that weighs min_weight stays, however its rows were added up.


@dataclass(frozen=True, repr=False)
class Group(Argument):
    """An ordinary factor whose levels are merged, for a GLM's `factors`.

    `rate` takes the raw levels, and `fit.tables[column]` lists the group of each.

    Parameters
    ----------
    groups
        The levels of each group, by its name. A level that is not named stays as it is.
    min_weight
        Levels that are not named and weigh less go to "other". If any does, `rate` puts new levels
        there too.

    Examples
    --------
    >>> fuel = pc.Group("fuel", {"burning": ["petrol", "diesel"]})
    >>> fit = pc.datasets.simulate(20_000).cred.fit(pc.GLM([fuel], total="claims"))
    >>> fit.table["level"].to_list()
    [None, 'burning', 'electric']
    """

    column: str
    groups: Mapping[str, Sequence[Any]] | None = None
    _: KW_ONLY
    min_weight: float | None = None

    def __post_init__(self) -> None:
        self._require_column("column")
        super().__post_init__()
        require_number("min_weight", self.min_weight, above=0)
        if not self.groups and self.min_weight is None:
            raise CredError(f"Group({self.column!r}) needs groups=, min_weight= or both.")
        if self.groups is not None:
            object.__setattr__(self, "groups", _checked(self.column, self.groups))


def _checked(column: str, given: object) -> FrozenDict[str, tuple[Any, ...]]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise CredError(
            f'groups= takes the levels by name of group, such as {{"north": ["A", "B"]}}, not '
            f"{given!r}."
        )
    groups, homes = {}, dict[Any, str]()
    for name, levels in given.items():
        if isinstance(levels, set | frozenset):
            levels = sorted(levels, key=str)
        groups[name] = frozen(
            list(levels) if isinstance(levels, list | tuple | range | pl.Series) else [levels]
        )
        if not groups[name] or any(isinstance(each, tuple | Mapping) for each in groups[name]):
            raise CredError(
                f"The group {name!r} of {column!r} takes a list of one or more levels, such as "
                f'["A", "B"], not {levels!r}.'
            )
        for level in groups[name]:
            if homes.setdefault(level, name) != name:
                raise CredError(
                    f"The level {shown(level)} of {column!r} is in the groups {homes[level]!r} "
                    f"and {name!r}. Put it in one."
                )
    return FrozenDict(groups)


class GroupTerm(FactorTerm):
    """Its rows are summed by raw level, so each fold or update merges them afresh."""

    format = 2
    merges_levels = True

    def __init__(self, argument: Group) -> None:
        super().__init__(argument, (argument.column,))

    def _named(self, met: pl.Series) -> pl.DataFrame:
        """The `level` of each `value` that is named, in a dtype that holds those `met` too."""
        homes = {value: name for name, its in (self.argument.groups or {}).items() for value in its}
        try:
            values = pl.Series("value", list(homes), strict=any(isinstance(e, str) for e in homes))
        except (TypeError, OverflowError, pl.exceptions.PolarsError) as error:
            raise CredError(
                f"The groups of {self.name!r} name {listed(homes)}. Give levels of one type."
            ) from error
        if not can_match(met.dtype, values.dtype):
            raise CredError(
                f"Column {self.name!r} is {met.dtype}, but its groups name {listed(homes)}. Give "
                "the levels as the column holds them, or cast it."
            )
        met = met.cast(pl.String) if is_text(met.dtype) else met
        old, new = (each.to_frame(key(self.name)) for each in (met, values))
        values = unify(old, new, [self.name])[1].to_series().alias("value")
        return pl.DataFrame([values, pl.Series("level", homes.values(), pl.String)])

    def check(self, schema: pl.Schema) -> None:
        self._named(pl.Series(dtype=schema[self.name]))

    def axes(self, sums: CellSums) -> tuple[Axis, ...]:
        axis, raw = sums.axis(self.name), sums.keys[self.name,].to_series().alias("value")
        named, least = self._named(raw), self.argument.min_weight or 0
        own = pl.DataFrame([raw, pl.Series("weight", sums.factor_totals(self.name).raw_weight)])
        is_named = Levels(named["value"]).find(raw) >= 0
        if self.argument.groups and not is_named.any():
            warn(
                f"No level that the groups of {self.name!r} name is in the data, which has "
                f'{listed(raw.sort())}. Write each group as "its name": [its levels].'
            )
        own = own.filter(~is_named).sort("value")
        is_thin = pl.col("weight") < least * (1 - _ROUNDING)
        has_other = own.select((is_thin & (pl.col("weight") > 0)).any()).item()
        level = pl.when(is_thin & has_other).then(pl.lit(OTHER)).otherwise(level_text(["value"]))
        own = own.sort(is_thin & has_other, maintain_order=True).select("value", level=level)
        groups = pl.concat([named, own.cast(named.schema)])
        has_other |= bool(least) and OTHER in named["level"]
        return (replace(axis, groups=groups, other=OTHER if has_other else None),)

    def table(self, axes: tuple[Axis, ...], rows: pl.DataFrame) -> pl.DataFrame | None:
        assert axes[0].groups is not None
        # A level that is misspelt here would stay out of its group in silence.
        warn_of_lookalikes(self.name, axes[0].groups["value"])
        return axes[0].groups
