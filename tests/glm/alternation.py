"""Ohlsson and Johansson's alternation on dense rows: plain, slow, and sharing no library code."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma


class Alternated(NamedTuple):
    rates: np.ndarray
    coefficients: np.ndarray
    relativities: dict  # By term, with its levels in sorted order.
    within: dict
    between: dict
    scales: list
    rounds: int


def codes(rows, *names):
    ranks = [np.unique(rows[name].to_numpy(), return_inverse=True)[1] for name in names]
    return np.unique(np.column_stack(ranks), axis=0, return_inverse=True)[1].ravel()


def indicators(rows, *names):
    found = codes(rows, *names)
    return np.eye(found.max() + 1)[found]


def design(rows, factors, numeric=()):
    """An intercept, each factor without its first level, and the numeric columns."""
    columns = [np.ones(rows.height), *(indicators(rows, name)[:, 1:] for name in factors)]
    return np.column_stack([*columns, *(rows[name].to_numpy() for name in numeric)])


def glm(x, y, w, offset, power, coefficients):
    for _ in range(200):
        mean = np.exp(x @ coefficients) * offset
        working = w * mean ** (2 - power)
        step = np.linalg.solve((x.T * working) @ x, x.T @ (working * (y / mean - 1)))
        coefficients = coefficients + step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-11:
            return coefficients
    raise AssertionError("The GLM did not converge.")


def mean_by(groups, weight, values):
    return np.bincount(groups, weight * values) / np.bincount(groups, weight)


def root(function):
    """The variance at which the function falls through 0, or 0 if it never rises above."""
    if function(1e-6) <= 0:
        return 0.0
    return np.exp(brentq(lambda log: function(np.exp(log)), np.log(1e-6), 10, xtol=1e-14))


def between(weight, observed, within, parent, estimator):
    """The variance about 1, or about each parent's mean."""
    groups = len(weight)
    freedom = groups if parent is None else groups - parent.max() - 1

    def centre(pull):
        return 1.0 if parent is None else mean_by(parent, pull, observed)[parent]

    def bichsel_straub(a):
        z = weight / (weight + within / a)
        return z @ (observed - centre(z)) ** 2 / freedom - a

    def likelihood(a):
        assert parent is None
        s, e, shape = weight * observed / within, weight / within, 1 / a
        gains = digamma(s + shape) - digamma(shape) + np.log(shape / (shape + e))
        return -(gains + 1 - (s + shape) / (shape + e)).sum()

    if estimator != "moments":
        return root(bichsel_straub if estimator == "iterative" else likelihood)
    spread = weight.sum()
    if parent is not None:
        spread -= (np.bincount(parent, weight**2) / np.bincount(parent, weight)).sum()
    return max((weight @ (observed - centre(weight)) ** 2 - freedom * within) / spread, 0.0)


def credibility(levels, x, w, estimator, within, given):
    """One step for a factor whose `levels` hold each row's codes by term, from the top down."""
    names, nodes = list(levels), list(levels.values())
    weight, observed = np.bincount(nodes[-1], w), mean_by(nodes[-1], w, x)
    if within is None:
        within = w @ (x - observed[nodes[-1]]) ** 2 / (len(x) - len(weight))
    steps, withins, betweens = [], {}, {}
    for depth in reversed(range(len(names))):
        parent = np.zeros(len(weight), int)
        if depth:
            parent[nodes[depth]] = nodes[depth - 1]
        a = given.get(names[depth])
        if a is None:
            a = between(weight, observed, within, parent if depth else None, estimator)
        z = weight / (weight + within / a) if a else 0 * weight
        steps.insert(0, (names[depth], parent, z, observed))
        withins[names[depth]], betweens[names[depth]] = within, a
        pull = z if a else weight
        weight, observed = np.bincount(parent, pull), mean_by(parent, pull, observed)
        within = a or within
    (collective,), above, estimates = observed, np.ones(1), {}
    for name, parent, z, observed in steps:
        above = estimates[name] = z * observed / collective + (1 - z) * above[parent]
    return collective, estimates, withins, betweens


def alternate(
    rows,
    factors,
    many,
    *,
    power=1,
    numeric=(),
    prior=None,
    estimator="moments",
    within=None,
    given=None,
    most_rounds=20_000,
):
    """`many` holds each credibility factor's columns, from the top down."""
    w = rows["weight"].to_numpy()
    y, x = rows["total"].to_numpy() / w, design(rows, factors, numeric)
    known = np.ones(len(y)) if prior is None else rows[prior].to_numpy()
    levels = [
        {name: codes(rows, *names[: depth + 1]) for depth, name in enumerate(names)}
        for names in many
    ]
    u, scales = np.ones((len(many), len(y))), [1.0] * len(many)
    coefficients = np.r_[np.log(w @ y / (w @ known)), np.zeros(x.shape[1] - 1)]
    relativities, withins, betweens = {}, {}, {}
    for rounds in range(1, most_rounds + 1):
        before = np.r_[coefficients, np.log(u).ravel(), np.log(scales)]
        offset = u.prod(axis=0)
        coefficients = glm(x, y, w * offset ** (power - 1), known * offset, power, coefficients)
        tariff = known * np.exp(x @ coefficients)
        for index, names in enumerate(many):
            m = scales[index] * tariff * u.prod(axis=0) / u[index]
            collective, *found = credibility(
                levels[index], y / m, w * m ** (2 - power), estimator, within, given or {}
            )
            for held, new in zip((relativities, withins, betweens), found, strict=True):
                held.update(new)
            u[index] = relativities[names[-1]][levels[index][names[-1]]]
            scales[index] *= collective
        if np.abs(np.r_[coefficients, np.log(u).ravel(), np.log(scales)] - before).max() < 1e-10:
            mean = tariff * u.prod(axis=0)
            return Alternated(mean, coefficients, relativities, withins, betweens, scales, rounds)
    raise AssertionError("The alternation did not converge.")
