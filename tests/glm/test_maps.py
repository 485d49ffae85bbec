"""Places whose complement is a map: new ones, lost ones, and positions that cannot be."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.glm.drivers import MAP, PLACES, drivers, glm, quotes, reopened
from tests.glm.portfolios import fitted, rates, term

ROWS, PLACE, LON = drivers(), pl.col("place"), pl.col("lon")


def mapped(rows, **options):
    return fitted(rows, [], credibility=MAP, **options)


def base_rate(fit):
    return term(fit, "intercept")["relativity"].item()


@pytest.fixture(scope="module")
def fit():
    return mapped(ROWS)


def test_the_complement_follows_the_truth(fit):
    places = fit.tables["place"]
    assert np.corrcoef(places["longitude"], places["complement"].log())[0, 1] > 0.9
    blend = places.select(
        pl.col("z") * pl.col("observed") + (1 - pl.col("z")) * pl.col("complement")
    )
    assert_allclose(places["estimate"], blend.to_series())
    assert_allclose(quotes(fit, place=places["place"]), base_rate(fit) * places["estimate"])


@pytest.mark.parametrize("unseen", ["complement", "base", "null", "error"])
def test_a_new_place_gets_the_value_of_the_map(fit, unseen, tmp_path):
    places = fit.tables["place"]
    new = places.select(PLACE + PLACES - 1, lon="longitude", lat="latitude").lazy()
    rated = new.cred.rate(reopened(fit, tmp_path), unseen=unseen).select("estimate").collect()
    # The first is a known place, which keeps its rate whatever position it is given.
    expected = [places["estimate"][-1], *places["complement"][1:]]
    assert_allclose(rated.to_series(), base_rate(fit) * np.array(expected))


@pytest.mark.parametrize("position", [{}, {"lon": [None, 4.0], "lat": 50}], ids=["absent", "null"])
def test_without_a_position_unseen_decides(fit, position):
    assert quotes(fit, place=[99, 0], **position)[0] == pytest.approx(base_rate(fit))
    assert quotes(fit, "null", place=[99, 0], **position)[0] is None
    with pytest.raises(pc.CredError, match="never saw place = 99"):
        quotes(fit, "error", place=[99, 0], **position)


def test_a_new_place_must_lie_on_the_globe_and_should_lie_near(fit):
    for lon, lat in (4, 91), (-300, 50):
        with pytest.raises(pc.CredError, match="off the globe"):
            quotes(fit, place=[99, 0], lon=lon, lat=lat)
    with pytest.warns(pc.CredWarning, match="far outside the fitted map.*swapped"):
        quotes(fit, place=[99, 0], lon=50, lat=4)


@pytest.mark.parametrize("moved", [LON + 175.5, (LON + 355.5) % 360 - 180], ids=["360", "180"])
def test_the_date_line_is_no_border(fit, moved):
    rows = ROWS.with_columns(moved)
    assert_allclose(rates(rows, mapped(rows)), rates(ROWS, fit), rtol=1e-6)


def test_the_order_of_the_rows_does_not_matter(fit):
    assert_frame_equal(mapped(ROWS.reverse()).tables["place"], fit.tables["place"], rel_tol=1e-6)


def test_places_in_one_spot_are_plain_credibility():
    plain = fitted(ROWS, [], credibility="place", estimator="reml")
    fit = mapped(ROWS.with_columns(lon=4, lat=50))
    assert_allclose(rates(ROWS, fit), rates(ROWS, plain), rtol=1e-6)
    assert quotes(fit, place=[99, 0], lon=5, lat=51)[0] == pytest.approx(base_rate(fit))


def test_a_place_without_a_position_has_the_complement_1():
    with pytest.warns(pc.CredWarning, match="no position for 1 place of 'place', such as 0"):
        fit = mapped(ROWS.with_columns(lon=pl.when(PLACE > 0).then(LON)))
    assert fit.tables["place"].select("complement", "longitude").row(0) == (1, None)


def test_one_row_with_the_position_is_enough(fit):
    rows = ROWS.with_columns(lon=pl.when(PLACE.is_first_distinct()).then(LON))
    assert_frame_equal(mapped(rows).table, fit.table)


def test_an_update_takes_new_places():
    old, new = ROWS.filter(PLACE < 30), ROWS.filter(PLACE >= 30)
    fit = mapped(old, between=0.02)
    assert_frame_equal(fit.update(new).table, mapped(ROWS, between=0.02).table, rel_tol=1e-6)
    kept = fit.update(new, refit=False)
    assert_allclose(rates(old, kept), rates(old, fit))
    places = kept.tables["place"].filter(PLACE >= 30)
    before = quotes(fit, place=places["place"] - 1, lon=places["longitude"], lat=places["latitude"])
    assert_allclose(base_rate(fit) * places["complement"][1:], before[1:])
    assert (places["z"] > 0).all()
    with pytest.raises(pc.CredError, match="two positions"):
        fit.update(old.with_columns(LON + 1))


@pytest.mark.parametrize(
    ("longitude", "message"),
    [
        (LON + pl.col("noise"), "40 places of 'place' would have two positions"),
        (LON * 1e5, "off the globe"),
        (pl.when(PLACE > 0).then(LON).otherwise(np.nan), "1 place .* lon = nan"),
        (LON.cast(pl.String), "'lon' must hold numbers"),
    ],
)
def test_bad_positions_are_refused(longitude, message):
    with pytest.raises(pc.CredError, match=message):
        mapped(ROWS.with_columns(longitude))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pc.Spatial("place", longitude="lon", latitude="lon"), "Name it once"),
        (lambda: pc.Spatial("place", longitude="lon", latitude="lat", knots=1), "from 2 to"),
        (lambda: glm([MAP]), "belongs in credibility="),
        (lambda: glm(["place"], credibility=MAP), "Name it once"),
        (lambda: glm(credibility=MAP, link="identity"), 'needs link="log"'),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(pc.CredError, match=message):
        make()
