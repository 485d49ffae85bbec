"""Say what is wrong with invalid rows: in an error, or in a warning when they are dropped."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NoReturn

import polars as pl

from polars_cred.errors import CredError, counted, warn
from polars_cred.inputs.columns import is_text
from polars_cred.inputs.keys import first_of, key
from polars_cred.inputs.layout import Layout, Response
from polars_cred.inputs.rows import (
    EMPTY,
    USABLE,
    banded,
    classify,
    is_empty,
    number,
    raw_ratio,
    raw_total,
    raw_weight,
)
from polars_cred.inputs.source import Source

_INVALID = ~(USABLE | EMPTY)
_VANISHED = "Some rows were invalid, but not when read again. Collect the frame first."
_OR_DROP = ', or leave such rows out with invalid="drop".'


@dataclass(frozen=True)
class Fault:
    """A kind of invalid row."""

    applies: pl.Expr
    column: str
    problem: str
    fix: str

    def message(self, count: str, example: str) -> str:
        """The error's text, given how many rows have the fault and an example."""
        return f"Column {self.column!r} {self.problem}: {count}{example}. {self.fix}{_OR_DROP}"


def _not_finite(name: str, value: Callable[[str], pl.Expr] = number) -> Iterator[Fault]:
    fix = "Look for a division by zero upstream"
    yield Fault(value(name).is_infinite(), name, "is infinite", fix)
    yield Fault(value(name).is_nan(), name, "is NaN", fix)


def _no_number(name: str) -> Iterator[Fault]:
    yield Fault(number(name).is_null(), name, "is null", "Fill it with fill_null")
    yield from _not_finite(name)


def _not_positive(prior: str) -> Fault:
    return Fault(number(prior) <= 0, prior, "is not positive", "Give every row a positive prior")


def _response_faults(response: Response, layout: Layout) -> Iterator[Fault]:
    name, weight = response.column, raw_weight(response)
    if response.weight is not None:
        yield from _not_finite(response.weight)
        if layout.period is None:
            fix = "If these are cancellations, net them first (period= does, where a model has it)"
            yield Fault(weight < 0, response.weight, "is negative", fix)
    yield from _not_finite(name)
    yield Fault(
        number(name).is_null(),
        name,
        "is null on rows that have weight",
        f"If null means no claims, as after a left join, use pl.col({name!r}).fill_null(0). If it "
        f"means unknown, use drop_nulls({name!r})",
    )
    if response.weight is not None and layout.period is None:
        yield Fault(
            weight.fill_null(0.0) == 0,
            name,
            f"is not zero where the weight {response.weight!r} is zero or null",
            "Give these rows their weight, or pool them with the rows that have it",
        )
    elif response.weight is not None:
        yield Fault(
            weight.is_null(),
            name,
            f"is not zero where the weight {response.weight!r} is null",
            "Give these rows their weight (0, if other rows of their period hold it)",
        )
    if layout.support is not None and layout.period is None:
        allowed = layout.support.allows(raw_ratio(response), raw_total(response))
        yield Fault(~allowed, name, layout.support.problem, layout.support.fix)
    if response.prior is not None:
        yield from _no_number(response.prior)
        yield _not_positive(response.prior)


def _faults(layout: Layout) -> Iterator[Fault]:
    """Every kind of invalid row. A row is put down to the first that applies."""
    for response in layout.responses:
        present = ~is_empty(response, layout)
        for fault in _response_faults(response, layout):
            yield Fault(present & fault.applies, fault.column, fault.problem, fault.fix)
    if layout.period is not None:
        missing = pl.col(key(layout.period)).is_null()
        fix = "Give every row its period, filter out any totals row"
        yield Fault(missing, layout.period, "is null", fix)
    priors = () if layout.prior is None else (layout.prior,)
    for name in (*priors, *layout.covariates, *layout.counts):
        yield from _no_number(name)
    for name in layout.banded:
        yield from _not_finite(name, banded)
    yield from map(_not_positive, priors)
    for name in layout.counts:
        yield Fault(number(name) < 0, name, "is negative", "Give a count of at least 0")
    # Only a count beside an empty response gets this far.
    yield Fault(
        pl.lit(True),
        (*layout.counts, layout.responses[0].column)[0],
        "has a value on rows without weight",
        "Give these rows their weight",
    )


def _fault_index(faults: list[Fault]) -> pl.Expr:
    index = pl.lit(None, pl.Int32)
    for position, fault in reversed(list(enumerate(faults))):
        index = pl.when(fault.applies).then(position).otherwise(index)
    return pl.when(_INVALID).then(index)


def _quoted(values: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """What `errors.shown` gives, as an expression."""
    text = values.dt.to_string("polars") if dtype == pl.Duration else values.cast(pl.String)
    if is_text(dtype):
        quote = pl.when(text.str.contains("'")).then(pl.lit('"')).otherwise(pl.lit("'"))
        text = quote + text + quote
    elif dtype.is_integer():
        text = text.str.strip_suffix(".0")
    return text.fill_null("null")


def raise_for_invalid(source: Source, layout: Layout, otherwise: str = _VANISHED) -> NoReturn:
    """Read the invalid rows again to say what is wrong, so that a clean run pays nothing for it."""
    faults = list(_faults(layout))
    keys = [name for name in layout.grain if name != layout.split]
    values = {name: _quoted(pl.col(key(name)), source.schema[name]) for name in keys}
    values |= {name: _quoted(number(name), source.schema[name]) for name in layout.numbers}
    example = pl.concat_str(
        [pl.lit(f"{name} = ") + value for name, value in values.items()], separator=", "
    )

    def step(frame: pl.LazyFrame) -> pl.LazyFrame:
        invalid = classify(frame, layout).filter(_INVALID)
        kinds = invalid.select(fault=_fault_index(faults), example=example)
        return kinds.group_by("fault").agg(pl.len(), pl.col("example").min())

    found = source.sums(step, ["fault"], layout.columns).sort("fault")
    messages = [
        faults[index].message(counted(rows, "row"), f", such as {text}")
        for index, rows, text in found.select("fault", "len", "example").iter_rows()
    ]
    raise CredError("\n".join(messages) or otherwise)


def overflow_message(name: str) -> str:
    """The error's text for a column whose sums are not finite."""
    return (
        f"The sums of {name!r} overflow. Look for huge values or tiny weights, or choose larger "
        "units."
    )


def drop_record(rows: pl.LazyFrame, layout: Layout) -> tuple[pl.LazyFrame, list[str]]:
    """Add the columns whose sums tell what invalid="drop" left out, and give their names."""
    if not layout.drop_invalid:
        return rows, []
    faults = list(_faults(layout))
    record = {
        f"fault:{index}": pl.col("fault").eq_missing(index) for index in range(len(faults))
    } | {
        f"lost:{each.column}": pl.when(_INVALID & raw_total(each).is_finite()).then(raw_total(each))
        for each in layout.responses
    }
    return rows.with_columns(fault=_fault_index(faults)).with_columns(**record), list(record)


def is_record(name: str) -> bool:
    """Whether a column of the sums is part of the record of invalid rows."""
    return name.startswith(("fault:", "lost:"))


def warn_of_dropped(sums: pl.DataFrame, layout: Layout) -> None:
    """Warn from the sums of `drop_record`'s columns, by any keys."""
    reasons, dropped = [], 0
    for index, fault in enumerate(_faults(layout)):
        where = sums.filter(pl.col(f"fault:{index}") > 0)
        if rows := int(where[f"fault:{index}"].sum()):
            example = f", such as where {first_of(where, layout.keys)}" if layout.keys else ""
            reasons.append(f"{fault.column!r} {fault.problem} ({counted(rows, 'row')}{example})")
            dropped += rows
    if dropped:
        lost = [float(sums[f"lost:{each.column}"].sum()) for each in layout.responses]
        warn_of_loss(dropped, lost, reasons, layout)


def warn_of_loss(rows: int, lost: list[float], reasons: list[str], layout: Layout) -> None:
    """Warn of the rows left out as invalid. `lost` has their total for each response."""
    totals = " and ".join(
        f"{amount:,.10g} of {each.column!r}" + (" times its weight" if each.is_ratio else "")
        for amount, each in zip(lost, layout.responses, strict=True)
    )
    warn(
        f"Left out {counted(rows, 'row')} as invalid, with a total of {totals}: "
        f"{'; '.join(reasons)}. Mend those rows to have them count."
    )
