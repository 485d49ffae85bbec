"""One premium from the card, in plain Python, since a frame of one row costs milliseconds."""

from __future__ import annotations

import datetime as dt
import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import lru_cache
from typing import Any, get_args

import numpy as np
import polars as pl

from polars_cred.errors import CredError
from polars_cred.inputs.columns import is_text
from polars_cred.inputs.spelling.pairs import Spellings
from polars_cred.rating.rater import with_rates
from polars_cred.rating.unseen import Unseen, UnseenKeys
from polars_cred.tariff.card import LARGEST_EXPONENT, PerilCard
from polars_cred.tariff.cells import Cells
from polars_cred.tariff.charge import Charge
from polars_cred.tariff.lookups import Table
from polars_cred.tariff.pricing import Pricing
from polars_cred.tariff.rater import TariffRater

Values = Mapping[str, Any]
_POLICIES = get_args(Unseen)
_NUMBERS = frozenset({int, float, bool, Decimal})
_MOST_REMEMBERED = 10_000  # New keys of one column that are known to be no respelling.


class _UnusualError(Exception):
    """The card alone cannot say: `rate` may have an error, a warning, a null or a map to give."""


class Quoter:
    """Quotes by the card, and leaves every unusual policy to `rate`."""

    def __init__(self, pricing: Pricing) -> None:
        card = pricing.card
        self._pricing, self._charge = pricing, card.charge
        self._perils = {f"_{name}": _peril(peril) for name, peril in card.perils.items()}

    def __call__(self, values: Values, name: str, unseen: Unseen) -> dict[str, float | None]:
        """The columns that `rate` would add."""
        if type(values) is not dict and not isinstance(values, Mapping):
            raise CredError(
                f"quote takes one policy as a dict of values by column, not "
                f"{type(values).__name__}. For a frame, use frame.cred.rate(tariff)."
            )
        try:
            if unseen not in _POLICIES or type(name) is not str or not name:
                raise _UnusualError
            is_strict = unseen in ("null", "error")
            rates = {name + at: rate(values, is_strict) for at, rate in self._perils.items()}
            return {**rates, name: _charged(self._charge, sum(rates.values()), values)}
        except (_UnusualError, KeyError, OverflowError):
            return self._rated(values, name, UnseenKeys(unseen))

    def _rated(self, values: Values, name: str, unseen: UnseenKeys) -> dict[str, float | None]:
        rater, perils = self._pricing.rater, self._pricing.perils
        given = {n: _as_python(v) for n, v in values.items()}
        # A peril that the policy does not hold needs none of its columns.
        held = {at: p for at, p in perils.items() if p.cover is None or given.get(p.cover) != 0}
        needed = TariffRater(held, self._charge)
        spare = {*rater.keys, *rater.numbers} - {*needed.keys, *needed.numbers}
        given = dict.fromkeys(spare) | given
        outputs = rater.outputs(name)
        read = {*rater.keys, *rater.numbers}
        columns = [_series(n, v) for n, v in given.items() if n in read or _is_plain(n, v, outputs)]
        row = pl.DataFrame(columns) if columns else pl.DataFrame({f"{name} row": [0]})
        rated = with_rates(row, rater, name, unseen)
        return {output: rated[output][0] for output in outputs}


def _as_python(value: Any) -> Any:
    if isinstance(value, np.generic) and type(value) is not np.float32:
        return value.item()
    return value


def _series(name: str, value: Any) -> pl.Series:
    try:
        return pl.Series(name, [value])
    except (TypeError, OverflowError) as error:
        raise CredError(f"No column can hold this value of {name!r}. Mend it.") from error


def _is_plain(name: object, value: object, outputs: list[str]) -> bool:
    """Further columns may be a map's coordinates, or help to name one that is missing."""
    is_small = isinstance(value, str | float | np.float32 | Decimal) or (
        type(value) is int and abs(value) < 1e18
    )
    return isinstance(name, str) and name not in outputs and is_small


def _finite_float(value: Any) -> float:
    if (type(value) in _NUMBERS or isinstance(value, np.number)) and math.isfinite(value):
        return float(value)
    raise _UnusualError


def _charged(charge: Charge, total: float, values: Values) -> float:
    total = (total + charge.fixed) / (1 - charge.share)
    if charge.minimum is not None:
        total = max(total, charge.minimum)
    if charge.current is None or values[charge.current] is None:
        return total
    if (current := _finite_float(values[charge.current])) <= 0:
        raise _UnusualError
    if charge.down is not None:
        total = max(total, current * (1 - charge.down))
    return total if charge.up is None else min(total, current * (1 + charge.up))


def _peril(card: PerilCard) -> Callable[[Values, bool], float]:
    base = card.base_rate * math.prod(card.loadings.values())
    tables = [_lookup(table, factor.seen.tolist()) for table, factor in card.tables]
    exponents = [
        [(_lookup(s.table, [True] * s.table.layers[0].height), s.origins.items()) for s in slopes]
        for slopes in card.slopes.values()
    ]

    def rate(values: Values, is_strict: bool) -> float:
        cover = 1.0 if card.cover is None else _finite_float(values[card.cover])
        if cover == 0:
            return 0.0
        rate = base * cover
        for table in tables:
            rate *= table(values, is_strict)
        for slopes in exponents:
            exponent = 0.0
            for table, origins in slopes:
                term = table(values, is_strict)
                for name, origin in origins:
                    term *= _finite_float(values[name]) - origin
                exponent += term
            rate *= math.exp(exponent) if abs(exponent) < LARGEST_EXPONENT else math.nan
        for name in card.priors.values():
            rate *= prior if (prior := _finite_float(values[name])) > 0 else math.nan
        if cover < 0 or not math.isfinite(rate):
            raise _UnusualError
        return rate

    return rate


def _lookup(table: Table, seen: list[bool]) -> Callable[[Values, bool], float]:
    """A function from a policy to its value. If strict, a level must be one that every fit saw."""
    finders = {name: _finder(cells) for name, cells in table.cells.items()}
    layers: list[tuple[list[int], dict[tuple[int, ...], float]]] = []
    for layer, values in table.each_layer():
        columns = [name for name in finders if name in layer.codes]
        keys = zip(*(layer.codes[n].tolist() for n in columns), strict=True) if columns else [()]
        places = [at for at, name in enumerate(finders) if name in columns]
        layers.append((places, dict(zip(keys, values.tolist(), strict=True))))
    listed = {key: v for (key, v), sure in zip(layers[0][1].items(), seen, strict=True) if sure}

    def lookup(values: Values, is_strict: bool) -> float:
        cells = tuple([find(values[name]) for name, find in finders.items()])
        if (value := listed.get(cells)) is not None:
            return value
        for places, rows in () if is_strict else layers:
            if (value := rows.get(tuple([cells[at] for at in places]))) is not None:
                return value
        raise _UnusualError

    return lookup


def _finder(cells: Cells) -> Callable[[Any], int]:
    """A function from a value to its cell."""
    dtype, known = cells.dtype, dict(cells.spellings())
    # Python takes True for 1 and Polars does not, so a value must be of the column's own type.
    types: set[type] = {str if is_text(dtype) else dtype.to_python(), type(None)}
    if dtype.is_float() or (dtype.is_numeric() and cells.bands is not None):
        types |= {int, float}
    edges = None if cells.bands is None else cells.bands.starts().to_list()
    is_only_bands = edges is not None and not known
    spellings = Spellings(cells.values)

    @lru_cache(_MOST_REMEMBERED)
    def is_new(value: str | int | None) -> bool:
        """Otherwise it is a known key, respelled, or a group's name, which `rate` warns of."""
        if value in cells.group_names or (isinstance(value, int) and abs(value) >= 2**63):
            return False
        values = pl.Series([value], dtype=dtype if value is None else None)
        suspects = spellings.worth_a_look(values, np.zeros(1, np.intp))
        return suspects.is_empty() or not Spellings(suspects).pair_with(spellings)

    if cells.values.has_nulls():
        known[None] = cells.null_cell

    def find(value: Any) -> int:
        if type(value) not in types:
            if isinstance(value, np.integer | np.float64 | np.str_ | np.bool_):
                return find(value.item())
            raise _UnusualError
        if (cell := known.get(value)) is not None:
            return cell
        if edges is not None and is_only_bands and value is not None:
            return _band(edges, value)
        # `rate` has its own ways of matching floats and times.
        if edges is None and (value is None or type(value) in (str, int)) and is_new(value):
            return cells.other
        raise _UnusualError

    return find


def _band(edges: list[Any], value: Any) -> int:
    try:
        return bisect_right(edges, value if isinstance(value, dt.date) else _finite_float(value))
    except TypeError:  # As between a time with a zone and one without.
        raise _UnusualError from None
