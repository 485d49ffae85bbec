"""Where a GLM's iteration starts: every row at the overall mean."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from polars_cred.errors import CredError
from polars_cred.glm.core.cells import Cells
from polars_cred.glm.core.design import Design
from polars_cred.glm.core.irls import Glm, Point, evaluate
from polars_cred.glm.core.profiles import Profile, column_moments
from polars_cred.glm.core.stores import Chunk, Store, Totals
from polars_cred.glm.terms import named_terms
from polars_cred.inputs.faults import overflow_message
from polars_cred.numerics.arrays import Flags, Floats

if TYPE_CHECKING:
    from polars_cred.glm.model import GLM

_MOST_TRIES = 40


def starting_point(
    model: GLM, design: Design, store: Store, used: Profile, free: Flags, values: Floats
) -> tuple[Glm, Floats, Point]:
    link, weight = model._link, used.weight[0]
    means, _ = column_moments(store, design)
    design = Design(
        [
            replace(term, centre=mean) if term.numerics and not term.factors else term
            for term, mean in zip(design.terms, means, strict=True)
        ]
    )
    _, sizes = column_moments(store, design)
    squares, offsets = store.fold(_squares_and_offsets)
    require_finite(model._response.column, squares)
    # The null model's design is the intercept alone.
    for term, size in zip(named_terms(model), sizes, strict=False):
        require_finite(term.name, size)
    start = values.copy()
    with np.errstate(all="ignore"):
        start[0] = link.predictor(used.total[:1] / weight)[0] - offsets / weight
    typical = 1.0 if link.multiplies else link.predictor(np.sqrt([squares / weight]))[0] or 1.0
    units = np.repeat(np.where(sizes > 0, sizes, 1.0), [term.size for term in design.terms])
    glm = Glm(design, model._family, link, free, units / typical)
    for _ in range(_MOST_TRIES if np.isfinite(start[0]) else 0):
        point = evaluate(store, glm, start)
        if np.isfinite(point.kernel) and np.isfinite(point.information).all():
            return glm, start, point
        # A prior or a fixed level can carry a probability past 1.
        start[0] -= 0.5
    raise CredError(
        f"The mean of {model._response.column!r} is {used.total[0] / weight:.6g}, from which "
        f'link={link.name!r} cannot start. Use link="identity", or look for extreme values.'
    )


def require_finite(name: str, *sums: float | Floats) -> None:
    if not all(np.isfinite(each).all() for each in sums):
        raise CredError(overflow_message(name))


@np.errstate(over="ignore")
def _squares_and_offsets(chunk: Chunk) -> Totals:
    cells = Cells(chunk)
    return cells.squares.sum(), 0.0 if cells.offset is None else cells.weight @ cells.offset
