"""interactions="auto": try every pair of factors and curves, and take those that gain most."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import polars as pl

from polars_cred.glm.coefficients import judged
from polars_cred.glm.core.objective import Estimate, Problem
from polars_cred.glm.core.screening import pair_gains
from polars_cred.glm.spec import Spec
from polars_cred.glm.sums import CellSums
from polars_cred.glm.terms.pair import PairTerm
from polars_cred.glm.terms.slots import Slots
from polars_cred.numerics.arrays import Floats, sum_by

_MOST_TAKEN = 10  # More would make the tariff hard to read, and gain little.
_LEAST_GAIN = 2.0  # In log-likelihood: less would not be worth a table.
_SCHEMA = {"term": pl.String, "a": pl.String, "b": pl.String, "gain": pl.Float64}


def screened(
    spec: Spec, mains: Sequence[Slots], sums: CellSums, problem: Problem, estimate: Estimate
) -> pl.DataFrame:
    """A row per pair, best first: its `term`, columns `a` and `b`, `gain`, and if it is `taken`."""
    margins = {}
    for each in mains:
        if each.term.option == "factors" and not each.term.refusal_to_pair(each.size):
            coarse = Slots(each.term, sums, [each.term.pair_axis(sums)])
            (dimension,), own = coarse.dimensions, sums.factor_totals(each.term.name).raw_weight
            weight = sum_by(dimension.coding.of(np.arange(len(own))), own, coarse.size)
            (margin,) = coarse.margins(weight * ~judged(spec, coarse)[1])
            margins[each.term] = dimension.coding, each.term.pair_basis(margin)
    pairs = [PairTerm(*two) for two in combinations(margins, 2)]
    pairs = [each for each in pairs if each not in spec.terms]
    gains = pair_gains(
        problem, estimate, [[margins[part] for part in each.parts] for each in pairs]
    )
    rows = [(each.name, *each.keys, gain) for each, gain in zip(pairs, gains, strict=True)]
    table = pl.DataFrame(rows, _SCHEMA, orient="row").sort(
        pl.col("gain").round(6), descending=True, maintain_order=True
    )
    return table.with_columns(
        taken=pl.int_range(pl.len()) < _number_taken(table["gain"].to_numpy())
    )


def _number_taken(gains: Floats) -> int:
    """Benjamini and Hochberg's rule on falling gains: each real pair lowers the bar for the next.

    About one pair in 20 e^(g − 1) gains g by chance, so about one fit in 20 takes any by chance.
    """
    ranks = np.arange(1, len(gains) + 1)
    passed = gains > np.maximum(_LEAST_GAIN, 1 + np.log(len(gains) / ranks))
    return min(int(ranks[passed].max(initial=0)), _MOST_TAKEN)
