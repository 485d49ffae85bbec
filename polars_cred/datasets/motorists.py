"""A motor portfolio with raw ages, values and places, as one frame or as an insurer's two files."""

from __future__ import annotations

import os
from typing import overload

import polars as pl

from polars_cred.datasets.country import Country
from polars_cred.datasets.parts import MOST_LEVELS, in_parts, parts_of
from polars_cred.inputs.usable import require_count


@overload
def motor(
    rows: int, *, seed: int = ..., postcodes: int = ..., path: None = ...
) -> pl.DataFrame: ...


@overload
def motor(
    rows: int, *, seed: int = ..., postcodes: int = ..., path: str | os.PathLike[str]
) -> pl.LazyFrame: ...


def motor(
    rows: int, *, seed: int = 0, postcodes: int = 400, path: str | os.PathLike[str] | None = None
) -> pl.DataFrame | pl.LazyFrame:
    """A motor liability portfolio whose true rates follow curves, a map and one interaction.

    The true frequency is a product: smooth curves in `age` (a U), `bonus` (rising), `vehicle_age`
    (a hump) and `vehicle_value` (rising); an interaction of `age` and `vehicle_value`; relativities
    for `cover`, `fuel` and `use`; and a smooth map. Each postcode, make and model has a gamma
    relativity of its own on top, with mean 1 and variance 0.02. The true severity depends on `age`,
    `vehicle_value` and `fuel`. Counts are Poisson, and each claim is gamma with shape 2.

    Parameters
    ----------
    rows
        The number of policies, each with one row.
    seed
        The same seed gives the same rows, on every version of NumPy.
    postcodes
        The number of places, up to a million. The smallest may get no row.
    path
        A new or empty folder. The rows are written there as Parquet, a million at a time, so
        memory does not grow with `rows`.

    Returns
    -------
    polars.DataFrame or polars.LazyFrame
        The rows, or with `path` a scan of the same rows. The columns are `policy`; `year` (2020 to
        2024, without a trend); `age`; `bonus` (0, the best, to 20); `vehicle_age`; `vehicle_value`;
        `cover`, `fuel` and `use`; `make` and `model`; `postcode`, at `lon` and `lat`; `exposure` in
        years; `claims`; their `amount`; and `true_frequency` and `true_severity`.

    Examples
    --------
    >>> policies = pc.datasets.motor(1000)
    >>> policies.select("age", "vehicle_value", "postcode", "lon", "lat").row(0)
    (58, 8100.0, 'P005', 7.0166, 47.2356)
    """
    return in_parts(_country(rows, seed, postcodes).portfolio, rows, path)


def motor_files(
    rows: int, *, seed: int = 0, postcodes: int = 400
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The portfolio of `motor` as an insurer holds it: a policy file and a claim file.

    One liability claim in a hundred has an injury added to it, of 20,000 or more with a Pareto
    tail. Policies with more than liability cover also have claims for damage to their own car.

    Parameters
    ----------
    rows, seed, postcodes
        As in `motor`.

    Returns
    -------
    policies : polars.DataFrame
        The columns of `motor` up to `exposure`; `has_damage`; `current_premium` for a year, from a
        cruder tariff, and null for new business; and `true_cost`, the claims to expect in a year
        on the covers held.
    claims : polars.DataFrame
        A row per claim: its `policy`, its `peril` ("liability" or "damage"), and the amount `paid`.

    Examples
    --------
    >>> policies, claims = pc.datasets.motor_files(1000)
    >>> claims.head(2).rows()
    [(11, 'liability', 1863.21), (14, 'damage', 1333.29)]
    """
    policies, claims = zip(*map(_country(rows, seed, postcodes).files, parts_of(rows)), strict=True)
    return pl.concat(policies), pl.concat(claims)


def _country(rows: int, seed: int, postcodes: int) -> Country:
    require_count("rows", rows, least=1)
    require_count("seed", seed, least=0)
    require_count("postcodes", postcodes, least=1, most=MOST_LEVELS)
    return Country(seed, postcodes)
