import gc

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polars_cred.levels.categories import CategoryLevels

LABELS = ["", "a", "A", "null", "a label too long to be inline", *map(str, range(300))]


def private():
    return pl.Categorical(pl.Categories.random())


@pytest.mark.parametrize("make", [private, pl.Categorical, lambda: pl.Enum(LABELS)])
@given(st.lists(st.lists(st.sampled_from([None, *LABELS])), min_size=1, max_size=4))
def test_codes_lead_back_to_the_values_and_to_no_others(make, batches):
    dtype = make()
    unused = pl.Series(LABELS[::-2], dtype=dtype)
    levels = CategoryLevels(unused, pl.String())
    codes = [levels.add(pl.Series(batch, dtype=dtype)) for batch in batches]
    assert [levels.values.gather(each).to_list() for each in codes] == batches
    assert len(levels) == len(levels.values) == len({each for b in batches for each in b})


def test_codes_do_not_depend_on_how_polars_numbered_the_text():
    found = []
    for order in "abc", "cab":
        earlier = pl.Series(list(order), dtype=private())
        levels = CategoryLevels(earlier, pl.String())
        found.append(levels.add(pl.Series(list("bcab"), dtype=earlier.dtype)).tolist())
    assert found[0] == found[1]


def test_numbers_outlive_the_batch_that_brought_them():
    dtype = private()
    levels = CategoryLevels(pl.Series(["a"], dtype=dtype), pl.String())
    first = levels.add(pl.Series(["b"], dtype=dtype))
    gc.collect()
    second = levels.add(pl.Series(["c", "a", "b"], dtype=dtype))
    assert levels.values.gather([*first, *second]).to_list() == ["b", "c", "a", "b"]
