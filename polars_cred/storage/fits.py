"""A fit as the contents of a saved file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from dataclasses import fields, replace
from typing import Any, NoReturn

import polars as pl

from polars_cred.errors import CredError, listed
from polars_cred.inputs.source import LocalSource
from polars_cred.inputs.sums import GroupSums, planned_sums, row_statistics
from polars_cred.protocol import STRUCTURE_COLUMNS, Solution, steps_of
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
    solution = replace(solution, state=_State(solution.state))
    try:
        model = kind(**saved["arguments"])
    except CredError as error:
        raise CredError(
            f"The file's model is newer than this polars-cred, so upgrade to open it. {error}"
        ) from error
    # A default in place of a lost argument, such as the prior, would change the rates in silence.
    if lost := set(steps_of(model).saved_arguments()) - set(saved["arguments"]):
        raise ValueError(f"the model's arguments lack {listed(sorted(lost))}")
    fit = Solved(model, solution, saved["sums"])
    _try_out(fit)
    return fit


class _State(dict[str, pl.DataFrame]):
    """Some of a fit's state is first used by `update(refit=False)`, too costly a step to try."""

    def __missing__(self, name: str) -> NoReturn:
        raise CredError(f"The saved fit is damaged: it lacks {name!r}. Copy it again, or refit.")


def _try_out(fit: Solved) -> None:
    """Use each part, so that a gap fails at `load`, which calls the file damaged, and not later."""
    solution, steps = fit.solution, steps_of(fit.model)
    parts = solution.tables, solution.state, {} if fit.sums is None else fit.sums
    frames = solution.table, solution.structure, *(each for part in parts for each in part.values())
    if not all(isinstance(each, pl.DataFrame) for each in frames):
        raise TypeError("something else stands in place of a table")
    solution.structure.select(STRUCTURE_COLUMNS)
    counts = [*row_statistics(0, 0, 0), *["iterations"] * ("converged" in solution.statistics)]
    if not all(isinstance(solution.statistics[name], int) for name in counts):
        raise TypeError("the counts among the statistics are not whole numbers")
    _ = fit.rater  # It is kept for `rate`.
    if fit.sums:
        with closing(steps.restore(fit.sums)) as sums:
            if isinstance(sums, GroupSums):
                no_rows = pl.DataFrame(schema=dict.fromkeys(sums.layout.columns, pl.Int64))
                expected = planned_sums(LocalSource(no_rows), sums.layout).collect_schema()
                sums.frame.select(expected.names())
