"""An ordinary factor: a coefficient for each level but the base."""

from __future__ import annotations

from polars_cred.glm.terms.protocol import Term

_MOST_SCREENED = 15  # Levels: with more, a pair's table is too long to read and slow to fit.


class FactorTerm(Term):
    """A column that is categorical whatever its dtype."""

    has_base = True

    def refusal_to_pair(self, levels: int = 0) -> str | None:
        return f"has more than {_MOST_SCREENED} levels" if levels > _MOST_SCREENED else None
