"""Turn the plain model's rated groups into forecasts for the period after the data's last."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from polars_cred import options
from polars_cred.errors import CredError, warn
from polars_cred.inputs.keys import first_of, key, keys_of
from polars_cred.inputs.layout import Layout
from polars_cred.inputs.periods import observations
from polars_cred.inputs.source import then_whole
from polars_cred.inputs.sums import listed_groups
from polars_cred.models.drift.calendar import period_numbers
from polars_cred.models.drift.kalman import Histories
from polars_cred.models.drift.variances import Given, Structure, by_likelihood, by_moments
from polars_cred.models.levels import Rules, downwards, upwards
from polars_cred.models.tree import Tree
from polars_cred.numerics.arrays import Flags, Floats

Decay = Literal["estimate"] | float
# Gives the groups with any structure that an update keeps, and the rules to rate them by.
WithRules = Callable[[pl.LazyFrame], tuple[pl.LazyFrame, Rules]]

# What `structure` shows. `within@1` stays the plain model's, which its warnings speak of.
STRUCTURE = {"within": pl.col("drift_within"), "decay": pl.col("decay")}
_CONFLICTS = ("estimator", "shock", "max_k", "stein", "enough", "transform")


def check_decay(decay: Decay, given: Mapping[str, Any]) -> None:
    """Raise for a decay that cannot work with the other arguments that were `given`."""
    if isinstance(decay, str):
        options.require_choice("decay", decay, ["estimate"], " or a number from 0 to 1")
    else:
        options.require_number("decay", decay, least=0)
        if decay > 1:
            raise CredError(f"decay= is a correlation, from 0 to 1, not {decay!r}.")
    for name in _CONFLICTS:
        if name in given:
            options.refuse_together("decay=", f"{name}=", "that is for a risk that does not drift")
    if given.get("between") == math.inf or (given.get("k") == 0 and "within" in given):
        options.refuse_together("decay=", "an infinite between variance", "k=0 alone says the same")
    options.require_free(options.names(given.get("over")), ["decay"])


def too_short(term: str) -> tuple[pl.Expr, str, str]:
    """The problem of a portfolio that the plain model could rate, but whose decay is unknown."""
    return (
        pl.col("decay").is_null(),
        f"no {term!r} with enough periods to estimate the decay, which takes three, or two if a "
        "variance is given",
        "Supply decay= as a number.",
    )


def rated(
    sums: pl.LazyFrame, decay: Decay, tree: Tree, layout: Layout, with_rules: WithRules
) -> pl.LazyFrame:
    """A row per group in the plain model's columns, and those of `STRUCTURE`."""
    keys = keys_of([*layout.keys, str(layout.period)])

    def forecast(periods: pl.DataFrame) -> pl.DataFrame:
        periods = periods.sort(keys)
        groups, rules = with_rules(listed_groups(_moments(periods, layout).lazy(), layout))
        plain = downwards(upwards(tree.numbered(groups), tree, rules), tree, rules)
        plain = plain.with_columns(drift_within="within@1", decay=pl.lit(None, pl.Float64))
        if periods.is_empty():
            return pl.DataFrame(schema=plain.collect_schema())
        return _Drift(decay, layout, rules).forecast(plain.collect(), periods.drop_nulls("weight"))

    periods = observations(sums, layout).select(*keys, "weight", "total")
    schema = forecast(pl.DataFrame(schema=periods.collect_schema())).schema
    return then_whole(periods, forecast, schema)


def _moments(periods: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Each group's moments. Its periods lie together, which is quicker than a group-by."""
    keys = periods.select(keys_of(layout.keys))
    first = (pl.int_range(pl.len()) == 0) | pl.any_horizontal(pl.all().ne_missing(pl.all().shift()))
    starts = keys.select(first.arg_true()).to_series().to_numpy().astype(np.int64)
    weight, total = (periods[name].fill_null(0).to_numpy() for name in ("weight", "total"))
    counts = np.add.reduceat(weight > 0, starts, dtype=np.int64)
    weights, totals = np.add.reduceat(weight, starts), np.add.reduceat(total, starts)
    with np.errstate(invalid="ignore"):
        mean = np.repeat(totals / weights, np.diff(starts, append=periods.height))
        squares = np.where(weight > 0, (total - weight * mean) ** 2 / weight, 0)
    sums = {"n": counts, "weight": weights, "total": totals}
    sums["squares"] = np.add.reduceat(squares, starts)
    return keys[starts].hstack(pl.DataFrame(sums))


@dataclass(frozen=True)
class _Drift:
    """The step that follows the plain model. `rules` say which of its figures were given."""

    decay: Decay
    layout: Layout
    rules: Rules

    def forecast(self, rated: pl.DataFrame, seen: pl.DataFrame) -> pl.DataFrame:
        """From the plain model's groups, and their observations in order of group and period."""
        counts, name = rated["n"].to_numpy(), str(self.layout.period)
        period = period_numbers(seen[key(name)], counts, name)
        amounts = seen["weight"].to_numpy(), seen["total"].to_numpy()
        names = ["z@1", "observed@1", "estimate@0", "estimate@1", "error@1"]
        names += ["drift_within", "between@1", "k@1", "decay"]
        columns = {name: rated[name].to_numpy(writable=True).copy() for name in names}
        firsts, rows = rated["first@0"].arg_true().to_list(), np.append(0, np.cumsum(counts))
        structures = {}
        for first, end in zip(firsts, [*firsts[1:], rated.height], strict=True):
            plain, own = rated.row(first, named=True), slice(rows[first], rows[end])
            decay, has_weight = plain.get("kept_decay@1", self.decay), counts[first:end] > 0
            if plain["k@1"] is None or plain["estimate@0"] is None:
                continue
            if decay == 1 or not has_weight.any():
                columns["decay"][first:end] = 1 if decay == "estimate" else decay
                continue
            histories = Histories.of(
                counts[first:end][has_weight], period[own], *(each[own] for each in amounts)
            )
            structures[first] = structure = self._structure(histories, decay, plain)
            if structure is None:
                columns["estimate@0"][first:end] = math.nan
                continue
            for name, values in self._rates(histories, structure, plain, has_weight).items():
                columns[name][first:end] = values
        self._warn(rated, structures)
        rated = rated.with_columns(pl.Series(n, v, nan_to_null=True) for n, v in columns.items())
        if self.decay == "estimate" and "unbiased@1" in rated.columns:
            rated = rated.with_columns(pl.col("between@1").alias("unbiased@1"))
        return rated

    def _structure(
        self, histories: Histories, decay: Decay, figures: Mapping[str, Any]
    ) -> Structure | None:
        """None if the histories are too short to estimate the decay."""
        rules, names = self.rules, ("within@1", "between@1", "k@1")
        within, between, k = (figures[name] for name in names)
        plain = Structure(*np.array([within, between, k, 1], float).tolist())
        given = Given(
            within=None if rules.within is None else within,
            between=between if rules.between else None,
            k=k if rules.k is not None or (rules.between and rules.within is not None) else None,
            mean=None if rules.known_mean is None else figures["estimate@0"] - histories.centre,
        )
        if not isinstance(decay, str):
            return by_moments(histories, decay, given, plain)
        if histories.counts.max() < (3 if given[:3] == (None, None, None) else 2):
            return None
        if given.between == 0 or given.k == math.inf or (within == 0 and given.within is None):
            return plain  # Nothing varies that could drift.
        return by_likelihood(histories, given._replace(k=0.0) if within == 0 else given, plain)

    def _rates(
        self, histories: Histories, found: Structure, plain: Mapping[str, Any], has_weight: Flags
    ) -> dict[str, Floats | float]:
        """One portfolio's columns. `has_weight` marks the groups that have histories."""
        within, between, k, decay, _ = found
        last = histories.filtered(k, decay)
        mean, everything = plain["estimate@0"], histories.weight.sum()
        if self.rules.known_mean is not None:
            mean_error = 0.0
        elif self.rules.collective == "weighted" or k == math.inf:
            mean, shared = histories.centre, histories.shared_weight(decay).sum()
            mean_error = (within + between * shared / everything) / everything
        else:
            mean = histories.centre + last.score.sum() / last.precision.sum()
            mean_error = between / last.precision.sum()
        kept = decay**histories.ahead * (k < math.inf)
        z, observed, error = (np.full(len(has_weight), each) for each in (0.0, math.nan, 1.0))
        z[has_weight] = np.minimum(kept * last.z, 1)
        observed[has_weight] = histories.centre + last.total / last.z
        error[has_weight] = kept**2 * last.error + (1 - kept**2)
        return {
            "z@1": z,
            "observed@1": observed,
            "estimate@0": mean,
            "estimate@1": np.where(z > 0, z * observed + (1 - z) * mean, mean),
            "error@1": between * error + (1 - z) ** 2 * mean_error,
            "drift_within": within,
            "between@1": between,
            "k@1": k,
            "decay": decay,
        }

    def _warn(self, rated: pl.DataFrame, structures: Mapping[int, Structure | None]) -> None:
        def where(firsts: list[int]) -> str:
            over = self.layout.over
            return f" where {first_of(rated[firsts], over)}" if over else ""

        found = {first: each for first, each in structures.items() if each is not None}
        if failed := [first for first, each in found.items() if not each.converged]:
            warn(
                f"The estimate of the decay did not converge{where(failed)}, so the rates may be "
                "wrong. Supply decay= as a number."
            )
        noiseless = [f for f, each in found.items() if each.within == 0 < rated["within@1"][f]]
        if noiseless:
            warn(
                f"At a decay of {found[noiseless[0]].decay:.3g}, drift explains all the movement "
                f"between periods{where(noiseless)}. The within variance is taken as 0, so only a "
                "group's last period counts, however small. Give a decay nearer 1, or within=."
            )
