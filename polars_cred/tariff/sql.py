"""The card as one SELECT. Each table is a list of values that is joined, which scales with it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import numpy as np
import polars as pl
from sqlglot import exp

from polars_cred.errors import CredError
from polars_cred.numerics.arrays import Floats
from polars_cred.tariff.card import LARGEST_EXPONENT, Card, PerilCard
from polars_cred.tariff.cells import Cells
from polars_cred.tariff.charge import Charge
from polars_cred.tariff.dialects import Dialect, Sql, call, double, integer, is_null, when
from polars_cred.tariff.lookups import Layer, Table

MOST_SQLITE_JOINS = 60  # It allows 64 tables. Further lookups are subqueries, which are slower.
_LARGEST = 1e308  # Infinity is not below it, and nor is NaN in any of the databases.
_MOST_EDGES_COUNTED = 64  # Spark counts these, since whole searches overflow the code it compiles.
_POLICY = "policy"


def sql_of(
    card: Card,
    table: str | Sequence[str],
    dialect: str,
    outputs: Sequence[str],
    read: Sequence[str],
) -> str:
    """`outputs` are the columns to add, and `read` those that the table must have."""
    parts = table.split(".") if isinstance(table, str) else table
    is_names = isinstance(parts, list | tuple) and all(isinstance(each, str) for each in parts)
    if not is_names or not 1 <= len(parts) <= 3:
        raise CredError(f'to_sql takes a table\'s name, such as "sales.quotes", not {table!r}.')
    for name in set(outputs) & set(read):
        raise CredError(f"The tariff reads a column {name!r}. Choose another with name=.")
    speech = Dialect(dialect)
    speech.require_distinct([*read, *outputs])
    # A list of values must not hide the user's table.
    query = _Query(speech, "lookup" if parts[-1].lower().startswith("card") else "card")
    perils = [query.peril(each) for each in card.perils.values()]
    charged = query.charged(card.charge, _chain(exp.Add, (each.copy() for each in perils)))
    columns = [
        exp.Alias(this=value, alias=speech.identifier(name))
        for name, value in zip(outputs, [*perils, charged], strict=True)
    ]
    names = dict(zip(["this", "db", "catalog"], map(speech.identifier, parts[::-1]), strict=False))
    select = exp.Select(
        expressions=[exp.Column(this=exp.Star(), table=_identifier(_POLICY)), *columns]
    )
    select.from_(exp.Table(**names, alias=exp.TableAlias(this=_identifier(_POLICY))), copy=False)
    select.set("joins", query.joins)
    for alias, rows in query.lists:
        select.with_(alias, as_=rows, copy=False)
    return select.sql(dialect=dialect, pretty=True, copy=False)


def _identifier(name: str) -> Sql:
    return exp.Identifier(this=name, quoted=False)


def _chain(operator: Callable[..., Sql], values: Iterable[Sql]) -> Sql:
    return reduce(lambda left, right: operator(this=left, expression=right), values)


def _in_brackets(operator: Callable[..., Sql], *values: Sql) -> Sql:
    return exp.Paren(this=_chain(operator, values))


class _Query:
    """Gathers the lists of values, and their joins, as the expressions come to need them."""

    def __init__(self, dialect: Dialect, prefix: str) -> None:
        self._dialect, self._prefix = dialect, prefix
        self.lists: list[tuple[Sql, Sql]] = []
        self.joins: list[Sql] = []

    def _column(self, name: str) -> Sql:
        return exp.Column(this=self._dialect.identifier(name), table=_identifier(_POLICY))

    def _number(self, name: str, may_be_boolean: bool = False) -> Sql:
        return self._dialect.number(self._column(name), may_be_boolean)

    def _double(self, value: float) -> Sql:
        return self._dialect.cast(double(value), "double")

    def peril(self, card: PerilCard) -> Sql:
        """NULL wherever `rate` would raise."""
        parts = [self._double(card.base_rate), *map(double, card.loadings.values())]
        parts += [self._looked_up(table) for table, _ in card.tables]
        for slopes in card.slopes.values():
            terms = []
            for slope in slopes:
                numbers = [self._number(name, True) for name in slope.origins]
                distances = [
                    _in_brackets(exp.Sub, number, exp.Paren(this=double(origin)))
                    if origin
                    else number
                    for number, origin in zip(numbers, slope.origins.values(), strict=True)
                ]
                terms.append(_chain(exp.Mul, [self._looked_up(slope.table), *distances]))
            exponent = _chain(exp.Add, terms)
            parts.append(when(_is_below(exponent.copy(), LARGEST_EXPONENT), call("EXP", exponent)))
        parts += [_if_sound(self._number(name, True), exp.GT) for name in card.priors.values()]
        rate = _chain(exp.Mul, parts)
        checks = (
            self._check(cells) for table in card.every_table() for cells in table.cells.values()
        )
        if distinct := list(dict.fromkeys(each for each in checks if each is not None)):
            rate = when(_chain(exp.And, distinct), rate)
        if card.cover is None:
            return rate
        cover = self._number(card.cover, True)
        held = exp.Mul(this=_if_sound(cover.copy(), exp.GT), expression=rate)
        return when(exp.EQ(this=cover, expression=integer(0)), self._double(0.0), held)

    def _check(self, cells: Cells) -> Sql:
        """That a value is one that `rate` would look up, where the column's type cannot say so."""
        if cells.bands is not None and cells.dtype.is_numeric():
            sound = _is_below(self._number(cells.column), _LARGEST)
        elif self._dialect.is_sqlite and cells.dtype != pl.Null:
            sound = exp.Not(this=is_null(self._key(cells)))
        else:
            return None
        return _in_brackets(exp.Or, is_null(self._column(cells.column)), sound)

    def charged(self, charge: Charge, total: Sql) -> Sql:
        dialect, checks = self._dialect, [exp.Not(this=is_null(exp.Paren(this=total.copy())))]
        if charge.fixed:
            total = exp.Add(this=total, expression=double(charge.fixed))
        if charge.share:
            kept = double(1 - charge.share)
            total = exp.Div(this=exp.Paren(this=total), expression=kept, typed=True)
        if charge.minimum is not None:
            total = dialect.greatest(total, double(charge.minimum))
        if charge.current is None:
            return total if charge.minimum is None else when(checks[0], total)
        current = self._number(charge.current)
        sound = exp.Not(this=is_null(_if_sound(current.copy(), exp.GTE)))
        checks.append(_in_brackets(exp.Or, is_null(self._column(charge.current)), sound))
        for share, sign, hold in (charge.down, -1, dialect.greatest), (charge.up, 1, dialect.least):
            if share is not None:
                limit = exp.Mul(this=current.copy(), expression=double(1 + sign * share))
                total = hold(total, call("COALESCE", limit, double(sign * _LARGEST)))
        return when(_chain(exp.And, checks), total)

    def _looked_up(self, table: Table) -> Sql:
        """The value of the first layer that lists the row."""
        result: Sql = None
        for layer, values in reversed(table.each_layer()):
            if not layer.codes:
                result = self._double(values[0]) if np.isfinite(values[0]) else None
            elif (field := self._layer(table, layer, values)) is not None:
                value = self._dialect.cast(field("value"), "double")
                # A listed level without a rate must not fall through to the complement.
                result = value if result is None else when(is_null(field("key_1")), result, value)
        return self._double(np.nan) if result is None else result

    def _layer(self, table: Table, layer: Layer, values: Floats) -> Callable[[str], Sql] | None:
        rows = [[double(value)] for value in values.tolist()]
        keys = []
        for name, codes in layer.codes.items():
            cells = table.cells[name]
            listed = self._listed(cells)
            if cells.is_plain and [cell for _, cell in listed] == list(range(len(cells))):
                spelled = [self._dialect.value(listed[at][0], name) for at in codes.tolist()]
                keys.append((self._key(cells), cells.dtype))
            else:
                spelled = list(map(integer, codes.tolist()))
                keys.append((self._cell(cells), pl.Int32()))
            for row, value in zip(rows, spelled, strict=True):
                row.insert(-1, value)
        return self._joined(rows, keys) if rows else None

    def _listed(self, cells: Cells) -> list[tuple[object, int]]:
        return [each for each in cells.spellings() if self._dialect.can_hold(each[0])]

    def _key(self, cells: Cells) -> Sql:
        return self._dialect.key(self._column(cells.column), cells.dtype)

    def _cell(self, cells: Cells) -> Sql:
        """The number of a row's cell."""
        cell = integer(cells.other)
        if cells.bands is not None:
            edges, single = (cells.bands.starts(each).to_list() for each in (False, True))
            cell = self._band(cells, edges, 0)
            if not self._dialect.is_sqlite and single != edges:
                is_single = self._dialect.is_single(self._column(cells.column))
                cell = when(is_single, self._band(cells, single, 0), cell)
        if listed := self._listed(cells):
            rows = [[self._dialect.value(v, cells.column), integer(at)] for v, at in listed]
            cell = call(
                "COALESCE", self._joined(rows, [(self._key(cells), cells.dtype)])("value"), cell
            )
        return when(is_null(self._column(cells.column)), integer(cells.null_cell), cell)

    def _band(self, cells: Cells, edges: Sequence[object], first: int) -> Sql:
        """A binary search, so that 256 bands take 8 comparisons."""
        if not edges:
            return integer(first)
        middle = len(edges) // 2
        value = self._column(cells.column)
        if self._dialect.is_sqlite and cells.dtype.is_temporal():
            assert cells.bands is not None
            value = self._dialect.key(value, cells.bands.edges.dtype)
        elif cells.dtype.is_numeric() and not self._dialect.is_sqlite:
            value = self._number(cells.column)
        if self._dialect.name == "spark" and len(edges) <= _MOST_EDGES_COUNTED:
            spelled = call("ARRAY", *(self._dialect.value(each, cells.column) for each in edges))
            is_passed = exp.LTE(this=_identifier("edge"), expression=value)
            passed = call(
                "FILTER", spelled, exp.Lambda(this=is_passed, expressions=[_identifier("edge")])
            )
            return exp.Add(this=integer(first), expression=call("SIZE", passed))
        is_lower = exp.LT(this=value, expression=self._dialect.value(edges[middle], cells.column))
        above = self._band(cells, edges[middle + 1 :], first + middle + 1)
        return when(is_lower, self._band(cells, edges[:middle], first), above)

    def _joined(
        self, rows: Sequence[list[Sql]], keys: Sequence[tuple[Sql, pl.DataType]]
    ) -> Callable[[str], Sql]:
        """Join rows of keys and a value. The function gives a column of the row that matches."""
        name = f"{self._prefix}_{len(self.lists) + 1}"
        columns = [*(f"key_{at + 1}" for at in range(len(keys))), "value"]
        values = self._dialect.rows(rows)
        self.lists.append(
            (
                exp.TableAlias(this=_identifier(name), columns=list(map(_identifier, columns))),
                values,
            )
        )

        def field(column: str) -> Sql:
            return exp.Column(this=_identifier(column), table=_identifier(name))

        matches = (
            exp.EQ(this=key, expression=self._dialect.listed_key(field(column), dtype))
            for column, (key, dtype) in zip(columns, keys, strict=False)
        )
        condition, source = _chain(exp.And, matches), exp.Table(this=_identifier(name))
        if self._dialect.is_sqlite and len(self.joins) >= MOST_SQLITE_JOINS:
            return lambda c: exp.select(field(c)).from_(source.copy()).where(condition).subquery()
        self.joins.append(exp.Join(this=source, on=condition, side="LEFT"))
        return field


def _is_below(value: Sql, size: float) -> Sql:
    return exp.LT(this=call("ABS", value), expression=double(size))


def _if_sound(value: Sql, against_zero: Callable[..., Sql]) -> Sql:
    """The value if it is finite and on the right side of 0."""
    is_finite = exp.LT(this=value.copy(), expression=double(_LARGEST))
    sign = against_zero(this=value.copy(), expression=integer(0))
    return when(exp.And(this=sign, expression=is_finite), value)
