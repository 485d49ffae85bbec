"""Bonus–malus scales, against published shares, a closed form and a simulated portfolio."""

import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats

import polars_cred as pc

CLASSES = {"frequency": [0.1, 0.3, 0.5], "weight": [0.6, 0.3, 0.1]}


def percent(column):
    return 100 * column.reverse().to_numpy()


def test_the_scales_of_loss_data_analytics():
    # Chapter 12 has these shares within 0.02. Its relativities minimise another loss.
    scale = pc.bonus_malus(**CLASSES, between=2 / 3, levels=7, up=1)
    assert scale.schema == {"level": pl.Int64, "share": pl.Float64, "relativity": pl.Float64}
    shares = [3.29, 2.20, 1.98, 2.38, 4.02, 10.38, 75.75]
    assert percent(scale["share"]) == pytest.approx(shares, abs=0.005)
    relativities = [244.6, 210.1, 186.0, 166.8, 147.5, 121.3, 80.7]
    assert percent(scale["relativity"]) == pytest.approx(relativities, abs=0.05)
    top = pc.bonus_malus(0.1, between=0, levels=6, up=5)
    assert percent(top["share"]) == pytest.approx([9.52, 8.61, 7.79, 7.05, 6.38, 60.65], abs=0.005)
    assert top["relativity"].to_list() == [1] * 6


@pytest.mark.parametrize("between", [1e-6, 0.5, 3, 100])
@pytest.mark.parametrize("frequency", [0.001, 0.1, 20])
def test_any_claim_to_the_top_has_a_closed_form(frequency, between):
    scale = pc.bonus_malus(frequency, between=between, levels=6, up=9)
    logs = np.log1p(between * frequency * np.arange(5, -1, -1))
    share = np.diff(np.exp(-logs / between), prepend=0)
    risk = np.diff(np.exp(-logs / between - logs), prepend=0)
    assert scale["share"].to_numpy() == pytest.approx(share, rel=1e-7)
    assert scale["relativity"][1:].to_numpy() == pytest.approx((risk / share)[1:], rel=1e-7)


def test_a_long_scale_against_adaptive_quadrature():
    def shares(risk):
        alike = pc.bonus_malus(0.3 * risk, between=0, levels=23, up=2)["share"].to_numpy()
        return stats.gamma.pdf(risk, 2, scale=0.5) * np.outer([1, risk], alike)

    share, risk = integrate.quad_vec(shares, 0, 20, epsrel=1e-9)[0]
    scale = pc.bonus_malus(0.3, between=0.5, levels=23, up=2)
    assert scale["relativity"].to_numpy() == pytest.approx(risk / share, rel=1e-8)


@pytest.mark.parametrize("years", [4, None])
def test_a_simulated_portfolio(years):
    rng, size = np.random.default_rng(0), 200_000
    expected, risk = rng.lognormal(-1.5, 0.5, size), rng.gamma(1.25, 0.8, size)
    level = np.full(size, 5)
    for _ in range(years or 60):
        claims = rng.poisson(expected * risk)
        level = np.where(claims, level + 3 * claims, level - 2).clip(0, 8)
    scale = pc.bonus_malus(expected, between=0.8, levels=9, up=3, down=2, start=5, years=years)
    for at, share, relativity in scale.rows():
        found = risk[level == at]
        assert abs(len(found) - share * size) <= 4 * np.sqrt(share * size)
        assert share == 0 or abs(found.mean() - relativity) < 4 * stats.sem(found)
    assert scale["share"].dot(scale["relativity"]) == pytest.approx(1, rel=1e-10)


def test_pooling_many_frequencies_costs_few_digits(limits):
    frequency = pl.Series([0.0, *np.random.default_rng(0).lognormal(-2.5, 0.8, 500)])
    pooled = pc.bonus_malus(frequency, between=0.5, levels=7, up=2)
    limits(scale_frequencies=1000)
    exact = pc.bonus_malus(frequency, between=0.5, levels=7, up=2)
    assert pooled.to_numpy() == pytest.approx(exact.to_numpy(), rel=1e-5)


def test_a_level_that_no_one_is_at_has_no_relativity():
    scale = pc.bonus_malus(0.1, between=1, levels=4, up=1, start=2, years=1)
    assert scale["relativity"].is_null().to_list() == [True, False, True, False]
    assert pc.bonus_malus(0, between=1, levels=2, up=1)["share"].to_list() == pytest.approx([1, 0])


@pytest.mark.parametrize(
    "change",
    [
        *({"frequency": each} for each in ("estimate", [], -0.1, pl.Series([0.1, None]), [[1]])),
        *({"weight": each} for each in ([1, 2], 0, [float("inf")])),
        *({"between": -1}, {"between": None}, {"levels": 1}, {"levels": 2.5}, {"up": 0}),
        *({"down": -1}, {"start": 5}, {"years": 3}),
    ],
    ids=lambda change: next(iter(change)),
)
def test_bad_input_is_named(change):
    with pytest.raises(pc.CredError, match=f"{next(iter(change))}= "):
        pc.bonus_malus(**{"frequency": 0.1, "between": 1, "levels": 5, "up": 1} | change)
