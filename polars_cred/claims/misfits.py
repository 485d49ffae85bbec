"""What to say of claims that fit no row of policies, or several."""

from __future__ import annotations

import polars as pl

from polars_cred.claims.matching import DATE, END, START, Matching
from polars_cred.errors import counted, described, shown
from polars_cred.inputs.columns import is_text
from polars_cred.inputs.keys import first_of, key, keys_of

# So many claims are looked up among the policies again, to find the likeliest cause.
SEARCHED_CLAIMS = 1000
# The search stops at so many rows of policies, which bounds its memory.
SEARCHED_ROWS = 100_000
_CLAIMS = pl.selectors.starts_with("claims")
_AMOUNTS = pl.selectors.starts_with("amount", "excess")


def size_of(claims: pl.DataFrame) -> str:
    """The number and the amount of some summed claims, in words."""
    count, amount = (sum(claims.select(each.sum()).row(0)) for each in (_CLAIMS, _AMOUNTS))
    return f"{counted(count, 'claim')} of {amount:,.2f} in all"


def why_several(claims: pl.DataFrame, matching: Matching) -> str:
    """An example of summed claims that fit several rows, with its cause and the fix."""
    keys, cover = keys_of(matching.on), matching.cover
    claim = claims.sort(list(matching.claim_columns())).head(1)
    example = _example(claim, matching)
    if cover is None:
        return (
            f"{example}. If a policy has a row per period, give date=, start= and end=, or add the "
            "period to on=. If its rows are repeats, remove them with unique()."
        )
    rows = matching.policy_rows().join(matching.in_policy_dtypes(claim).lazy(), on=keys)
    two = rows.filter(cover.in_force()).head(2).collect(engine="streaming").sort(START, END)
    if two[END][0] == two[START][1] and cover.closed == "both":
        fix = 'One ends on the day that the next starts: closed="left" gives that day to the next.'
    else:
        fix = "End each row where the next starts, or add to on= what tells them apart."
    return f"{example}, which lies both {_period(two, 0)} and {_period(two, 1)}. {fix}"


def why_none(claims: pl.DataFrame, matching: Matching) -> str:
    """An example of summed claims that fit no row, with its likeliest cause and the fix."""
    keys, place, cover = keys_of(matching.on), list(matching.claim_columns()), matching.cover
    claims = claims.select(place).sort(place).head(SEARCHED_CLAIMS)
    if claims.head(1).drop_nulls().is_empty():
        return f"{_example(claims, matching)}. A null matches nothing: fill it in."
    near = _with_near_rows(claims, matching)
    if near.is_empty():
        return f"{_example(claims, matching)}. No policy has that key: check the filters before."
    same = pl.all_horizontal(pl.col(name) == pl.col(f"{name}_policy") for name in keys)
    if cover is None or near.filter(same).is_empty():
        spelled = described({name: near[f"{key(name)}_policy"][0] for name in matching.on})
        return (
            f"{_example(near, matching)}. The policies have {spelled}: spell both alike, with "
            ".str.strip_chars(), .str.to_uppercase() or .str.zfill()."
        )
    near, date = near.filter(same), pl.col(DATE)
    if (backwards := near.filter(pl.col(END) < pl.col(START))).height:
        return (
            f"{_example(backwards, matching)}. Its policy ends before it starts, and runs "
            f"{_period(backwards, 0)}. Check that start= and end= are not swapped."
        )
    for bound, day in (END, "last"), (START, "first"):
        if (edge := near.filter((date == pl.col(bound)) & pl.col(START).is_not_null())).height:
            return (
                f"{_example(edge, matching)}, the {day} day of its policy, which runs "
                f'{_period(edge, 0)}. If that day is covered, give closed="both".'
            )
    at_midnight = (pl.col(END) == date.dt.truncate("1d")) & pl.col(START).is_not_null()
    if near.schema[END] == pl.Datetime and (edge := near.filter(at_midnight)).height:
        return (
            f"{_example(edge, matching)}, on the last day of its policy, which runs only "
            f"{_period(edge, 0)}. If all that day is covered, make start= and end= dates with "
            '.dt.date(), and give closed="both".'
        )
    return (
        f"{_example(near, matching)}. Its policy was not in force then, but {_period(near, 0)}, "
        "for one. Check the dates, and the filters before."
    )


def _with_near_rows(claims: pl.DataFrame, matching: Matching) -> pl.DataFrame:
    """Pair claims with the rows whose keys differ at most in case, spaces or leading zeros."""
    keys, claims = keys_of(matching.on), matching.in_policy_dtypes(claims)

    def plain(name: str) -> pl.Expr:
        if not is_text(claims.schema[name]):
            return pl.col(name).alias(f"plain {name}")
        text = pl.col(name).cast(pl.String).str.replace_all(r"[\s\p{C}]", "")
        return text.str.to_lowercase().str.strip_chars_start("0").alias(f"plain {name}")

    rows = matching.policy_rows().with_columns(map(plain, keys))
    pairs = rows.rename({name: f"{name}_policy" for name in keys}).join(
        claims.lazy().with_columns(map(plain, keys)),
        on=[f"plain {name}" for name in keys],
        build_side="force_right",
    )
    return pairs.head(SEARCHED_ROWS).collect(engine="streaming").sort(pl.all())


def _example(claims: pl.DataFrame, matching: Matching) -> str:
    dated = "" if matching.cover is None else f", {matching.cover.date} = {shown(claims[DATE][0])}"
    return f"such as {first_of(claims, matching.on)}{dated}"


def _period(rows: pl.DataFrame, row: int) -> str:
    return f"from {shown(rows[START][row])} to {shown(rows[END][row])}"
