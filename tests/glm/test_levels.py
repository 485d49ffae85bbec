"""Base, fixed, aliased, claim-free and unseen levels."""

import math

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.glm.portfolios import fitted, portfolio, rates, term

ROWS = portfolio(1, variances=(0.2, 0.2, 0.1))
AGE, ZONE, TOTAL = pl.col("age"), pl.col("zone"), pl.col("total")
PAIRS = [("age", "zone")]


def without_claims(where):
    return ROWS.with_columns(total=pl.when(where).then(0.0).otherwise(TOTAL))


def test_the_base_is_the_level_with_most_weight_and_moves_no_rate():
    fit, rebased = (
        fitted(ROWS, credibility="model"),
        fitted(ROWS, credibility="model", base={"age": 2, "zone": "1"}),
    )
    ages = term(fit, "age")
    assert ages["relativity"][ages["weight"].arg_max()] == 1
    assert term(rebased, "age")["relativity"][2] == term(rebased, "zone")["relativity"][1] == 1
    assert_allclose(rates(ROWS, rebased), rates(ROWS, fit), rtol=1e-8)


def test_the_table_shows_each_levels_own_experience():
    sums = ROWS.group_by("age").agg(pl.col("weight", "total").sum()).sort("age")
    ages = term(fitted(ROWS), "age")
    assert_allclose(ages["weight"], sums["weight"])
    assert_allclose(ages["observed"], sums["total"] / sums["weight"])


@pytest.mark.parametrize("option", [{"base": {"age": 9}}, {"fixed": {"age": {9: 1.1}}}])
def test_a_level_that_is_not_in_the_data_cannot_be_named(option):
    with pytest.raises(pc.CredError, match=r"level 9 of 'age'.*Its levels are 0, 1, 2, 3"):
        fitted(ROWS, **option)


def test_the_base_needs_claims_and_a_relativity_of_1():
    with pytest.raises(pc.CredError, match="base level 1 of 'age' is fixed"):
        fitted(ROWS, base={"age": 1}, fixed={"age": {1: 1.2}})
    with pytest.warns(pc.CredWarning), pytest.raises(pc.CredError, match="'age' has no claims"):
        fitted(without_claims(AGE == 1), base={"age": 1})


@pytest.mark.parametrize(
    "options",
    [{}, {"credibility": "model"}, {"interactions": PAIRS}, {"family": "tweedie", "power": 1.5}],
    ids=str,
)
def test_a_fixed_level_is_the_base_level_with_an_offset(options):
    fit = fitted(ROWS, fixed={"age": {1: 1.2}}, base={"age": 0}, **options)
    merged = ROWS.with_columns(AGE.replace(1, 0), manual=pl.when(AGE == 1).then(1.2).otherwise(1))
    offset = fitted(merged, prior="manual", **options)
    assert_allclose(rates(ROWS, fit), rates(merged, offset), rtol=1e-8)
    assert term(fit, "age").select("relativity", "std_error").row(1) == (pytest.approx(1.2), None)
    assert fit.statistics["df_residual"] == pytest.approx(offset.statistics["df_residual"])


def test_every_level_may_be_fixed():
    judged = {0: 0.9, 1: 1.4, 2: 0.7, 3: 1.1}
    rows = ROWS.with_columns(manual=AGE.replace_strict(judged))
    assert_allclose(
        rates(rows, fitted(rows, fixed={"age": judged})),
        rates(rows, fitted(rows, ["zone"], prior="manual")),
    )


@pytest.mark.parametrize("options", [{}, {"credibility": "model"}], ids=str)
@pytest.mark.parametrize(
    ("extra", "named"),
    [
        ({"factors": ["age", "zone", "young"]}, "young = "),
        ({"numeric": ["young"]}, "young"),
        ({"numeric": ["constant"]}, "constant"),
    ],
    ids=["factor", "numeric", "constant"],
)
def test_an_aliased_column_is_named_and_held_at_its_base(extra, named, options):
    rows = ROWS.with_columns(young=AGE < 2, constant=0.1)
    with pytest.warns(pc.CredWarning, match=f"1 column .*aliased.*base: {named}"):
        fit = fitted(rows, **extra, **options)
    plain = fitted(rows, **options)
    assert_allclose(rates(rows, fit), rates(rows, plain), rtol=1e-8)
    assert fit.statistics["df_residual"] == pytest.approx(plain.statistics["df_residual"])


@pytest.mark.parametrize("thick", [3e7, 1.1e8, 7e8])
def test_a_thin_level_is_found_aliased_among_thick_ones(thick):
    rows = pl.DataFrame(
        {
            "age": [0, 0, 1, 1, 1],
            "zone": [0, 1, 2, 3, 4],
            "weight": [thick, 1e7, 2.1e7, 1.3e7, 0.7],
            "total": [3e6, 2e6, 1e6, 1.7e6, 1],
        }
    )
    with pytest.warns(pc.CredWarning, match="1 column .*aliased"):
        fit = fitted(rows)
    assert_allclose(rates(rows, fit), rows["total"] / rows["weight"], rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"credibility": "model"}, {"interactions": PAIRS}, {"numeric": "x"}, {"link": "identity"}],
    ids=str,
)
@pytest.mark.parametrize("level", [0, 1, 2, 3])
def test_a_claim_free_level_is_named_and_the_rest_stays_right(level, options):
    rows = without_claims(AGE.eq(level))
    with pytest.warns(pc.CredWarning, match=f"no claims.*age = {level}.*credibility=.*fixed="):
        fit = fitted(rows, **options)
    others = rows.filter(AGE.ne(level))
    assert_allclose(rates(others, fit), rates(others, fitted(others, **options)), rtol=1e-8)
    assert term(fit, "age").select("observed", "relativity").row(level) == (0, None)
    assert (np.isnan(rates(rows, fit, unseen="null")) == (rows["age"] == level).to_numpy()).all()
    base = int(term(fit, "age").filter(coefficient=0)["level"].item())
    as_base = rows.with_columns(AGE.replace(level, base))
    assert_allclose(rates(rows, fit, unseen="base"), rates(as_base, fit))
    with pytest.raises(pc.CredError, match=f"no rate for age = {level}"):
        rates(rows, fit)


def test_a_claim_free_level_counts_in_the_statistics_as_in_its_limit():
    rows = without_claims(AGE == 2)
    with pytest.warns(pc.CredWarning, match="no claims"):
        statistics = fitted(rows).statistics
    almost = fitted(rows.with_columns(TOTAL + 1e-10 * (AGE == 2))).statistics
    for name in "deviance", "null_deviance", "df_residual", "aic":
        assert statistics[name] == pytest.approx(almost[name], rel=1e-6)


@pytest.mark.parametrize(
    "fix",
    [
        {"fixed": {"age": {1: 0.5}}},
        {"fixed": {"age": {1: 0.5}}, "interactions": PAIRS},
        {"factors": ["zone"], "credibility": "age", "between": 0.01},
    ],
    ids=str,
)
def test_the_fixes_for_a_claim_free_level_work(fix):
    rows = without_claims(AGE == 1)
    assert rates(rows, fitted(rows, **fix)).min() > 0.05


@pytest.mark.parametrize(("age", "zone"), [(0, 0), (0, 1), (1, 0), (2, 2)])
def test_a_claim_free_pair_has_no_rate_and_the_others_their_own(age, zone):
    pair = AGE.eq(age) & ZONE.eq(zone)
    rows = without_claims(pair)
    with pytest.warns(pc.CredWarning) as caught:
        fit = fitted(rows, interactions=PAIRS, base={"age": 0, "zone": 0})
    assert f"age:zone = {age}, {zone}" in str(caught[0].message)
    own = (TOTAL.sum() / pl.col("weight").sum()).over("age", "zone")
    wanted = rows.select(pl.when(~pair).then(own)).to_series()
    assert_allclose(rates(rows, fit, unseen="null"), wanted, rtol=1e-8)


def test_a_binomial_level_of_nothing_but_events_has_no_rate():
    rows = ROWS.with_columns(total=(TOTAL > 0) | (AGE == 1), weight=1)
    with pytest.warns(pc.CredWarning, match="no events, or nothing else, in 1 level.*age = 1"):
        fit = fitted(rows, family="binomial")
    assert np.nanmax(rates(rows, fit, unseen="null")) < 0.9


def test_data_without_claims_is_an_error():
    with pytest.raises(pc.CredError, match="'total' has no claims in all rows"):
        fitted(ROWS.with_columns(total=0))


@pytest.mark.parametrize(
    ("rows", "options", "named"),
    [
        (without_claims((AGE + ZONE) == 0).filter(AGE + ZONE < 2), {}, "zone = "),
        (without_claims(AGE == 0).with_columns(x=AGE == 0), {"factors": [], "numeric": "x"}, "x"),
        (
            without_claims(AGE == 0).with_columns(x=AGE == 0),
            {"factors": [], "numeric": "x", "credibility": "model"},
            "x",
        ),
        (
            ROWS.with_columns(total=pl.col("x") > 0, weight=1),
            {"factors": [], "numeric": "x", "family": "binomial"},
            ".*x",
        ),
        (
            ROWS.with_columns(total=pl.when(AGE == 0).then(-1).otherwise(TOTAL)),
            {"factors": ["age"], "family": "normal", "base": {"age": 1}},
            "age = 0",
        ),
    ],
    ids=["corner", "indicator", "credibility", "separation", "negative mean"],
)
def test_rates_that_run_to_the_boundary_are_an_error(rows, options, named):
    with pytest.raises(pc.CredError, match=f"no finite estimate for {named}"):
        fitted(rows, **options)


def test_full_credibility_for_no_claims_gives_no_rate():
    rows = without_claims(pl.col("model") == 3)
    with pytest.warns(pc.CredWarning, match="0 or less in 1 level of 'model'"):
        fit = fitted(rows, credibility="model", between=math.inf)
    assert term(fit, "model").filter(level="3")["relativity"].item() is None
    with pytest.raises(pc.CredError, match="no rate for model = 3"):
        rates(rows, fit)


@pytest.fixture(scope="module")
def nested():
    return fitted(ROWS, credibility=[pc.Nested("make", "model"), "area"], base={"age": 0})


@pytest.mark.parametrize("unseen", ["complement", "base"])
def test_an_unseen_level_gets_its_parent_or_the_tariff(nested, unseen):
    quotes = pl.DataFrame({"age": 1, "zone": 2, "make": [3, 99, None], "model": 99, "area": 99})
    tariff = math.prod(
        term(nested, name)["relativity"][at]
        for name, at in (("intercept", 0), ("age", 1), ("zone", 2))
    )
    make = nested.tables["make"]["estimate"][3]
    assert_allclose(rates(quotes, nested, unseen=unseen), [tariff * make, tariff, tariff])


@pytest.mark.parametrize("name", ["age", "make", "model", "area"])
def test_unseen_levels_may_be_null_or_an_error(nested, name):
    quotes = pl.concat([ROWS.head(1), ROWS.head(1).with_columns(pl.col(name) + 99)])
    assert quotes.cred.rate(nested, unseen="null")["estimate"].is_null().to_list() == [False, True]
    with pytest.raises(pc.CredError, match=f"{name} = 1?[0-9][0-9]"):
        rates(quotes, nested, unseen="error")


def test_an_unseen_ordinary_level_needs_the_base_to_be_asked_for(nested):
    quotes = ROWS.head(3).with_columns(age=9)
    with pytest.raises(pc.CredError, match=r"no rate for age = 9.*unseen=\"base\""):
        rates(quotes, nested)
    assert_allclose(rates(quotes, nested, unseen="base"), rates(quotes.with_columns(age=0), nested))


def test_a_null_numeric_or_prior_gives_a_null_rate():
    fit = fitted(ROWS, numeric="x", prior="manual")
    quotes = pl.DataFrame({"age": 0, "zone": 0, "x": [None, 1, 1], "manual": [1, None, 1]})
    rated = quotes.cred.rate(fit)
    assert rated["estimate"].is_null().to_list() == [True, True, False]
    assert_frame_equal(quotes.lazy().cred.rate(fit).collect(), rated)


@pytest.mark.parametrize(("link", "x"), [("identity", -1e3), ("log", 1e9), ("log", -1e9)])
def test_a_rate_that_the_family_forbids_is_an_error(link, x):
    rows = ROWS.with_columns(x=AGE == 1)
    fit = fitted(rows, [], numeric="x", link=link)
    with pytest.raises(pc.CredError, match="does not allow"):
        rates(pl.DataFrame({"x": [x]}), fit)
