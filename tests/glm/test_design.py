"""The design's products, however its terms are bundled, against a dense matrix."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from polars_cred.glm.core.cells import Cells, chunk_of
from polars_cred.glm.core.design import Design
from polars_cred.glm.core.terms import Term

CELLS, ENTRIES = 60, 400


def random_cells(random, sizes, levels):
    by_cell = {
        f"factor:{i}": random.integers(n, size=CELLS, dtype=np.int16) for i, n in enumerate(sizes)
    }
    by_entry = {name: random.random(ENTRIES) for name in ("weight", "total", "numeric:0")}
    by_entry["level:0"] = random.integers(levels, size=ENTRIES, dtype=np.int32)
    return Cells(chunk_of(random.integers(CELLS, size=ENTRIES), by_cell, by_entry, CELLS))


def dense(terms, cells):
    columns = []
    for term in terms:
        block = np.ones((ENTRIES, 1))
        for factor, size in zip(term.factors, term.shape, strict=True):
            indicators = np.eye(size)[np.repeat(cells.factor(factor), cells.sizes)]
            block = np.einsum("ri,rj->rij", block, indicators).reshape(ENTRIES, -1)
        columns.append(block * (cells.numeric(0)[:, None] - term.centre if term.numerics else 1))
    return np.hstack(columns)


def assert_as_dense(terms, sizes, levels, seed=0):
    random = np.random.default_rng(seed)
    cells, design = random_cells(random, sizes, levels), Design(terms)
    x, values, on = dense(terms, cells), random.random(ENTRIES), design.on(cells)
    coefficients = random.random(design.size)
    assert_allclose(on.to_entries(on.predictor(coefficients)), x @ coefficients)
    assert_allclose(on.score(on.from_entries(values)), values @ x)
    assert_allclose(on.information(on.from_entries(values)), x.T * values @ x)
    by_level = np.zeros((levels, design.size))
    np.add.at(by_level, cells.level(0), x * values[:, None])
    assert_allclose(on.crossed(values, 0, levels).toarray(), by_level.T)


@given(
    st.integers(0, 1000),
    st.lists(st.sampled_from([1, 2, 3, 7, 12]), min_size=2, max_size=7),
    st.sampled_from([1, 4, 6000]),
    st.sampled_from([None, 0.0, -0.5]),
    st.data(),
)
def test_products_equal_those_of_a_dense_design(seed, sizes, levels, centre, data):
    mains = [Term((i,), (size,)) for i, size in enumerate(sizes)]
    pair = data.draw(st.permutations(range(len(sizes))))[:2]
    terms = [Term(), *mains, Term(tuple(pair), tuple(sizes[i] for i in pair))]
    if centre is not None:
        terms += [Term(numerics=(0,), centre=centre), Term((0,), (sizes[0],), (0,))]
    assert_as_dense(terms, sizes, levels, seed)


@pytest.mark.parametrize("sizes", [[300, 3], [3, 300, 130], [1] * 70, []], ids=len)
def test_factors_too_large_or_too_many_for_a_bundle(sizes):
    assert_as_dense([Term(), *(Term((i,), (n,)) for i, n in enumerate(sizes))], sizes, 5)


def test_ten_small_factors_take_four_passes():
    sizes = [8, 6, 5, 10, 4, 3, 2, 12, 20, 5]
    design = Design([Term(), *(Term((i,), (n,)) for i, n in enumerate(sizes))])
    assert [each.joint.size for each in design.bundles()] == [240, 240, 240, 5]
