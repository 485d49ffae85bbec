"""Warn of rows that are valid, but look like an accident of how the file was saved."""

from __future__ import annotations

import math
import re

import polars as pl

from polars_cred.errors import warn
from polars_cred.inputs.hints import is_totals_label
from polars_cred.inputs.keys import first_of, key
from polars_cred.inputs.layout import Layout

_TOTAL_LABEL = re.compile(r"tota|\bsum|somme|gesamt|^all\b", re.IGNORECASE)
# Among fewer rows, one may well equal the rest by chance.
_ROWS_PAST_CHANCE = 12
_LEAST_SHARE = 0.3  # Beside its subtotals, a totals row has a third of the weight.


def warn_of_totals_row(sums: pl.DataFrame, layout: Layout) -> None:
    """Look for one row that is the sum of the others, in `weight`, `total` and `rows_used` by key.

    Rating it as a group would count every claim twice in the collective.
    """
    weighted = layout.responses[0].weight is not None
    measure = "weight" if weighted else "total"
    at = sums[measure].arg_max()
    if at is None or sums["rows_used"][at] != 1:
        return

    def is_sum(name: str, tolerance: float) -> bool:
        own = float(sums[name][at])
        others = float(sums[name].sum()) - own
        # With subtotals too, the others come to twice as much.
        return own != 0 and any(math.isclose(others, own * n, rel_tol=tolerance) for n in (1, 2))

    names = [name for name in layout.grain if name != layout.split]
    labels = [str(sums[key(name)][at]) for name in names]
    labelled = any(map(_TOTAL_LABEL.search, labels))
    # A prior scales the weights, and a totals row's own is a sum or a mean, so nothing adds up.
    outweighs = (
        layout.prior is not None
        and any(map(is_totals_label, labels))
        and sums[measure][at] >= _LEAST_SHARE * float(sums[measure].sum())
    )
    many = weighted and int(sums["rows_used"].sum()) > _ROWS_PAST_CHANCE
    adds_up = (labelled and is_sum(measure, 1e-2)) or (
        many and is_sum("weight", 1e-6) and is_sum("total", 1e-6)
    )
    if adds_up or outweighs:
        finding = "is the sum of the other rows" if adds_up else "outweighs every other group"
        warn(
            f"The 1 row with {first_of(sums.slice(at, 1), names)} {finding}. "
            "If it is a totals row, filter it out, with any subtotals: it was counted as data."
        )
