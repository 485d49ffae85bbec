"""Read the terms that a user offers to `stepwise`, or keeps from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from polars_cred.errors import CredError, listed
from polars_cred.glm.model import GLM
from polars_cred.glm.terms.arguments import Credibility, columns_of, items, option_for, terms_from
from polars_cred.glm.terms.protocol import Argument, Term
from polars_cred.options import Columns
from polars_cred.selection.variants import terms_of

Candidates = str | Argument | Sequence[str | Argument | Sequence[str]]


def offered_terms(
    model: GLM, candidates: Candidates, numeric: Columns, credibility: Credibility
) -> list[Term]:
    """The model's terms, and then the others."""
    offers = [(_option("candidates", each), each) for each in items(candidates)]
    offers += [("numeric", each) for each in items(numeric)]
    offers += [("credibility", each) for each in items(credibility)]
    own = terms_of(model)
    mains: dict[str, list[Any]] = {"factors": [], "numeric": []}
    for option, given in [*((each.option, each.argument) for each in own), *offers]:
        if option in mains and given not in mains[option]:
            mains[option].append(given)
    names = {name for each in mains.values() for given in each for name in columns_of(given)}
    offered = list(own)
    for option, given in offers:
        if option == "interactions" and (absent := set(columns_of(given)) - names):
            raise CredError(
                f"The interaction {':'.join(columns_of(given))!r} needs {min(absent)!r} as a term "
                "of its own. Add it to the model, to the candidates or to numeric=."
            )
        terms = terms_from(mains if option in mains else {**mains, option: [given]}, model.link)
        offered += [e for e in terms if e.option == option and e.columns <= set(columns_of(given))]
    first = {each: each for each in reversed(offered)}
    for term in offered:
        if first[term].is_penalised != term.is_penalised:
            raise CredError(
                f"{first[term].argument!r} and {term.argument!r} are two forms of one term. Offer "
                "one, and compare the two models with cross_validate."
            )
    return list(dict.fromkeys(offered))


def named_among(keep: Candidates, terms: Sequence[Term]) -> list[Term]:
    """An interaction is named by its pair, or as tables spell it."""
    kept = []
    for given in items(keep):
        is_pair, columns = _option("keep", given) == "interactions", columns_of(given)
        name = ":".join(columns)
        found = [
            term
            for term in terms
            if term.name == name
            or (is_pair and not term.is_credibility and term.columns == set(columns))
        ]
        if not found:
            raise CredError(
                f"keep= names {name!r}, but the model starts with "
                f"{listed(term.name for term in terms) or 'no terms'}. Put it in the model."
            )
        kept += found
    return kept


def _option(name: str, given: object) -> str:
    option = option_for(given)
    if option in ("factors", "interactions"):
        return option
    also = " Offer it with credibility=." if option == "credibility" else ""
    raise CredError(
        f'{name}= takes a list of names and pairs, such as ["age", "zone", ("age", "zone")], '
        f"not {given!r}.{also}"
    )
