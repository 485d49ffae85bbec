"""The sums that every model but the GLM is solved from: by group, or by group and period."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import polars as pl

from polars_cred.errors import CredError
from polars_cred.inputs import moments, periods
from polars_cred.inputs.faults import (
    is_record,
    overflow_message,
    raise_for_invalid,
    warn_of_dropped,
)
from polars_cred.inputs.keys import (
    has_label,
    key,
    keys_of,
    unify,
    warn_of_lookalikes,
    warn_of_null_key,
)
from polars_cred.inputs.layout import Layout, named
from polars_cred.inputs.source import LocalSource, Source, Step, then_whole
from polars_cred.inputs.totals_row import warn_of_totals_row


class Sums(Protocol):
    """What is left of the rows. Sums add up, which gives updates, folds and clusters."""

    def merge(self, new: Any) -> Sums:
        """These sums and others of the same model together."""

    def part(self, values: Collection[int]) -> Sums:
        """The sums of the rows whose `split` column has one of these values."""

    def frames(self) -> Mapping[str, pl.DataFrame]:
        """What a fit stores; nothing if the rows could not be reduced to sums."""

    def close(self) -> None:
        """Give back any temporary file."""


@dataclass(frozen=True)
class GroupSums:
    """The sums of every model but the GLM: a row for each combination of the layout's grain."""

    frame: pl.DataFrame
    layout: Layout
    source: Source | None = None  # The latest rows, so that a warning can show some.
    has_earlier: bool = False  # Whether the sums also hold rows that are gone.

    @classmethod
    def read(cls, source: Source, layout: Layout) -> GroupSums:
        """Check and sum the rows."""
        layout.check(source)
        pilots = moments.pilot_values(source, layout)
        raw = source.sums(_summing_step(layout, pilots), keys_of(layout.grain), layout.columns)
        return cls(_checked(raw, source, layout, pilots), layout, source)

    def merge(self, new: GroupSums) -> GroupSums:
        old_frame, new_frame = unify(self.frame, new.frame, self.layout.grain)
        if self.layout.period is not None:
            periods.warn_of_repeats(old_frame, new_frame, self.layout)
        both = _added(pl.concat([old_frame, new_frame.select(old_frame.columns)]), self.layout)
        return replace(both, source=new.source, has_earlier=True)

    def part(self, values: Collection[int]) -> GroupSums:
        assert self.layout.split is not None
        split = key(self.layout.split)
        chosen = self.frame.filter(pl.col(split).is_in(list(values))).drop(split)
        return _added(chosen, replace(self.layout, split=None))

    def frames(self) -> dict[str, pl.DataFrame]:
        return {"groups": self.frame}

    def close(self) -> None:
        pass

    def checked(self) -> pl.LazyFrame:
        """The sums, after the checks that need all of them together."""
        return _check_whole(self.frame, self.layout).lazy()

    def groups(self) -> pl.DataFrame:
        """A row of moments for each group."""
        return group_moments(self.checked(), self.layout).collect()

    def statistics(self) -> dict[str, Any]:
        """The counts of rows for `fit.statistics`."""
        counts = self.frame.lazy()
        if self.layout.period is not None:
            counts = periods.observations(counts, self.layout)
        summed = counts.select("rows", "rows_empty", "rows_used").sum().collect()
        return row_statistics(*summed.row(0))


def row_statistics(rows: int, empty: int, used: int) -> dict[str, Any]:
    """The counts of rows, under their names in `fit.statistics`."""
    return {"rows": rows, "rows_empty": empty, "rows_dropped": rows - empty - used}


def require_rows(rows: int, used: int) -> None:
    """Raise if no row is left to fit."""
    if not used:
        found = f"none of the {rows:,} rows has weight" if rows else "the frame is empty"
        raise CredError(f"There are no rows to fit: {found}. Check the filters and joins before.")


def planned_sums(source: LocalSource, layout: Layout) -> pl.LazyFrame:
    """What `GroupSums.read(...).checked()` gives, as a plan that has read nothing yet."""
    layout.check(source)
    pilots = [0.0] * len(layout.covariates)
    raw = _summing_step(layout, pilots)(source.frame)
    schema = {name: dtype for name, dtype in raw.collect_schema().items() if not is_record(name)}
    check = partial(_checked, source=source, layout=layout, pilots=pilots)
    return then_whole(raw, lambda sums: _check_whole(check(sums), layout), schema)


def group_moments(sums: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """A row of moments per group, in the order of the keys."""
    if layout.period is not None:
        sums = moments.of_observations(periods.observations(sums, layout), layout)
    return listed_groups(sums, layout)


def listed_groups(groups: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """Sort the groups, and leave out the one that blank rows make."""
    keys = keys_of(layout.keys)
    real = [has_label(groups.select(keys).collect_schema())]
    real += [pl.col(named("n", index)) > 0 for index in layout.weights]
    return groups.filter(pl.any_horizontal(real)).sort(keys)


def _summing_step(layout: Layout, pilots: list[float]) -> Step:
    if layout.period is None:
        return moments.raw_moments(layout, pilots)
    return periods.period_sums(layout)


def _checked(
    raw: pl.DataFrame, source: Source, layout: Layout, pilots: list[float]
) -> pl.DataFrame:
    """The checks on single rows, made from what the pass counted."""
    sums = raw.drop([name for name in raw.columns if is_record(name)])
    amounts = (each for each in sums if each.name.startswith(("weight", "total", "squares")))
    if not all(each.is_finite().all() for each in amounts):
        overflow = overflow_message(layout.responses[0].column)
        if layout.drop_invalid:
            raise CredError(overflow)
        raise_for_invalid(source, layout, otherwise=overflow)
    if raw["rows"].sum() > int(raw["rows_empty"].sum()) + int(raw["rows_used"].sum()):
        if not layout.drop_invalid:
            raise_for_invalid(source, layout)
        warn_of_dropped(raw.sort(keys_of(layout.grain)), layout)
    warn_of_totals_row(sums, layout)
    return moments.centre(sums, source, layout, pilots) if layout.period is None else sums


def _check_whole(sums: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """The checks that need all the rows, old and new."""
    require_rows(int(sums["rows"].sum()), int(sums["rows_used"].sum()))
    for name in layout.grain:
        values = sums[key(name)]
        if values.has_nulls():
            warn_of_null_key(name, int(sums["rows_used"].filter(values.is_null()).sum()))
        warn_of_lookalikes(name, values)
    if layout.period is not None:
        periods.check_periods(sums, layout)
    return sums


def _added(parts: pl.DataFrame, layout: Layout) -> GroupSums:
    if layout.period is not None:
        return GroupSums(parts.group_by(keys_of(layout.grain)).sum(), layout)
    return GroupSums(moments.combine(parts.lazy(), layout).collect(), layout)
