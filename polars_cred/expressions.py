"""The formulas of credibility, for use in your own queries."""

from __future__ import annotations

from statistics import NormalDist

import polars as pl

from polars_cred.errors import CredError
from polars_cred.inputs.source import column
from polars_cred.options import frozen, require_number

_Operand = pl.Expr | str | float


def z(weight: _Operand, k: _Operand) -> pl.Expr:
    """The credibility `weight / (weight + k)`, named "z".

    It is 0 without weight or for an infinite `k`, and null where a column holds a null, a NaN
    or a negative value.

    Parameters
    ----------
    weight, k
        Each an expression, a column's name or a number.

    Examples
    --------
    >>> rows = pl.DataFrame({"fleet": ["A", "A", "B"], "exposure": [100, 200, 25]})
    >>> rows.group_by("fleet").agg(pc.z(pl.col("exposure").sum(), k=100)).sort("fleet").rows()
    [('A', 0.75), ('B', 0.2)]
    """
    weight = _expression("weight", weight, least=0)
    k = _expression("k", k, least=0, infinite=True)
    share = pl.when(weight == 0).then(0.0).otherwise(weight / (weight + k))
    return pl.when(weight >= 0, k >= 0, k.is_not_nan()).then(share).fill_nan(None).alias("z")


def blend(observed: _Operand, complement: _Operand, z: _Operand) -> pl.Expr:
    """The estimate `z * observed + (1 - z) * complement`, named "estimate".

    At a `z` of 0 it is the complement even if nothing was observed, and at 1 it needs no
    complement. It is null where a value that it needs is null or NaN, or `z` is outside 0 to 1.

    Parameters
    ----------
    observed, complement, z
        Each an expression, a column's name or a number.

    Examples
    --------
    >>> fleets = pl.DataFrame({"cost": [400.0, None], "exposure": [300, 0]})
    >>> fleets.select(pc.blend("cost", 200, pc.z("exposure", 100)))["estimate"].to_list()
    [350.0, 200.0]
    """
    if isinstance(z, int | float) and z > 1:
        raise CredError(f"z= takes a number from 0 to 1, not {z!r}.")
    observed, complement = _expression("observed", observed), _expression("complement", complement)
    z = _expression("z", z, least=0)
    own = pl.when(z == 0).then(0.0).otherwise(z * observed)
    borrowed = pl.when(z == 1).then(0.0).otherwise((1 - z) * complement)
    return pl.when(z.is_between(0, 1)).then(own + borrowed).fill_nan(None).alias("estimate")


def full_standard(probability: float = 0.9, tolerance: float = 0.05, cv: float = 0) -> float:
    """The number of claims that earns full credibility under limited fluctuation.

    With that many Poisson claims expected, the observed cost is within `tolerance` of its mean
    with this `probability`, by the normal approximation.

    Parameters
    ----------
    probability, tolerance
        Fractions: 0.9 and 0.05 for "within 5%, nine times in ten".
    cv
        The coefficient of variation of a claim's size. 0 gives the standard for frequency.

    Examples
    --------
    >>> round(pc.full_standard()), round(pc.full_standard(0.95, 0.05, cv=2))
    (1082, 7683)
    """
    require_number("probability", probability, above=0, below=1, optional=False)
    require_number("tolerance", tolerance, above=0, below=1, optional=False)
    require_number("cv", cv, least=0, optional=False)
    return (NormalDist().inv_cdf((1 - probability) / 2) / tolerance) ** 2 * (1 + cv**2)


def _expression(
    option: str, value: _Operand, least: float | None = None, infinite: bool = False
) -> pl.Expr:
    if isinstance(value, str):
        value = column(value)
    if isinstance(value, pl.Expr):
        return value.cast(pl.Float64)
    require_number(option, frozen(value), least=least, infinite=infinite, optional=False)
    return pl.lit(float(value))
