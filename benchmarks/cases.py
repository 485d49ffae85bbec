"""What is compared with what. In each case the first job is the one that the ratios are to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from benchmarks.data import FACTORS, SEVEN_FACTORS, TEN_FACTORS, Data

MILLION = 1_000_000
LARGE, PANEL = Data(100 * MILLION), Data(10 * MILLION, MILLION, panel=True)
_KEYS = {"integer": "fleet", "text": "postcode"}


@dataclass(frozen=True)
class Job:
    label: str
    function: str  # As "module:function", below this package.
    arguments: dict[str, Any] = field(default_factory=dict)
    once: bool = False  # Too slow to repeat.
    data: Data | None = None  # If not the case's.


@dataclass(frozen=True)
class Case:
    name: str
    data: Data
    jobs: list[Job]


def _bare(*keys: str, also: tuple[str, ...] = ()) -> Job:
    return Job("bare group-by", "peers.bare_polars:group_by", {"keys": list(keys), "also": also})


def _floor(*keys: str, also: tuple[str, ...] = ()) -> Job:
    """Where a job must read other columns than the bare group-by does."""
    return replace(_bare(*keys, also=also), label="summing the job's own columns")


def _ranking(method: str, predictions: tuple[str, ...]) -> Job:
    return Job(method, "jobs:ranking", {"method": method, "predictions": predictions})


def _table(label: str, method: str, **arguments: Any) -> Job:
    return Job(label, "jobs:table", {"method": method, **arguments})


def _plain(by: str = "fleet", label: str = "Bühlmann–Straub", **arguments: Any) -> Job:
    return _table(label, "buhlmann_straub", by=by, **arguments)


def _fit(by: str = "fleet") -> Job:
    return Job("the same by `fit`", "jobs:fit", {"by": by})


_HIERARCHICAL = _table("hierarchical", "hierarchical", by=["make", "model"])
_REGRESSION = _table("regression", "regression", by="fleet", regressors=["year"])
_MULTIVARIATE = _table(
    "multivariate", "multivariate", by="fleet", total=["claims", "amount", "mileage"]
)
_GLM = Job("GLM with credibility", "jobs:glm")


def _scans() -> Iterator[Case]:
    for kind, key in _KEYS.items():
        jobs = [_bare(key), _plain(key), _fit(key)]
        for millions in 1, 10, 100:
            yield Case(f"scan: {millions}M rows, {kind} keys", Data(millions * MILLION), jobs)
        for passes in 1, 10:
            data = Data(PANEL.rows, PANEL.groups, panel=True, passes=passes)
            yield Case(f"scan: {10 * passes}M rows, 1M {kind} keys", data, jobs)
    jobs = [_bare("fleet"), _plain()]
    for form, name in ("file", "one Parquet file"), ("partitioned", "partitioned"), ("csv", "CSV"):
        yield Case(f"scan: 100M rows, {name}", Data(LARGE.rows, form=form), jobs)
    yield Case("billion: 1B rows, integer keys", Data(LARGE.rows, passes=10), [*jobs, _fit()])


def _peers() -> Iterator[Case]:
    def actuar(model: str) -> Job:
        return Job("actuar", "peers.actuar:cm", {"model": model}, once=True)

    python = [
        Job(name, f"peers.{name.replace('-', '_')}:buhlmann_straub")
        for name in ("actuarcredibility", "insurance-credibility")
    ]
    yield Case("peers: 10M rows, 1M groups", PANEL, [_plain(), *python, actuar("buhlmann_straub")])
    panel = Data(MILLION, MILLION // 10, panel=True)
    yield Case(
        "peers: hierarchical, 100,000 groups", panel, [_HIERARCHICAL, actuar("hierarchical")]
    )
    yield Case("peers: regression, 100,000 groups", panel, [_REGRESSION, actuar("regression")])
    glum = Job("glum, without the levels", "peers.glum:plain_glm")
    gpboost = Job("GPBoost", "peers.gpboost:mixed_model")
    errors = Job("GPBoost, with standard errors", gpboost.function, {"errors": True})
    yield Case("peers: GLM, 1M rows, 5 factors", Data(MILLION), [_GLM, glum, gpboost, errors])
    plain = Job("GLM, without the levels", "jobs:glm", {"credibility": None})
    jobs = [_GLM, plain, glum, replace(gpboost, once=True)]
    yield Case("peers: GLM, 1M rows, 10 factors", Data(MILLION, tariff=TEN_FACTORS), jobs)
    yield Case(
        "peers: GLM, 1M rows, 7 factors", Data(MILLION, 500, tariff=SEVEN_FACTORS), [_GLM, glum]
    )
    curves = [Job("curves", "jobs:curves"), Job('with "auto"', "jobs:curves", {"pairs": True})]
    smoothers = [Job(name, f"peers.{name}:curves") for name in ("superglm", "mgcv")]
    plain = replace(glum, label="glum, all as categories, without the levels")
    yield Case(
        "peers: curves, 1M rows", Data(MILLION, 500, motor=True), [*curves, *smoothers, plain]
    )


def _models() -> Iterator[Case]:
    by_group = [
        _table("Bayes", "bayes", by="fleet"),
        _table("limited fluctuation", "limited_fluctuation", by="fleet", claims="claims"),
        _plain(label="max_k", max_k=20),
        _plain(label="stein", stein=True),
        _plain(label="transform=0.5", transform=0.5),
    ]
    yield Case("models: 100M rows by group", LARGE, [_bare("fleet"), *by_group])
    by_year = [
        _plain(label="shock", period="year", shock=True),
        _plain(label="enough", period="year", enough=0.95),
    ]
    yield Case("models: 100M rows by group and year", LARGE, [_bare("fleet", "year"), *by_year])
    yield Case("models: 100M rows, two levels", LARGE, [_bare("make", "model"), _HIERARCHICAL])
    bare = _bare("fleet", also=("amount", "mileage"))
    yield Case("models: 100M rows, three components", LARGE, [bare, _MULTIVARIATE])
    yield Case("models: 100M rows, a trend", LARGE, [_bare("fleet", also=("year",)), _REGRESSION])
    structured = [_HIERARCHICAL, _MULTIVARIATE, _REGRESSION]
    yield Case("models: 10M rows, 1M groups", PANEL, [_bare("fleet"), *structured])
    forms = [
        _table(f"crossed, {form}", "crossed", by=["fleet", "postcode"], form=form)
        for form in ("additive", "multiplicative")
    ]
    cross = Data(10 * MILLION, 10_000)
    yield Case("models: 10M rows, 10,000 by 10,000", cross, [_bare("fleet", "postcode"), *forms])


def _since_release(**arguments: Any) -> list[Job]:
    then = Job("the last release", "peers.last_release:job", {"function": "glm", **arguments})
    return [then, Job("now", "jobs:glm", arguments)]


def _pipelines() -> Iterator[Case]:
    yield Case(
        "glm: 100M rows, 5,000 levels", LARGE, [_bare("fleet"), _floor(*FACTORS, "postcode"), _GLM]
    )
    wide = {"numeric": "mileage", "credibility": ["postcode", "model"]}
    sizes = [Job(f"{n}M rows", "jobs:glm", wide, True, Data(n * MILLION)) for n in (10, 100)]
    yield Case("glm: a numeric term, two credibility factors", LARGE, sizes)
    yield Case(
        "release: a numeric term, two credibility factors",
        Data(10 * MILLION),
        _since_release(**wide),
    )
    yield Case(
        "release: a factor of 4,000 levels",
        Data(400_000, tariff=(4000,)),
        _since_release(credibility=None),
    )
    sizes = [
        Job(f"{n}M rows", "jobs:curves", {}, True, Data(n * MILLION, 500, motor=True))
        for n in (10, 100)
    ]
    yield Case("curves: four, and 500 levels", LARGE, sizes)
    places = Job("with a map", "jobs:curves", {"mapped": True})
    yield Case(
        "curves: 1M rows, 35,000 places",
        Data(MILLION, 35_000, motor=True),
        [Job("without", "jobs:curves"), places],
    )
    rating = [
        Job("copying as many columns", "jobs:copy"),
        Job("copying the GLM's rated file", "jobs:copy_rated"),
        Job("Bühlmann–Straub", "jobs:rate", {"with_glm": False}),
        Job("GLM with credibility", "jobs:rate", {"with_glm": True}),
    ]
    yield Case("rate: 100M rows into Parquet", LARGE, rating)
    billing = [Job("copying as many columns", "premiums:copy"), Job("a tariff", "premiums:rate")]
    motor = Data(10 * MILLION, motor=True)
    yield Case("tariff: two perils with curves and a map, 10M rows into Parquet", motor, billing)
    quoting = [Job(way, "premiums:quote", {"by_rate": way == "rate"}) for way in ("quote", "rate")]
    yield Case("quote: 1,000 policies one by one, eight fits", motor, quoting)
    refit, update = (
        Job(label, "jobs:update", {"from_scratch": label == "refit"})
        for label in ("refit", "update")
    )
    yield Case("update: 1% more than 100M rows", LARGE, [refit, update])
    folds = Job("five folds", "jobs:cross_validate")
    yield Case("validation: GLM, 1M rows", Data(MILLION), [_GLM, folds])
    one, two = ("true_frequency",), ("true_frequency", "true_severity")
    ranks = [_ranking(method, one) for method in ("lift", "gain", "gini")]
    yield Case("validation: 100M rows", LARGE, [_bare("fleet"), _floor(also=one), *ranks])
    jobs = [_bare("fleet"), _floor(also=two), _ranking("double_lift", two)]
    yield Case("validation: 100M rows, two predictions", LARGE, jobs)


def _renewals() -> Iterator[Case]:
    for kind in "integer", "text":
        policies = Data(LARGE.rows if kind == "integer" else PANEL.rows, form=f"claims-{kind}")
        jobs = [
            Job("group-by and join", "claims:plain_join"),
            Job("join_claims", "claims:join_claims"),
        ]
        yield Case(f"claims: {policies.rows // MILLION}M policies, {kind} keys", policies, jobs)
    by_year = [
        _plain(label=label, period="year", decay=decay)
        for label, decay in {"no decay": None, "decay=0.9": 0.9, "estimated": "estimate"}.items()
    ]
    yield Case("decay: 1M groups of ten periods", PANEL, by_year)


CASES = [*_scans(), *_peers(), *_models(), *_pipelines(), *_renewals()]
