"""The part that each column plays in a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import polars as pl

from polars_cred.inputs.columns import require_keys, require_numbers
from polars_cred.inputs.source import Source


@dataclass(frozen=True)
class Response:
    """An observed ratio, given as it is or by its numerator, and its weight."""

    column: str
    is_ratio: bool
    weight: str | None
    prior: str | None = None  # One of its own, in place of the layout's.


@dataclass(frozen=True)
class Support:
    """The observations that a model can take: a test of ratio and total, and words for the rest."""

    allows: Callable[[pl.Expr, pl.Expr], pl.Expr]
    problem: str
    fix: str


def not_negative(reason: str) -> Support:
    """The support of a response that `reason` forbids to be negative."""
    return Support(
        lambda ratio, total: total >= 0,
        f"is negative, which {reason} forbids",
        "Net recoveries against their claims first",
    )


@dataclass(frozen=True)
class Layout:
    """What to read and sum. Responses and covariates together are the *variables*."""

    keys: tuple[str, ...]
    responses: tuple[Response, ...]
    drop_invalid: bool = False
    over: tuple[str, ...] = ()  # The leading keys, which split the data into portfolios.
    period: str | None = None
    prior: str | None = None
    power: float | None = 1.0  # None leaves the prior out of the weights and totals.
    covariates: tuple[str, ...] = ()  # Averaged under the first weight.
    counts: tuple[str, ...] = ()  # Must be numbers of at least 0.
    banded: tuple[str, ...] = ()  # Keys that must be finite or null.
    coordinates: tuple[str, ...] = ()  # Numbers that are read apart, and may be null.
    support: Support | None = None
    transform: Callable[[pl.Expr], pl.Expr] | None = None
    squares: bool = True
    extra_sums: Mapping[str, pl.Expr] = field(default_factory=dict)
    split: str | None = None  # A further key that is summed apart, such as a fold.

    @property
    def grain(self) -> tuple[str, ...]:
        """The columns that rows are summed by."""
        return _distinct(*self.keys, self.period, self.split)

    @property
    def numbers(self) -> tuple[str, ...]:
        """The number columns that are checked and summed."""
        named = [name for each in self.responses for name in (each.column, each.weight, each.prior)]
        return _distinct(*named, self.prior, *self.covariates, *self.counts)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that is read."""
        return _distinct(*self.grain, *self.numbers, *self.coordinates)

    @property
    def shares_weight(self) -> bool:
        """Whether all responses have one weight and prior, and so one column of weights."""
        return len({(each.weight, each.prior) for each in self.responses}) == 1

    @property
    def weights(self) -> range:
        """An index for each weight: one for all responses, or one each."""
        return range(1 if self.shares_weight else len(self.responses))

    @property
    def variables(self) -> range:
        """The positions of the responses, and then of the covariates."""
        return range(len(self.responses) + len(self.covariates))

    def prior_of(self, response: Response) -> str | None:
        """The column that this response is relative to, if any."""
        return self.prior if response.prior is None else response.prior

    def weight_of(self, variable: int) -> int:
        """The variable whose weight column this variable uses."""
        return 0 if self.shares_weight else variable

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of variables whose products are summed."""
        return [
            (first, second)
            for first in self.variables
            for second in self.variables[first:]
            if self.squares and self.weight_of(first) == self.weight_of(second)
        ]

    def check(self, source: Source) -> None:
        """Raise for a column that is missing or has the wrong dtype."""
        require_keys(source.schema, self.grain)
        require_numbers(source, self.numbers + self.coordinates)


def named(stem: str, *indices: int) -> str:
    """A working column's name. The first of its kind is plain, so one response reads simply."""
    return ":".join([stem, *map(str, indices)]) if any(indices) else stem


def _distinct(*names: str | None) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for name in names if name is not None))
