"""Terms of one coefficient: a numeric column, and the intercept."""

from __future__ import annotations

from polars_cred.glm.terms.protocol import Term

INTERCEPT = "intercept"


class NumericTerm(Term):
    """A column that the predictor rises with in a straight line."""

    option = "numeric"

    def __init__(self, column: str) -> None:
        super().__init__(column, numerics=(column,))

    def refusal_to_pair(self, levels: int = 0) -> str | None:
        return "is a numeric term. Make it a pc.Smooth, or write the pair as a plain tuple"


class Intercept(Term):
    """The base rate, which every GLM has."""

    option = ""

    def __init__(self) -> None:
        super().__init__(None)
        self.name = INTERCEPT
