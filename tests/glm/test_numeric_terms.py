"""Numeric terms far from 0, against tests/reference/numerics.R; far-out rows; and separation."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc
from tests.glm.portfolios import COLUMNS, family, fitted, portfolio, rates, term, totals
from tests.glm.test_against_r import r_name

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "numerics.json").read_text())
DESIGNS = {
    "line": {"numeric": ["t"]},
    "parabola": {"numeric": ["t", "t2"]},
    "slopes": {"numeric": ["t"], "interactions": [("a", "t")]},
    "square": {"numeric": ["t", "t2"], "interactions": [("a", "t")]},
    "squares": {"numeric": ["t", "t2"], "interactions": [("a", "t"), ("a", "t2")]},
    "cube": {"numeric": ["t", "t2", "t3"]},
    "product": {"numeric": ["t", "z"], "interactions": [("t", "z")]},
}
FAMILIES = {
    "poisson": {},
    "tweedie": family(1.5),
    "nearly gamma": family(1.9),
    "binomial": {"family": "binomial"},
}


def with_powers(rows, t):
    t = t.cast(pl.Float64)
    return rows.with_columns(t=t, t2=t * t, t3=t * t * t)


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda e: "-".join([*e.values()][:4]))
def test_equals_r(case):
    rows = with_powers(pl.DataFrame(REFERENCE["rows"], strict=False), pl.col(case["time"]))
    model = pc.GLM(
        "a",
        **DESIGNS[case["design"]],
        family=case["family"],
        power=1.5 if case["family"] == "tweedie" else None,
        link=case["link"],
        total="count" if case["family"] in ("poisson", "binomial", "tweedie") else "size",
        weight="weight",
        base={"a": "a1"},
    )
    fit = rows.cred.fit(model)
    free = fit.table.drop_nulls("std_error")
    names = [r_name(*row) for row in free.select("term", "level").rows()]
    free = free[[names.index(name) for name in case["names"]]]
    # The cube of a year has only 8 digits of its own, in R as here.
    assert_allclose(free["std_error"], case["std_error"], rtol=1e-5)
    assert_allclose(
        (free["coefficient"] - pl.Series(case["coefficient"])) / free["std_error"], 0, atol=1e-5
    )
    found = rows.head(5).cred.residuals(fit, kind="pearson", standardised=True)
    assert_allclose(found["estimate"], case["rates"], rtol=1e-6)
    assert_allclose(found["residual"], case["residuals"], atol=1e-5)
    deviances = dict(rows.cred.drop1(model).select("term", "deviance").rows())
    assert {name: deviances[name] for name in case["dropped"]} == pytest.approx(case["dropped"])


@pytest.mark.filterwarnings("ignore:With credibility factors the leverage")
@pytest.mark.parametrize(
    "beside",
    [
        {"credibility": "model"},
        {"credibility": ["model", "area"], **family(1.5)},
        {"prior": "manual"},
        {"factors": ["a", pc.Smooth("area")]},
    ],
)
@pytest.mark.parametrize("design", ["square", "cube"])
def test_the_origin_of_a_year_changes_nothing(design, beside, tmp_path):
    rows = portfolio(variances=(0, 0.2, 0.1)).with_columns(a="zone", year=(3 * pl.col("x")).round())
    found = []
    for origin in 0, 2020:
        moved = with_powers(rows, pl.col("year") + origin)
        fitted(moved, **{"factors": "a"} | DESIGNS[design] | beside).save(tmp_path / "fit.cred")
        fit = pc.load(tmp_path / "fit.cred")
        found.append(moved.cred.residuals(fit, standardised=True).select("estimate", "residual"))
    assert_allclose(*found, atol=1e-6)


@pytest.mark.parametrize(
    "other",
    [
        pl.col("t") - 201_500,
        pl.col("t") / 100 + 0.1,
        (pl.col("t") - 202_000) ** 2,
        202_400.0 + pl.col("zone"),
        pl.lit(202_406.0),
    ],
)
def test_a_column_that_is_truly_aliased_is_still_found(other):
    rows = with_powers(portfolio(), 202_000 + 100 * (2 * pl.col("x")).round() + pl.col("make"))
    rows = rows.with_columns(other=other)
    with pytest.warns(pc.CredWarning, match=r"1 column .*\(aliased\).*: other\."):
        fit = fitted(rows, numeric=["t", "t2", "other"])
    assert_allclose(rates(rows, fit), rates(rows, fitted(rows, numeric=["t", "t2"])), rtol=1e-6)


def falling(name, t=None):
    """Rates that fall with `t`, and faster than in a straight line."""
    random = np.random.default_rng(0)
    t = random.uniform(0, 60, 600) if t is None else t
    (a, level), z = random.integers([[3], [20]], size=(2, len(t))), random.uniform(size=len(t))
    mean = np.exp(np.maximum(1 - t / 30 - (t / 30) ** 2 - z * t / 60 + level / 30, -200))
    weight = np.full(len(t), 10.0)
    if name == "binomial":
        total = random.binomial(10, mean / (1 + mean)).astype(float)
    else:
        total = totals(random, weight, mean, FAMILIES[name].get("power", 1))
    columns = {"a": a, "level": level, "t": t, "z": z, "weight": weight, "total": total}
    return with_powers(pl.DataFrame(columns), pl.col("t"))


def with_far_rows(rows, value, total=0.0):
    return pl.concat([rows, with_powers(rows.head(4), pl.lit(value)).with_columns(total=total)])


@pytest.mark.parametrize("design", ["line", "parabola", "slopes", "squares", "product"])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("poisson", 99_999),
        ("poisson", -1e12),
        ("tweedie", 1e9),
        ("nearly gamma", -1e7),
        ("binomial", 1e12),
    ],
)
def test_far_out_rows_without_claims_change_nothing(name, value, design):
    rows = with_powers(falling(name), pl.col("t") * np.sign(value))
    options = DESIGNS[design] | FAMILIES[name] | {"dispersion": 1, "base": {"a": 0}}
    far, near = (fitted(each, "a", **options) for each in (with_far_rows(rows, value), rows))
    for column in "coefficient", "std_error":
        assert_allclose(far.table[column], near.table[column], rtol=1e-6)


def test_far_out_rows_of_nothing_but_events_change_nothing():
    rows, options = falling("binomial"), {"numeric": "t", "family": "binomial", "base": {"a": 0}}
    far, near = (fitted(each, "a", **options) for each in (with_far_rows(rows, -1e12, 10.0), rows))
    for column in "coefficient", "std_error":
        assert_allclose(far.table[column], near.table[column], rtol=1e-6)


@pytest.mark.parametrize("value", [99_999, 1e12])
@pytest.mark.parametrize("name", ["poisson", "tweedie"])
def test_far_out_rows_change_nothing_beside_credibility(name, value):
    rows = falling(name)
    options = DESIGNS["parabola"] | FAMILIES[name] | {"credibility": "level", "within": 1}
    far, near = (fitted(each, "a", **options) for each in (with_far_rows(rows, value), rows))
    assert_allclose(rates(rows, far), rates(rows, near), rtol=1e-6)


@pytest.mark.parametrize("beside", [{}, {"credibility": "level", "within": 1, "between": 0.1}])
@pytest.mark.parametrize("value", [-1e9, -1e12])
@pytest.mark.parametrize("name", ["poisson", "tweedie", "binomial"])
def test_far_out_rows_against_the_slope_hold_it_level(name, value, beside):
    rows, options = falling(name), FAMILIES[name] | (beside if name != "binomial" else {})
    fit = fitted(with_far_rows(rows, value), "a", numeric="t", **options)
    assert 0 < term(fit, "t")["coefficient"].item() < 100 / -value
    assert_allclose(rates(rows, fit), rates(rows, fitted(rows, "a", **options)), rtol=1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_long_tail_is_no_separation(name):
    rows = falling(name, np.random.default_rng(1).lognormal(2, 4, 600))
    options = DESIGNS["slopes"] | FAMILIES[name] | {"base": {"a": 0}}
    whole, head = (fitted(each, "a", **options) for each in (rows, rows.filter(pl.col("t") < 1e4)))
    assert_allclose(whole.table["coefficient"], head.table["coefficient"], rtol=1e-6)


@pytest.mark.parametrize("far", [False, True])
@pytest.mark.parametrize("origin", [0, 2020, 20_240_101])
@pytest.mark.parametrize(
    ("name", "beside"),
    [("poisson", {}), ("poisson", {"credibility": "level"}), ("tweedie", {}), ("binomial", {})],
)
@pytest.mark.parametrize("base", [0, 2])
def test_separation_through_a_levels_own_slope_names_the_level(name, beside, origin, far, base):
    rows = with_powers(falling(name), pl.col("t") // 10 + origin)
    rows = rows.with_columns(pl.col("total") * ((pl.col("a") != 2) | (pl.col("t") == origin)))
    model = pc.GLM(
        "a", **DESIGNS["slopes"], **FAMILIES[name], **COLUMNS, **beside, base={"a": base}
    )
    with pytest.raises(pc.CredError, match="no finite estimate for a:t = 2:"):
        (with_far_rows(rows, origin + 1e7) if far else rows).cred.fit(model)


@pytest.mark.parametrize(
    ("size", "far", "event"),
    [(2000, 999, 0), (2000, 1e6, 0), (50_000, 9999, 0), (50_000, -9999, 1)],
)
def test_a_far_row_against_the_trend_counts_in_a_logistic_fit(size, far, event):
    from scipy.special import expit

    random = np.random.default_rng(0)
    x = random.integers(18, 80, size).astype(float)
    y = (random.random(size) < expit(0.04 * x - 3)).astype(float)
    x[0], y[0] = far, event
    fit = pl.DataFrame({"x": x, "y": y}).cred.fit(pc.GLM(numeric="x", family="binomial", total="y"))
    design = np.column_stack([np.ones(size), x])
    score = design.T @ (y - expit(design @ fit.table["coefficient"].to_numpy()))
    assert_allclose(score / np.abs(design).sum(axis=0), 0, atol=1e-9)
