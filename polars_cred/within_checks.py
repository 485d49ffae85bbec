"""Warn where a within variance rests on too little, or where Poisson's is far below the data's.

Every z follows from the within variance, and a wrong one leaves a table that looks sound. These
checks judge each portfolio from its groups' sums, so they serve any model and cost the pass over
the rows nothing.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from polars_cred.errors import counted, warn
from polars_cred.numerics.arrays import Flags, Floats, divide, sum_by
from polars_cred.scatter import Scatter

ENOUGH_VARYING = 100  # groups; a variance from fewer is off by 10% or more
FEW_DEGREES = 1 / 3  # per group; with more, the between variance is about as poorly known
TINY = 1 / 30  # of the average row's weight: under two weeks, where most rows are a year
SWAMPED = 1 / 2  # of the squares: the share at which tiny rows double the within variance
LEAST_SHARE = 1 / 1000  # of the squares, for a row or a group to count as one of a few
OUTLYING = 1.5  # times the squares that a group's degrees of freedom account for
EXTREME = 25  # times what an ordinary row adds to the squares: five standard deviations
OWN_SURPLUS = 1 / 2  # of a group's claims above the mean: the least put down to its worst row
SPARSE = 2  # per row; whole numbers that average less are claim counts, not money
ENOUGH_DEGREES = 10  # to tell overdispersion from chance
OVERDISPERSED = 5  # times the likelihood's variance
PAST_RARE_COUNTS = 100  # times Poisson's variance, where the scatter also exceeds the mean
PAST_ANY_COUNTS = 1000  # times Poisson's variance: even for large cells, with factors left out
NEVER_NONE = 100  # expected claims, at which a real group does not come out with none
MANY_WITH_NONE = 1 / 5  # of such groups
SHOWN = 3  # rows or groups in a message

SUPPLY_WITHIN = 'Supply within="poisson" for claim counts, or a number as within=.'
ESTIMATE_WITHIN = 'Leave out within="poisson", or supply a number as within=.'

# Given two limits for each group, the rows lighter than the first that add more than the second to
# its squares: their `group` (a position), `rows` (how many are alike), `squares`, and text `shown`.
FindRows = Callable[[Floats, Floats], pl.DataFrame]


def is_beyond_doubt(rows: pl.Series, squares: pl.Series) -> bool:
    """Whether one portfolio's groups are sure to pass the next two checks, as very many mostly are.

    That is much quicker to see than to make their `Scatter`.
    """
    has_repeats = rows.sum() >= (1 + FEW_DEGREES) * len(rows)
    return has_repeats and not (squares > LEAST_SHARE * float(squares.sum())).any()


def warn_of_few_repeats(scatter: Scatter, cure: str = SUPPLY_WITHIN) -> None:
    """Warn where nearly all groups have no row to spare, and few of the rest show any scatter."""
    degrees, groups = scatter.sums.degrees, scatter.summed(scatter.rows > 0)
    found = (degrees > 0) & (degrees < FEW_DEGREES * groups)
    if not found.any():
        return
    varying = scatter.summed((scatter.squares > 0) & (scatter.degrees > 0))
    if not (found := found & (varying < ENOUGH_VARYING)).any():
        return
    first = int(found.argmax())
    repeated = scatter.inside(first) & (scatter.degrees > 0)
    example = scatter.named(int(np.where(repeated, scatter.squares, -np.inf).argmax()))
    warn(
        f"The within variance of {scatter.response!r} rests on very little{scatter.where(found)}: "
        f"only {repeated.sum():,} of the {groups[first]:,.0f} levels of {scatter.term!r} have "
        f"enough rows to show it, such as {example}, and the rows differ in "
        f"{varying[first]:,.0f} of them. So every z may be far off. {cure}"
    )


def warn_of_tiny_rows(
    scatter: Scatter,
    cure: str = SUPPLY_WITHIN,
    find_rows: FindRows | None = None,
    finds_all: bool = True,
) -> Flags:
    """Warn where a few rows of tiny weight make most of the squares. Returns those portfolios.

    `find_rows` is called only if the sums give cause. Without it, or unless it `finds_all` (it
    cannot after an update), the groups are named as far as their sums are proof.
    """
    sums = scatter.sums
    found = np.zeros(scatter.portfolios, bool)
    outlying = scatter.squares > scatter.spread(LEAST_SHARE * sums.squares)
    # With very many groups this is the usual end, which spares the work below.
    if scatter.squares[outlying].sum() <= SWAMPED * sums.squares.min():
        return found
    outlying &= scatter.squares > OUTLYING * scatter.degrees * scatter.spread(sums.within)
    if not (suspect := _gives_cause(scatter, outlying)).any():
        return found
    light = TINY * divide(sums.weight, sums.rows) * suspect
    if find_rows is not None:
        rows = find_rows(scatter.spread(light), scatter.spread(LEAST_SHARE * sums.squares))
        found = _warn_of_rows(scatter, rows, cure)
    if find_rows is None or not finds_all:
        found |= _warn_of_groups(scatter, outlying & scatter.spread(suspect & ~found), light, cure)
    return found


def _gives_cause(scatter: Scatter, outlying: Flags) -> Flags:
    """Whether the rows deserve a look. Tiny rows swell the squares, but hardly move the means."""
    sums = scatter.sums
    sparse, past_poisson = _holds_counts(scatter), (1 - SWAMPED) * sums.within > sums.mean
    if sparse.all():
        return np.asarray(past_poisson)
    others = ~outlying
    rest = divide(
        scatter.summed(scatter.squares * others), scatter.summed(scatter.degrees * others)
    )
    extreme = scatter.squares > 2 * (scatter.degrees + EXTREME) * scatter.spread(rest)
    in_few = scatter.summed(scatter.squares * (outlying & extreme)) > SWAMPED * sums.squares
    in_all = sums.within > OVERDISPERSED * scatter.between_mean_square
    return np.asarray(np.where(sparse, past_poisson, in_few | in_all))


def _holds_counts(scatter: Scatter) -> Flags:
    """The portfolios that hold claim counts, by the look of them."""
    return np.asarray(scatter.whole & (scatter.sums.total < SPARSE * scatter.sums.rows))


def _dominate_squares(scatter: Scatter, count: Floats, squares: Floats) -> Flags:
    """Whether so many rows, with these squares, are extreme and make most of their portfolio's."""
    sums = scatter.sums
    rest = divide(sums.squares - squares, sums.degrees - count, np.inf)
    extreme = (sums.degrees - count >= ENOUGH_DEGREES) & (divide(squares, count) > EXTREME * rest)
    return np.asarray(extreme & (squares > SWAMPED * sums.squares))


def _warn_of_rows(scatter: Scatter, rows: pl.DataFrame, cure: str) -> Flags:
    rows = rows.sort("squares", "shown", descending=[True, False])
    portfolio = scatter.spread(np.arange(scatter.portfolios))[rows["group"].to_numpy()]
    count, squares = (
        sum_by(portfolio, rows[name].to_numpy(), scatter.portfolios) for name in ("rows", "squares")
    )
    found = _dominate_squares(scatter, count, squares)
    if found.any():
        first = int(found.argmax())
        what = f"{counted(int(count[first]), 'row')} of tiny weight"
        examples = rows["shown"].filter(portfolio == first).head(SHOWN).to_list()
        _warn_of_swamping(scatter, found, squares, what, examples, cure)
    return found


def _warn_of_groups(scatter: Scatter, outlying: Flags, light: Floats, cure: str) -> Flags:
    sums, total = scatter.sums, scatter.total
    # Where nothing is negative, a group's lightest row weighs at most T² / Σ w x².
    lightest = divide(total**2, scatter.squares + divide(total**2, scatter.weight))
    proven = (lightest < scatter.spread(light * (scatter.summed(total < 0) == 0))) & (total > 0)
    # Among counts, t claims on a weight of w add t²/w to the squares, and t to the group's total.
    excess = scatter.squares - OVERDISPERSED * scatter.degrees * scatter.spread(sums.mean)
    surplus = total - scatter.weight * scatter.spread(sums.mean)
    claims = np.maximum(OWN_SURPLUS * surplus, 1)
    groups = outlying & (
        proven | (excess * scatter.spread(light * _holds_counts(scatter)) > claims**2)
    )
    count, squares = scatter.summed(groups), scatter.summed(scatter.squares * groups)
    found = _dominate_squares(scatter, count, squares)
    if found.any():
        first = int(found.argmax())
        (positions,) = np.nonzero(groups & scatter.inside(first))
        worst = positions[np.argsort(-scatter.squares[positions], kind="stable")[:SHOWN]]
        levels = f"{counted(int(count[first]), 'level')} of {scatter.term!r}"
        what = f"{levels}, seemingly from rows of tiny weight"
        _warn_of_swamping(scatter, found, squares, what, list(map(scatter.named, worst)), cure)
    return found


def _warn_of_swamping(
    scatter: Scatter, found: Flags, squares: Floats, what: str, examples: list[str], cure: str
) -> None:
    first = int(found.argmax())
    share = min(squares[first] / scatter.sums.squares[first], 1)
    warn(
        f"{share:.1%} of the within variance of {scatter.response!r}{scatter.where(found)} comes "
        f"from {what}, so every z is too low. See {'; '.join(examples)}. If those weights are "
        f"right, {cure[0].lower()}{cure[1:]}"
    )


def past_counts(excess: ArrayLike, per_row: ArrayLike, whole: ArrayLike = True) -> Flags:
    """Whether data with `excess` times Poisson's variance is more than overdispersed counts.

    `per_row` is its total over its rows, and `whole` whether its totals are all whole numbers.
    Counts are overdispersed by what the model leaves out, and the more so the more a row holds.
    """
    excess, per_row = np.asarray(excess), np.asarray(per_row)
    large = excess > np.clip(per_row, PAST_RARE_COUNTS, PAST_ANY_COUNTS)
    return np.where(whole, large & (per_row >= SPARSE), excess > OVERDISPERSED)


def may_be_amounts(scatter: Scatter) -> bool:
    """Whether sums that lack the squares leave room for `warn_of_amounts` to find anything."""
    varies = scatter.between_mean_square > OVERDISPERSED * scatter.sums.mean
    return bool((varies & ~_holds_counts(scatter)).any())


def warn_of_amounts(
    scatter: Scatter, setting: str = 'within="poisson"', cure: str = ESTIMATE_WITHIN
) -> Flags:
    """Warn where within="poisson" meets what cannot be counts. Returns those portfolios."""
    sums, repeats = scatter.sums, scatter.sums.degrees >= ENOUGH_DEGREES
    excess = divide(sums.within, sums.mean)
    if repeats.all() and not (excess > OVERDISPERSED).any():
        return ~repeats
    # Tiny rows swell the squares within groups alone, and Poisson's variance is their cure.
    spread = divide(scatter.between_mean_square, sums.mean)
    amounts = past_counts(excess, divide(sums.total, sums.rows), scatter.whole)
    amounts &= repeats & ((spread > OVERDISPERSED) | (spread == 0))
    # Without repeats, real differences between groups cannot be told from noise.
    large = scatter.weight * scatter.spread(sums.mean) > NEVER_NONE
    gaps = scatter.summed(large & (scatter.total == 0)) > MANY_WITH_NONE * scatter.summed(large)
    found = amounts | (~repeats & (spread > PAST_ANY_COUNTS) & (gaps | ~scatter.whole))
    if found.any():
        first = int(found.argmax())
        times, where = (excess, "within a") if repeats[first] else (spread, "by")
        warn(
            f"Column {scatter.response!r} varies {times[first]:,.0f} times as much {where} "
            f"{scatter.term!r} as {setting} allows{scatter.where(found)}, so z is too high. "
            f"That setting is for claim counts, not amounts. {cure}"
        )
    return np.asarray(found)


def warn_of_poisson_dispersion(
    response: str, dispersion: float | None, degrees: float, per_row: float, whole: bool = True
) -> None:
    """Warn where a Poisson GLM whose standard errors take a dispersion of 1 has fitted amounts.

    `dispersion` is Pearson's, on `degrees` of freedom. The rest are as in `past_counts`.
    """
    if dispersion and degrees >= ENOUGH_DEGREES and past_counts(dispersion, per_row, whole):
        warn(
            f"Column {response!r} varies {dispersion:,.0f} times as much as family='poisson' "
            f"allows, so the standard errors are {dispersion**0.5:,.0f} times too small. That "
            'family is for claim counts. For amounts, give family="tweedie" with power=, or '
            'family="gamma"; or keep these rates with dispersion="pearson".'
        )
