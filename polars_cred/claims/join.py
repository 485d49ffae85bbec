"""`join_claims`: find each claim's one row of policies, and only then join."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np
import polars as pl

from polars_cred import options
from polars_cred.claims import misfits
from polars_cred.claims.amounts import Amounts, levels_of, summed_claims
from polars_cred.claims.matching import DATE, END, START, Closed, Cover, Matching
from polars_cred.errors import CredError, warn
from polars_cred.inputs.columns import require_keys, require_numbers
from polars_cred.inputs.keys import keys_of
from polars_cred.inputs.source import FrameT, LocalSource, then_whole

Orphans = Literal["error", "drop"]

# Any pair of claim and row beyond one a claim is an error. So many more are read, to count them.
SPARE_PAIRS = 1_000_000


def join_claims(
    policies: FrameT,
    claims: pl.DataFrame | pl.LazyFrame,
    *,
    on: options.Columns,
    amount: str,
    cap: float | None = None,
    date: str | None = None,
    start: str | None = None,
    end: str | None = None,
    closed: Closed = "left",
    by: str | None = None,
    orphans: Orphans = "error",
) -> FrameT:
    """Add each policy's number of `claims` and their `amount`, from a frame with a row per claim.

    Rows keep their order, and a lazy frame streams. Every claim goes to exactly one row: one that
    fits none, or several, is an error.

    Parameters
    ----------
    on
        The column, or columns, that name a policy in both frames.
    amount
        The claims' column of amounts.
    cap
        The most that one claim adds to `amount`. The rest goes to a column `excess`.
    date, start, end
        The claims' date, and the policies' period of cover. A claim goes to the row that was in
        force. A null `end` is cover that has not ended.
    closed
        Which of `start` and `end` are covered: "left", "right", "both" or "none".
    by
        A column of the claims, such as the peril. Each level gets its own columns, such as
        `claims_fire` and `amount_fire`.
    orphans
        "drop" leaves out claims that fit no row with a warning, where "error" stops.

    Examples
    --------
    >>> policies = pl.DataFrame({"policy": [1, 2]})
    >>> claims = pl.DataFrame({"policy": [2, 2], "paid": [300, 1200]})
    >>> policies.cred.join_claims(claims, on="policy", amount="paid", cap=1000).rows()
    [(1, 0, 0.0, 0.0), (2, 2, 1300.0, 200.0)]
    """
    on = options.frozen(on)
    options.require_names("on", on, least=1)
    options.require_names("amount", amount, least=1)
    for option, name in {
        "amount": amount,
        "date": date,
        "start": start,
        "end": end,
        "by": by,
    }.items():
        options.require_name(option, name)
    options.require_number("cap", cap, above=0, infinite=True)
    options.require_choice("orphans", orphans, get_args(Orphans))
    cover = _cover(date, start, end, closed)
    matching = Matching(LocalSource(policies), LocalSource(claims), options.names(on), cover)
    _check_columns(matching, amount, by)
    amounts = Amounts(amount, cap, by, levels_of(matching.claims, by))
    joined = _joined(matching, amounts, orphans)
    return joined if isinstance(policies, pl.LazyFrame) else joined.collect(engine="streaming")


def _cover(date: str | None, start: str | None, end: str | None, closed: Closed) -> Cover | None:
    options.require_choice("closed", closed, get_args(Closed))
    if date is not None and start is not None and end is not None:
        return Cover(date, start, end, closed)
    if (date, start, end, closed) != (None, None, None, "left"):
        raise CredError(
            "To match claims by date, give all of date= (a column of the claims), and start= and "
            "end= (columns of the policies)."
        )
    return None


def _check_columns(matching: Matching, amount: str, by: str | None) -> None:
    cover, side = matching.cover, "policies"
    try:
        require_keys(matching.policies.schema, matching.on)
        require_keys(matching.policies.schema, [cover.start, cover.end] if cover else [])
        side = "claims"
        require_keys(matching.claims.schema, [*matching.on, *options.names(by)])
        require_keys(matching.claims.schema, [cover.date] if cover else [])
        require_numbers(matching.claims, [amount])
    except CredError as error:
        raise CredError(f"In the {side}: {error}") from None
    matching.check()


def _joined(matching: Matching, amounts: Amounts, orphans: Orphans) -> pl.LazyFrame:
    """The claims are placed by a query of their own, which no later filter or head can reach."""
    added = matching.claims.frame.select(**amounts.columns()).collect_schema()
    for name in added:
        if name in matching.policies.schema:
            raise CredError(f"The policies already have a column {name!r}. Drop or rename it.")
    row = matching.policy_columns()
    placed = then_whole(
        pl.LazyFrame({"start": [0]}),
        lambda _: _placed(summed_claims(matching, amounts), matching, orphans),
        {**matching.policy_rows().collect_schema(), **added},
    )
    return (
        matching.policies.frame.with_columns(**row)
        # A null end must meet itself. No placed claim has a null key.
        .join(placed, on=list(row), how="left", nulls_equal=END in row, maintain_order="left")
        .drop(list(row))
        .with_columns(pl.col(name).fill_null(0) for name in added)
    )


def _placed(sums: pl.DataFrame, matching: Matching, orphans: Orphans) -> pl.DataFrame:
    """The summed claims by `matching.policy_columns()`, each of them known to fit one row."""
    comparable = matching.in_policy_dtypes(sums)
    most = sums.height + SPARE_PAIRS
    pairs = _pairs(comparable, matching).head(most).collect(engine="streaming")
    rows_fitted = np.bincount(pairs["index"].to_numpy(), minlength=sums.height)
    if (rows_fitted > 1).any():
        found = sums.filter(rows_fitted > 1)
        raise CredError(
            f"Several rows of the policies fit {'at least ' * (pairs.height == most)}"
            f"{misfits.size_of(found)}, {misfits.why_several(found, matching)}"
        )
    if not rows_fitted.all():
        found = sums.filter(rows_fitted == 0)
        message = (
            f"No row of the policies fits {misfits.size_of(found)}, "
            f"{misfits.why_none(found, matching)}"
        )
        if orphans == "error":
            raise CredError(f'{message} To leave such claims out, give orphans="drop".')
        warn(f"{message} These claims are left out.")
    if matching.cover is None:
        return comparable.filter(rows_fitted > 0)
    dated = comparable.drop(DATE)[pairs["index"]].with_columns(pairs[START], pairs[END])
    return dated.group_by(list(matching.policy_columns())).sum()


def _pairs(claims: pl.DataFrame, matching: Matching) -> pl.LazyFrame:
    """Each claim's `index` once for every row that it fits, with that row's period if any."""
    keys = keys_of(matching.on)
    numbered = claims.lazy().select(list(matching.claim_columns())).with_row_index()
    # Left to choose, Polars might hold the policies in memory.
    pairs = matching.policy_rows().join(numbered, on=keys, build_side="force_right")
    if matching.cover is None:
        return pairs.select("index")
    return pairs.filter(matching.cover.in_force()).select("index", START, END)
