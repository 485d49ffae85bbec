"""A doubtful within variance is said to be so, by every model; a sound one is not."""

import re

import numpy as np
import polars as pl
import pytest

import polars_cred as pc
from polars_cred import within_checks
from polars_cred.errors import held_warnings
from polars_cred.scatter import Scatter

FEW, TINY, AMOUNTS = "rests on very little", "of tiny weight", "times as much"
COLUMNS = {"total": "claims", "weight": "exposure"}
MODELS = {
    "plain": lambda **more: pc.BuhlmannStraub("fleet", **COLUMNS, **more),
    "period": lambda **more: pc.BuhlmannStraub("fleet", period="row", **COLUMNS, **more),
    "prior": lambda **more: pc.BuhlmannStraub("fleet", prior="prior", **COLUMNS, **more),
    "over": lambda **more: pc.BuhlmannStraub("fleet", over="book", **COLUMNS, **more),
    "hierarchical": lambda **more: pc.Hierarchical(["zone", "fleet"], **COLUMNS, **more),
    "regression": lambda **more: pc.Regression("fleet", ["age"], **COLUMNS, **more),
    "multivariate": lambda **more: pc.Multivariate(
        "fleet", total=["other", "claims"], weight="exposure", **more
    ),
    "multivariate by period": lambda **more: pc.Multivariate(
        "fleet", total=["other", "claims"], weight="exposure", period="row", **more
    ),
    "bayes": lambda **more: pc.Bayes("fleet", **COLUMNS),
}
every_model = pytest.mark.parametrize("name", MODELS)


def portfolio(fleet, exposure=1.0, claims=None, frequency=0.2, seed=1):
    random, size = np.random.default_rng(seed), len(fleet)
    risk = random.gamma(4, 0.25, fleet.max() + 1)[fleet]
    return pl.DataFrame(
        {
            "fleet": fleet,
            "zone": fleet % 5,
            "book": "motor",
            "row": np.arange(size) + 10**6 * seed,
            "age": random.uniform(0, 10, size),
            "prior": random.uniform(0.9, 1.1, size) * frequency,
            "exposure": exposure,
            "claims": random.poisson(frequency * exposure * risk) if claims is None else claims,
            "other": random.poisson(0.3 * exposure * risk),
        }
    )


def fleets(count=30, rows=6000, **more):
    return portfolio(np.arange(rows) % count, **more)


def minutes(*fleet):
    return portfolio(np.array(fleet), 1e-5, 1, seed=2).with_columns(pl.col("claims").cast(pl.Int64))


def said(action, *arguments):
    with held_warnings() as messages:
        action(*arguments)
    return [each for each in messages if re.search(f"{FEW}|{TINY}|{AMOUNTS}", each)]


def lazily(rows, model):
    method = re.sub("(?<=[a-z])(?=[A-Z])", "_", type(model).__name__).lower()
    return getattr(rows.lazy().cred, method)(**vars(model)).collect()


def eagerly(rows, model):
    return rows.cred.fit(model)


both_ways = pytest.mark.parametrize("fit", [eagerly, lazily])


@every_model
@both_ways
def test_a_handful_of_repeated_groups(name, fit):
    rows = portfolio(np.r_[np.arange(3000), np.arange(15).repeat(2)], frequency=0.5)
    message = next(each for each in said(fit, rows, MODELS[name]()) if "'claims'" in each)
    assert "only 15 of the 3,000 levels" in message
    assert 'within="poisson"' in message


@every_model
@both_ways
def test_tiny_rows_are_shown(name, fit):
    (message,) = said(fit, pl.concat([fleets(), minutes(1, 2, 3)]), MODELS[name]())
    assert re.match(r"99\.\d% of the within variance of 'claims'.* from 3 rows of tiny", message)
    assert re.search(r"fleet = 2, (exposure = 1e-05|row = 2000001, pooled weight = 1e-05)", message)
    assert 'within="poisson"' in message


@pytest.mark.parametrize("size", [1, 1234.5])
def test_tiny_rows_in_every_group_are_found_and_the_groups_are_not_blamed(size):
    rows = pl.concat([fleets(3), minutes(0, 1, 2)]).with_columns(pl.col("claims") * size)
    with pytest.warns(pc.CredWarning, match="from 3 rows of tiny weight") as caught:
        assert rows.cred.fit(MODELS["plain"]()).table["z"].max() == 0
    assert len(caught) == 1


@every_model
def test_tiny_rows_after_an_update(name):
    model, tiny = MODELS[name](), minutes(1, 2, 3)
    with held_warnings():
        sound, swamped = (eagerly(pl.concat([fleets(), *more]), model) for more in ([], [tiny]))
    (new,) = said(sound.update, tiny.with_columns(pl.col("fleet").cast(pl.Int8)))
    assert "from 3 rows of tiny weight" in new
    (old,) = said(swamped.update, fleets(rows=60, seed=3))
    assert re.search("from 3 (rows|levels).*fleet = 2", old)
    assert not said(lambda: sound.update(tiny, refit=False))


def test_tiny_rows_under_awkward_names():
    names = {"fleet": "^group$", "exposure": "squares", "claims": "rows"}
    rows = pl.concat([fleets(), minutes(4)]).rename(names)
    (message,) = said(eagerly, rows, pc.BuhlmannStraub("^group$", total="rows", weight="squares"))
    assert "See ^group$ = 4, squares = 1e-05, rows = 1." in message


def test_only_the_portfolio_at_fault_is_named():
    rows = pl.concat([fleets(), fleets(seed=3), minutes(4)]).with_columns(
        book=pl.when(pl.col("row") < 2 * 10**6).then(pl.lit("a")).otherwise(pl.lit("b"))
    )
    (message,) = said(eagerly, rows, MODELS["over"]())
    assert "in 1 portfolio, such as book = 'b' comes from 1 row" in message


@pytest.mark.parametrize("name", [name for name in MODELS if name != "bayes"])
def test_the_cure_cures(name):
    rows = pl.concat([fleets(), minutes(1, 2, 3)])
    assert not said(eagerly, rows, MODELS[name](within="poisson"))
    if name == "plain":
        assert eagerly(rows, MODELS[name](within="poisson")).table["z"].min() > 0.8


@every_model
@both_ways
@pytest.mark.parametrize("digits", [0, 2])
def test_amounts_taken_for_counts(name, fit, digits):
    if name == "bayes" and digits:
        digits = -1  # It refuses fractions outright.
    sizes = np.random.default_rng(0).gamma(0.8, 2500, 6000).round(digits)
    rows = fleets().with_columns(pl.col("claims") * sizes, pl.col("prior") * 2000)
    (message,) = said(fit, rows, MODELS[name](within="poisson"))
    assert re.match(r"Column 'claims' varies \d,\d\d\d times as much within a", message)


@pytest.mark.parametrize("name", ["plain", "bayes"])
def test_amounts_with_a_row_for_each_group(name):
    rows = fleets(500, 500).with_columns(pl.col("claims") * 3000)
    (message,) = said(eagerly, rows, MODELS[name](within="poisson"))
    assert "times as much by 'fleet'" in message


def ordinary_portfolios():
    random = np.random.default_rng(4)
    yield fleets(exposure=random.uniform(0, 1, 6000))
    yield fleets(2000, exposure=random.integers(1, 366, 6000) / 365)
    yield fleets(5, 20, frequency=3)
    yield portfolio(random.zipf(1.5, 6000) % 2000, exposure=random.lognormal(0, 2, 6000))
    yield fleets(claims=random.negative_binomial(0.05, 0.05, 6000))  # 20 times Poisson's.
    yield fleets(rows=300, exposure=5000.0, claims=random.negative_binomial(10, 0.01, 300))
    yield fleets(40, 40, exposure=1e5)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "bayes"])
def test_ordinary_counts_bring_no_warning(name):
    for rows in ordinary_portfolios():
        if rows.height > 40:
            assert not said(eagerly, rows, MODELS[name]())
        if rows.height > 40 or name != "regression":
            assert not said(eagerly, rows, MODELS[name](within="poisson"))


def test_a_row_of_many_claims_is_not_taken_for_a_tiny_one_once_it_is_gone():
    rows = fleets().with_columns(pl.col("claims") + 300 * (pl.int_range(pl.len()) == 7))
    with held_warnings():
        fit = eagerly(rows, MODELS["plain"]())
    assert not said(fit.update, rows.head(5))


ON_THE_TARIFF = {
    "glm": lambda **more: pc.GLM(["band"], credibility=["fleet"], **COLUMNS, **more),
    "nested": lambda **more: pc.GLM(
        [], credibility=[pc.Nested("zone", "fleet")], numeric=["age"], **COLUMNS, **more
    ),
    "crossed": lambda **more: pc.Crossed(["band", "fleet"], **COLUMNS, **more),
    "additive": lambda **more: pc.Crossed(
        ["band", "fleet"], form="additive", period="row", **COLUMNS, **more
    ),
}


@pytest.mark.parametrize("name", ON_THE_TARIFF)
@both_ways
def test_glms_and_crosses(name, fit):
    def review(rows, band=pl.col("row") // 30 % 3, **more):  # noqa: B008
        return said(fit, rows.with_columns(band=band), ON_THE_TARIFF[name](**more))

    tiny = pl.concat([fleets(), minutes(1, 2)])
    (message,) = review(tiny)
    assert re.search(f"from 2 (rows|levels).*{TINY}.*fleet = 2", message)
    few = portfolio(np.r_[np.arange(900), np.arange(15)], frequency=0.5)
    (message,) = review(few, pl.col("fleet") % 3)
    assert "only 15 of the 900" in message
    (message,) = review(fleets().with_columns(pl.col("claims") * 900), within="poisson")
    assert 'as within="poisson" allows' in message
    assert not review(fleets()) + review(tiny, within="poisson")


def test_amounts_in_a_glm_of_the_default_family():
    amounts = fleets().with_columns(pl.col("claims") * 900)
    (message,) = said(eagerly, amounts, pc.GLM(["fleet"], **COLUMNS))
    assert "the standard errors are 30 times too small" in message
    assert not said(eagerly, amounts, pc.GLM(["fleet"], dispersion="pearson", **COLUMNS))
    *ordinary, huge_cells = ordinary_portfolios()
    assert said(eagerly, huge_cells, pc.GLM(["zone"], **COLUMNS))  # 4,000 times Poisson's.
    for rows in [*ordinary, pl.concat([fleets(), minutes(1, 2)])]:
        assert not said(eagerly, rows, pc.GLM(["zone"], **COLUMNS))


def test_a_large_loss_is_not_a_tiny_row():
    random = np.random.default_rng(5)
    amounts = (random.random(6000) < 0.1) * random.pareto(1.1, 6000) * 1000
    amounts[7] = 1e8
    rows = fleets(exposure=random.uniform(0.1, 1, 6000), claims=amounts)
    assert not said(eagerly, rows, MODELS["plain"]())
    with held_warnings():
        fit = eagerly(rows, MODELS["plain"]())
    assert not said(fit.update, rows.head(10))


@pytest.mark.parametrize(
    ("file", "by", "total", "weight", "counts"),
    [
        ("usworkcomp.csv", "CL", "LOSS", "PR", False),
        ("swbusscase.csv", "IDpol", "ClaimNb", "Exposure", True),
        ("swautoins.csv", "Zone", "Claims", "Insured", True),
        ("swautoins.csv", "Make", "Payment", "Insured", False),
        ("beMTPL97.parquet", "postcode", "nclaims", "expo", True),
        ("beMTPL97.parquet", "postcode", "amount", "expo", False),
        ("ausprivautolong.parquet", "IDpol", "ClaimNb", None, True),
    ],
)
def test_real_portfolios(real_data, file, by, total, weight, counts):
    rows, columns = real_data(file), {"total": total, "weight": weight}
    assert not said(eagerly, rows, pc.BuhlmannStraub(by, **columns))
    poisson = said(eagerly, rows, pc.BuhlmannStraub(by, within="poisson", **columns))
    assert len(poisson) == (not counts)


def test_the_checks_work_from_raw_sums_alone():
    rows = pl.concat([fleets(), minutes(1, 2, 3)])
    sums = rows.group_by("fleet").agg(
        pl.len(),
        pl.sum("exposure", "claims"),
        raw=(pl.col("claims") ** 2 / pl.col("exposure")).sum(),
    )
    keys = sums.select(pl.col("fleet").alias("key:fleet"))
    scatter = Scatter.from_raw("fleet", "claims", keys, *sums.drop("fleet").to_numpy().T)
    with pytest.warns(pc.CredWarning, match="3 levels of 'fleet', seemingly from rows of tiny"):
        assert within_checks.warn_of_tiny_rows(scatter).all()
    with pytest.warns(pc.CredWarning, match="standard errors are 70 times too small"):
        within_checks.warn_of_poisson_dispersion("amount", 4900, degrees=3000, per_row=300)
    within_checks.warn_of_poisson_dispersion("claims", 40, degrees=2000, per_row=50)
