"""A GLM's ordinary terms by name, and the levels that their slots stand for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polars_cred.errors import CredError, listed, shown
from polars_cred.glm.core.design import Design
from polars_cred.glm.core.terms import Term
from polars_cred.glm.read import MOST_COLUMNS, too_many_columns
from polars_cred.glm.sums import CellSums
from polars_cred.inputs.keys import as_text
from polars_cred.numerics.arrays import Flags, Ints
from polars_cred.options import names, term_name

if TYPE_CHECKING:
    from polars_cred.glm.model import GLM

INTERCEPT = "intercept"


@dataclass(frozen=True)
class NamedTerm:
    name: str
    factors: tuple[str, ...] = ()
    numerics: tuple[str, ...] = ()


def named_terms(model: GLM) -> list[NamedTerm]:
    factors, numerics = names(model.factors), names(model.numeric)
    mains = [(name,) for name in (*factors, *numerics)]
    return [NamedTerm(INTERCEPT)] + [
        NamedTerm(
            term_name(columns),
            tuple(name for name in columns if name in factors),
            tuple(name for name in columns if name in numerics),
        )
        for columns in (*mains, *model.interactions)
    ]


class Terms:
    """The terms on some sums. Slots follow the levels' codes; `order` follows their values."""

    def __init__(self, model: GLM, sums: CellSums) -> None:
        self.named = named_terms(model)
        self.levels = {name: sums.keys[name,].to_series() for name in names(model.factors)}
        self.design = Design(
            [
                Term(
                    tuple(map(sums.cells.factors.index, term.factors)),
                    tuple(len(self.levels[name]) for name in term.factors),
                    tuple(map(sums.cells.layout.covariates.index, term.numerics)),
                )
                for term in self.named
            ]
        )
        columns = [math.prod(size - 1 for size in term.shape) for term in self.design.terms]
        if sum(columns) > MOST_COLUMNS:
            raise too_many_columns(self.named[int(np.argmax(columns))].name)
        self.order: Ints = np.concatenate(
            [slots.start + sort_order(self.keys(term)) for term, slots in self]
        )

    def __iter__(self) -> Iterator[tuple[NamedTerm, slice]]:
        return zip(self.named, self.design.slots, strict=True)

    def codes(self, term: NamedTerm) -> Sequence[Ints]:
        """Each of its factors' codes in each of the term's slots."""
        shape = [len(self.levels[name]) for name in term.factors]
        return list(np.indices(shape).reshape(len(shape), math.prod(shape)))

    def keys(self, term: NamedTerm) -> pl.DataFrame:
        if len(term.factors) == 1:
            return self.levels[term.factors[0]].to_frame()
        pairs = zip(term.factors, self.codes(term), strict=True)
        return pl.DataFrame([self.levels[name].gather(codes) for name, codes in pairs])

    def code_of(self, option: str, factor: str, level: Any) -> int:
        """The code of a level that the user names, by its value or as the table spells it."""
        values = self.levels[factor]
        for spelling in values, values.to_frame().select(level_text([values.name])).to_series():
            if level in (known := spelling.to_list()):
                return known.index(level)
        raise CredError(
            f"{option}= names the level {shown(level)} of {factor!r}, which is not in the data. "
            f"Its levels are {listed(values.sort())}."
        )

    def described(self, chosen: Flags) -> list[str]:
        """These slots, for a message."""
        found = []
        for term, slots in self:
            keys = self.keys(term)
            for position in sort_order(keys)[chosen[slots][sort_order(keys)]]:
                level = ", ".join(map(shown, keys.row(position))) if term.factors else ""
                found.append(f"{term.name} = {level}" if term.factors else term.name)
        return found


def sort_order(keys: pl.DataFrame) -> Ints:
    if not keys.width:
        return np.zeros(1, np.int64)
    return keys.select(pl.arg_sort_by(keys.columns).cast(pl.Int64)).to_series().to_numpy()


def level_text(keys: Sequence[str]) -> pl.Expr:
    if len(keys) > 1:
        return pl.concat_str(map(as_text, keys), separator=":")
    if keys:
        return pl.when(pl.col(keys[0]).is_not_null()).then(as_text(keys[0]))
    return pl.lit(None, pl.String)
