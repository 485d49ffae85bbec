import gc

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polars_cred.levels.index import Levels

LABELS = ["", "a", "A", "null", "a label too long to be inline", *map(str, range(300))]


def private():
    return pl.Categorical(pl.Categories.random())


@pytest.mark.parametrize("make", [private, pl.Categorical, lambda: pl.Enum(LABELS)])
@given(st.lists(st.lists(st.sampled_from([None, *LABELS])), min_size=1, max_size=4))
def test_codes_lead_back_to_the_values_and_to_no_others(make, batches):
    dtype = make()
    unused = pl.Series(LABELS[::-2], dtype=dtype)
    levels = Levels(unused.clear().cast(pl.String))
    codes = [levels.add(pl.Series(batch, dtype=dtype)) for batch in batches]
    assert [levels.values.gather(each).to_list() for each in codes] == batches
    assert len(levels) == len(levels.values) == len({each for b in batches for each in b})


def test_codes_do_not_depend_on_how_polars_numbered_the_text():
    found = []
    for order in "abc", "cab":
        earlier = pl.Series(list(order), dtype=private())
        levels = Levels(pl.Series(dtype=pl.String))
        found.append(levels.add(pl.Series(list("bcab"), dtype=earlier.dtype)).tolist())
    assert found[0] == found[1]


def test_numbers_outlive_the_batch_that_brought_them():
    dtype = private()
    levels = Levels(pl.Series(dtype=pl.String))
    first = levels.add(pl.Series(["b"], dtype=dtype))
    gc.collect()
    second = levels.add(pl.Series(["c", "a", "b"], dtype=dtype))
    assert levels.values.gather([*first, *second]).to_list() == ["b", "c", "a", "b"]


DTYPES = [pl.String, pl.Categorical(), private(), pl.Enum(LABELS), pl.Enum(LABELS[::-1])]
VALUES = st.lists(st.sampled_from([None, *LABELS[:12]]))


@given(VALUES, st.sampled_from(DTYPES), st.lists(st.tuples(VALUES, st.sampled_from(DTYPES))))
def test_batches_of_any_text_dtype_share_their_codes(known, dtype, batches):
    known = list(dict.fromkeys(known))
    levels = Levels(pl.Series(known, dtype=dtype))
    for values, arriving in batches:
        batch = pl.Series(values * 1000, dtype=arriving)
        before = {value: code for code, value in enumerate(levels.values)}
        assert levels.find(batch).tolist() == [before.get(each, -1) for each in values] * 1000
        codes = levels.add(batch)
        assert levels.values.gather(codes).to_list() == values * 1000
    assert levels.values.dtype == dtype
    assert levels.values.head(len(known)).to_list() == known
    assert levels.values.n_unique() == len(levels)
