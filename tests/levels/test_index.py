import pickle

import numpy as np
import polars as pl
import pytest

from polars_cred.levels import finders
from polars_cred.levels.index import Index, Levels


@pytest.mark.parametrize("size", [50, 15_000])
@pytest.mark.parametrize("with_null", [False, True])
@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Int64, pl.Float64])
def test_an_index_finds_what_a_join_does(size, with_null, dtype):
    random = np.random.default_rng(0)
    values = pl.Series("key", [None, *random.choice(10**15, 2 * size, replace=False)], pl.Int64)
    values = values.cast(pl.String).cast(dtype)
    known = values[0 if with_null else 1 : size].shuffle(0).to_frame()
    batch = values.sample(5 * size, with_replacement=True, seed=0).append(values[:1]).to_frame()
    joined = batch.join(
        known.with_row_index(), "key", "left", nulls_equal=True, maintain_order="left"
    )
    expected = joined["index"].cast(pl.Int64).fill_null(-1).to_list()
    index = pickle.loads(pickle.dumps(Index(known)))
    assert index.find(batch).tolist() == expected
    assert index.find(batch.with_columns(index.shortcuts())).tolist() == expected


def test_texts_with_the_same_hash_are_told_apart(monkeypatch, limits):
    def weak(self, text):
        return text.str.len_bytes().cast(pl.Int64).to_numpy() * self._seed

    limits(texts_in_an_enum=0)
    monkeypatch.setattr(finders._ManyTexts, "_hashes", weak)
    assert Levels(pl.Series(["a", "bb"])).find(pl.Series(["bb", "c", "a"])).tolist() == [1, -1, 0]
