"""Solve one equation per portfolio, all at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polars_cred.numerics.arrays import Flags, Floats, Ints

_TOLERANCE = 1e-13  # Absolute, and a little above rounding.


class Roots(NamedTuple):
    """A root for each function, and how the search went."""

    values: Floats
    iterations: int
    converged: bool


def falling_roots(
    function: Callable[[Floats], Floats], low: Floats, high: Floats, wanted: Flags
) -> Roots:
    """Where each wanted element falls through 0 between its bounds. The others stay at `low`."""
    from scipy.optimize import brentq
    from scipy.optimize.elementwise import find_root

    values = low.copy()
    if not wanted.any():
        return Roots(values, 0, True)
    if len(low) == 1:
        # Several times quicker to start, which counts inside a GLM's rounds.
        values[0], report = brentq(
            lambda x: float(function(np.array([x]))[0]),
            low[0],
            high[0],
            xtol=_TOLERANCE,
            full_output=True,
            disp=False,
        )
        return Roots(values, report.iterations, report.converged)

    def of_some(trial: Floats, positions: Ints) -> Floats:
        full = low.copy()
        full[positions] = trial
        return function(full)[positions]

    found = find_root(
        of_some,
        (low[wanted], high[wanted]),
        args=(np.flatnonzero(wanted),),
        tolerances={"xatol": _TOLERANCE},
    )
    values[wanted] = found.x
    return Roots(values, int(np.max(found.nit)), bool(np.all(found.success)))
