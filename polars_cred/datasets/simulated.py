"""A simulated motor portfolio of any size, and its true parameters."""

from __future__ import annotations

import os
from typing import overload

import polars as pl

from polars_cred.datasets.market import Market
from polars_cred.datasets.parts import MOST_LEVELS, in_parts
from polars_cred.errors import CredError
from polars_cred.inputs.usable import require_count


@overload
def simulate(
    rows: int,
    *,
    seed: int = ...,
    makes: int = ...,
    models: int = ...,
    postcodes: int = ...,
    fleets: int = ...,
    path: None = ...,
) -> pl.DataFrame: ...


@overload
def simulate(
    rows: int,
    *,
    seed: int = ...,
    makes: int = ...,
    models: int = ...,
    postcodes: int = ...,
    fleets: int = ...,
    path: str | os.PathLike[str],
) -> pl.LazyFrame: ...


def simulate(
    rows: int,
    *,
    seed: int = 0,
    makes: int = 40,
    models: int = 600,
    postcodes: int = 5000,
    fleets: int = 1000,
    path: str | os.PathLike[str] | None = None,
) -> pl.DataFrame | pl.LazyFrame:
    """A motor portfolio whose true rates are known, with a row per policy and year.

    The true frequency and severity are products of the relativities that `truth` lists. Claim
    counts are Poisson, and each claim is gamma with shape 2. There is no trend over the years.

    Parameters
    ----------
    rows
        The number of rows.
    seed
        The same seed gives the same rows, on the same version of NumPy.
    makes, models, postcodes, fleets
        The numbers of levels, each up to a million. Their sizes are very uneven, so the
        smallest may get no row.
    path
        A new or empty folder. The rows are written there as Parquet, a million at a time, so
        memory does not grow with `rows`.

    Returns
    -------
    polars.DataFrame or polars.LazyFrame
        The rows, or with `path` a scan of the same rows. The columns are the ordinary factors
        `age_band`, `region`, `vehicle_age`, `fuel` and `cover`; `mileage` in thousands of km;
        the many-level factors `make`, `model` (each of one make), `postcode` and `fleet`;
        `year` (2020 to 2024); `exposure` in years; `claims`; their `amount`; and
        `true_frequency` and `true_severity`.

    Examples
    --------
    >>> pc.datasets.simulate(1000, seed=1).shape
    (1000, 16)
    >>> pc.datasets.simulate(1000, path="policies").select(pl.len()).collect().item()
    1000
    """
    require_count("rows", rows, least=1)
    return in_parts(_market(seed, makes, models, postcodes, fleets).policies, rows, path)


def truth(
    *, seed: int = 0, makes: int = 40, models: int = 600, postcodes: int = 5000, fleets: int = 1000
) -> pl.DataFrame:
    """The parameters behind `simulate` with the same arguments.

    Parameters
    ----------
    seed, makes, models, postcodes, fleets
        As given to `simulate`.

    Returns
    -------
    polars.DataFrame
        A row per `term` and `level` (text), with its relativities for `frequency` and
        `severity`. The term `"intercept"` holds the base rates, and `"mileage"` the relativity
        for each thousand km; neither has a level. The relativities of `make`, `model` (within
        its make), `postcode` and `fleet` are independent gamma draws with mean 1 and the
        variances `frequency_between` and `severity_between`, which are null for other terms.

    Examples
    --------
    >>> fleets = pc.datasets.truth().filter(term="fleet")
    >>> fleets.height, fleets["frequency_between"][0]
    (1000, 0.12)
    """
    return _market(seed, makes, models, postcodes, fleets).truth()


def _market(seed: int, makes: int, models: int, postcodes: int, fleets: int) -> Market:
    require_count("seed", seed, least=0)
    counts = {"makes": makes, "models": models, "postcodes": postcodes, "fleets": fleets}
    for option, count in counts.items():
        require_count(option, count, least=1, most=MOST_LEVELS)
    if models < makes:
        raise CredError(f"Each make needs a model, but models={models} is below makes={makes}.")
    return Market(seed, makes, models, postcodes, fleets)
