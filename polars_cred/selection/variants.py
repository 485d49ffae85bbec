"""A GLM as a set of terms, and the GLMs that other sets of terms make of it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from polars_cred.errors import CredError
from polars_cred.glm.model import GLM
from polars_cred.glm.nested import Nested
from polars_cred.options import between_by_term, names, term_name

Kind = Literal["factor", "numeric", "interaction", "credibility"]


@dataclass(frozen=True)
class ModelTerm:
    """A level of a `Nested` has the columns from the top down to its own."""

    kind: Kind
    columns: tuple[str, ...] = field(compare=False)
    _unordered: frozenset[str] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_unordered", frozenset(self.columns))

    @property
    def name(self) -> str:
        return self.columns[-1] if self.kind == "credibility" else term_name(self.columns)

    def needs(self, other: ModelTerm) -> bool:
        """Marginality: an interaction needs its two terms, and a nested level those above it."""
        return other._unordered < self._unordered


def require_glm(model: object, method: str) -> None:
    if not isinstance(model, GLM):
        raise CredError(
            f"{method} takes a pc.GLM(...), not {type(model).__name__}. For a Fit, give its "
            ".model. To compare other models, use cross_validate."
        )


def credibility_terms(factors: Iterable[Sequence[str]]) -> list[ModelTerm]:
    return [
        ModelTerm("credibility", tuple(columns[: depth + 1]))
        for columns in factors
        for depth in range(len(columns))
    ]


def terms_of(model: GLM) -> list[ModelTerm]:
    return [
        *(ModelTerm("factor", (name,)) for name in names(model.factors)),
        *(ModelTerm("numeric", (name,)) for name in names(model.numeric)),
        *(ModelTerm("interaction", tuple(pair)) for pair in model.interactions),
        *credibility_terms(model._credibility),
    ]


def droppable(terms: Collection[ModelTerm]) -> list[ModelTerm]:
    return [term for term in terms if not any(other.needs(term) for other in terms)]


def with_terms(model: GLM, terms: Collection[ModelTerm]) -> GLM:
    """The model with just these terms, and without the settings of those that it loses."""
    if set(terms) == set(terms_of(model)):
        return model
    factors = [term.name for term in terms if term.kind == "factor"]
    lowest = [term.columns for term in droppable(terms) if term.kind == "credibility"]
    between = between_by_term(model.between, model._credibility_terms, infinite=True)
    settings: dict[str, Any] = {
        "base": _only(model.base, factors),
        "fixed": _only(model.fixed, factors),
        "between": _only(between, [name for columns in lowest for name in columns]),
    }
    if not lowest:
        settings |= {"within": None, "estimator": "moments"}
    return replace(
        model,
        factors=factors,
        numeric=[term.name for term in terms if term.kind == "numeric"],
        interactions=[term.columns for term in terms if term.kind == "interaction"],
        credibility=[Nested(*columns) if columns[1:] else columns[0] for columns in lowest],
        **settings,
    )


def _only(settings: Any, kept: Collection[str]) -> dict[str, Any] | None:
    return {name: value for name, value in (settings or {}).items() if name in kept} or None
