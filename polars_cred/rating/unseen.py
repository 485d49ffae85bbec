"""What `rate` does about keys that the fit never saw."""

from __future__ import annotations

from typing import Literal, get_args

import polars as pl

from polars_cred.errors import CredError, counted, described, warn
from polars_cred.inputs.hints import why_no_rows
from polars_cred.levels.index import Index
from polars_cred.numerics.arrays import Ints
from polars_cred.options import require_choice
from polars_cred.rating.causes import KeyReview, first_key_fault

Unseen = Literal["complement", "base", "null", "error"]


class UnseenKeys:
    """The `unseen=` of one call. Each method takes the positions of the rows concerned."""

    def __init__(self, policy: Unseen) -> None:
        require_choice("unseen", policy, get_args(Unseen))
        self.policy = policy
        self._review = KeyReview()

    def expect(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        """Name the frame that the batches come from, to be warned if none of it matches."""
        self._review = KeyReview(frame)
        if why := why_no_rows(frame.collect_schema().names()):
            warn(f"The rows to rate stand in the columns' names. {why}")

    def take_complement(self, batch: pl.DataFrame, rows: Ints, index: Index) -> bool:
        """Whether unseen credibility levels get their complement, rather than null."""
        if self.policy == "error":
            raise _refusal(
                "The fit never saw {}",
                '. Give such rows their complement with unseen="complement", or update the fit.',
                batch,
                rows,
                index,
            )
        self.warn_of_respellings(batch, rows, index)
        return self.policy != "null"

    def take_base(self, batch: pl.DataFrame, rows: Ints, index: Index) -> bool:
        """Whether an ordinary factor's levels without a rate get the base's, rather than null."""
        if self.policy in ("complement", "error"):
            raise _refusal(
                "The fit has no rate for {}",
                ": it never saw that level, or saw no claims in it. Charge the base level with "
                'unseen="base", leave such rows unrated with unseen="null", or refit with '
                "credibility= for that factor, or with fixed= and, for a new level, a row of it "
                "with a weight of 0 (which needs weight=).",
                batch,
                rows,
                index,
            )
        self.warn_of_respellings(batch, rows, index)
        return self.policy == "base"

    def refuse_portfolio(self, batch: pl.DataFrame, rows: Ints, index: Index) -> None:
        """Raise for portfolios that the fit never saw, unless such rows are to be null."""
        if self.policy != "null":
            raise _refusal(
                "The fit never saw the portfolio {}",
                ', so there is no honest rate. Leave such rows unrated with unseen="null", or '
                "update the fit.",
                batch,
                rows,
                index,
            )

    def warn_of_respellings(self, batch: pl.DataFrame, rows: Ints, index: Index) -> None:
        """Warn of keys that are unseen by accident. A map calls this for the places it rates."""
        for message in self._review.doubts(batch, rows, index):
            warn(message)


def _refusal(opening: str, if_new: str, batch: pl.DataFrame, rows: Ints, index: Index) -> CredError:
    """The advice for a new level would misrate a key that is unseen by accident."""
    fault = first_key_fault(batch, rows, index)
    row, rest = (fault.row, f". {fault.cause}") if fault else (int(rows[0]), if_new)
    keys = described({name: batch[name][row] for name in index.levels})
    return CredError(opening.format(f"{keys} (at least {counted(len(rows), 'row')} in all)") + rest)
