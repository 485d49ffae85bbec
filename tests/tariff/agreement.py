"""Hold the card, quotes, explanations and SQL to `rate`, row by row."""

import datetime as dt
import math
from contextlib import suppress
from itertools import groupby

import polars as pl
import pytest

import polars_cred as pc
from polars_cred.inputs.keys import as_text


def close_to(expected):
    return {n: x if x is None else pytest.approx(x, rel=1e-10, abs=0) for n, x in expected.items()}


def rated_one_by_one(tariff, rows, unseen="complement"):
    """The columns that `rate` adds to each row, or None where it raises."""
    with suppress(pc.CredError):
        return rows.cred.rate(tariff, unseen=unseen)[:, rows.width :].to_dicts()
    if rows.height == 1:
        return [None]
    halves = rows[: rows.height // 2], rows[rows.height // 2 :]
    return [each for half in halves for each in rated_one_by_one(tariff, half, unseen)]


def without_the_map(tariff, rows, expected):
    """The card has no premium for a place that a peril's map must rate."""
    for peril in (name for name, fits in tariff.perils.items() if "Spatial(" in repr(fits)):
        listed = tariff.card.filter(peril=peril, term="postcode")["key_1"].drop_nulls().to_list()
        expected = [
            rates if rates and (place in listed or rates[f"estimate_{peril}"] == 0) else None
            for place, rates in zip(rows["postcode"], expected, strict=True)
        ]
    return expected


def assert_charges(results, expected):
    """Where `rate` raises, nothing is charged."""
    assert len(results) == len(expected)
    for result, rates in zip(results, expected, strict=True):
        rates = rates or {"estimate": None}
        assert {name: result[name] for name in rates} == close_to(rates), result


def assert_quotes_and_steps(tariff, rows, unseen="complement"):
    expected = rated_one_by_one(tariff, rows, unseen)
    for row, rates in zip(rows.to_dicts(), expected, strict=True):
        if rates is None:
            with pytest.raises(pc.CredError):
                tariff.quote(row, unseen=unseen)
        else:
            assert tariff.quote(row, unseen=unseen) == close_to(rates), row
    sound = rows.filter(pl.Series([each is not None for each in expected]))
    steps = sound.cred.explain(tariff, unseen=unseen)
    last = steps.group_by("row", "peril", maintain_order=True).last().partition_by("row")
    for at, (rates, own) in enumerate(zip(filter(None, expected), last, strict=True)):
        found = {
            f"estimate_{peril}": x for peril, x in own.select("peril", "running").rows() if peril
        }
        assert found | {"estimate": own["running"][-1]} == close_to(rates), sound.row(at)


def by_the_card(tariff, rows):
    """What a person works out from `tariff.card`, by the rules in docs/card.md alone."""
    card = tariff.card.to_dicts()
    texts = pl.DataFrame([rows.select(as_text(name)).to_series() for name in rows.columns])
    results = []
    for row, text in zip(rows.to_dicts(), texts.to_dicts(), strict=True):
        perils = groupby((line for line in card if line["peril"]), lambda line: line["peril"])
        rates = {f"estimate_{name}": _peril(list(lines), row, text) for name, lines in perils}
        premium = sum(rates.values())
        for line in (line for line in card if not line["peril"] and not math.isnan(premium)):
            premium = _last_step(line, premium, row)
        rates["estimate"] = premium
        results.append({name: None if math.isnan(x) else x for name, x in rates.items()})
    return results


def _number(value):
    if isinstance(value, dt.datetime):
        return value.replace(tzinfo=value.tzinfo or dt.timezone.utc).timestamp() / 86_400
    if isinstance(value, dt.date):
        return (value - dt.date(1970, 1, 1)).days
    return math.nan if value is None or math.isinf(value) else float(value)


def _columns(line):
    names = "column", "match", "key", "lower", "upper"
    width = sum(name.startswith("column_") for name in line)
    return [[line[f"{name}_{at + 1}"] for name in names] for at in range(width)]


def _fits(line, row, text):
    for column, match, key, lower, upper in _columns(line):
        if match == "value" and key != (None if row[column] is None else text[column]):
            return False
        if match == "band":
            lower, upper = (
                -math.inf if lower is None else lower,
                math.inf if upper is None else upper,
            )
            if not lower <= _number(row[column]) < upper:
                return False
    return True


def _peril(lines, row, text):
    rate, exponents = 1.0, {}
    for (kind, part, _), term in groupby(lines, lambda x: (x["kind"], x["part"], x["term"])):
        line = next(line for line in term if _fits(line, row, text))
        value = math.nan if line["value"] is None else line["value"]
        if kind in ("prior", "cover"):
            value = _number(row[line["column_1"]])
            if value == 0 and kind == "cover":
                return 0.0
            value = value if value > 0 else math.nan
        if kind == "numeric":
            numbers = (each for each in _columns(line) if each[1] == "number")
            value *= math.prod(_number(row[name]) - lower for name, _, _, lower, _ in numbers)
            exponents[part] = exponents.get(part, 0.0) + value
        else:
            rate *= value
    return rate * math.prod(math.exp(x) if abs(x) < 700 else math.nan for x in exponents.values())


def _last_step(line, premium, row):
    kind, value = line["kind"], line["value"]
    if not kind.startswith("limit"):
        steps = {"fixed": premium + value, "minimum": max(premium, value)}
        return premium / (1 - value) if kind == "share" else steps[kind]
    if (current := row[line["column_1"]]) is None:
        return premium
    if not 0 <= current < math.inf:
        return math.nan
    is_down = kind == "limit down"
    return max(premium, current * (1 - value)) if is_down else min(premium, current * (1 + value))
