import polars as pl
import pytest

import polars_cred as pc
from tests.fits import COUNTS, fit_of, policies
from tests.plot.charts import data_with, texts

PERIL = 'own "damage" </script>\\'


@pytest.fixture(scope="module")
def tariff():
    rows = policies()
    severity = pc.GLM(["fuel", "region"], family="gamma", total="amount", weight="claims")
    perils = {
        "liability": [fit_of("glm"), rows.cred.fit(severity)],
        PERIL: rows.cred.fit(pc.GLM(["fuel"], **COUNTS)),
    }
    return pc.Tariff(perils).override("fuel", {"diesel": 1.5}, peril="liability")


def test_the_perils_stand_side_by_side_as_charged_and_as_fitted(tariff):
    chart = tariff.plot.relativities("fuel")
    tables = [pl.DataFrame(rows) for rows in chart.to_dict()["datasets"].values()]
    drawn = {*(row for each in tables if "value" in each for row in each.drop("weight").rows())}
    assert drawn == {*tariff.tables["fuel"].select("fuel", "relativity", "fitted").rows()}
    words = {"liability", PERIL, "exposure", "Hollow: as fitted, before overrides and caps"}
    assert words <= set(texts(chart))
    assert not tariff.plot.relativities("fuel", peril=PERIL).title.subtitle


def test_every_factor_has_a_panel(tariff):
    titles = [text for text in texts(tariff.plot.relativities()) if text.startswith("Relativities")]
    names = ["age_band", "fuel", "age_band:fuel, in liability", "make", "model", "region"]
    assert sorted(titles) == sorted(f"Relativities: {name}" for name in names)


def test_the_heaviest_levels_of_a_modifier():
    model = pc.BuhlmannStraub("model", prior="true_frequency", k=50, **COUNTS)
    tariff = pc.Tariff({"all": policies().cred.fit(model)})
    assert "The 3 heaviest of 50 levels" in tariff.plot.relativities(top=3).title.subtitle[0]


@pytest.mark.parametrize("order", [1, -1])
def test_a_column_that_is_plain_in_one_fit_and_banded_in_another(order):
    rows = pl.DataFrame({"bonus": [1, 2, 3, 4], "n": [1, 2, 3, 5], "years": [9, 8, 7, 6]})
    plain = rows.cred.fit(pc.GLM(["bonus"], total="n", weight="years"))
    banded = rows.cred.fit(pc.GLM([pc.Band("bonus", [3])], total="n"))
    chart = pc.Tariff({"all": [plain, banded][::order]}).plot.relativities()
    assert "< 3" not in texts(chart)
    assert data_with(chart, "weight").rows() == [("1", 9), ("2", 8), ("3", 7), ("4", 6)]


def test_mistakes_are_named(tariff):
    with pytest.raises(pc.CredError, match="Did you mean 'fuel'"):
        tariff.plot.relativities("Fuel")
    with pytest.raises(pc.CredError, match="peril= takes 'liability'"):
        tariff.plot.relativities(peril="theft")
    with pytest.raises(pc.CredError, match="no factor with relativities"):
        pc.Tariff({"all": fit_of("bayes")}).plot.relativities()
