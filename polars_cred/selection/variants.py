"""The GLMs that other sets of terms make of a GLM."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from polars_cred.errors import CredError
from polars_cred.glm.model import GLM, spec_of, with_spec
from polars_cred.glm.terms.protocol import Term


def require_glm(model: object, method: str) -> None:
    """Raise for any other model."""
    if not isinstance(model, GLM):
        raise CredError(
            f"{method} takes a pc.GLM(...), not {type(model).__name__}. For a Fit, give its "
            ".model. To compare other models, use cross_validate."
        )


def terms_of(model: GLM) -> list[Term]:
    """All but the intercept."""
    return list(spec_of(model).terms)


def droppable(terms: Collection[Term]) -> list[Term]:
    """Those that no other needs."""
    return [term for term in terms if not any(other.needs(term) for other in terms)]


def with_terms(model: GLM, terms: Collection[Term]) -> GLM:
    """The model with just these terms."""
    if set(terms) == set(terms_of(model)):
        return model
    return with_spec(model, replace(spec_of(model), terms=tuple(terms)))
