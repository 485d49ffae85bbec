import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc
from tests.fits import COUNTS, EVERY_MODEL, fit_of, policies
from tests.plot.charts import data_with, texts

pytest.importorskip("altair")


def glm(rows, factors=(), **options):
    return rows.cred.fit(pc.GLM(factors, **COUNTS, **options))


@pytest.mark.parametrize("name", EVERY_MODEL)
def test_the_spread_counts_every_level_of_every_model(name):
    chart = fit_of(name).plot.spread()
    assert_allclose(data_with(chart, "levels").select("levels", "weight").sum(), [[1, 1]])
    assert "Spread of relativities" in chart.to_json()


def test_a_bar_holds_the_levels_between_its_edges():
    fit = glm(policies(), credibility="model")
    levels, chart = fit.tables["model"], fit.plot.spread("model")
    assert {"Spread of relativities: model", "levels", "expected claims"} <= set(texts(chart))
    bars = data_with(chart, "levels").filter(pl.col("levels") > 0)
    assert bars.height > 3
    for bar in bars[1:-1].iter_rows(named=True):
        inside = levels.filter(pl.col("estimate").is_between(bar["from"], bar["to"]))
        assert bar["levels"] == pytest.approx(inside.height / levels.height)
        assert bar["weight"] == pytest.approx(inside["weight"].sum() / levels["weight"].sum())


def test_levels_without_credibility_make_one_bar():
    chart = glm(policies(), credibility="make", between=0).plot.spread()
    assert data_with(chart, "levels").filter(pl.col("levels") > 0)["levels"].to_list() == [1]


@pytest.mark.filterwarnings("ignore::polars_cred.CredWarning")
@pytest.mark.parametrize("factor", ["make", "model"])
def test_the_plain_glm_of_one_factor_is_drawn_at_the_observed_relativities(factor):
    lightest = policies()[factor].value_counts().sort("count", factor)[factor][0]
    rows = policies().with_columns(pl.col("claims") * (pl.col(factor) != lightest))
    fit = glm(rows, credibility=factor)
    chart = fit.plot.against(glm(rows, factor))
    drawn, table = data_with(chart, "plain GLM"), fit.tables[factor].sort("weight")
    assert drawn["level"].to_list() == table[factor].to_list()
    assert_allclose(drawn["credibility"], table["estimate"])
    assert_allclose(drawn["plain GLM"], table["observed"], rtol=1e-6)
    assert {"plain GLM", "credibility"} <= set(texts(chart))


def test_a_level_that_the_plain_glm_lacks_is_noted():
    fewer = policies().filter(pl.col("make") != pl.col("make").first())
    chart = glm(policies(), credibility="make").plot.against(glm(fewer, "make"))
    assert "Levels without a relativity in the plain GLM: 1" in texts(chart)


def test_what_cannot_be_compared_says_why():
    fit, plain = glm(policies(), credibility="make"), glm(policies(), "make")
    renamed = policies().with_columns(pl.col("make").cast(pl.String) + "!")
    for one, other, message in [
        (fit, plain.model, "takes the fit of a GLM"),
        (fit, fit_of("bayes"), "takes the fit of a GLM"),
        (fit, fit, "none of 'make' as an ordinary factor"),
        (fit, glm(renamed, "make"), "no level of 'make' in common"),
        (plain, fit, "Swap the two fits"),
    ]:
        with pytest.raises(pc.CredError, match=message):
            one.plot.against(other)
    with pytest.raises(pc.CredError, match="no credibility factor"):
        plain.plot.spread()
