"""Text keys are read as categories, and rows without claims skipped. Neither may show in a fit."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc
from tests.glm.alternation import alternate
from tests.glm.portfolios import family, fitted, portfolio, quietly_fitted, rates, term
from tests.glm.test_sums import ROWS, SUMMED, UNSUMMED, assert_same, each_of

TEXT = ["zone", "model"]


@each_of(SUMMED | UNSUMMED)
def test_files_with_their_own_dictionaries_and_a_filter(options, tmp_path, limits):
    gone = ROWS.head(50).with_columns(pl.col(TEXT) + " gone", total=-1.0)
    for index, part in enumerate(ROWS.sort(TEXT).iter_slices(170)):
        both = pl.concat([gone, part.reverse() if index % 2 else part])
        both.write_parquet(tmp_path / f"{index}.parquet", row_group_size=90)
    whole = fitted(ROWS, **options)
    limits(least_batch_rows=100)
    limits(rows_summed_at_once=250)
    assert_same(fitted(pl.scan_parquet(tmp_path).filter(pl.col("total") >= 0), **options), whole)


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(list(map(str, range(99))))])
def test_text_with_nulls_is_rated_as_integers_are(dtype, tmp_path):
    numbers = ROWS.with_columns(pl.col(TEXT).cast(pl.Int64).replace(1, None))
    text = numbers.with_columns(pl.col(TEXT).cast(pl.String).cast(dtype))
    text.write_parquet(tmp_path / "rows.parquet", row_group_size=100)
    options = {"credibility": "model", "also": ["Key .* is null"]}
    fit = quietly_fitted(pl.scan_parquet(tmp_path / "rows.parquet"), **options)
    assert_allclose(rates(text, fit), rates(numbers, quietly_fitted(numbers, **options)))
    assert fit.tables["model"].schema["model"] == dtype
    assert term(fit, "zone")["level"].to_list() == [None, "0", "2"]


def test_a_fit_adds_nothing_to_the_users_own_categories():
    own = pl.Series(["mine"], dtype=pl.Categorical)
    fitted(ROWS.with_columns(pl.col(TEXT) + " only here"), credibility="model")
    assert not own.dtype.categories.to_series().str.ends_with("only here").any()


@pytest.mark.parametrize(("power", "rate"), [(1, 0.04), (1.5, 0.0004)])
def test_few_claims_among_many_entries(power, rate):
    rows = portfolio(2, 3000, power=power, rate=rate, sizes=(8, 300, 25))
    entries = rows.group_by("age", "zone", "model").agg(pl.sum("total"))
    assert (entries["total"] > 0).mean() < 0.2
    fit = fitted(rows, credibility="model", between=0.2, **family(power))
    plain = alternate(rows, ["age", "zone"], [["model"]], power=power, given={"model": 0.2})
    assert_allclose(rates(rows, fit), plain.rates, rtol=1e-6)
    assert_allclose(fit.structure["within"], plain.within["model"], rtol=1e-6)


def test_amounts_that_cancel_still_count_in_the_within_variance():
    rows = portfolio(2, 3000, rate=0.04, sizes=(8, 300, 25))
    pairs = [rows.filter(total=0).head(20).with_columns(total=each) for each in (-1.0, 1.0)]
    rows = pl.concat([rows, *pairs])
    fit = fitted(rows, credibility="model", between=0.2, family="normal")
    plain = alternate(rows, ["age", "zone"], [["model"]], power=0, given={"model": 0.2})
    assert_allclose(fit.structure["within"], plain.within["model"], rtol=1e-6)


def test_the_likelihood_on_short_policies_is_that_of_the_plain_alternation(real_data):
    rows = real_data("swmotorcycle.parquet").filter(pl.col("Exposure") > 0)
    rows = rows.with_columns(total="ClaimNb", weight="Exposure")
    factors, options = ["RiskClass", "Gender"], {"estimator": "likelihood"}
    fit = rows.cred.fit(
        pc.GLM(factors, credibility="OwnerAge", total="total", weight="weight", **options)
    )
    plain = alternate(rows, factors, [["OwnerAge"]], **options)
    assert np.abs(rates(rows, fit) / plain.rates - 1).max() < 1e-6
