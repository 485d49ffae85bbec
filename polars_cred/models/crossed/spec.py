"""A crossed model's arguments, resolved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from polars_cred.options import Collective, Within


class Spec(NamedTuple):
    """The fields that are not described mean what they do in `Crossed`."""

    by: Sequence[str]
    terms: Mapping[str, tuple[str, ...]]  # Each one's keys. Any interaction comes last.
    response: str
    power: float
    interaction: bool | str
    collective: Collective
    within: Within
    between: Mapping[str, float]  # Those that are given.
    estimator: str
