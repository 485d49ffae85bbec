"""A factor of many thin levels, each rated by credibility; and such factors inside one another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from polars_cred.errors import CredError
from polars_cred.glm.terms.protocol import Term
from polars_cred.options import frozen, require_distinct


@dataclass(frozen=True, init=False, repr=False)
class Nested:
    """Columns of a hierarchy, top level first, for a GLM's `credibility`.

    A thin car model then leans on its make rather than on the whole portfolio. Give the names one
    by one, or as a list.

    Examples
    --------
    >>> pc.GLM(["age"], credibility=[pc.Nested("make", "model")], total="claims").credibility
    (Nested('make', 'model'),)
    """

    levels: tuple[str, ...]

    def __init__(self, *levels: str | Sequence[str]) -> None:
        given = frozen(levels[0] if len(levels) == 1 else levels)
        given = given if isinstance(given, tuple) else (given,)
        if len(given) < 2 or not all(isinstance(each, str) for each in given):
            raise CredError(
                'Nested takes at least 2 columns\' names, such as pc.Nested("make", "model"), not '
                f"{list(given)!r}."
            )
        require_distinct({"credibility": given})
        object.__setattr__(self, "levels", given)

    def __repr__(self) -> str:
        return f"Nested({', '.join(map(repr, self.levels))})"


class CredibilityTerm(Term):
    """One depth of a factor. Its keys go from the top down to its own column."""

    option = "credibility"
    is_credibility = True

    def __init__(self, *keys: str) -> None:
        super().__init__(Nested(*keys) if keys[1:] else keys[0], keys)
        self.name = keys[-1]
