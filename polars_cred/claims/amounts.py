"""The columns that claims add to a row, and the checks on single claims."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from polars_cred.claims.matching import Matching
from polars_cred.errors import CredError, counted, described
from polars_cred.inputs.source import LocalSource, column

# Each level is two or three columns. More than this is no peril, but an identifier.
MOST_LEVELS = 200


@dataclass(frozen=True)
class Amounts:
    """Which column holds the amounts, where they are capped, and what splits them."""

    amount: str
    cap: float | None
    by: str | None
    levels: tuple[str, ...]

    def columns(self) -> dict[str, pl.Expr]:
        """Each claim's part of each new column."""
        whole = column(self.amount).cast(pl.Float64)
        capped = whole if self.cap is None else whole.clip(upper_bound=float(self.cap))
        parts = {"claims": whole.is_not_null().cast(pl.Int64), "amount": capped}
        if self.cap is not None:
            parts["excess"] = whole - capped
        if self.by is None:
            return parts
        return {
            f"{name}_{level}": part * (column(self.by).cast(pl.String) == level)
            for level in self.levels
            for name, part in parts.items()
        }

    def faults(self) -> list[tuple[pl.Expr, str, str]]:
        """Tests of a claim, each with what is wrong and the fix."""
        amount, name = column(self.amount).cast(pl.Float64), repr(self.amount)
        faults = [
            (
                amount.is_null(),
                f"{name} is null",
                f"Use fill_null(0) to count them as claims of no cost, or drop_nulls({name}) to "
                "leave them out",
            ),
            (~amount.is_finite(), f"{name} is NaN or infinite", "Mend them, or filter them out"),
        ]
        if self.by is not None:
            level = column(self.by).cast(pl.String)
            faults += [
                (level.is_null(), f"{self.by!r} is null", "Name their level with fill_null"),
                (
                    ~level.is_in(self.levels),
                    f"{self.by!r} has a level that it lacked when join_claims was called",
                    "Call it again",
                ),
            ]
        return faults


def levels_of(claims: LocalSource, by: str | None) -> tuple[str, ...]:
    """The levels of `by`, in order and as text. Only an Enum's are known without reading it."""
    if by is None:
        return ()
    if isinstance(dtype := claims.schema[by], pl.Enum):
        levels = dtype.categories
    else:
        distinct = claims.frame.select(level=column(by)).unique().drop_nulls().sort("level")
        levels = distinct.collect(engine="streaming")["level"].cast(pl.String)
    if len(levels) > MOST_LEVELS:
        raise CredError(
            f"by={by!r} has {len(levels):,} levels, and each would get its own columns. Group "
            f"them into at most {MOST_LEVELS}, such as perils."
        )
    return tuple(levels)


def summed_claims(matching: Matching, amounts: Amounts) -> pl.DataFrame:
    """The new columns, summed by `matching.claim_columns()`. It raises for a faulty claim."""
    place, parts = matching.claim_columns(), amounts.columns()
    dated = () if matching.cover is None else (matching.cover.date,)
    split = () if amounts.by is None else (amounts.by,)
    read = list(map(column, dict.fromkeys([*matching.on, *dated, *split, amounts.amount])))
    # A spreadsheet's blank row is no claim.
    claims = matching.claims.frame.select(read).filter(
        pl.any_horizontal(each.is_not_null() for each in read)
    )
    faulty = pl.any_horizontal(applies for applies, _, _ in amounts.faults())
    sums = (
        claims.select(**place, **parts, faulty=faulty)
        .group_by(list(place))
        .agg(pl.col("faulty", *parts).sum())
        .collect(engine="streaming")
    )
    if sums["faulty"].sum():
        for applies, problem, fix in amounts.faults():
            found = claims.filter(applies).collect(engine="streaming")
            if found.height:
                example = described(found.row(0, named=True))
                raise CredError(
                    f"{problem} in {counted(found.height, 'claim')}, such as {example}. {fix}."
                )
    return sums.drop("faulty")
