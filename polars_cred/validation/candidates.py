"""What a validation compares: models, columns of rates, and products of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from numbers import Real

from polars_cred.errors import CredError
from polars_cred.inputs.columns import require_numbers
from polars_cred.inputs.layout import Response
from polars_cred.inputs.source import LocalSource
from polars_cred.protocol import Model, OneResponse, response_of, steps_of

Part = Model | str | float
Parts = Part | Sequence[Part] | Mapping[str, Part]
Models = Model | str | Sequence[Part] | Mapping[str, Parts]

_MODELS = 'models= takes a model, or a dict such as {"tariff": pc.GLM(...)}.'


@dataclass(frozen=True)
class Candidate:
    """A rate: the product of some models' rates, some columns and a loading."""

    name: str
    models: tuple[OneResponse, ...]
    columns: tuple[str, ...]
    loading: float
    is_list: bool  # Then its models may have other responses than the one that is scored.

    def subject(self, model: OneResponse) -> str:
        """How a message begins that is about one of its models."""
        of = f" (its fit of {response_in(model).column!r})" if len(self.models) > 1 else ""
        return f"Model {self.name!r}{of}"


def response_in(model: OneResponse) -> Response:
    """What a model is fitted to."""
    return steps_of(model).layout().responses[0]


def candidates_of(source: LocalSource, models: Models, lone: str | None = None) -> list[Candidate]:
    """The argument `models=`, checked against the frame. `lone` names one that is not in a dict."""
    if isinstance(models, Mapping):
        named = dict(models)
    elif isinstance(models, str):
        named = {lone or models: models}
    elif isinstance(models, list | tuple):
        named = {lone or "product": models}
    elif isinstance(models, Model):
        named = {lone or type(models).__name__: models}
    else:
        raise CredError(_MODELS)
    if not named or not all(isinstance(name, str) for name in named):
        raise CredError(_MODELS)
    return [_candidate(source, name, parts) for name, parts in named.items()]


def _candidate(source: LocalSource, name: str, given: object) -> Candidate:
    given = list(given.values()) if isinstance(given, Mapping) else given
    parts = given if isinstance(given, list | tuple) else [given]
    if not parts:
        raise CredError(f"Model {name!r} is an empty list. Give it such as [frequency, severity].")
    models, columns, loading = [], [], 1.0
    for part in parts:
        if isinstance(part, OneResponse):
            steps_of(part).check_source(source)
            models.append(part)
        elif isinstance(part, str):
            require_numbers(source, [part])
            columns.append(part)
        elif isinstance(part, Real):
            if isinstance(part, bool) or not 0 < float(part) < math.inf:
                raise CredError(
                    f"Model {name!r} has the loading {part!r}. A loading multiplies the rate, so "
                    "give a positive number, such as 1.1 to add 10%."
                )
            loading *= float(part)
        else:
            raise CredError(
                f"Model {name!r} {'has' if parts is given else 'is'} a {type(part).__name__}, but "
                "validation takes models of one response, such as pc.GLM(...), columns' names and "
                "numbers. For a Fit, give its .model, or add its rate as a column and name that."
            )
    for first, second in combinations(map(response_in, models), 2):
        if first == second:
            raise CredError(
                f"The models of a list are multiplied, and two in {name!r} are both of "
                f'{first.column!r}. To compare them, give a dict such as {{"a": ..., "b": ...}}.'
            )
    return Candidate(name, tuple(models), tuple(columns), loading, parts is given)


def scored_response(
    candidates: Sequence[Candidate], ratio: str | None, total: str | None, weight: str | None
) -> Response:
    """What the rates are scored against: as named, or else what the models are all fitted to."""
    alone = {
        each.name: response_in(each.models[0])
        for each in candidates
        if each.models and not each.is_list
    }
    if (ratio, total, weight) != (None, None, None):
        response = response_of(ratio, total, weight)
        _require_like(response, alone, candidates)
        return response
    if not alone or any(each.is_list for each in candidates):
        raise CredError(
            "A list of models is multiplied, and a column is taken as it is, so say what to score "
            'them against, such as total="amount", weight="exposure". To compare models, give a '
            'dict such as {"a": ..., "b": ...}.'
        )
    first = next(iter(alone))
    for name, response in alone.items():
        if response != alone[first]:
            raise CredError(
                f"Models {first!r} and {name!r} differ in ratio=, total= or weight=, so their "
                "scores could not be compared. Validate them in separate calls."
            )
    return alone[first]


def _require_like(
    response: Response, alone: Mapping[str, Response], candidates: Sequence[Candidate]
) -> None:
    """Refuse to score a rate against what it is plainly not a rate of."""
    for name, own in alone.items():
        if own != response:
            raise CredError(
                f"Model {name!r} is fitted to {_as_arguments(own)}, but is to be scored against "
                f"{_as_arguments(response)}. If its rate does predict that, put it in a list: "
                "[model]."
            )
    if response.weight is not None or response.is_ratio:
        return
    for each in candidates:
        if each.models and not each.columns and all(model.weight for model in each.models):
            raise CredError(
                f"Model {each.name!r} gives a rate for a unit of weight, and {response.column!r} "
                f"is a total. Give its weight too, such as weight={each.models[0].weight!r}."
            )


def _as_arguments(response: Response) -> str:
    option = "ratio" if response.is_ratio else "total"
    return f"{option}={response.column!r}, weight={response.weight!r}"
