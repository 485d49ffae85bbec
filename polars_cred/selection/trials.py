"""Solve many variants of a GLM from the sums of the widest, so that all see the same rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from polars_cred.errors import CredError, counted, held_warnings, warn
from polars_cred.glm.core.stores import Chunk
from polars_cred.glm.model import GLM
from polars_cred.glm.sums import CellSums
from polars_cred.inputs.keys import keys_of
from polars_cred.levels.index import Index
from polars_cred.numerics.arrays import Ints
from polars_cred.protocol import Solution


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
            with held_warnings() as messages, _for_credibility_of(model, sums) as fitting:
                solution = model._solve(fitting)
        except CredError as error:
            if described is None:
                raise
            raise CredError(f"The model {described} could not be fitted: {error}") from error
        return cls(model, solution, messages)

    def __getitem__(self, statistic: str) -> Any:
        return self.solution.statistics[statistic]

    @property
    def rows(self) -> int:
        return int(self["rows"] - self["rows_empty"] - self["rows_dropped"])

    @property
    def parameters(self) -> float:
        return float(self.rows - self["df_residual"])

    def warn(self) -> None:
        for message in self.messages:
            warn(message)


def warn_of_unconverged(described: Sequence[str]) -> None:
    """The one thing about a model that was only tried which casts doubt on the result."""
    if described:
        warn(
            f"{counted(len(described), 'model')} in the comparison did not converge, such as the "
            f"one {described[0]}, so those figures may be wrong. Fit that model to see why."
        )


@contextmanager
def _for_credibility_of(model: GLM, sums: CellSums) -> Iterator[CellSums]:
    """The sums without the credibility factors, or their lower levels, that the model lacks."""
    held, wanted = sums.cells.credibility, model._credibility
    if held == wanted:
        yield sums
        return
    keys = {names: each for names, each in sums.keys.items() if names not in held}
    recodings = []
    for names in wanted:
        factor = [each[0] for each in held].index(names[0])
        leaves = sums.keys[held[factor]].select(keys_of(names))
        keys[names] = leaves.unique(maintain_order=True)
        recodings.append((factor, Index(keys[names]).find(leaves)))
    layout = replace(sums.cells.layout, keys=(*sums.cells.factors, *model._credibility_terms))
    cells = replace(sums.cells, layout=layout, credibility=wanted)
    with closing(sums.store.map(partial(_recoded, recodings))) as store:
        yield CellSums(cells, store, keys, sums.counts)


def _recoded(recodings: Sequence[tuple[int, Ints]], chunk: Chunk) -> Chunk:
    kept = {name: each for name, each in chunk.items() if not name.startswith("entry:level:")}
    return kept | {
        f"entry:level:{position}": np.take(codes, chunk[f"entry:level:{factor}"])
        for position, (factor, codes) in enumerate(recodings)
    }
