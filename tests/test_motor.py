import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc

ROWS = 200_000


@pytest.fixture(scope="module")
def portfolio():
    return pc.datasets.motor(ROWS, seed=3)


@pytest.fixture(scope="module")
def files():
    return pc.datasets.motor_files(ROWS, seed=3)


def test_the_rows_are_the_same_on_every_numpy(portfolio, files):
    totals = portfolio.select(pl.col("age", "bonus", "vehicle_value", "claims").sum())
    assert totals.row(0) == (8964568, 637986, 2796204400.0, 15818)
    assert (files[1].height, round(files[1]["paid"].sum())) == (23524, 54883962)


def test_claims_follow_the_true_rates(portfolio):
    expected = portfolio["exposure"] * portfolio["true_frequency"]
    assert portfolio["claims"].sum() == pytest.approx(expected.sum(), rel=0.02)
    assert ((portfolio["claims"] - expected) ** 2).sum() == pytest.approx(expected.sum(), rel=0.03)
    claimed = portfolio.filter(pl.col("amount") > 0)
    assert claimed["claims"].sum() == portfolio["claims"].sum()
    relative = claimed["amount"] / claimed["claims"] / claimed["true_severity"]
    assert relative.mean() == pytest.approx(1, abs=0.015)
    assert (claimed["claims"] * (relative - 1) ** 2).mean() == pytest.approx(0.5, rel=0.05)


def without_effects(rows, terms):
    """What is left of the log frequency after an effect for each level of each term."""
    left = np.log(rows["true_frequency"].to_numpy())
    codes = [rows.select(pl.struct(term).rank("dense") - 1).to_numpy().ravel() for term in terms]
    for code in codes * 100:
        left = left - (np.bincount(code, left) / np.bincount(code))[code]
    return left


def test_age_and_value_are_the_one_interaction(portfolio):
    rows = portfolio.filter(pl.col("vehicle_value") % 2000 == 0)
    others = ["bonus", "vehicle_age", "cover", "fuel", "use", "model", "postcode"]
    assert without_effects(rows, [*others, "age", "vehicle_value"]).std() > 0.03
    assert without_effects(rows, [*others, ["age", "vehicle_value"]]).std() < 1e-6


def test_a_place_has_one_position_and_is_like_its_neighbours(portfolio):
    places = portfolio.group_by("postcode", "lon", "lat").agg(pl.col("true_frequency").mean())
    assert places.height == places["postcode"].n_unique() == 400
    lon, lat, rate = places.drop("postcode").to_numpy().T
    nearest = np.hypot(lon - lon[:, None], lat - lat[:, None]).argsort(axis=1)[:, 1]
    assert 0.3 < np.corrcoef(rate, rate[nearest])[0, 1] < 0.8


def test_the_files_hold_the_portfolio_with_injuries_and_damage(portfolio, files):
    policies, claims = files
    assert_frame_equal(policies[:, :15], portfolio[:, :15])
    perils = claims.group_by("peril", "policy").agg(pl.len(), pl.col("paid").sum())
    liability = portfolio.join(perils.filter(peril="liability"), on="policy", how="left")
    assert (liability["len"].fill_null(0) == liability["claims"]).all()
    added = (liability["paid"] - liability["amount"]).drop_nulls().round(2)
    assert ((added == 0) | (added >= 20_000)).all()
    assert (added > 0).sum() / portfolio["claims"].sum() == pytest.approx(0.01, rel=0.2)
    assert policies.join(perils.filter(peril="damage"), on="policy")["has_damage"].all()
    assert 0.4 < policies["has_damage"].mean() < 0.7
    assert 0.05 < policies["current_premium"].is_null().mean() < 0.1
    expected = policies["exposure"].dot(policies["true_cost"])
    assert claims["paid"].sum() == pytest.approx(expected, rel=0.05)


def test_parts_on_disk_hold_the_same_rows(tmp_path, limits):
    limits(simulated_part_rows=400)
    rows = pc.datasets.motor(1000, postcodes=35_000, path=tmp_path).collect()
    assert len(list(tmp_path.iterdir())) == 3
    assert_frame_equal(rows, pc.datasets.motor(1000, postcodes=35_000))
    assert rows["policy"].to_list() == list(range(1, 1001))
    assert rows.drop("policy").n_unique() == 1000
    claims = pc.datasets.motor_files(1000, postcodes=35_000)[1].filter(peril="liability")
    assert set(claims["policy"]) == set(rows.filter(pl.col("claims") > 0)["policy"])


@pytest.mark.parametrize("draw", [pc.datasets.motor, pc.datasets.motor_files])
@pytest.mark.parametrize("bad", [{"rows": 0}, {"seed": -1}, {"postcodes": 2.5}])
def test_bad_arguments(draw, bad):
    with pytest.raises(pc.CredError, match=f"{next(iter(bad))}= takes a (whole )?number"):
        draw(**{"rows": 5} | bad)
