"""Products of models, columns of rates, and held-out rates for each row."""

import gc
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.special import xlogy

import polars_cred as pc
from polars_cred.validation.folds import deal

COST = {"total": "amount", "weight": "exposure"}
FREQUENCY = pc.GLM(["fuel", "cover"], total="claims", weight="exposure")
SEVERITY = pc.GLM(["fuel"], numeric=["age"], family="gamma", total="amount", weight="claims")
PRODUCT = [FREQUENCY, SEVERITY, 1.2]


@pytest.fixture(scope="module")
def rows():
    truth = pl.col("true_frequency") * pl.col("true_severity")
    return pc.datasets.motor(6000).with_columns(truth=truth)


def product_by_hand(train, test, severity=SEVERITY):
    fits = train.cred.fit(FREQUENCY), train.filter(pl.col("amount") > 0).cred.fit(severity)
    return 1.2 * np.prod([test.cred.rate(fit)["estimate"].to_numpy() for fit in fits], axis=0)


def scores_by_hand(test, rates):
    weight, total = test.select("exposure", "amount").to_numpy().T
    deviance = 2 * (xlogy(total, total / (weight * rates)) - total + weight * rates)
    return test.height, deviance.sum(), weight @ rates / total.sum()


def test_a_product_and_a_column_score_as_separate_fits_do(rows):
    named = {"frequency": FREQUENCY, "severity": SEVERITY, "large claims": 1.2}
    table = rows.cred.backtest({"a": PRODUCT, "b": named, "c": "truth"}, "year", start=2024, **COST)
    past, present = rows.filter(pl.col("year") < 2024), rows.filter(year=2024)
    a, b, c = table.select("n", "deviance", "balance").rows()
    assert a == b == pytest.approx(scores_by_hand(present, product_by_hand(past, present)), 1e-7)
    assert c == pytest.approx(scores_by_hand(present, present["truth"].to_numpy()))


def test_a_claim_that_the_severity_drops_is_still_scored(rows):
    rows = rows.with_columns(pl.col("amount") * (pl.col("policy") % 10 > 0))
    with pytest.raises(pc.CredError, match="'amount' is zero or negative"):
        rows.cred.cross_validate(PRODUCT, **COST)
    product = [FREQUENCY, replace(SEVERITY, invalid="drop"), 1.2]
    with pytest.warns(pc.CredWarning, match="Left out .* rows as invalid"):
        table = rows.cred.backtest(product, "year", start=2024, **COST)
    past, present = rows.filter(pl.col("year") < 2024), rows.filter(year=2024)
    expected = scores_by_hand(present, product_by_hand(past, present))
    assert table.select("n", "deviance", "balance").row(0) == pytest.approx(expected, rel=1e-7)


def test_claims_without_exposure_are_not_scored_if_the_frequency_drops_them(rows):
    rows = rows.with_columns(pl.col("exposure") * (pl.col("policy") > 100))
    with pytest.warns(pc.CredWarning) as caught:
        table = rows.cred.cross_validate([replace(FREQUENCY, invalid="drop"), SEVERITY], **COST)
    assert "No model is scored on" in str(caught[0].message)
    assert table["n"].sum() == rows.height - 100


def test_a_severity_may_be_a_ratio_that_is_nan_without_claims(rows):
    rows = rows.with_columns(mean=pl.col("amount") / pl.col("claims"))
    product = [FREQUENCY, replace(SEVERITY, total=None, ratio="mean"), 1.2]
    expected = rows.cred.cross_validate(PRODUCT, **COST)
    assert_frame_equal(rows.cred.cross_validate(product, **COST), expected)


def test_only_models_of_the_scored_response_choose_the_deviance(rows):
    tweedie = pc.GLM(["fuel"], family="tweedie", power=1.5, **COST)
    table = rows.cred.cross_validate({"product": PRODUCT, "tweedie": tweedie}, **COST)
    assert_frame_equal(table.head(5), rows.cred.cross_validate(PRODUCT, power=1.5, **COST))


def test_new_business_is_scored_for_no_model(rows):
    rows = rows.with_columns(old=pl.when(pl.col("age") > 30).then("true_frequency"))
    with pytest.warns(pc.CredWarning, match="no rate for old = null.*new business") as caught:
        table = rows.cred.cross_validate({"new": FREQUENCY, "old": "old"})
    assert len(caught) == 1
    assert table.group_by("model").sum()["n"].to_list() == [rows["old"].count()] * 2


def test_a_cover_that_is_not_held_costs_nothing_and_is_not_looked_up(rows):
    held = pl.col("cover") != "liability"
    rows = rows.with_columns(pl.col("claims", "amount") * held, held=held)
    rows = rows.with_columns(years=pl.col("exposure") * held)
    damage = {"damage": [replace(FREQUENCY, weight="years"), SEVERITY, "held"]}
    rated = rows.cred.out_of_fold(damage, folds="year")
    assert (rated["damage"] > 0).equals(rated["held"])
    holders = rows.filter(held).cred.out_of_fold([FREQUENCY, SEVERITY], folds="year")
    np.testing.assert_allclose(rated.filter(held)["damage"], holders["estimate"], rtol=1e-7)
    assert rows.cred.cross_validate(damage, **COST)["deviance"].null_count() == 0


def test_each_row_is_rated_by_the_fits_that_never_saw_it(rows):
    models = {"premium": PRODUCT, "frequency": FREQUENCY, "severity": SEVERITY, "truth": "truth"}
    rated = rows.cred.out_of_fold(models, folds=3, seed=2)
    assert_frame_equal(rated.drop("premium", "frequency", "severity"), rows)
    np.testing.assert_allclose(rated["premium"], 1.2 * rated["frequency"] * rated["severity"])
    for fold in range(3):
        held = pl.Series(deal(0, rows.height, 3, 2) == fold)
        expected = product_by_hand(rows.filter(~held), rows.filter(held))
        np.testing.assert_allclose(rated.filter(held)["premium"], expected, rtol=1e-7)


@pytest.mark.parametrize("options", [{"seed": 1}, {"folds": "year"}, {"keep_together": "postcode"}])
def test_a_lazy_frame_is_read_once_and_gives_the_rates_that_were_scored(rows, options, limits):
    rows = rows.with_columns(pl.col("make").cast(pl.Categorical), fold=pl.concat_list("age"))
    deviance = rows.cred.cross_validate(PRODUCT, **options, **COST)["deviance"].sum()
    limits(batch_rows=1100, spool_bytes=200_000)
    read = []

    def counted(values):
        read.append(len(values))
        return values

    lazy = rows.lazy().with_columns(
        pl.col("claims").map_batches(counted, pl.Int64, is_elementwise=True)
    )
    lazy = lazy.cred.out_of_fold(PRODUCT, **options, **COST)
    gc.collect()
    rated = lazy.collect()
    assert sum(read) == rows.height
    assert_frame_equal(rated, rows.cred.out_of_fold(PRODUCT, **options), rel_tol=1e-8)
    assert scores_by_hand(rated, rated["estimate"].to_numpy())[1] == pytest.approx(deviance)
    assert lazy.cred.gini("estimate", **COST) == pytest.approx(rated.cred.gini("estimate", **COST))


def test_a_row_that_cannot_be_rated_gets_a_null_and_a_warning(rows):
    spoilt = pl.col("policy") == rows.filter(claims=0)["policy"][0]
    rows = rows.with_columns(age=pl.when(spoilt).then(np.nan).otherwise("age"))
    with pytest.warns(pc.CredWarning, match="its fit of 'amount'.*age = nan.*get a null"):
        rated = rows.cred.out_of_fold(PRODUCT)
    assert_frame_equal(rated.filter(pl.col("estimate").is_null()), rated.filter(spoilt))


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (PRODUCT, {}, 'total="amount", weight="exposure"'),
        ("truth", {}, "say what to score them against"),
        (PRODUCT, {"total": "amount"}, "such as weight='exposure'"),
        (PRODUCT, {"weight": "exposure"}, "exactly one of ratio="),
        (PRODUCT, {"total": "Amount", "weight": "exposure"}, "Did you mean 'amount'"),
        ({"a": FREQUENCY, "b": PRODUCT}, COST, "'a' is fitted to total='claims'"),
        ([FREQUENCY, replace(FREQUENCY, factors=["use"])], COST, "multiplied.*give a dict"),
        ([FREQUENCY, replace(SEVERITY, weight=None)], COST, "number of claims as weight="),
        ([FREQUENCY, -1.1], COST, "loading -1.1"),
        ([FREQUENCY, True], COST, "loading True"),
        ([FREQUENCY, [SEVERITY]], COST, "has a list"),
        ([], COST, "empty list"),
        ("fuel", COST, "must hold numbers"),
    ],
)
def test_refusals(rows, models, options, message):
    with pytest.raises(pc.CredError, match=message):
        rows.cred.cross_validate(models, **options)


def test_out_of_fold_overwrites_no_column_and_needs_a_model(rows):
    with pytest.raises(pc.CredError, match="already has a column 'truth'"):
        rows.cred.out_of_fold({"truth": FREQUENCY})
    with pytest.raises(pc.CredError, match="no model to fit"):
        rows.cred.out_of_fold("truth")
