"""What `rate` does about keys that the fit never saw."""

from __future__ import annotations

from typing import Literal, get_args

import polars as pl

from polars_cred.errors import CredError, counted, described, warn
from polars_cred.inputs.columns import is_text
from polars_cred.inputs.keys import folded
from polars_cred.levels.index import Index
from polars_cred.numerics.arrays import Ints
from polars_cred.options import require_choice

Unseen = Literal["complement", "base", "null", "error"]


class UnseenKeys:
    """The `unseen=` of one call. Each method takes the positions of the rows concerned."""

    def __init__(self, policy: Unseen) -> None:
        require_choice("unseen", policy, get_args(Unseen))
        self.policy = policy
        self._warned: set[str] = set()

    def take_complement(self, batch: pl.DataFrame, rows: Ints, index: Index) -> bool:
        """Whether unseen credibility levels get their complement, rather than null."""
        if self.policy == "error":
            raise CredError(
                f"The fit never saw {_example(batch, rows, index)}. Give such rows their "
                'complement with unseen="complement", or update the fit.'
            )
        self._warn_of_lookalike(batch, rows, index)
        return self.policy != "null"

    def take_base(self, batch: pl.DataFrame, rows: Ints, index: Index) -> bool:
        """Whether an ordinary factor's levels without a rate get the base's, rather than null."""
        if self.policy in ("complement", "error"):
            raise CredError(
                f"The fit has no rate for {_example(batch, rows, index)}: it never saw that level, "
                'or saw no claims in it. Charge the base level with unseen="base", leave such rows '
                'unrated with unseen="null", or refit with credibility= or fixed= for that factor.'
            )
        self._warn_of_lookalike(batch, rows, index)
        return self.policy == "base"

    def refuse_portfolio(self, batch: pl.DataFrame, rows: Ints, index: Index) -> None:
        if self.policy != "null":
            raise CredError(
                f"The fit never saw the portfolio {_example(batch, rows, index)}, so there is no "
                'honest rate. Leave such rows unrated with unseen="null", or update the fit.'
            )

    def _warn_of_lookalike(self, batch: pl.DataFrame, rows: Ints, index: Index) -> None:
        for name, levels in index.levels.items():
            if name in self._warned or not is_text(levels.values.dtype):
                continue
            values = batch[name].alias("new").gather(rows).drop_nulls().unique().cast(pl.String)
            new = values.filter(pl.Series(levels.find(values) < 0)).sort()
            alike = index.folded_levels(name).find(folded(new))
            if (alike >= 0).any():
                self._warned.add(name)
                value = new[int((alike >= 0).argmax())]
                known = levels.values.alias("known")
                known = known.filter(folded(known) == folded(pl.Series([value]))[0])
                warn(
                    f"Key {name!r} has {value!r}, which is rated as unseen although the fit knows "
                    f"{known[0]!r}. They differ only in case, outer spaces or Unicode form: clean "
                    "the column as it was cleaned for the fit."
                )


def _example(batch: pl.DataFrame, rows: Ints, index: Index) -> str:
    first = {name: batch[name][int(rows[0])] for name in index.levels}
    return f"{described(first)} (at least {counted(len(rows), 'row')} in all)"
