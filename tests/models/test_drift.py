"""`decay=`, against the dense solve, the dense likelihood and simulations of known truth."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.optimize import minimize

import polars_cred as pc
from tests.models.dense import Dense, same
from tests.portfolio import assert_same


def panel(groups=25, periods=6, decay=0.7, seed=0, missing=0.25):
    """Ratios `x` about 10, of within variance 8 and between variance 1, with periods missing."""
    rng = np.random.default_rng(seed)
    risk = rng.normal(size=(periods, groups))
    for t in range(1, periods):
        risk[t] = decay * risk[t - 1] + np.sqrt(1 - decay**2) * risk[t]
    t, g = np.indices(risk.shape).reshape(2, -1)
    w = rng.gamma(2, 4, groups)[g] * rng.uniform(0.5, 1.5, len(g))
    x = 10 + risk.ravel() + rng.normal(size=len(g)) * np.sqrt(8 / w)
    rows = pl.DataFrame({"g": g, "t": t + 2015, "w": w, "x": x})
    return rows.filter(rng.random(len(g)) >= missing).sample(fraction=1, shuffle=True, seed=seed)


ROWS = panel()


def model(decay=0.7, **options):
    return pc.BuhlmannStraub("g", ratio="x", weight="w", period="t", decay=decay, **options)


def dense(rows, groups, within, between, decay):
    rows = rows.filter(pl.col("w") > 0)
    t, w, x = (rows[name].to_numpy() for name in "twx")
    covariance = same(rows, rows, "g") * between * decay ** abs(t[:, None] - t)
    cross = same(groups, rows, "g") * between * decay ** (t.max() + 1 - t)
    return Dense(x, w, covariance + np.diag(within / w), cross, np.full(groups.height, between))


def assert_is_the_dense_solve(fit, rows, collective="credibility"):
    table = fit.table
    oracle = dense(rows, table, *fit.structure.select("within", "between", "decay").row(0))
    estimate, error = oracle.best(collective)
    own = np.linalg.solve(oracle.covariance, oracle.cross.T).T
    assert table["estimate"].to_numpy() == pytest.approx(estimate, rel=1e-10)
    assert table["std_error"].to_numpy() == pytest.approx(error, rel=1e-9)
    assert table["z"].to_numpy() == pytest.approx(own.sum(axis=1), rel=1e-10)
    credited = (table["z"] * table["observed"]).fill_null(0).to_numpy()
    assert credited == pytest.approx(own @ oracle.x, rel=1e-10)


@pytest.mark.parametrize("collective", ["credibility", "weighted", 9.5])
@pytest.mark.parametrize("decay", [0, 0.7, 1, "estimate"])
def test_it_is_the_dense_solve(decay, collective, limits):
    limits(drift_block_groups=20)
    # No one has 2018; group 3 has no weight, and nor has a year to come.
    empty = (pl.col("g") == 3) | (pl.col("t") == 2020)
    rows = ROWS.filter(pl.col("t") != 2018).with_columns(w=pl.col("w") * ~empty)
    fit = rows.cred.fit(model(decay, collective=collective, within=None if decay else 8))
    assert_is_the_dense_solve(fit, rows, collective)
    assert fit.table["weight"].sum() == pytest.approx(rows["w"].sum())


@pytest.mark.parametrize("decay", [0.7, "estimate"])
@pytest.mark.parametrize(
    "given",
    [{"within": 6}, {"between": 2}, {"within": 6, "between": 2}, {"k": 3, "within": 6}],
    ids=str,
)
def test_what_is_given_is_used(given, decay):
    fit = ROWS.cred.fit(model(decay, **given))
    assert fit.structure.select(*given).row(0, named=True) == pytest.approx(given)
    assert_is_the_dense_solve(fit, ROWS)


def test_k_alone_leaves_the_variances_unknown():
    alone, both = (ROWS.cred.fit(model(k=3, **more)) for more in ({}, {"within": 6}))
    assert_same(alone.table.drop("std_error"), both.table.drop("std_error"))
    assert alone.table["std_error"].is_null().all()
    assert ROWS.cred.fit(model("estimate", k=3)).structure.row(0)[2:5] == (None, None, 3)


@pytest.mark.parametrize(
    "options", [{}, {"within": "poisson"}, {"between": 2}, {"collective": 9}, {"k": 0}], ids=str
)
@pytest.mark.parametrize("decay", [1, 1 - 1e-13])
def test_at_one_it_is_the_plain_model(decay, options):
    if decay < 1 and "k" in options:
        options = {"k": 4}
    plain, fit = (ROWS.cred.fit(model(each, **options)) for each in (None, decay))
    assert_same(fit.table, plain.table)
    assert_same(fit.structure.drop("decay"), plain.structure)


@pytest.mark.parametrize("decay", [0.7, "estimate"])
def test_it_finds_the_structure_of_a_simulation(decay):
    found = panel(40_000).cred.fit(model(decay)).structure.drop("term", "k").row(0)
    assert found == pytest.approx((10, 8, 1, 0.7), rel=0.02)


@pytest.mark.parametrize("blocks", [1, 2])
@pytest.mark.parametrize(
    ("truth", "given"),
    [(0.7, {}), (1, {}), (0.7, {"within": 6}), (0.7, {"between": 2}), (0.7, {"collective": 9})],
    ids=str,
)
def test_estimate_maximises_the_dense_likelihood(truth, given, blocks, limits):
    limits(drift_block_groups=20 // blocks)
    rows, names = panel(20, decay=truth, seed=1), ["within", "between", "decay", "collective"]

    def deviance(values):
        *structure, mean = (dict(zip(names, values, strict=True)) | given).values()
        oracle = dense(rows, rows.head(0), *structure)
        surprise = oracle.x - mean
        squares = surprise @ np.linalg.solve(oracle.covariance, surprise)
        return np.linalg.slogdet(oracle.covariance)[1] + squares

    bounds = [(0.1, 99), (0.01, 9), (0, 1), (0, 20)]
    best = min(minimize(deviance, [8, 1, start, 10], bounds=bounds).fun for start in (0.7, 1))
    ours = rows.cred.fit(model("estimate", **given)).structure.select(names).row(0)
    assert deviance(ours) < best + 1e-4


def test_of_two_peaks_it_takes_the_higher(real_data):
    rows = real_data("usworkcomp.csv").filter(pl.col("YR") < 7)
    classes = pc.BuhlmannStraub("CL", total="LOSS", weight="PR", period="YR", decay="estimate")
    # The dense likelihood has a second peak at a decay of 1, whose deviance is 22.7 more.
    assert rows.cred.fit(classes).structure["decay"].item() == pytest.approx(0.5155, abs=1e-4)


def test_a_prior_rescales_the_observations():
    rows = ROWS.with_columns(m=1 + (pl.col("g") + pl.col("t")) % 3)
    fit = rows.with_columns(x=pl.col("x") * pl.col("m")).cred.fit(model(prior="m", power=1.5))
    assert_is_the_dense_solve(fit, rows.with_columns(w=pl.col("w") * pl.col("m") ** 0.5))
    quotes, relativity = pl.DataFrame({"g": [0, -1], "m": 2}), fit.table.row(0, named=True)
    expected = [2 * relativity["estimate"], 2 * relativity["complement"]]
    assert quotes.cred.rate(pc.Tariff({"all": fit}))["estimate"].to_list() == pytest.approx(
        expected
    )


@pytest.mark.parametrize("decay", [0.7, "estimate"])
def test_each_portfolio_is_as_if_alone(decay):
    parts = {"a": ROWS, "b": panel(30, 5, seed=2), "c": ROWS.filter(g=0)}
    rows = pl.concat(part.with_columns(line=pl.lit(name)) for name, part in parts.items())
    with pytest.warns(pc.CredWarning, match="null in 1 portfolio, such as line = 'c'"):
        fit = rows.cred.fit(model(decay, over="line"))
    for name in "ab":
        alone = parts[name].cred.fit(model(decay))
        assert_frame_equal(fit.table.filter(line=name).drop("line"), alone.table, rel_tol=1e-7)
    assert fit.table.filter(line="c")["estimate"].to_list() == [None]


def test_a_lazy_table_is_out_of_reach_of_a_later_filter():
    lazy = ROWS.lazy().cred.buhlmann_straub("g", ratio="x", weight="w", period="t", decay=0.7)
    table = ROWS.cred.fit(model()).table
    assert lazy.collect_schema() == table.schema
    for engine in "streaming", "in-memory":
        assert_same(lazy.filter(g=2).collect(engine=engine), table.filter(g=2))


@pytest.mark.parametrize("decay", [0.7, "estimate"])
def test_a_saved_fit_is_updated_and_backtested(decay, tmp_path):
    past, last = ROWS.filter(pl.col("t") < 2020), ROWS.filter(t=2020)
    past.cred.fit(model(decay)).save(tmp_path / "fit")
    before = pc.load(tmp_path / "fit")
    assert before.model == model(decay)
    assert_frame_equal(before.update(last).table, ROWS.cred.fit(model(decay)).table, rel_tol=1e-7)
    kept = before.update(last, refit=False)
    assert_frame_equal(kept.structure, before.structure, check_exact=True)
    assert_is_the_dense_solve(kept, ROWS, before.structure["collective"].item())
    squares = last.cred.rate(before).select((pl.col("x") - pl.col("estimate")) ** 2 * pl.col("w"))
    scores = ROWS.cred.backtest(model(decay), "t", start=2020, power=0)
    assert scores["deviance"].item() == pytest.approx(squares.sum().item())


@pytest.mark.parametrize(
    "periods",
    [
        pl.Series([date(2015 + i, 7, 1) for i in range(6)]),
        pl.Series([date(2023 + i // 4, 1 + i % 4 * 3, 1) for i in range(6)]).dt.month_end(),
        pl.Series([datetime(2024, 2, 5, 12) + timedelta(7 * i) for i in range(6)]),
        pl.Series(list("fedcba"), dtype=pl.Enum(list("zfedcbay"))),
        pl.Series(range(6), dtype=pl.UInt8),
        pl.Series(range(-3, 3), dtype=pl.Float64),
    ],
    ids=["years", "quarters", "weeks", "enum", "unsigned", "floats"],
)
def test_periods_are_counted_across_a_gap(periods):
    rows = ROWS.filter(pl.col("t") != 2017)
    renamed = rows.with_columns(t=periods.gather(rows["t"] - 2015))
    assert_same(renamed.cred.fit(model()).table, rows.cred.fit(model()).table)


@pytest.mark.parametrize(
    ("period", "message"),
    [
        (pl.col("t").cast(pl.String), "'t' is text"),
        (pl.col("t") / 4, "whole periods, but 't' has 503.75"),
        (pl.col("t") > 2017, "cannot count periods in 't', a Boolean"),
        (pl.datetime(2024, 1, 1, pl.col("t") - 2015), "within one day"),
    ],
)
def test_periods_that_cannot_be_counted(period, message):
    with pytest.raises(pc.CredError, match=message):
        ROWS.with_columns(t=period).cred.fit(model())


@pytest.mark.parametrize(
    ("period", "message"),
    [
        (pl.col("t") // 4 * 10 + pl.col("t") % 4 + 1, "7 periods from t 5034 to 5041"),
        (pl.date("t", 1 + pl.col("g") % 12, 1), "less than 12 steps apart"),
    ],
)
def test_periods_that_may_be_miscounted(period, message):
    with pytest.warns(pc.CredWarning, match=message):
        ROWS.with_columns(t=period).cred.fit(model(within=8))


def test_too_little_data():
    with pytest.raises(pc.CredError, match="enough periods to estimate the decay"):
        ROWS.filter(pl.col("t") < 2017).cred.fit(model("estimate"))
    with pytest.raises(pc.CredError, match="no 'g' with more than one observation"):
        ROWS.filter(t=2015).cred.fit(model())
    assert_is_the_dense_solve(ROWS.filter(t=2015).cred.fit(model(within=2)), ROWS.filter(t=2015))


@pytest.mark.parametrize("decay", [0.7, "estimate"])
def test_groups_that_do_not_differ(decay):
    alike = panel(missing=0).with_columns(x=10 + pl.col("t") % 2, w=1 + pl.col("g") % 2)
    with pytest.warns(pc.CredWarning, match="so z is 0"):
        table = alike.cred.fit(model(decay, within=9)).table
    assert table["estimate"].to_numpy() == pytest.approx(10.5)


def test_a_decay_too_low_for_the_data_is_said():
    options = {"ratio": "severity", "weight": "claims", "period": "quarter", "decay": 0.5}
    rows = pc.datasets.hachemeister()
    with pytest.warns(pc.CredWarning, match="drift explains all the movement"):
        table = rows.cred.buhlmann_straub("state", **options)
    assert table["observed"].to_numpy() == pytest.approx(rows.filter(quarter=12)["severity"])


@pytest.mark.parametrize(
    "options",
    [
        *({"shock": True}, {"max_k": 5}, {"stein": True}, {"enough": 0.9}, {"transform": "log"}),
        *({"estimator": "iterative"}, {"between": float("inf")}, {"over": "decay"}),
        *({"decay": 1.1}, {"decay": -0.1}, {"decay": "auto"}, {"decay": True}, {"decay": False}),
    ],
    ids=str,
)
def test_options_that_cannot_work(options):
    with pytest.raises(pc.CredError, match="decay"):
        model(**options)


def test_it_needs_a_period():
    with pytest.raises(pc.CredError, match="decay= works on periods"):
        pc.BuhlmannStraub("g", ratio="x", decay=0)
