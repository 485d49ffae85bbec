"""Each row's premium, step by step."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_cred.errors import CredError
from polars_cred.fit import Fit
from polars_cred.inputs.source import FrameT, LocalSource, column
from polars_cred.numerics.arrays import Flags, Floats, Ints, divide
from polars_cred.rating.rater import Rater, check_ratable, columns_read, read_numbers
from polars_cred.rating.unseen import Unseen, UnseenKeys
from polars_cred.tariff.card import Card, PerilCard
from polars_cred.tariff.cells import text_of
from polars_cred.tariff.charge import read_cover
from polars_cred.tariff.lookups import Table
from polars_cred.tariff.perils import perils_of
from polars_cred.tariff.pricing import Pricing
from polars_cred.tariff.tariff import Tariff, pricing_of, rater_of
from polars_cred.tariff.terms import Slope

SCHEMA: dict[str, Any] = {
    "row": pl.Int64,
    **dict.fromkeys(["peril", "term", "level"], pl.String),
    **dict.fromkeys(["multiplier", "running"], pl.Float64),
}
_LARGEST_STEP = 20.0  # Numeric terms beyond e^±20 offset one another, as a year and its square do.
_ROWS_AT_ONCE = 1 << 15  # Each becomes dozens of rows.


class _Step(NamedTuple):
    term: str
    multiplier: Floats | float
    level: pl.Series | None = None
    shown: Flags | None = None  # The rows that have this step, if not all.
    beyond: Ints | None = None  # The rows for which the card has no figure, though `rate` has.


def explain(frame: FrameT, tariff: Tariff | Fit, *, unseen: Unseen = "complement") -> FrameT:
    """A row per step of each row's premium. A lazy frame streams.

    The columns are `row` (its position, from 0), `peril`, `term`, `level`, `multiplier`, and
    `running`, the figure so far. A row's last `running` is its rate. `unseen` is as in `rate`.

    Examples
    --------
    >>> rows = pl.DataFrame({"zone": ["A", "B"], "cost": [200, 150], "years": [2, 1]})
    >>> fit = rows.cred.fit(pc.GLM(["zone"], total="cost", weight="years"))
    >>> steps = rows.tail(1).cred.explain(pc.Tariff({"theft": [fit, 1.2]}))
    >>> steps.select("term", "level", pl.col("running").round(2)).rows()
    [('base rate', None, 100.0), ('loading 1', None, 120.0), ('zone', 'B', 180.0)]
    """
    if not isinstance(tariff, Fit | Tariff):
        raise CredError(f"explain takes a Tariff or a Fit, not {type(tariff).__name__}.")
    if isinstance(tariff, Tariff):
        pricing = pricing_of(tariff)
    else:
        pricing = Pricing(perils_of({"rate": tariff}, None, {}, {}))
    # The rater gives the errors, the warnings and the nulls that `rate` gives.
    rater: Rater = rater_of(tariff)
    card, policy = pricing.card, UnseenKeys(unseen)
    source: LocalSource = LocalSource(frame)
    # Longer than any column's name, since rows that are rated already may be given.
    index = "".join(source.schema) + "_"
    check_ratable(source, rater, index)
    policy.expect(frame)

    def in_steps(rows: pl.DataFrame) -> pl.DataFrame:
        parts = [pl.DataFrame(schema=SCHEMA)]
        for batch in rows.iter_slices(_ROWS_AT_ONCE):
            numbers = batch[index].to_numpy().astype(np.int64)
            blocks = _blocks(card, batch, numbers, rater.rate(batch, policy), policy)
            parts.append(pl.concat(blocks).sort("row", maintain_order=True))
        steps = pl.concat(parts)
        if isinstance(tariff, Tariff):
            return steps
        return steps.with_columns(peril=pl.lit(None, pl.String))

    needed = [index, *columns_read(rater, source.schema)]
    rows = source.frame.with_row_index(index).select(map(column, needed))
    if isinstance(frame, pl.DataFrame):
        return in_steps(rows.collect())
    return rows.map_batches(
        in_steps,
        schema=SCHEMA,
        streamable=True,
        predicate_pushdown=False,
        projection_pushdown=False,
        slice_pushdown=False,
    )


def _blocks(
    card: Card, batch: pl.DataFrame, rows: Ints, rates: Sequence[Floats], unseen: UnseenKeys
) -> Iterator[pl.DataFrame]:
    total = np.zeros(batch.height)
    for (name, peril), rate in zip(card.perils.items(), rates, strict=False):
        cover = (
            np.ones(batch.height) if peril.cover is None else read_cover(batch, peril.cover, name)
        )
        held, premium = cover > 0, np.zeros(batch.height)
        running = np.ones(int(held.sum()))
        steps = list(_steps(peril, batch.filter(held), ~np.isnan(rate[held]), unseen))
        _reconcile(steps, rate[held] / cover[held])
        for step in steps:
            running = running * step.multiplier
            yield _block(rows[held], name, step, running)
        premium[held] = running * cover[held]
        if peril.cover is not None:
            yield _block(
                rows, name, _Step(peril.cover, cover, text_of(batch[peril.cover])), premium
            )
        total += premium
    if len(card.perils) > 1 or card.charge:
        yield _block(rows, None, _Step("sum of perils", np.nan), total)
    for term, after in card.charge.steps(total, batch).items():
        ratio = divide(after, total, np.nan)
        level = text_of(batch[str(card.charge.current)]) if term == "limit" else None
        yield _block(rows, None, _Step(term, ratio, level), after)
        total = after


def _reconcile(steps: Sequence[_Step], rates: Floats) -> None:
    """Rebasing moves some of an interaction to its factors. A row that it lacks must undo that."""
    for step in reversed(steps):
        if step.beyond is not None and len(rows := step.beyond):
            so_far = math.prod(np.broadcast_to(s.multiplier, len(rates))[rows] for s in steps)
            np.asarray(step.multiplier)[rows] *= divide(rates[rows], so_far, 1.0)


def _block(rows: Ints, peril: str | None, step: _Step, running: Floats) -> pl.DataFrame:
    numbers = {"multiplier": np.broadcast_to(step.multiplier, len(rows)), "running": running}
    block = pl.DataFrame({"row": rows, **numbers}, nan_to_null=True).with_columns(
        peril=pl.lit(peril, pl.String), term=pl.lit(step.term), level=pl.lit(step.level, pl.String)
    )
    return (block if step.shown is None else block.filter(step.shown)).select(list(SCHEMA))


def _looked_up(table: Table, batch: pl.DataFrame) -> tuple[Floats, pl.Series, Ints]:
    found = table.find(table.codes(batch), batch.height)
    return table.values.take(found), table.labels.gather(found % len(table.values)), found


def _steps(
    peril: PerilCard, batch: pl.DataFrame, rated: Flags, unseen: UnseenKeys
) -> Iterator[_Step]:
    yield _Step("base rate", peril.base_rate)
    yield from (_Step(name, value) for name, value in peril.loadings.items())
    for table, factor in peril.tables:
        values, levels, found = _looked_up(table, batch)
        if unseen.policy == "null":
            seen = np.append(factor.seen, np.zeros(len(table.values) - len(factor.seen), bool))
            values[~seen.take(found) & ~rated] = np.nan
        # The card has no figure for these, but the map or unseen="base" has.
        if len(beyond := np.flatnonzero(np.isnan(values) & rated)):
            values[beyond] = factor.charged(batch[beyond])
        yield _Step(table.name, values, levels, beyond=beyond)
    for slopes in peril.slopes.values():
        yield from _numeric_steps(slopes, batch, rated)
    for name in peril.priors.values():
        yield _Step(name, read_numbers(batch, name))


def _numeric_steps(slopes: Sequence[Slope], batch: pl.DataFrame, rated: Flags) -> Iterator[_Step]:
    exponents, levels = np.empty((len(slopes), batch.height)), []
    for at, slope in enumerate(slopes):
        values, labels, _ = _looked_up(slope.table, batch)
        exponents[at] = np.where(np.isnan(values) & rated, 0.0, values)
        for name, origin in slope.origins.items():
            exponents[at] *= read_numbers(batch, name) - origin
        texts = [labels] * bool(slope.table.cells) + [text_of(batch[n]) for n in slope.origins]
        joined = pl.concat_str(map(pl.lit, texts), separator=":") if texts else None
        levels.append(None if joined is None else pl.select(joined).to_series())
    apart = ~np.asarray((abs(exponents) > _LARGEST_STEP).any(axis=0))
    for slope, exponent, level in zip(slopes, exponents, levels, strict=True):
        yield _Step(slope.table.name, np.exp(np.where(apart, exponent, 0.0)), level, apart)
    together = np.exp(np.where(apart, 0.0, exponents.sum(axis=0)))
    yield _Step(" + ".join(slope.table.name for slope in slopes), together, None, ~apart)
