"""Venter's refinements of Bühlmann–Straub, as steps around the plain model."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import polars as pl

from polars_cred.expressions import blend
from polars_cred.inputs.keys import key, keys_of
from polars_cred.inputs.layout import Layout, Support, not_negative
from polars_cred.inputs.sums import listed_groups
from polars_cred.models.between import deviation, quotient
from polars_cred.models.levels import Rules, upwards
from polars_cred.models.tree import Tree, at, put

Transform = Literal["log"] | float

_WEIGHT = pl.col("weight")
_TOTAL = pl.col("total")
_WITHIN = pl.col("row_within")
_SHOCK = pl.col("shock")
_REWEIGHTINGS = 3  # Of the regression for the variances, whose weights depend on them.
_COLLINEAR = 1e-10  # A smaller relative determinant cannot tell the two variances apart.
STEIN_GROUPS = 4  # Stein's correction needs more than three groups.


def with_shock(
    periods: pl.LazyFrame, tree: Tree, within: pl.Expr | None, shock: pl.Expr | None
) -> pl.LazyFrame:
    """Estimate what is not given of Var(x) = s + σ²/w, and weigh each period by it.

    A group's sum of squares is expected to be (n − 1) σ² + (W − Σ w²/W) s. The regression weighs
    each group by the inverse variance of that sum, or the largest groups would decide alone.
    """
    keys = keys_of(tree.keys(1))
    periods = periods.with_columns(
        own_mean=(_TOTAL.sum() / _WEIGHT.sum()).over(keys),
        freedom=(_WEIGHT.count().cast(pl.Float64) - 1).over(keys),
        reach=(_WEIGHT.sum() - (_WEIGHT**2).sum() / _WEIGHT.sum()).over(keys),
    )
    freedom, reach = pl.col("freedom"), pl.col("reach")
    periods = periods.with_columns(
        spread=(_WEIGHT * deviation(_TOTAL / _WEIGHT, pl.col("own_mean")) ** 2).sum().over(keys),
        # A group stands on one row for each of its periods.
        base_pull=pl.when(_WEIGHT.is_not_null() & (freedom > 0)).then(1 / (freedom + 1)),
    ).with_columns(pull=pl.col("base_pull") / freedom)
    for _ in range(_REWEIGHTINGS + 1 if within is None or shock is None else 1):
        periods = _regressed(periods, tree, within, shock)
        expected = freedom * _WITHIN + reach * _SHOCK
        pull = pl.when(expected > 0).then(freedom / expected**2).otherwise(1 / freedom)
        periods = periods.with_columns(pull=pl.col("base_pull") * pull)
    # Where σ² is 0 only the shock is left, and every period counts alike.
    only_shock = (_WITHIN == 0) & (_SHOCK > 0)
    damping = 1 / (1 + _WEIGHT * quotient(_SHOCK, _WITHIN).fill_null(0.0))
    damping = pl.when(only_shock).then(1 / _WEIGHT).otherwise(damping)
    return periods.with_columns(
        weight=_WEIGHT * damping,
        total=_TOTAL * damping,
        noise=pl.when(only_shock).then(_SHOCK).when(_SHOCK.is_not_null()).then(_WITHIN),
    )


def _regressed(
    periods: pl.LazyFrame, tree: Tree, within: pl.Expr | None, shock: pl.Expr | None
) -> pl.LazyFrame:
    """Least squares for `row_within` and `shock`, neither below 0."""
    u, v, y = "freedom", "reach", "spread"
    products = {
        f"{a}*{b}": tree.inside((pl.col("pull") * pl.col(a) * pl.col(b)).sum())
        for a, b in ((u, u), (u, v), (v, v), (u, y), (v, y))
    }
    uu, uv, vv, uy, vy = map(pl.col, products)
    periods = periods.with_columns(**products)
    if shock is None and within is not None:
        shock = quotient(vy - uv * within, vv).clip(0)
    elif shock is None:
        # With equal weights the two cannot be told apart, and the plain model stands.
        determinant = uu * vv - uv**2
        free = pl.when(determinant > _COLLINEAR * uu * vv).then((uu * vy - uv * uy) / determinant)
        shock = pl.when(uu > 0).then(free.fill_null(0.0).clip(0))
        shock = pl.when(uy < uv * shock).then(vy / vv).otherwise(shock)
    periods = periods.with_columns(shock=shock)
    fitted = quotient(uy - uv * _SHOCK, uu).clip(0)
    return periods.with_columns(row_within=fitted if within is None else within)


def latest_periods(
    periods: pl.LazyFrame, layout: Layout, tree: Tree, rules: Rules, enough: float
) -> tuple[pl.LazyFrame, Rules]:
    """Estimate the structure from all periods, then keep each group's latest that reach z."""
    assert layout.period is not None
    keys, amounts = keys_of(layout.keys), _amounts(layout)
    lists = {f"each_{name}": pl.col(name) for name in amounts}
    newest_first = periods.sort(key(layout.period), descending=True)
    whole = upwards(tree.numbered(regrouped(newest_first, layout, **lists)), tree, rules)
    periods = whole.drop(*amounts, "n", "squares").explode(*lists, empty_as_null=True)
    periods = periods.rename(dict(zip(lists, amounts, strict=True)))
    later = (_WEIGHT.fill_null(0.0).cum_sum().shift(fill_value=0.0)).over(keys)
    short = (later == 0) | (later < at("k", 1) * enough / (1 - enough)).fill_null(True)
    periods = periods.with_columns(pl.when(short).then(pl.col(name)) for name in amounts)
    structure = {1: at("between", 1)}
    return periods, replace(rules, within=at("within", 1), between=structure, k=at("k", 1))


def _amounts(layout: Layout) -> list[str]:
    return ["weight", "total", *(["raw_weight", "untransformed"] if layout.transform else [])]


def regrouped(periods: pl.LazyFrame, layout: Layout, **extra: pl.Expr) -> pl.LazyFrame:
    """Each group's moments, with what earlier steps found about its portfolio."""
    carried = pl.col(r"^(shock|row_within|noise|(kept_\w+|within|between|k|unbiased|root)@1)$")
    squares = _WEIGHT * (_TOTAL / _WEIGHT - _TOTAL.sum() / _WEIGHT.sum()) ** 2
    groups = periods.group_by(keys_of(layout.keys)).agg(
        pl.col(_amounts(layout)).sum(),
        carried.first(),
        n=_WEIGHT.count().cast(pl.Int64),
        squares=squares.sum(),
        **extra,
    )
    return listed_groups(groups, layout)


def with_stein(
    nodes: pl.LazyFrame, tree: Tree, rules: Rules, groups: pl.Expr | None
) -> pl.LazyFrame:
    """Shrink less, by (I − 3)/(I − 1), for the error in estimating k from I `groups`."""
    z, weight, collective = at("z", 1), at("weight", 1), at("estimate", 0)
    if groups is None:
        groups = tree.summed(weight > 0, 1).cast(pl.Float64)
    nodes = put(nodes, 0, groups=groups)
    groups = at("groups", 0)
    gain = pl.when(z > 0).then((1 - z) * 2 / (groups - 1)).otherwise(0.0)
    nodes = put(nodes, 1, gain=pl.when(groups >= STEIN_GROUPS).then(gain))
    gain = at("gain", 1)
    if rules.known_mean is not None:
        share = pl.lit(0.0)
    elif rules.fixed_mean(tree) is None:
        share = z / at("weight", 0)
    else:
        share = at("share", 1)
    # The gain carries the group's own deviation, which is also part of the collective's.
    variance = at("between", 1) + at("within", 1) / weight
    added = gain * variance * (gain + 2 * (1 - z - gain) * share)
    added -= gain * (2 * (1 - z) - gain) * at("error", 0)
    return put(
        nodes,
        1,
        z=z + gain,
        estimate=blend(at("observed", 1), collective, z + gain),
        error=at("error", 1) + pl.when(gain > 0).then(added).otherwise(0.0),
    )


def transforming(layout: Layout, transform: Transform) -> Layout:
    """The layout that sums a log or a power of the ratios, and refuses those without one."""
    if isinstance(transform, str):
        support = Support(
            lambda ratio, total: total > 0,
            'is zero or negative, which transform="log" cannot take',
            "Use a power such as transform=0.5",
        )
        return replace(layout, transform=pl.Expr.log, support=support)
    return replace(
        layout, transform=lambda ratio: ratio.pow(transform), support=not_negative("transform=")
    )


def transformed_back(
    nodes: pl.LazyFrame, tree: Tree, transform: Transform, scale: pl.Expr | None
) -> pl.LazyFrame:
    """Return to the user's units, and scale all estimates so that they balance."""

    def back(value: pl.Expr) -> pl.Expr:
        return value.exp() if isinstance(transform, str) else value.pow(1 / transform)

    observed, weight = pl.col("untransformed"), pl.col("raw_weight")
    if scale is None:
        charged = (weight * back(at("estimate", 1))).sum()
        scale = tree.inside(quotient(observed.sum(), charged).fill_null(1.0))
    nodes = put(nodes, 0, scale=pl.when(at("estimate", 1).is_not_null()).then(scale))
    return put(
        nodes,
        1,
        observed=quotient(observed, weight),
        complement=at("scale", 0) * back(at("estimate", 0)),
        estimate=at("scale", 0) * back(at("estimate", 1)),
        error=pl.lit(None, pl.Float64),
    )
