"""A fit as the contents of a saved file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from polars_cred.errors import CredError
from polars_cred.protocol import Solution, steps_of
from polars_cred.solved import Solved
from polars_cred.storage.registry import MODELS


def saved_fit(fit: Solved, updatable: bool) -> dict[str, Any]:
    """The contents for `archive.write`."""
    return {
        "model": type(fit.model).__name__,
        "arguments": steps_of(fit.model).saved_arguments(),
        **{each.name: getattr(fit.solution, each.name) for each in fields(Solution)},
        "sums": fit.sums if updatable or not fit.sums else None,
    }


def restored_fit(saved: Mapping[str, Any]) -> Solved:
    """The fit whose contents `saved_fit` gave, in this release or an earlier one."""
    kind = MODELS.get(saved["model"])
    if kind is None or not set(saved["arguments"]) <= {each.name for each in fields(kind)}:
        raise CredError(
            f"The file's model {saved['model']!r}, or one of its arguments, is newer than this "
            "polars-cred. Upgrade to open it."
        )
    solution = Solution(**{each.name: saved[each.name] for each in fields(Solution)})
    try:
        model = kind(**saved["arguments"])
    except CredError as error:
        raise CredError(
            f"The file's model is newer than this polars-cred, so upgrade to open it. {error}"
        ) from error
    return Solved(model, solution, saved["sums"])
