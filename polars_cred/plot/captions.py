"""The user's names for what a chart draws.

A result such as `lift`'s has fixed column names, and a Polars frame has no place for metadata. So
the frame that a method returns remembers its arguments, and one derived from it does not.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from polars_cred.errors import CredError
from polars_cred.inputs.layout import Response
from polars_cred.options import require_choice

Arguments = ParamSpec("Arguments")
ResultT = TypeVar("ResultT")

_ORIGIN = "_polars_cred_origin"  # The attribute of the frame.
_ARGUMENTS = {
    "estimate": "prediction",
    "other": "other",
    "current": "current",
    "proposed": "proposed",
}


def remembering(method: Callable[Arguments, ResultT]) -> Callable[Arguments, ResultT]:
    """The method, whose result keeps the names that it was given, and the model of any `fit`."""

    @wraps(method)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> ResultT:
        result, bound = method(*args, **kwargs), inspect.signature(method).bind(*args, **kwargs)
        bound.apply_defaults()
        origin = {name: each for name, each in bound.arguments.items() if isinstance(each, str)}
        if "fit" in bound.arguments:
            origin["model"] = bound.arguments["fit"].model
        vars(result)[_ORIGIN] = origin
        return result

    return call


def origin_of(frame: object) -> Mapping[str, Any]:
    """What `remembering` kept with this frame, or nothing."""
    return getattr(frame, _ORIGIN, {})


def ratio_caption(response: Response) -> str:
    """What an observed ratio is, such as "claims / exposure"."""
    if response.is_ratio or response.weight is None:
        return response.column
    return f"{response.column} / {response.weight}"


def captions_of(frame: object, labels: Mapping[str, str] | None) -> dict[str, str]:
    """A caption for each field of a result, and for the `ratio` that its numbers are."""
    origin = origin_of(frame)
    captions = {field: origin.get(name, field) for field, name in _ARGUMENTS.items()}
    captions |= {"observed": "observed", "ratio": "rate", "total": "the observed total"}
    captions["weight"] = origin.get("weight", "rows" if origin else "weight")
    if observed := origin.get("ratio") or origin.get("total"):
        response = Response(observed, "ratio" in origin, origin.get("weight"))
        captions["ratio"] = ratio_caption(response)
        is_product = response.is_ratio and response.weight is not None
        captions["total"] = f"{observed} × {response.weight}" if is_product else observed
    given = {} if labels is None else labels
    if not (isinstance(given, Mapping) and all(isinstance(each, str) for each in given.values())):
        raise CredError('labels= takes a dict of texts, such as {"estimate": "New tariff"}.')
    for field in given:
        require_choice("labels", field, captions)
    return {**captions, **given}
