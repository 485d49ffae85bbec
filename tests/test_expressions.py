import math

import polars as pl
import pytest
from scipy import stats

import polars_cred as pc


def test_z_at_its_edges():
    cases = [
        (30.0, 10.0, 0.75),
        (0.0, 10.0, 0.0),
        (0.0, 0.0, 0.0),
        (5.0, 0.0, 1.0),
        (5.0, math.inf, 0.0),
        (None, 1.0, None),
        (0.0, None, None),
        (-1.0, 10.0, None),
        (5.0, -1.0, None),
        (math.nan, 1.0, None),
        (0.0, math.nan, None),
    ]
    frame = pl.DataFrame(cases, schema=["weight", "k", "expected"], orient="row")
    assert frame.select(pc.z("weight", "k"))["z"].to_list() == frame["expected"].to_list()


def test_small_integers_do_not_wrap():
    frame = pl.DataFrame({"weight": [200], "k": [200]}).cast(pl.UInt8)
    assert frame.select(pc.z("weight", "k")).item() == 0.5


def test_blend_at_its_edges():
    cases = [
        (8.0, 4.0, 0.25, 5.0),
        (None, 4.0, 0.0, 4.0),
        (math.nan, 4.0, 0.0, 4.0),
        (8.0, None, 1.0, 8.0),
        (None, 4.0, 0.5, None),
        (math.nan, 4.0, 0.5, None),
        (8.0, 4.0, None, None),
        (8.0, 4.0, 1.5, None),
        (8.0, 4.0, -0.5, None),
    ]
    frame = pl.DataFrame(cases, schema=["own", "manual", "z", "expected"], orient="row")
    blended = frame.with_columns(pc.blend("own", "manual", "z"))
    assert blended["estimate"].to_list() == frame["expected"].to_list()


def test_in_an_aggregation_they_give_hachemeisters_published_estimates():
    weight = pl.col("claims").sum()
    observed = pl.col("severity").dot("claims") / weight
    estimate = pc.blend(observed, 1683.713437, pc.z(weight, 139_120_025.925 / 89_638.72623))
    states = pc.datasets.hachemeister().lazy().group_by("state").agg(estimate).sort("state")
    assert states.collect()["estimate"].to_list() == pytest.approx(
        [2055.165350, 1523.706278, 1793.443604, 1442.966549, 1603.285404], abs=1e-6
    )


@pytest.mark.parametrize(
    ("probability", "tolerance", "claims"), [(0.9, 0.05, 1082), (0.95, 0.05, 1537), (0.9, 0.1, 271)]
)
def test_the_usual_standards(probability, tolerance, claims):
    assert round(pc.full_standard(probability, tolerance)) == claims


def test_a_full_standard_keeps_the_cost_within_its_tolerance():
    claims = pc.full_standard(0.9, 0.05, cv=2)
    counts = stats.poisson(claims).rvs(200_000, random_state=1)
    cost = stats.gamma(counts / 4, scale=4).rvs(random_state=2)
    assert (abs(cost / claims - 1) < 0.05).mean() == pytest.approx(0.9, abs=0.003)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pc.z("weight", -1), "k= takes a number of at least 0"),
        (lambda: pc.z("weight", None), "k= takes"),
        (lambda: pc.blend("own", math.nan, "z"), "complement= takes a finite number"),
        (lambda: pc.blend("own", 1, 75), "z= takes a number from 0 to 1"),
        (lambda: pc.full_standard(90), "probability= takes a finite number above 0 and below 1"),
        (lambda: pc.full_standard(tolerance=5), "tolerance="),
        (lambda: pc.full_standard(cv=-1), "cv="),
    ],
)
def test_bad_numbers(call, message):
    with pytest.raises(pc.CredError, match=message):
        call()
