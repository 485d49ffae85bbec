"""An ordinary interaction: a coefficient for each pair of levels, or a slope for each level."""

from __future__ import annotations

from polars_cred.errors import CredError
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms.protocol import Term
from polars_cred.options import term_name
from polars_cred.rating.tables import Axis


class InteractionTerm(Term):
    """The product of two main terms."""

    option = "interactions"

    def __init__(self, first: Term, second: Term) -> None:
        names = first.name, second.name
        super().__init__(names, first.keys + second.keys, first.numerics + second.numerics)
        self.name, self.parts = term_name(names), first.parts + second.parts
        if not self.is_penalised and (first.is_penalised or second.is_penalised):
            raise CredError(
                f"The interaction {self.name!r} has a curve in it, and would take a coefficient "
                f"for each of its bands. Write pc.Shrunk{names!r} for two factors or curves."
            )

    def axes(self, sums: CellSums) -> tuple[Axis, ...]:
        return tuple(part.axes(sums)[0] for part in self.parts)
