import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polars_cred.validation import folds
from polars_cred.validation.spool import Spool

GAMMA, MASK = 0x9E3779B97F4A7C15, 2**64 - 1


def mixed(bits):
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 & MASK
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB & MASK
    return bits ^ bits >> 31


@given(st.integers(0, 2**40), st.integers(2, 9), st.integers(0, MASK))
def test_folds_are_those_of_splitmix64_in_plain_integers(run, count, seed):
    positions = range(run * count, (run + 1) * count)
    draws = [mixed(mixed(seed) + (position + 1) * GAMMA & MASK) for position in positions]
    expected = sorted(range(count), key=draws.__getitem__)
    assert folds.deal(run * count, count, count, seed).tolist() == expected


@given(st.integers(0, 103))
def test_folds_are_even_and_do_not_depend_on_where_a_batch_ends(cut):
    whole = folds.deal(0, 103, 5, 7)
    assert sorted(np.bincount(whole)) == [20, 20, 21, 21, 21]
    parts = folds.deal(0, cut, 5, 7), folds.deal(cut, 103 - cut, 5, 7)
    assert np.concatenate(parts).tolist() == whole.tolist()


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(list("gfedcba"))])
def test_groups_are_dealt_in_the_order_of_their_text(dtype):
    rows = pl.DataFrame({"customer": list("cgabfdcegab")}, {"customer": dtype})
    _, batches = folds.by_group([rows[:4], rows[4:]], Spool(), ["customer"], 3, 1)
    of_customer = dict(zip("abcdefg", folds.deal(0, 7, 3, 1), strict=True))
    codes = np.concatenate([codes for _, codes in batches])
    assert codes.tolist() == [of_customer[each] for each in rows["customer"]]
