"""Credibility factors of a GLM that lie inside one another."""

from __future__ import annotations

from dataclasses import dataclass

from polars_cred.options import require_names


@dataclass(frozen=True, init=False, repr=False)
class Nested:
    """Columns of a hierarchy, top level first, for a GLM's `credibility`.

    A thin car model then leans on its make rather than on the whole portfolio.

    Examples
    --------
    >>> pc.GLM(["age"], credibility=[pc.Nested("make", "model")], total="claims").credibility
    (Nested('make', 'model'),)
    """

    levels: tuple[str, ...]

    def __init__(self, *levels: str) -> None:
        require_names("Nested", levels, least=2)
        object.__setattr__(self, "levels", levels)

    def __repr__(self) -> str:
        return f"Nested({', '.join(map(repr, self.levels))})"
