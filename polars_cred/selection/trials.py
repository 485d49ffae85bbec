"""Solve many variants of a GLM from the sums of the widest, so that all see the same rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from polars_cred.errors import CredError, counted, held_warnings, warn
from polars_cred.glm.model import GLM, spec_of, with_spec
from polars_cred.glm.sums import CellSums
from polars_cred.protocol import Solution, steps_of


@dataclass(frozen=True)
class Trial:
    """A solved model, whose warnings are held back until it is known to matter."""

    model: GLM
    solution: Solution
    messages: Sequence[str]

    @classmethod
    def of(cls, model: GLM, sums: CellSums, described: str | None = None) -> Trial:
        """`described` names a model that the user did not write, should it fail."""
        try:
            with held_warnings() as messages:
                solution = steps_of(model).solve(sums)
        except CredError as error:
            if described is None:
                raise
            raise CredError(f"The model {described} could not be fitted: {error}") from error
        return cls(model, solution, messages)

    def settled(self) -> Trial:
        """The same, as a model that names the pairs and the power that its fit chose.

        Variants of that model differ from it only by the terms that they add or lack.
        """
        spec = spec_of(self.model)
        if not (spec.screens_pairs or spec.estimates_power):
            return self
        return replace(self, model=with_spec(self.model, spec.as_fitted(self.solution)))

    def __getitem__(self, statistic: str) -> Any:
        return self.solution.statistics[statistic]

    @property
    def rows(self) -> int:
        """The number of rows that were fitted."""
        return int(self["rows"] - self["rows_empty"] - self["rows_dropped"])

    @property
    def parameters(self) -> float:
        """The effective number of parameters."""
        return float(self.rows - self["df_residual"])

    def warn(self) -> None:
        """Give the warnings that were held back while it was fitted."""
        for message in self.messages:
            warn(message)


def warn_of_unconverged(described: Sequence[str]) -> None:
    """The one thing about a model that was only tried which casts doubt on the result."""
    if described:
        warn(
            f"{counted(len(described), 'model')} in the comparison did not converge, such as the "
            f"one {described[0]}, so those figures may be wrong. Fit that model to see why."
        )
