"""What a GLM needs to know of a term. A kind of term overrides only what is special to it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
import polars as pl

from polars_cred.errors import CredError
from polars_cred.glm.core.design import Penalised
from polars_cred.glm.sums import CellSums
from polars_cred.levels.bands import Bands
from polars_cred.numerics.arrays import Flags, Floats, Ints
from polars_cred.options import frozen, term_name
from polars_cred.protocol import as_called
from polars_cred.rating.tables import Axis, Surface

State = Mapping[str, pl.DataFrame]


@dataclass(frozen=True, repr=False)
class Argument:
    """A term as a user writes it: frozen, and holding names and options only."""

    def __post_init__(self) -> None:
        for each in fields(self):
            object.__setattr__(self, each.name, frozen(getattr(self, each.name)))

    def __repr__(self) -> str:
        return as_called(self)

    def _require_column(self, *options: str) -> None:
        for option in options:
            if not isinstance(value := getattr(self, option), str):
                kind = type(self).__name__
                raise CredError(f"{kind} takes a column's name as {option}=, not {value!r}.")


class Margin(NamedTuple):
    """One axis of a term on some data, with a value for each of its levels."""

    axis: Axis
    values: pl.Series  # The level itself, the number of a band, or the name of a group.
    weight: Floats  # 0 for a level that is fixed by judgement.


class Term:
    """A slot for each combination of some columns' levels, times some numeric columns."""

    option: ClassVar[str] = "factors"  # The GLM's argument that it is written in.
    format: ClassVar[int] = 1  # The oldest saved format that holds it.
    has_base: ClassVar[bool] = False  # Whether it takes `base=` and `fixed=`.
    is_penalised: ClassVar[bool] = False  # Whether it has a smoothness to estimate.
    is_credibility: ClassVar[bool] = False
    has_complement: ClassVar[bool] = False  # Whether a level that it lacks has the value 0.
    is_ordered: ClassVar[bool] = False  # Whether every category of an Enum is one of its levels.
    merges_levels: ClassVar[bool] = False  # Whether its column may have more levels than it has.
    chooses_bands = False  # Whether its column is banded where the rows suggest.
    coordinates: tuple[str, ...] = ()  # The longitude and latitude of its levels.

    def __init__(
        self, argument: Any, keys: tuple[str, ...] = (), numerics: tuple[str, ...] = ()
    ) -> None:
        """`argument` is what stands for the term in the GLM's `option`."""
        self.argument, self.keys, self.numerics = argument, keys, numerics
        self.name = term_name(keys + numerics)
        self.parts: tuple[Term, ...] = (self,) * len(keys)  # The main term of each key.

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Term):
            return False
        return (self.option, self.columns) == (other.option, other.columns)

    def __hash__(self) -> int:
        return hash((self.option, self.columns))

    @property
    def columns(self) -> frozenset[str]:
        """The columns that make the term: its keys and its numerics."""
        return frozenset(self.keys + self.numerics)

    @property
    def has_coefficients(self) -> bool:
        """Whether it is part of the tariff, rather than a relativity by credibility alone."""
        return self.is_penalised or not self.is_credibility

    def needs(self, other: Term) -> bool:
        """Marginality: an interaction needs its two terms, and a nested level those above it."""
        return other.columns < self.columns

    def check(self, schema: pl.Schema) -> None:
        """Raise for a dtype that it cannot take."""

    def bands(self, dtype: pl.DataType) -> Bands | None:
        """The bands that it was given, for a column of this dtype."""
        return None

    def axes(self, sums: CellSums) -> tuple[Axis, ...]:
        """How each key's values pick its levels."""
        return tuple(map(sums.axis, self.keys))

    def own_slots(self, keys: pl.DataFrame) -> Flags:
        """Which of the slots, given by their keys, take a coefficient free of any penalty."""
        return np.full(keys.height if keys.width else 1, not self.is_penalised)

    def penalised(self, margins: list[Margin], sums: CellSums) -> Penalised | None:
        """Its basis and penalties, given each of its axes."""
        return None

    def pair_axis(self, sums: CellSums) -> Axis:
        """The axis by which a main term enters a `Shrunk` pair."""
        return self.axes(sums)[0]

    def pair_basis(self, margin: Margin) -> Floats:
        """(levels, columns) on that axis: centred, and to be penalised by its sum of squares."""
        used = margin.weight > 0
        basis = np.eye(len(used))[:, used] - margin.weight[used] / (margin.weight.sum() or 1.0)
        return independent(basis * used[:, None])

    def refusal_to_pair(self, levels: int = 0) -> str | None:
        """Why it cannot enter a `Shrunk` pair, in words that follow its name."""
        return None

    def saved(self, margins: list[Margin], sums: CellSums, coefficients: Floats) -> State:
        """What a fit must keep besides its axes and values, given its basis's coefficients."""
        return {}

    def polished(self, values: Floats, order: Ints, keys: pl.DataFrame) -> Floats:
        """Its values by slot, freed of rounding where that would break a promise."""
        return values

    def surface(self, state: State) -> Surface | None:
        """What gives a value to a level that the fit never saw."""
        return None

    def table(self, axes: tuple[Axis, ...], rows: pl.DataFrame) -> pl.DataFrame | None:
        """Its entry in `fit.tables`, from its rows of `fit.table` beside their keys."""
        return None


def independent(basis: Floats) -> Floats:
    """A basis with the same prior covariance, without the directions that are 0."""
    vectors, sizes, _ = np.linalg.svd(basis, full_matrices=False)
    return np.asarray((vectors * sizes)[:, sizes > 1e-9])
