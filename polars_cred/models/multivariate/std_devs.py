"""The within variances from summaries: rows that hold a mean and a standard deviation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_cred.errors import CredError, counted
from polars_cred.inputs import moments, rows
from polars_cred.inputs.keys import first_of
from polars_cred.inputs.layout import Layout, named
from polars_cred.numerics.arrays import Floats


@dataclass(frozen=True)
class SummaryLayout(Layout):
    """A layout that also reads a standard deviation for each response."""

    std_devs: tuple[str, ...] = ()

    @property
    def numbers(self) -> tuple[str, ...]:
        """The number columns to read."""
        return tuple(dict.fromkeys((*super().numbers, *self.std_devs)))


def with_std_devs(layout: Layout, std_devs: tuple[str, ...]) -> SummaryLayout:
    """The layout that sums each component's variances, and counts the sound and the faulty ones."""
    sums: dict[str, pl.Expr] = {}
    for index, name in enumerate(std_devs):
        std_dev = pl.when(moments.weight(layout, index) > 0).then(rows.number(name))
        # Under a prior m, a relativity of weight w·m has the variance σ²/m of the ratio's σ².
        prior = layout.prior_of(layout.responses[index])
        variance = std_dev**2 if prior is None else std_dev**2 / rows.number(prior)
        sound = variance.is_finite() & (std_dev >= 0)
        sums[named("variance", index)] = pl.when(sound).then(variance)
        sums[named("variances", index)] = sound.cast(pl.Float64)
        sums[named("faulty", index)] = (~sound).cast(pl.Float64)
    return SummaryLayout(**vars(replace(layout, extra_sums=sums)), std_devs=std_devs)


def mean_variances(groups: pl.DataFrame, layout: SummaryLayout) -> Floats:
    """Each component's plain mean of the variances, as Pacáková, Šoltés and Linda take it."""
    means = []
    for index, name in enumerate(layout.std_devs):
        faulty = groups.filter(pl.col(named("faulty", index)) > 0)
        if faulty.height:
            count = counted(int(faulty[named("faulty", index)].sum()), "row")
            raise CredError(
                f"Column {name!r} is negative, NaN or infinite: {count}, such as where "
                f"{first_of(faulty, layout.keys)}. Give a standard deviation of at least 0, or "
                "null where it is unknown."
            )
        if not (known := float(groups[named("variances", index)].sum())):
            raise CredError(
                f"Column {name!r} is null on every row that has weight. Give some standard "
                "deviations, or a variance per component as within= in place of std_dev=."
            )
        means.append(float(groups[named("variance", index)].sum()) / known)
    return np.array(means)
