"""Seeded random tariffs over every kind of fit and term, and awkward rows to rate by them."""

import datetime as dt
import warnings
from functools import cache

import numpy as np
import polars as pl

import polars_cred as pc

COUNTS = {"total": "claims", "weight": "exposure"}
AMOUNTS = {"total": "amount", "weight": "claims", "family": "gamma"}
SHRUNK = {"within": "poisson", **COUNTS}
NESTED = {"between": {"make": 0.05, "model": 0.05}}
MODELS = {
    "nested": pc.GLM(
        ["cover", "fuel"],
        interactions=[("cover", "fuel")],
        credibility=[pc.Nested("make", "model")],
        **NESTED,
        **COUNTS,
    ),
    "slopes": pc.GLM(
        ["fuel", "use"],
        numeric=["bonus", "year"],
        interactions=[("use", "bonus"), ("bonus", "year")],
        **COUNTS,
    ),
    "severity": pc.GLM(["use"], credibility="model", between=0.02, **AMOUNTS),
    "modified": pc.GLM(["cover"], prior="manual", **COUNTS),
    "fleet": pc.BuhlmannStraub("make", over="fuel", prior="manual", k=20, **COUNTS),
    "hierarchy": pc.Hierarchical(["make", "model"], prior="manual", **NESTED, **SHRUNK),
    "reversed": pc.Hierarchical(["model", "make"], prior="manual", **NESTED, **SHRUNK),
    "plain": pc.Hierarchical(["make", "model"], over="use", **NESTED, **SHRUNK),
    "crossed": pc.Crossed(
        ["make", "use"],
        interaction=True,
        between=dict.fromkeys(["make", "use", "make:use"], 0.05),
        **SHRUNK,
    ),
    "bayes": pc.Bayes("postcode", parameters={"shape": 2, "rate": 20}, **COUNTS),
    "limited": pc.LimitedFluctuation("make", claims="claims", **COUNTS),
}


@cache
def book():
    rows = pc.datasets.motor(6000, postcodes=40)
    return rows.with_columns(
        pl.col("cover", "use", "make", "model", "postcode").cast(pl.String),
        fuel=pl.when(pl.col("policy") % 9 > 0).then(pl.col("fuel").cast(pl.String)),
        start=pl.lit(dt.date(2020, 1, 1)) + pl.duration(days=pl.col("policy") % 1500),
        manual=0.05 + pl.col("policy") % 7 / 100,
        held=pl.col("policy") % 3 > 0,
        share=pl.col("policy") % 4 / 2,
        current=pl.when(pl.col("policy") % 5 > 0).then(10.0 ** (pl.col("policy") % 4 - 1)),
    )


@cache
def fit_of(name):
    # Fits on different rows know different levels.
    rows = book().filter(pl.col("claims") > 0) if MODELS[name].weight == "claims" else book()
    rows = rows.filter(pl.col("model").str.slice(-1) != str(len(name) % 10))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.CredWarning)
        return rows.cred.fit(MODELS[name])


def random_tariff(seed):
    """With each model in turn as its first fit, so that a few seeds cover them all."""
    random, names = np.random.default_rng(seed), list(MODELS)
    chosen = [names[seed % len(names)], *random.choice(names, 4).tolist()]
    perils = {
        "a": [*map(fit_of, chosen[:3]), 1.2],
        "b": dict(zip("xy", map(fit_of, chosen[3:]), strict=True)),
    }
    has_prior = any(getattr(MODELS[name], "prior", None) for name in chosen)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.CredWarning)
        tariff = pc.Tariff(
            perils,
            covers={"b": ["held", "share"][seed % 2]} if seed % 3 else None,
            priors={"manual": fit_of("nested")} if has_prior and seed % 2 else None,
        )
        return _changed(tariff, random)


def _changed(tariff, random):
    for name, table in tariff.tables.items():
        if (
            "relativity" not in table.columns
            or not (table := table.drop_nulls("relativity")).height
        ):
            continue
        row = table.row(int(random.integers(table.height)))
        if random.random() < 0.5:
            level = row[1] if len(row) == 5 else row[1:-3]
            tariff = tariff.override(name, {level: random.uniform(0.5, 2)}, peril=row[0])
        if random.random() < 0.5:
            lower, upper = np.quantile(table["relativity"], sorted(random.random(2)))
            tariff = tariff.cap(name, lower=lower, upper=upper)
        if random.random() < 0.2:
            tariff = tariff.rebase()
    if random.random() < 0.7:
        tariff = tariff.gross_up(fixed=0.01, share=0.2, minimum=random.choice([None, 0.05]))
    if random.random() < 0.7:
        tariff = tariff.limit_change("current", down=random.choice([None, 0.5]), up=100.0)
    return tariff


def awkward_rows(seed, size=40):
    """Policies of the book, of which most have one value that is null, new, on an edge or wrong."""
    random = np.random.default_rng(seed)
    rows = book()[random.choice(book().height, size)].to_dicts()
    odd = [
        (name, new) for name in ("cover", "fuel", "use", "make", "model") for new in (None, "?!")
    ]
    odd += [("model", book()["model"][1]), ("postcode", "nowhere"), ("postcode", None)] * 2
    odd += [("bonus", None), ("year", None), ("manual", None), ("manual", 0.0), ("held", None)]
    odd += [("share", -1.0), ("current", -5.0), ("current", float("inf")), ("manual", float("inf"))]
    for row, at in zip(rows, random.permutation(len(odd))[: size * 3 // 4], strict=False):
        row[odd[at][0]] = odd[at][1]
    return pl.DataFrame(rows, book().schema)
