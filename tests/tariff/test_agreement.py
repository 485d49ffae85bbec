"""The card, quotes, explanations and SQL give what `rate` gives, on random tariffs."""

import pickle
from functools import cache

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc
from tests.tariff.agreement import (
    assert_charges,
    assert_quotes_and_steps,
    by_the_card,
    rated_one_by_one,
    without_the_map,
)
from tests.tariff.tariffs import SEEDS, awkward_rows, random_tariff

every_seed = pytest.mark.parametrize("seed", SEEDS)


@cache
def case(seed):
    tariff, rows = random_tariff(seed), awkward_rows(seed)
    expected = rated_one_by_one(tariff, rows)
    assert sum(bool(each and each["estimate"]) for each in expected) > rows.height / 3
    return tariff, rows, expected


@every_seed
def test_the_rates_are_those_of_the_fits_times_the_adjustments(seed, limits):
    limits(cells_in_a_grid=[1 << 18, 0][seed % 2])
    tariff, rows, expected = random_tariff(seed), *case(seed)[1:3]
    by_the_fits = random_tariff(seed, with_card=False)
    assert_charges(
        [each or {"estimate": None} for each in rated_one_by_one(by_the_fits, rows)], expected
    )
    sound = rows.filter(pl.Series([each is not None for each in expected])).lazy()
    assert_charges(sound.cred.rate(tariff).collect().to_dicts(), list(filter(None, expected)))


@every_seed
def test_the_card(seed):
    tariff, rows, expected = case(seed)
    assert_charges(by_the_card(tariff, rows), without_the_map(tariff, rows, expected))


@every_seed
def test_quotes_and_explanations(seed):
    tariff, rows, _ = case(seed)
    assert_quotes_and_steps(tariff, rows)
    assert_quotes_and_steps(tariff, rows, ["base", "null", "error"][seed % 3])


@every_seed
def test_sql(seed, database):
    tariff, rows, expected = case(seed)
    assert_charges(database(tariff, rows), without_the_map(tariff, rows, expected))


@every_seed
def test_a_saved_tariff(seed, tmp_path):
    tariff = case(seed)[0]
    tariff.save(tmp_path / "tariff.cred", updatable=False)
    for copy in pc.load(tmp_path / "tariff.cred"), pickle.loads(pickle.dumps(tariff)):
        assert_frame_equal(copy.card, tariff.card, check_exact=True)
        assert repr(copy) == repr(tariff)
