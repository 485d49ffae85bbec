"""Curves, maps and pairs."""

import warnings
from datetime import date

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc
from tests.fits import COUNTS
from tests.plot.charts import data_with, texts

PLACE = pc.Spatial("postcode", longitude="lon", latitude="lat", knots=30)


@pytest.fixture(scope="module")
def rows():
    return pc.datasets.motor(30_000, postcodes=80)


@pytest.fixture(scope="module")
def fit(rows):
    factors = ["fuel", pc.Smooth("age"), pc.Smooth("vehicle_value"), pc.Band("bonus", [2, 10])]
    pairs = [pc.Shrunk("age", "vehicle_value")]
    return rows.cred.fit(pc.GLM(factors, credibility=[PLACE], interactions=pairs, **COUNTS))


def quietly(rows, *factors, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.CredWarning)
        return rows.cred.fit(pc.GLM(list(factors), **options, **COUNTS))


def test_a_curve_runs_along_its_column_at_the_rates_that_are_charged(fit, rows):
    chart = fit.plot.relativities("age")
    steps, table = data_with(chart, "order").gather_every(2), fit.table.filter(term="age")
    assert steps["at"].to_list() == sorted(set(rows["age"]))
    assert_allclose(steps["value", "lower", "upper"], table["relativity", "lower", "upper"])
    assert {"age", "exposure", "observed", "fitted, with 95% interval"} <= set(texts(chart))


def test_a_curves_many_bands_are_pooled_into_equal_steps(fit, rows):
    bars = fit.plot.relativities("vehicle_value").layer[0].data
    assert bars.height <= 41 and (bars["to"] - bars["from"])[1:-1].n_unique() == 1
    assert bars["weight"].sum() == pytest.approx(rows["exposure"].sum())
    start, end, weight, _ = bars.row(4)
    inside = rows.filter(pl.col("vehicle_value").is_between(start, end, closed="left"))
    assert weight == pytest.approx(inside["exposure"].sum(), rel=0.05)


def test_what_was_observed_meets_the_fit_of_lone_bands(rows):
    chart = quietly(rows, pc.Band("bonus", [2, 10])).plot.relativities()
    points = chart.layer[1].layer[2].data
    assert points["at"].to_list() == [1, 6, 14]
    assert_allclose(points["observed"], data_with(chart, "order")["value"][::2], rtol=1e-7)


def test_a_null_and_a_far_code_are_named_beside_the_curve(rows):
    code = pl.when(pl.col("policy") % 20 == 0).then(99999).when(pl.col("policy") % 20 > 1)
    chart = quietly(rows.with_columns(age=code.then("age")), pc.Smooth("age")).plot.relativities()
    assert data_with(chart, "order")["at"].max() < 100
    assert "Not on the axis" in (note := chart.title.subtitle[0])
    assert "for >= 9" in note and "null" in note


def test_dates_are_drawn_as_dates(rows):
    born = rows.with_columns(born=pl.date(2024 - pl.col("age"), 1, 1))
    assert "1980" in texts(quietly(born, pc.Smooth("born")).plot.relativities())
    assert "Relativities: born" in texts(
        quietly(born, pc.Band("born", [date(1990, 1, 1)])).plot.relativities()
    )


def test_a_map_has_each_place_where_it_lies_over_the_smooth_map(fit, rows):
    chart = fit.plot.relativities("postcode")
    dots, places = data_with(chart, "level").sort("level"), fit.tables["postcode"]
    positions = rows.select("postcode", "lon", "lat").unique().sort("postcode")
    assert dots["level", "longitude", "latitude"].rows() == positions.rows()
    assert_allclose(dots["value"], places["estimate"])
    cells = data_with(chart, "east")
    centres = (cells["longitude", "latitude"].to_numpy() + cells["east", "north"].to_numpy()) / 2
    nearest = np.square(centres - positions["lon", "lat"].to_numpy()[:, None]).sum(2).argmin(1)
    assert_allclose(cells["value"].gather(nearest), places["complement"], rtol=0.03)
    assert {"lon", "lat", "relativity"} <= set(texts(chart))
    assert "The 5 heaviest" in fit.plot.relativities("postcode", top=5).title.subtitle[0]


def test_a_map_is_not_torn_at_the_date_line(rows):
    moved = rows.with_columns(lon=(pl.col("lon") + 355) % 360 - 180)
    assert moved["lon"].min() < -177 and moved["lon"].max() > 177
    chart = quietly(moved, credibility=[PLACE]).plot.relativities()
    assert data_with(chart, "level")["longitude"].is_between(177, 183).all()


def test_a_pair_of_curves_has_its_bands_in_order(fit):
    chart = fit.plot.relativities("age:vehicle_value")
    cells = data_with(chart, "across")
    assert (
        cells["value"].to_list()
        == fit.table.filter(term="age:vehicle_value")["relativity"].to_list()
    )
    for side in "across", "up":
        labels = cells.sort(f"{side}_order")[side].unique(maintain_order=True).to_list()
        assert labels[0].startswith("<") and labels[-1].startswith(">=")
        assert [text for text in texts(chart) if text in labels] == labels


def test_only_places_have_credibility_to_draw(fit):
    assert fit.plot.credibility().title.text == "Credibility: postcode"


@pytest.mark.parametrize(
    ("columns", "factors", "options"),
    [
        ({"age": 40}, [pc.Smooth("age")], {}),
        ({"age": pl.col("age") // 50}, [pc.Smooth("age")], {}),
        (
            {"use": pl.col("use").cast(pl.Enum(["private", "commuting", "business"]))},
            [pc.Smooth("use")],
            {},
        ),
        ({}, [pc.Smooth("age"), pc.Group("make", min_weight=1200)], {"link": "identity"}),
        (
            {},
            [pc.Band("age", [30, 60, 200])],
            {"numeric": "bonus", "interactions": [("age", "bonus")]},
        ),
        ({"lon": 5.0, "lat": 50.0}, [], {"credibility": [PLACE]}),
        (
            {"lon": pl.lit(None, pl.Float64), "lat": pl.lit(None, pl.Float64)},
            [],
            {"credibility": [PLACE]},
        ),
    ],
)
def test_awkward_terms_still_draw(rows, columns, factors, options):
    fit = quietly(rows.with_columns(**columns), *factors, **options)
    assert any(text.startswith("Relativities") for text in texts(fit.plot.relativities()))


def test_a_tariff_draws_each_perils_own_bands_along_one_axis(fit, rows):
    damage = quietly(rows, pc.Band("bonus", [5]))
    tariff = pc.Tariff({"liability": fit, "damage": damage}).rebase().cap("bonus", upper=1.1)
    chart = tariff.plot.relativities("bonus")
    lines = [each.data for each in chart.layer[1].layer[2::2]]
    for line, (_, table) in zip(
        lines, tariff.tables["bonus"].group_by("peril", maintain_order=True), strict=True
    ):
        assert line["at"].to_list() == [0, 2, 2, 5, 5, 10, 10, 15]
        assert line["fitted"].unique(maintain_order=True).equals(table["fitted"])
        assert line["value"].max() == 1.1
    assert {"Relativities: postcode, in liability", "lon"} <= set(texts(tariff.plot.relativities()))
