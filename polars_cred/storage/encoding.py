"""Python values as JSON. What JSON lacks is an object whose one key is a tag, such as `$date`."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from polars_cred.errors import CredError
from polars_cred.glm.terms.arguments import ARGUMENTS
from polars_cred.glm.terms.credibility import Nested
from polars_cred.glm.terms.protocol import Argument

# A datetime is also a date, so it comes first.
_AS_TEXT: dict[str, tuple[type, Callable[[str], object]]] = {
    "$datetime": (dt.datetime, dt.datetime.fromisoformat),
    "$date": (dt.date, dt.date.fromisoformat),
    "$time": (dt.time, dt.time.fromisoformat),
    "$decimal": (Decimal, Decimal),
    "$float": (float, float),
}


def encode(value: Any, put_table: Callable[[pl.DataFrame], str]) -> Any:
    """`put_table` stores a frame and gives the name to find it by."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, pl.DataFrame):
        return {"$table": put_table(value)}
    if isinstance(value, Nested):
        return {"$nested": list(value.levels)}
    if isinstance(value, Argument):
        return {"$term": encode([type(value).__name__, vars(value)], put_table)}
    if isinstance(value, list | tuple):
        return [encode(each, put_table) for each in value]
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: encode(each, put_table) for key, each in value.items()}
        return {"$pairs": encode(list(value.items()), put_table)}
    for tag, (kind, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return {tag: str(value)}
    raise CredError(f"{value!r} cannot be saved. Give levels as text, numbers, Booleans or dates.")


def decode(value: Any, get_table: Callable[[str], pl.DataFrame]) -> Any:
    """The inverse of `encode`. Lists come back as tuples."""
    if isinstance(value, list):
        return tuple(decode(each, get_table) for each in value)
    if not isinstance(value, dict):
        return value
    tag = next(iter(value), "")
    if tag == "$table":
        return get_table(value[tag])
    if tag == "$nested":
        return Nested(*value[tag])
    if tag == "$term":
        kind, arguments = decode(value[tag], get_table)
        return ARGUMENTS[kind](**arguments)
    if tag == "$pairs":
        return dict(decode(value[tag], get_table))
    if tag.startswith("$"):
        return _AS_TEXT[tag][1](value[tag])
    return {key: decode(each, get_table) for key, each in value.items()}
