"""Read the terms that a user offers to `stepwise`, or keeps from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from polars_cred.errors import CredError, listed
from polars_cred.glm.model import GLM
from polars_cred.glm.nested import Nested
from polars_cred.options import Columns, frozen, require_names
from polars_cred.selection.variants import ModelTerm, credibility_terms, terms_of

Candidates = str | Sequence[str | Sequence[str]]
Credibility = str | Nested | Sequence[str | Nested]


def offered_terms(
    model: GLM, candidates: Candidates, numeric: Columns, credibility: Credibility
) -> list[ModelTerm]:
    """The model's terms, and then the others."""
    require_names("numeric", frozen(numeric))
    many = [each.levels if isinstance(each, Nested) else (each,) for each in _items(credibility)]
    for columns in many:
        require_names("credibility", columns)
    offered = [
        *terms_of(model),
        *(_term("candidates", each) for each in _items(candidates)),
        *(ModelTerm("numeric", (name,)) for name in _items(numeric)),
        *credibility_terms(many),
    ]
    mains = {term.name for term in offered if term.kind in ("factor", "numeric")}
    for term in offered:
        if term.kind == "interaction" and (absent := set(term.columns) - mains):
            raise CredError(
                f"The interaction {term.name!r} needs {min(absent)!r} as a term of its own. Add it "
                "to the model, to the candidates or to numeric=."
            )
    return list(dict.fromkeys(offered))


def named_among(keep: Candidates, terms: Sequence[ModelTerm]) -> list[ModelTerm]:
    """An interaction is named by its pair, or as tables spell it."""
    kept = []
    for wanted in (_term("keep", each) for each in _items(keep)):
        found = [term for term in terms if term == wanted or term.name == wanted.name]
        if not found:
            raise CredError(
                f"keep= names {wanted.name!r}, but the model starts with "
                f"{listed(term.name for term in terms) or 'no terms'}. Put it in the model."
            )
        kept += found
    return kept


def _items(given: object) -> tuple[Any, ...]:
    value = frozen(given)
    return value if isinstance(value, tuple) else () if value is None else (value,)


def _term(option: str, given: object) -> ModelTerm:
    if isinstance(given, str):
        return ModelTerm("factor", (given,))
    if isinstance(given, tuple) and len(given) == 2:
        require_names(option, given)
        return ModelTerm("interaction", given)
    also = " Offer it with credibility=." if isinstance(given, Nested) else ""
    raise CredError(
        f'{option}= takes a list of names and pairs, such as ["age", "zone", ("age", "zone")], '
        f"not {given!r}.{also}"
    )
