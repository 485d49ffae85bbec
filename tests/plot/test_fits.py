import numpy as np
import polars as pl
import pytest

import polars_cred as pc
from tests.fits import COUNTS, EVERY_MODEL, fit_of, policies
from tests.plot.charts import data_with, texts

TITLES = {
    "estimates": "Observed and estimate",
    "credibility": "Credibility",
    "relativities": "Relativities",
}


@pytest.fixture(scope="module")
def states():
    model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
    return pc.datasets.hachemeister().cred.fit(model)


@pytest.mark.parametrize("method", TITLES)
@pytest.mark.parametrize("name", EVERY_MODEL)
def test_every_model_draws_every_chart(name, method):
    chart = getattr(fit_of(name).plot, method)()
    assert any(text.startswith(TITLES[method]) for text in texts(chart))


def test_the_charts_hold_the_fits_own_numbers(states):
    table = states.table
    drawn = data_with(states.plot.estimates(), "z")
    for name in "observed", "complement", "estimate":
        assert drawn[name].to_list() == table[name].to_list()
    assert "Line: z = weight / (weight + k), with k = 1,552" in texts(states.plot.credibility())
    drawn = data_with(states.plot.relativities("state"), "value")
    assert drawn["value"][0] == pytest.approx(2055.17 / 1683.71, rel=1e-5)
    width = (drawn["upper"] - drawn["lower"]) * table["complement"] / table["std_error"]
    assert width.to_list() == pytest.approx([2 * 1.96] * 5, rel=1e-4)


@pytest.mark.parametrize(("link", "column"), [("log", "relativity"), ("identity", "coefficient")])
def test_a_glm_draws_the_column_that_its_interval_bounds(link, column):
    fit = policies().cred.fit(pc.GLM(["age_band"], link=link, **COUNTS))
    chart, table = fit.plot.relativities(), fit.table.filter(term="age_band")
    expected = table.select("level", column, "lower", "upper").rows()
    assert data_with(chart, "value").select("level", "value", "lower", "upper").rows() == expected
    assert column in texts(chart)
    with pytest.raises(pc.CredError, match="no credibility factor"):
        fit.plot.estimates()


@pytest.mark.parametrize("family", ["poisson", "binomial", "normal"])
def test_what_was_observed_meets_the_fit_of_a_lone_factor(family):
    rows = policies().with_columns(claimed=pl.col("claims") > 0)
    link = "identity" if family == "normal" else None
    fit = rows.cred.fit(pc.GLM(["age_band"], total="claimed", family=family, link=link))
    drawn = data_with(fit.plot.relativities(), "value")
    np.testing.assert_allclose(drawn["observed"], drawn["value"], atol=1e-7)


def test_axes_carry_the_users_names(states):
    assert "severity" in texts(states.plot.estimates())
    assert {"claims", "observed"} <= set(texts(states.plot.relativities()))
    drawn = set(texts(fit_of("glm").plot.relativities()))
    assert {"exposure", "expected claims", "credibility weight"} <= drawn
    assert "weight" not in drawn


def test_a_pair_is_a_heat_map_of_the_fits_own_numbers():
    fit = fit_of("glm")
    chart = fit.plot.relativities("age_band:fuel")
    cells = data_with(chart, "across").select(pl.format("{}:{}", "across", "up"), "value")
    assert (
        cells.rows() == fit.table.filter(term="age_band:fuel").select("level", "relativity").rows()
    )
    assert {"age_band", "fuel", "diesel", "65+", f"{cells['value'][0]:.2f}"} <= set(texts(chart))


def test_a_component_is_drawn_by_group():
    drawn = texts(fit_of("multivariate").plot.estimates("amount"))
    assert {"Observed and estimate: amount", "make", "make-1"} <= set(drawn)


def test_bayes_draws_its_own_interval():
    fit = fit_of("bayes")
    drawn = data_with(fit.plot.relativities(), "value")
    assert drawn["lower"].to_list() == (fit.table["lower"] / fit.table["complement"]).to_list()


def test_portfolios_with_their_own_k_get_no_one_curve():
    assert not any("k =" in text for text in texts(fit_of("buhlmann_straub").plot.credibility()))


def test_many_levels_are_thinned_and_the_chart_says_so():
    weight = np.arange(6001.0)
    rows = pl.DataFrame({"code": range(6001), "w": weight, "r": weight % 7})
    plot = rows.cred.fit(pc.BuhlmannStraub("code", ratio="r", weight="w", k=500)).plot
    scatter = plot.estimates()
    assert data_with(scatter, "z")["weight"].gather([0, -1]).to_list() == [1, 6000]
    assert scatter.title.subtitle[-2:] == [
        "5,000 of 6,000 levels, taken evenly in order of weight",
        "Not drawn, for want of experience or an estimate: 1",
    ]
    assert "The 40 heaviest of 6,001 levels, with 1% of the weight" in texts(plot.relativities())
    assert data_with(plot.relativities(top=2), "value")["level"].to_list() == ["5999", "6000"]


def test_a_key_may_have_any_name():
    rows = pl.DataFrame({"level": ["a", "b"], "^v$": ["c", "d"], "r": [1.0, 2.0]})
    fit = rows.cred.fit(pc.BuhlmannStraub(["level", "^v$"], ratio="r", k=1))
    assert {"a:c", "b:d", "level:^v$"} <= set(texts(fit.plot.relativities()))


def test_mistakes_are_named(states):
    with pytest.raises(pc.CredError, match="Did you mean 'state'"):
        states.plot.estimates("states")
    with pytest.raises(pc.CredError, match="top= takes a number from 1"):
        states.plot.relativities(top=0)


def test_a_chart_saves_as_png(states, tmp_path):
    states.plot.estimates().save(tmp_path / "chart.png")
    image = (tmp_path / "chart.png").read_bytes()
    assert image.startswith(b"\x89PNG")
    assert int.from_bytes(image[16:20], "big") > 520
