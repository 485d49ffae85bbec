"""Every family, link and kind of term against R's `glm`, from tests/reference/glm.R."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "glm.json").read_text())
ROWS = pl.DataFrame(REFERENCE["rows"], strict=False)
RESPONSES = {
    "poisson": {"total": "count", "weight": "weight"},
    "tweedie": {"total": "cost", "weight": "weight", "power": REFERENCE["tweedie_power"]},
    "binomial": {"total": "events", "weight": "trials"},
}
DESIGNS = {
    "factors": {"factors": ["a", "b"]},
    "numeric": {"factors": ["a", "b"], "numeric": ["x", "t"]},
    "factor_by_factor": {"factors": ["a", "b"], "interactions": [("a", "b")]},
    "factor_by_numeric": {"factors": ["a", "b"], "numeric": ["x"], "interactions": [("a", "x")]},
    "numeric_by_numeric": {"factors": ["a"], "numeric": ["x", "t"], "interactions": [("x", "t")]},
}


def model_of(case):
    design = DESIGNS[case["design"]]
    return pc.GLM(
        **design,
        **RESPONSES.get(case["family"], {"ratio": "size", "weight": "weight"}),
        family=case["family"],
        link=case["link"],
        prior="prior" if case["prior"] else None,
        base={name: f"{name}1" for name in design["factors"]},
    )


def r_name(term, level):
    if term == "intercept":
        return "(Intercept)"
    levels = level.split(":") if level else []
    return ":".join(map("".join, zip(term.split(":"), [*levels, "", ""], strict=False)))


@pytest.mark.parametrize(
    "case", REFERENCE["cases"], ids=lambda case: "-".join(map(str, list(case.values())[:4]))
)
def test_equals_r(case):
    fit = ROWS.cred.fit(model_of(case))
    free = fit.table.drop_nulls("std_error")
    names = [r_name(*row) for row in free.select("term", "level").rows()]
    assert sorted(names) == sorted(case["names"])
    free = free[[names.index(name) for name in case["names"]]]
    for column in "coefficient", "std_error":
        assert_allclose(free[column], case[column], rtol=1e-6)
    assert_allclose(free["p_value"], case["p_value"], rtol=1e-6, atol=1e-12)
    for name, value in case["statistics"].items():
        assert fit.statistics[name] == (value and pytest.approx(value, rel=1e-6)), name
    assert_allclose(ROWS.head(3).cred.rate(fit)["estimate"], case["rates"], rtol=1e-6)
    assert fit.statistics["converged"]


@pytest.mark.parametrize("link", ["log", "identity"])
def test_intervals_are_walds_on_the_scale_of_the_relativity_if_there_is_one(link):
    table = ROWS.cred.glm("a", ratio="size", family="gamma", link=link).drop_nulls("std_error")
    coefficient, reach = table["coefficient"].to_numpy(), 1.959964 * table["std_error"].to_numpy()
    scale = np.exp if link == "log" else np.copy
    assert_allclose(table["lower"], scale(coefficient - reach), rtol=1e-6)
    assert_allclose(table["upper"], scale(coefficient + reach), rtol=1e-6)
    assert table["relativity"].null_count() == (0 if link == "log" else 3)


@pytest.mark.parametrize("dispersion", ["pearson", "deviance", 2.5])
def test_dispersion_scales_poisson_errors_only_when_asked(dispersion):
    plain = ROWS.cred.fit(pc.GLM(["a"], **RESPONSES["poisson"]))
    fit = ROWS.cred.fit(pc.GLM(["a"], **RESPONSES["poisson"], dispersion=dispersion))
    wanted = {
        "pearson": plain.statistics["dispersion"],
        "deviance": plain.statistics["deviance"] / 157,
    }.get(dispersion, dispersion)
    assert fit.statistics["dispersion"] == pytest.approx(wanted)
    assert_allclose(fit.table["std_error"], plain.table["std_error"] * wanted**0.5)


def test_corrected_aic():
    statistics = ROWS.cred.fit(pc.GLM(["a"], ratio="size", family="gamma")).statistics
    assert statistics["aicc"] == pytest.approx(statistics["aic"] + 2 * 4 * 5 / (160 - 4 - 1))


@pytest.mark.parametrize("link", ["identity", "inverse"])
def test_a_prior_multiplies_the_mean_under_any_link(link):
    rows = ROWS.with_columns(relative=pl.col("size") / pl.col("prior"))
    shared = {"factors": ["a", "b"], "family": "gamma", "link": link, "weight": "weight"}
    fit = rows.cred.fit(pc.GLM(**shared, ratio="size", prior="prior"))
    relative = rows.cred.fit(pc.GLM(**shared, ratio="relative"))
    assert_allclose(
        rows.cred.rate(fit)["estimate"], rows.cred.rate(relative)["estimate"] * rows["prior"]
    )


@pytest.mark.parametrize(("shift", "unit"), [(2020, 1), (0, 1e9), (0, 1e-9), (1.7e9, 1e6)])
def test_the_origin_and_unit_of_a_numeric_do_not_matter(shift, unit):
    model = pc.GLM(
        "a", numeric=["x", "t"], interactions=[("a", "x"), ("x", "t")], **RESPONSES["poisson"]
    )
    moved = ROWS.with_columns(pl.col("x") * unit + shift)
    fit = moved.cred.fit(model)
    assert fit.statistics["converged"]
    assert_allclose(
        moved.cred.rate(fit)["estimate"],
        ROWS.cred.rate(ROWS.cred.fit(model))["estimate"],
        rtol=1e-6,
    )


@pytest.mark.parametrize("family", ["gamma", "normal", "inverse_gaussian"])
@pytest.mark.parametrize("link", ["log", "identity", "inverse"])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_step_that_diverges_is_halved_whatever_the_unit(family, link, unit):
    steep = pl.col("a").replace_strict({"a1": 1.0, "a2": 300.0, "a3": 0.05})
    rows = ROWS.with_columns(pl.col("size") * steep * unit)
    fit = rows.cred.fit(pc.GLM("a", ratio="size", family=family, link=link))
    assert fit.statistics["converged"]
    means = rows.select(pl.col("size").mean().over("a")).to_series()
    assert_allclose(rows.cred.rate(fit)["estimate"], means, rtol=1e-8)
