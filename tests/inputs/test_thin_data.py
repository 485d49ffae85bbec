"""Data too thin to estimate a structure from, and the limits of size."""

import polars as pl
import pytest

import polars_cred as pc
from tests.portfolio import BUHLMANN, ROWS, Case, assert_same, clean_fit

buhlmann = pytest.mark.parametrize("case", BUHLMANN, ids=str)
estimating = pytest.mark.parametrize(
    "case", [*BUHLMANN, *map(Case, ["hierarchical", "multivariate", "regression"])], ids=str
)
ONE_GROUP, NO_REPEATS = ROWS.filter(fleet="A"), ROWS.filter(year=2020, zone="rural")


@estimating
def test_one_group_says_what_to_supply(case):
    with pytest.raises(pc.CredError, match=r"only one.*Supply.*between="):
        case.table(ONE_GROUP)


@estimating
def test_no_repeated_observations_says_what_to_supply(case):
    rows = ROWS.filter(pl.col("year") < 2022, zone="rural")
    with pytest.raises(pc.CredError, match='within="poisson"'):
        case.table(rows if case.method == "regression" else NO_REPEATS)


@buhlmann
def test_what_the_errors_ask_for_is_enough(case):
    weight = ONE_GROUP["exposure"].sum()
    assert case.table(ONE_GROUP, collective=0.5, k=weight)["z"].item() == pytest.approx(0.5)
    assert case.table(NO_REPEATS, within="poisson")["z"].is_between(0.5, 1).all()


@buhlmann
@pytest.mark.parametrize("thin", [ONE_GROUP, NO_REPEATS], ids=["one group", "no repeats"])
def test_under_over_a_thin_portfolio_gets_nulls_and_spoils_no_other(case, thin):
    rows = pl.concat([ROWS.with_columns(line=pl.lit("car")), thin.with_columns(line=pl.lit("van"))])
    with pytest.warns(pc.CredWarning, match="null in 1 portfolio, such as line = 'van'"):
        table = case.table(rows, over="line")
    assert table.filter(line="van")["estimate"].is_null().all()
    assert_same(table.filter(line="car").drop("line"), clean_fit(case).table)


@buhlmann
def test_a_negative_between_variance_gives_everyone_the_weighted_mean(case):
    rows = pl.DataFrame(
        {
            "fleet": list("AABB"),
            "year": [1, 2] * 2,
            "exposure": [1, 1, 2, 2],
            "claims": [0, 8, 16, 2],
        }
    )
    with pytest.warns(pc.CredWarning, match="is negative"):
        table = case.table(rows)
    assert table["z"].to_list() == [0, 0]
    assert table["estimate"].to_list() == pytest.approx([26 / 6] * 2)


def test_a_fit_that_does_not_converge_says_so(limits):
    limits(glm_rounds=1)
    with pytest.warns(pc.CredWarning, match="did not converge"):
        fit = Case("glm").fit(ROWS, factors=["zone", "fleet"], credibility=[])
    assert fit.statistics["converged"] is False
    assert "NOT CONVERGED" in repr(fit)


def test_more_than_100_components_or_regressors_is_an_error():
    names = [f"x{index}" for index in range(101)]
    with pytest.raises(pc.CredError, match="100"):
        pc.Multivariate("fleet", total=names)
    with pytest.raises(pc.CredError, match="100"):
        pc.Regression("fleet", names, total="claims")


def test_more_than_5000_glm_columns_points_to_credibility():
    rows = pl.DataFrame({"postcode": range(5002), "claims": 1})
    with pytest.raises(pc.CredError, match=r"5,000.*credibility="):
        rows.cred.glm(["postcode"], total="claims")
