"""An interaction of two factors or curves, shrunk as far as the data asks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_cred.errors import CredError
from polars_cred.glm.core.design import Penalised
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms.interaction import InteractionTerm
from polars_cred.glm.terms.protocol import Argument, Margin, Term
from polars_cred.numerics.arrays import Floats
from polars_cred.rating.tables import Axis

_MOST_COLUMNS = 1500  # Past this, estimating the smoothness takes minutes.


@dataclass(frozen=True, repr=False)
class Shrunk(Argument):
    """An interaction of two of a GLM's factors or curves, shrunk as far as the data asks.

    It is a table of relativities about 1 that multiplies the two terms' own. Where the data shows
    no interaction, all of it is 1.

    Examples
    --------
    >>> terms = ["cover", pc.Smooth("mileage")]
    >>> model = pc.GLM(terms, interactions=[pc.Shrunk("cover", "mileage")], total="claims")
    >>> pc.datasets.simulate(20_000).cred.fit(model).structure["term"].to_list()
    ['mileage', 'cover:mileage']
    """

    a: str
    b: str

    def __post_init__(self) -> None:
        self._require_column("a", "b")


class PairTerm(InteractionTerm):
    """The Kronecker product of two centred margins, under a ridge penalty."""

    format = 2
    is_penalised = True
    has_complement = True

    def __init__(self, first: Term, second: Term) -> None:
        super().__init__(first, second)
        self.argument = Shrunk(first.name, second.name)
        for part in first, second:
            if reason := part.refusal_to_pair():
                raise CredError(f"{self.argument!r} cannot be fitted: {part.name!r} {reason}.")

    def axes(self, sums: CellSums) -> tuple[Axis, ...]:
        return tuple(part.pair_axis(sums) for part in self.parts)

    def bases(self, margins: list[Margin]) -> list[Floats]:
        """The (levels, columns) basis of each margin."""
        return [part.pair_basis(each) for part, each in zip(self.parts, margins, strict=True)]

    def penalised(self, margins: list[Margin], sums: CellSums) -> Penalised | None:
        first, second = self.bases(margins)
        if (columns := first.shape[1] * second.shape[1]) > _MOST_COLUMNS:
            raise CredError(
                f"{self.argument!r} would have {columns:,} columns, and may have "
                f"{_MOST_COLUMNS:,}. Merge levels with pc.Group, or rate the pair by credibility= "
                "as one key."
            )
        return (
            Penalised(np.asarray(np.kron(first, second)), np.ones((1, columns)))
            if columns
            else None
        )
