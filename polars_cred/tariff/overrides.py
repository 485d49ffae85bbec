"""Find the levels that a user names, and set their relativities."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from polars_cred.errors import CredError, listed, shown
from polars_cred.inputs.columns import is_text
from polars_cred.inputs.keys import require_matching
from polars_cred.numerics.arrays import Ints
from polars_cred.options import require_number
from polars_cred.tariff.cells import Cells
from polars_cred.tariff.factors import Factor

_UNRATED = (
    "A GLM has none for a level of an ordinary factor that it never saw, or saw no claims in: "
    "refit with fixed= or credibility= for that factor."
)


def overridden(
    factor: Factor, values: Mapping[Any, float], where: str
) -> tuple[Factor, pl.DataFrame]:
    """The factor with these relativities, and the `level`, `before` and `after` of each."""
    for level, value in values.items():
        require_number(f"values[{level!r}]", value, least=0, optional=False)
    after, named = factor.relativity.copy(), np.zeros(factor.levels.height, bool)
    for positions, value in zip(
        levels_named(factor, list(values), where), values.values(), strict=True
    ):
        if not len(rated := positions[factor.rated[positions]]):
            raise CredError(
                f"There is no relativity to override for {factor.level(positions[0])} {where}. "
                f"{_UNRATED}"
            )
        if len(twice := rated[named[rated] & (after[rated] != value)]):
            raise CredError(
                f"values= gives {factor.level(twice[0])} {where} two relativities. Name each "
                "band or group once."
            )
        after[rated], named[rated] = value, True
    return factor.set_to(after, np.flatnonzero(named), where)


def levels_named(factor: Factor, levels: Sequence[Any], where: str) -> list[Ints]:
    """The positions of each level: one, or all that lie in a band or group of one of the fits."""
    rows = [level if isinstance(level, tuple) else (level,) for level in levels]
    if any(len(row) != len(factor.keys) for row in rows):
        form = "a tuple of" if len(factor.keys) > 1 else "a value of"
        raise CredError(f"Each level {where} is {form} {listed(factor.keys)}.")
    columns = zip(factor.keys, zip(*rows, strict=True), strict=True)
    cells = [_cells_named(factor, name, given, where) for name, given in columns]
    chosen = [(at, *c) for at, each in enumerate(zip(*cells, strict=True)) for c in product(*each)]
    owners, *codes = np.array(chosen, np.int32).reshape(-1, 1 + len(cells)).T
    found = factor.levels.find(dict(zip(factor.keys, codes, strict=True)), len(owners))
    counts = np.bincount(owners[found >= 0], minlength=len(rows))
    if not counts.all():
        known = factor.keyed().filter(factor.rated)
        examples = known.rows() if len(factor.keys) > 1 else known.to_series()
        has_map = any(term.surface for term in factor.terms)
        raise CredError(
            f"There is no level {levels[int(counts.argmin())]!r} {where}. Those with a relativity "
            f"are {listed(examples)}. "
            + ("List a further place first, with with_places." if has_map else _UNRATED)
        )
    return np.split(found[found >= 0], np.cumsum(counts)[:-1])


def _cells_named(factor: Factor, name: str, given: Sequence[Any], where: str) -> list[list[int]]:
    cells = factor.cells[name]
    labelled: dict[Any, list[int]] = {}
    for own in (*(term.table.cells[name] for term in factor.terms), cells):
        if not own.is_plain:
            inside = cells.within(own)[:-1]
            groups = pl.DataFrame({"in": inside}).with_row_index().group_by("in").agg("index")
            for at, members in groups.filter(pl.col("in") >= 0).rows():
                labelled[own.labels[at]] = sorted({*labelled.get(own.labels[at], ()), *members})
    if cells.is_plain and not is_text(cells.dtype) and any(isinstance(e, str) for e in given):
        # The tables show these levels as text where another peril has bands or groups.
        labelled = {text: [at] for at, text in enumerate(cells.texts)}
    values = [each for each in given if each not in labelled]
    found = iter(_cells_of(cells, values, where).tolist() if values else [])
    return [labelled[each] if each in labelled else [next(found)] for each in given]


def _cells_of(cells: Cells, values: Sequence[Any], where: str) -> Ints:
    is_text_wrong = not (cells.is_plain or is_text(cells.dtype))
    if is_text_wrong and any(isinstance(each, str) for each in values):
        # A misspelt label is no level, rather than a value of the wrong type.
        return np.array(
            [-1 if isinstance(v, str) else _cells_of(cells, [v], where)[0] for v in values]
        )
    if any(isinstance(each, float) for each in values):
        values = [float(each) if type(each) is int else each for each in values]
    try:
        wanted = pl.Series(values)
    except (TypeError, OverflowError, pl.exceptions.PolarsError) as error:
        raise CredError(f"The levels {listed(values)} must be of one type.") from error
    require_matching(cells.column, cells.dtype, wanted.dtype)
    found = cells.find(wanted)
    for at, (value, cell) in enumerate(zip(values, found.tolist(), strict=True)):
        if cells.bands is not None:
            found[at] = -1 if isinstance(value, float) and not math.isfinite(value) else cell
        elif (
            not cells.is_plain
            and cell >= 0
            and (cell == cells.other or (cells.homes == cell).sum() > 1)
        ):
            raise CredError(
                f"{shown(value)} {where} is rated with the group {cells.labels[cell]!r}. Name "
                "the group, which changes all of it."
            )
    return found
