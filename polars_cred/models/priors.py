"""A conjugate prior as the columns `mean`, `between`, `k` and `own`: given, or matched to data."""

from __future__ import annotations

import math
from collections.abc import Mapping

import polars as pl

from polars_cred.errors import CredError, listed
from polars_cred.models.conjugates import PAIRS, Pair, Parameters
from polars_cred.models.levels import Rules, pooled_within, upwards, weighted_mean
from polars_cred.models.linear import number
from polars_cred.models.transformed import LEAST_POWER, Log, Power, Scale
from polars_cred.models.tree import Tree, at
from polars_cred.options import require_choice, require_number

MEAN = pl.col("mean")
WITHIN = pl.col("within")
BETWEEN = pl.col("between")
K = pl.col("k")
OWN = pl.col("own")
_NO_STRETCH = 1e-9  # What rounding leaves of a stretch of 0.
_LARGEST_LOG = 70  # No amount is e^70, or 2.5e30: such a mean was not given as a log.


def pair_of(likelihood: str) -> Pair:
    """The pair of this name, in our spelling or actuar's."""
    name = "negative_binomial" if likelihood == "negative binomial" else likelihood
    require_choice("likelihood", name, PAIRS)
    return PAIRS[name]


def scale_of(likelihood: str, given: object) -> Scale | None:
    """The scale that the pair works on, if not that of the amounts."""
    if likelihood == "lognormal":
        return _log_scale(_spelled_plainly(likelihood, given))
    if likelihood == "transformed_gamma":
        return _power_scale(_spelled_plainly(likelihood, given))
    return None


def _log_scale(parameters: Parameters) -> Log:
    mean, sd, sd_lik = (parameters.get(name, 0) for name in ("mean", "sd", "sd_lik"))
    if mean + (sd**2 + sd_lik**2) / 2 > _LARGEST_LOG:
        raise CredError(
            "These parameters= give a mean amount past 1e30. For likelihood='lognormal', give "
            "those of the log of an amount, such as a mean of 7 for amounts near 1,100."
        )
    return Log()


def _power_scale(parameters: Parameters) -> Power:
    if "power" not in parameters:
        raise CredError(
            "likelihood='transformed_gamma' needs 'power' in parameters=: the power of an amount "
            "that is gamma."
        )
    power = parameters["power"]
    require_number("parameters['power']", power, least=LEAST_POWER)
    if parameters.get("shape", math.inf) <= (bound := max(1, 1 / power)):
        raise CredError(
            f"With shape = {parameters['shape']:g} the prior gives the ratio, or its power, no "
            f"mean. For a power of {power:g}, give a shape above {bound:g}."
        )
    return Power(power)


def read_parameters(likelihood: str, given: object) -> tuple[Parameters, float | None]:
    """The prior's parameters (empty if left out), and the likelihood's own (None to estimate)."""
    pair = pair_of(likelihood)
    prior = _spelled_plainly(likelihood, given)
    prior.pop("power", None)  # The scale's.
    own = 1.0 if pair.own_name is None else prior.pop(pair.own_name, None)
    missing = [name for name in pair.bounds if prior and name not in prior]
    if own is None and (prior or pair.own_from(MEAN, WITHIN, BETWEEN) is None):
        missing.append(str(pair.own_name))
    if missing:
        hint = " Or leave the whole prior out, to match it to the data." if prior else ""
        raise CredError(f"likelihood={likelihood!r} needs {listed(missing)} in parameters=.{hint}")
    if pair.whole_own and own is not None and own % 1:
        raise CredError(f"parameters['size'] is a number of trials, so it cannot be {own:g}.")
    for name, value in prior.items():
        if (bound := pair.bounds[name]) is not None and value <= bound:
            raise CredError(
                f"With {name} = {value:g} the prior gives the ratio no mean, so there is no rate. "
                f"For likelihood={likelihood!r}, give a {name} above {bound:g}."
            )
    return prior, own


def _spelled_plainly(likelihood: str, given: object) -> dict[str, float]:
    """The parameters with underscores for actuar's dots, and a rate for a scale."""
    pair = pair_of(likelihood)
    known = [*pair.bounds, *["scale"] * ("rate" in pair.bounds), *filter(None, [pair.own_name])]
    known += ["power"] * (likelihood == "transformed_gamma")
    if given is not None and not isinstance(given, Mapping):
        raise CredError(f"parameters= takes a dict with {listed(known)}, not {given!r}.")
    plain: dict[str, float] = {}
    for spelling, value in (given or {}).items():
        name = str(spelling).replace(".", "_")
        require_choice(f"With likelihood={likelihood!r}, parameters", name, known)
        above = None if name == "mean" else 0
        require_number(f"parameters[{spelling!r}]", value, above=above, optional=False)
        name, value = ("rate", 1 / value) if name == "scale" else (name, value)
        if name in plain:
            raise CredError(f"parameters= gives the {name} twice, once as {spelling!r}. Give one.")
        plain[name] = float(value)
    return plain


def with_given_prior(
    groups: pl.LazyFrame, pair: Pair, prior: Parameters, own: float
) -> pl.LazyFrame:
    """Add the columns of the prior that has these parameters."""
    mean, k = pair.mean_and_k(prior, own)
    groups = groups.with_columns(mean=number(mean), k=number(k), own=number(own))
    return groups.with_columns(between=variance_of_mean(pair, MEAN, K))


def variance_of_mean(pair: Pair, mean: pl.Expr, k: pl.Expr) -> pl.Expr:
    """The variance of a prior or a posterior. A heavy tail can make it infinite."""
    room = k - pair.curvature(OWN)
    return pl.when(room <= 0).then(math.inf).otherwise(pair.variance(mean, OWN) / room)


def expected_variance(pair: Pair) -> pl.Expr:
    """The mean of V under the prior: the within variance that the likelihood implies."""
    return pair.variance(MEAN, OWN) + pair.curvature(OWN) * BETWEEN


def with_estimated_structure(
    groups: pl.LazyFrame, tree: Tree, pair: Pair, own: float | None
) -> pl.LazyFrame:
    """Add Bühlmann–Straub's `mean`, `within` and `between`."""
    groups = groups.with_columns(within=pooled_within(tree))
    known = number(own)
    likelihoods = pair.variance(weighted_mean(tree), known)
    groups = upwards(groups, tree, Rules(within=pl.coalesce(WITHIN, likelihoods)))

    # Where no group repeats, σ² is V(μ) + curvature · a, so a is on both sides of its equation.
    curvature = pl.when(WITHIN.is_null()).then(pair.curvature(known)).otherwise(0.0)
    freedom = tree.summed(pl.col("weight") > 0, 1).cast(pl.Float64) - 1
    stretch = 1 + curvature * freedom / tree.summed(at("leverage", 1), 1)
    # At 0 the data cannot tell a, as with a single Bernoulli trial for each group.
    groups = groups.with_columns(
        between=pl.when(stretch > _NO_STRETCH).then(at("between", 1) / stretch), curvature=curvature
    )
    groups = groups.with_columns(within=at("within", 1) + pl.col("curvature") * BETWEEN)

    rules = Rules(within=WITHIN.clip(0), between={1: BETWEEN})
    return upwards(groups, tree, rules).with_columns(mean=at("observed", 0))


def with_matched_prior(groups: pl.LazyFrame, pair: Pair, own: float | None) -> pl.LazyFrame:
    """Add the `k` of the prior that has this `mean` and `between`; null if there is none."""
    estimated = pair.own_from(MEAN, WITHIN, BETWEEN)
    groups = groups.with_columns(own=estimated if own is None else number(own))
    k = pair.variance(MEAN, OWN) / BETWEEN + pair.curvature(OWN)
    possible = (k > 0) | (pair.curvature(OWN) >= 0)
    return groups.with_columns(k=pl.when(BETWEEN == 0).then(math.inf).when(possible).then(k))
