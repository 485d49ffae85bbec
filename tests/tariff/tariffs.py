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
MAP = pc.Spatial("postcode", longitude="lon", latitude="lat", knots=10)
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
    "curves": pc.GLM(
        [pc.Smooth("age"), pc.Smooth("mileage"), pc.Smooth("grade"), "cover"],
        interactions=[pc.Shrunk("age", "cover"), pc.Shrunk("mileage", "age")],
        **COUNTS,
    ),
    "bands": pc.GLM(
        [
            pc.Band("age", [30, 45.5]),
            pc.Band("start", [dt.date(2022, 1, 1)]),
            pc.Band("mileage", [0.7]),
            "use",
        ],
        numeric="bonus",
        interactions=[("age", "use"), ("age", "bonus")],
        **COUNTS,
    ),
    "groups": pc.GLM(
        [
            pc.Group("make", min_weight=200),
            pc.Group("age", {"young": range(18, 30), "rest": range(30, 70)}, min_weight=1e9),
            "cover",
        ],
        interactions=[pc.Shrunk("make", "age"), pc.Shrunk("cover", "age")],
        **COUNTS,
    ),
    "other groups": pc.GLM(
        [pc.Group("use", {"all": ["private", "commuting"]}), pc.Group("make", min_weight=50)],
        credibility="age",
        between=0.01,
        **AMOUNTS,
    ),
    "map": pc.GLM(credibility=[MAP], **COUNTS),
    "map of amounts": pc.GLM([pc.Smooth("age", df=3)], credibility=[MAP], **AMOUNTS),
    "bayes": pc.Bayes("postcode", parameters={"shape": 2, "rate": 20}, **COUNTS),
    "limited": pc.LimitedFluctuation("make", claims="claims", **COUNTS),
}

SEEDS = range(len(MODELS) // 2 + 1)


@cache
def book():
    rows = pc.datasets.motor(6000, postcodes=40)
    return rows.with_columns(
        pl.col("cover", "use", "make", "model", "postcode").cast(pl.String),
        fuel=pl.when(pl.col("policy") % 9 > 0).then(pl.col("fuel").cast(pl.String)),
        start=pl.lit(dt.date(2020, 1, 1)) + pl.duration(days=pl.col("policy") % 1500),
        mileage=pl.when(pl.col("policy") % 11 > 0).then(pl.col("policy") % 31 / 10),
        grade=(pl.col("bonus") // 6).cast(pl.String).cast(pl.Enum(list("01234"))),
        manual=0.05 + pl.col("policy") % 7 / 100,
        held=pl.col("policy") % 3 > 0,
        share=pl.col("policy") % 4 / 2,
        current=pl.when(pl.col("policy") % 5 > 0).then(10.0 ** (pl.col("policy") % 4 - 1)),
    )


@cache
def fit_of(name):
    # Fits on different rows know different levels.
    rows = book().filter(pl.col("claims") > 0) if MODELS[name].weight == "claims" else book()
    rows = rows.filter(
        pl.col(n).str.slice(-1) != str(len(name) % 10) for n in ("model", "postcode")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.CredWarning)
        return rows.cred.fit(MODELS[name])


@cache
def one():
    """A fit that no card can hold, so that a peril with it is rated by its fits. It gives 1."""
    return pl.DataFrame({"one": [0.5, 1.5]}).cred.fit(
        pc.GLM(ratio="one", family="normal", link="identity")
    )


def random_tariff(seed, with_card=True):
    """The first peril has three neighbours among the models, so that `SEEDS` cover them all."""
    random, names = np.random.default_rng(seed), list(MODELS)
    chosen = [names[(2 * seed + at) % len(names)] for at in range(3)] + random.choice(
        names, 2
    ).tolist()
    perils = {
        "a": [*map(fit_of, chosen[:3]), 1.2],
        "b": dict(zip("xy", map(fit_of, chosen[3:]), strict=True)),
    }
    if not with_card:
        perils = {"a": [*perils["a"], one()], "b": perils["b"] | {"one": one()}}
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
    if "Spatial" in repr(tariff):
        tariff = tariff.with_places(pl.DataFrame({"postcode": ["listed"], "lon": 7.0, "lat": 47.0}))
    if random.random() < 0.7:
        tariff = tariff.gross_up(fixed=0.01, share=0.2, minimum=random.choice([None, 0.05]))
    if random.random() < 0.7:
        tariff = tariff.limit_change("current", down=random.choice([None, 0.5]), up=100.0)
    return tariff


def awkward_rows(seed, size=30):
    """Policies of the book, of which most have one value that is null, new, on an edge or wrong."""
    random = np.random.default_rng(seed)
    rows = book()[random.choice(book().height, size)].to_dicts()
    odd = [
        (name, new) for name in ("cover", "fuel", "use", "make", "model") for new in (None, "?!")
    ]
    odd += [("model", book()["model"][1]), ("postcode", "nowhere"), ("postcode", None)]
    odd += [("postcode", "listed")] * 2
    odd += [("bonus", None), ("year", None), ("manual", None), ("manual", 0.0), ("held", None)]
    odd += [("share", -1.0), ("current", -5.0), ("current", float("inf")), ("manual", float("inf"))]
    odd += [("age", new) for new in (None, 0, 30, 46, 200)] + [("lon", None), ("grade", "4")]
    odd += [("mileage", new) for new in (0.7, 0.1, float("nan"), -float("inf"), None)]
    odd += [("start", new) for new in (dt.date(2022, 1, 1), dt.date(2021, 12, 31), None)]
    for row, at in zip(rows, random.permutation(len(odd))[: size * 2 // 3], strict=False):
        row[odd[at][0]] = odd[at][1]
    return pl.DataFrame(rows, book().schema)
