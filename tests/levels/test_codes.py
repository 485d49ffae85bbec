from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polars_cred.levels.codes import Combinations, IntegerCodes


@given(st.lists(st.lists(st.integers(-3, 40) | st.integers(-(2**63), 2**63 - 1)), max_size=4))
def test_integers_keep_their_codes_as_more_arrive(batches):
    codes, met = IntegerCodes(), {}
    for batch in batches:
        values = np.array(batch, np.int64)
        assert codes.find(values).tolist() == [met.get(value, -1) for value in batch]
        for value, code in zip(batch, codes.add(values).tolist(), strict=True):
            assert met.setdefault(value, code) == code
    assert codes.values.tolist() == sorted(met, key=met.get)


@given(
    st.integers(0, 1000), st.lists(st.sampled_from([2, 9, 70_000, 2**30]), min_size=1, max_size=9)
)
def test_combinations_keep_their_codes_as_columns_widen(seed, widths):
    random, codes, met = np.random.default_rng(seed), Combinations(len(widths)), {}
    choices = [np.sort(random.integers(width, size=4)) for width in widths]
    for reach in 1, 2, 4, 4:
        columns = [each[random.integers(reach, size=50)] for each in choices]
        rows = list(zip(*(each.tolist() for each in columns), strict=True))
        assert codes.find(columns, 50).tolist() == [met.get(row, -1) for row in rows]
        for row, code in zip(rows, codes.add(columns, 50).tolist(), strict=True):
            assert met.setdefault(row, code) == code
        assert (codes.find([np.full(50, -1), *columns[1:]], 50) == -1).all()
    assert list(zip(*codes.columns(), strict=True)) == sorted(met, key=met.get)


def test_scattered_integers_that_share_slots_are_told_apart():
    values = np.random.default_rng(0).choice(2**62, 200_000, replace=False)
    codes = IntegerCodes()
    for batch in np.array_split(values[:150_000], 7):
        codes.add(batch)
    found = codes.find(values)
    assert (codes.values[found[:150_000]] == values[:150_000]).all()
    assert (found[150_000:] == -1).all()


@pytest.mark.parametrize("span", [3, 40_000, 2**40, 2**62])
def test_the_first_values_get_their_ranks_across_blocks(span):
    values = np.random.default_rng(0).integers(-span, span, 100_000)
    codes, (expected, ranks) = IntegerCodes(), np.unique(values, return_inverse=True)
    assert (codes.add(values) == ranks).all()
    assert (codes.values == expected).all()
    assert (codes.find(values) == ranks).all()


@pytest.mark.parametrize("span", [2**22, 2**62])
def test_threads_that_search_at_once_never_see_half_a_table(span):
    """Polars rates batches in several threads, and the table is made on first use."""
    values = np.random.default_rng(0).choice(span, 200_000, replace=False)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(10):
            for found in pool.map(IntegerCodes(values).find, [values] * 4):
                assert (found == np.arange(len(values))).all()
