"""Pool the rows of a group and period into one observation, and judge it only then."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from operator import or_

import polars as pl

from polars_cred.errors import CredError, counted, warn
from polars_cred.inputs.faults import Fault, drop_record, warn_of_loss
from polars_cred.inputs.keys import first_of, keys_of
from polars_cred.inputs.layout import Layout, named
from polars_cred.inputs.moments import total, transformed, weight
from polars_cred.inputs.rows import EMPTY, USABLE, classify, number, raw_total, raw_weight, weigh
from polars_cred.inputs.source import Step

# A pooled sum this far below its absolute terms is rounding left by a cancellation.
_RESIDUE = 1e-12


def period_sums(layout: Layout) -> Step:
    """The one pass over the rows. A fit stores these sums, so that late claims can join them."""

    def step(frame: pl.LazyFrame) -> pl.LazyFrame:
        rows, record = drop_record(weigh(classify(frame, layout), layout), layout)
        columns = {}
        for index, response in enumerate(layout.responses):
            for name, raw in (
                (named("weight", layout.weight_of(index)), raw_weight(response)),
                (named("total", index), raw_total(response)),
            ):
                columns[name] = pl.col(name)
                if layout.prior_of(response) is None:
                    columns[f"gross_{name}"] = pl.col(name).abs()
                else:
                    columns[f"gross_{name}"] = pl.when(USABLE).then(raw.abs())
                    columns[f"raw_{name}"] = pl.when(USABLE).then(raw)
        for index, name in enumerate(layout.covariates, start=len(layout.responses)):
            columns[named("total", index)] = weight(layout, 0) * number(name)
        return (
            rows.with_columns(**columns)
            .group_by(keys_of(layout.grain))
            .agg(
                pl.len().alias("rows"),
                EMPTY.sum(),
                USABLE.sum().alias("rows_used"),
                *(pl.col(name).sum() for name in (*columns, *record)),
            )
            .with_columns(pl.col("rows", "rows_empty", "rows_used").cast(pl.Int64))
        )

    return step


def _net(name: str, layout: Layout) -> pl.Expr:
    """A pooled weight or total in the user's units, with rounding residue taken as 0."""
    raw = pl.col(name if layout.prior_of(layout.responses[0]) is None else f"raw_{name}")
    return pl.when(raw.abs() > _RESIDUE * pl.col(f"gross_{name}")).then(raw).otherwise(0.0)


def _faults(layout: Layout) -> Iterator[Fault]:
    pooled = f"once the rows of a {layout.period!r} are pooled"
    for index, response in enumerate(layout.responses):
        net_weight = _net(named("weight", layout.weight_of(index)), layout)
        net_total = _net(named("total", index), layout)
        if response.weight is not None:
            yield Fault(
                (net_weight < 0) | ((net_weight > 0) & (weight(layout, index) <= 0)),
                response.weight,
                f"is negative {pooled}",
                "Book each cancellation in the period of the policy that it cancels",
            )
            yield Fault(
                (net_weight == 0) & (net_total != 0),
                response.column,
                f"is not zero where the weight {response.weight!r} is zero {pooled}",
                "Book each claim in a period that has weight",
            )
        if layout.support is not None:
            allowed = layout.support.allows(net_total / net_weight, net_total)
            if layout.prior_of(response) is not None:
                # A recovery on a row with a small prior can outweigh a larger claim.
                scaled = total(index) * (net_total != 0)
                allowed &= layout.support.allows(scaled / weight(layout, index), scaled)
            yield Fault(
                (net_weight > 0) & ~allowed,
                response.column,
                f"summed by {layout.period!r} {layout.support.problem}",
                layout.support.fix,
            )


def _is_invalid(layout: Layout) -> pl.Expr:
    return reduce(or_, [fault.applies for fault in _faults(layout)], pl.col("rows") < 0)


def check_periods(sums: pl.DataFrame, layout: Layout) -> None:
    """Raise, or warn under invalid="drop", for periods that are invalid as a whole."""
    invalid = rest = sums.filter(_is_invalid(layout)).sort(keys_of(layout.grain))
    if invalid.is_empty():
        return
    errors, reasons = [], []
    for fault in _faults(layout):
        found, rest = rest.filter(fault.applies), rest.filter(~fault.applies)
        if found.height:
            rows = counted(int(found["rows_used"].sum()), "row")
            count = f"{rows} in {counted(found.height, 'period')}"
            example = f", such as {first_of(found, layout.grain)}"
            errors.append(fault.message(count, example))
            reasons.append(f"{fault.column!r} {fault.problem} ({count}{example})")
    if not layout.drop_invalid:
        raise CredError("\n".join(errors))
    totals = [_net(named("total", index), layout).sum() for index in range(len(layout.responses))]
    lost = [invalid.select(each).item() for each in totals]
    warn_of_loss(int(invalid["rows_used"].sum()), lost, reasons, layout)


def observations(sums: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """A row per group and period, with null weight and totals where nothing was observed."""
    valid = ~pl.col("invalid")
    present = [valid & (_net(named("weight", index), layout) > 0) for index in layout.weights]
    columns = [pl.when(present[index]).then(weight(layout, index)) for index in layout.weights]
    for index in layout.variables:
        netted = total(index)
        if index < len(layout.responses):
            netted = netted * (_net(named("total", index), layout) != 0)
        columns.append(pl.when(present[layout.weight_of(index)]).then(netted))
    used, any_present = pl.col("rows_used"), reduce(or_, present)
    pooled = sums.with_columns(invalid=_is_invalid(layout)).select(
        *keys_of(layout.grain),
        "rows",
        EMPTY + used * (valid & ~any_present),
        used * any_present,
        *columns,
    )
    return transformed(pooled, layout)


def warn_of_repeats(old: pl.DataFrame, new: pl.DataFrame, layout: Layout) -> None:
    """Warn if the new sums have a group's period that the old ones hold already."""
    keys, used = keys_of(layout.grain), pl.col("rows_used") > 0
    again = new.filter(used).join(old.filter(used), on=keys, how="semi", nulls_equal=True)
    if again.height:
        warn(
            f"The new data has {counted(int(again['rows_used'].sum()), 'row')} for a group's "
            f"{layout.period!r} that the fit already holds, such as "
            f"{first_of(again.sort(keys), layout.grain)}. They were added together, which is "
            "right for late claims. If a file was sent twice, keep the earlier fit."
        )
