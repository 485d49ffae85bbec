"""The design's products, however its terms are bundled, against a dense matrix."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from polars_cred.glm.coder import grouped
from polars_cred.glm.core.bundles import Bundle, CodedChunk, Coding
from polars_cred.glm.core.credibility import Factor
from polars_cred.glm.core.design import Block, Design, Penalised
from polars_cred.glm.core.information import JointInformation
from polars_cred.glm.core.links import link_of
from polars_cred.glm.core.orthogonal import Orthogonal
from polars_cred.numerics.pair_sums import PairSums

CELLS, ENTRIES = 60, 400
DOUBLED = Orthogonal(((0,),), np.array([0.5]), np.array([[2.0]]), np.zeros(1)), 0


def random_chunk(random, sizes, levels):
    by_entry = {name: random.random(ENTRIES) for name in ("weight", "total")}
    by_entry |= {
        "numerics": (random.random(ENTRIES),),
        "levels": (random.integers(levels, size=ENTRIES),),
    }
    by_cell = dict.fromkeys(["raw_weight", "saturated", "constant"], np.zeros(CELLS))
    factors = [random.integers(size, size=CELLS) for size in sizes]
    return grouped(random.integers(CELLS, size=ENTRIES), factors, by_cell, by_entry)


def block_of(random, codes, smooth=False):
    if smooth:
        basis = Penalised(random.random((codes.size, 3)), np.ones((1, 3)))
        return Block(codes, np.zeros(0, int), penalised=basis)
    return Block(codes, random.permutation(codes.size)[1:])


def dense(blocks, chunk):
    parts = []
    for block in blocks:
        slots = np.zeros(ENTRIES, int)
        for each in block.codes.codings:
            own = (
                np.repeat(chunk.factors[each.factor], chunk.sizes)
                if block.codes.level is None
                else chunk.levels[0]
            )
            slots = slots * each.size + (own if each.merged is None else np.array(each.merged)[own])
        basis = block.penalised.basis[slots] if block.penalised else slots[:, None] == block.free
        parts.append(
            basis * (2 * chunk.numerics[0][:, None] - 1 if block.codes.multiplier else 1.0)
        )
    return np.hstack(parts)


def assert_as_dense(random, blocks, sizes, levels):
    chunk, design = random_chunk(random, sizes, levels), Design([Block(), *blocks], [levels])
    x, values, coded = (
        dense(design.blocks, chunk),
        random.random(ENTRIES),
        CodedChunk(chunk, design.bundles),
    )
    coefficients = random.random(design.size)
    for link in map(link_of, ["identity", "log"]):
        means = coded.means(design.values(coefficients), link)
        assert_allclose(chunk.by_entry(means), link.mean(x @ coefficients))
    assert_allclose(design.score(coded.sums(values, list(design.bases))), values @ x, atol=1e-10)
    tables = coded.tables(values, range(len(design.bundles)))
    alone = JointInformation(design, tables)
    assert_allclose(alone.among(np.arange(design.size)), x.T * values @ x, atol=1e-10)
    joint = JointInformation(design, tables, [Factor([np.zeros(levels, int)], [1.0], 1.0, "", 0)])
    by_level = np.zeros((levels, design.size))
    np.add.at(by_level, chunk.levels[0], x * values[:, None])
    moved = np.zeros(design.size)
    moved[joint.places] = coefficients
    assert_allclose(joint.gram.to_large(moved), by_level @ coefficients, atol=1e-10)


@given(
    st.integers(0, 1000),
    st.lists(st.sampled_from([1, 2, 3, 7, 12]), min_size=2, max_size=7),
    st.sampled_from([1, 4, 6000]),
    st.booleans(),
    st.booleans(),
)
def test_products_equal_those_of_a_dense_design(seed, sizes, levels, numeric, smooth):
    random, mains = np.random.default_rng(seed), [Coding(*each) for each in enumerate(sizes)]
    pair = tuple(mains[at] for at in random.permutation(len(sizes))[:2])
    blocks = [block_of(random, Bundle(each)) for each in (*zip(mains), pair)]
    if numeric:
        blocks += [Block(Bundle((), DOUBLED)), block_of(random, Bundle(pair[:1], DOUBLED))]
    if smooth:
        coarse = Coding(0, 2, tuple(at % 2 for at in range(sizes[0])))
        places = Bundle((Coding(0, levels),), level=0)
        blocks += [block_of(random, each, True) for each in (Bundle((coarse, mains[1])), places)]
    assert_as_dense(random, blocks, sizes, levels)


@pytest.mark.parametrize("sizes", [[300, 3], [3, 600, 130], [1] * 70, []], ids=len)
def test_factors_too_large_or_too_many_for_a_bundle(sizes):
    random = np.random.default_rng(0)
    blocks = [block_of(random, Bundle((Coding(*each),))) for each in enumerate(sizes)]
    assert_as_dense(random, blocks, sizes, 5)


@pytest.mark.parametrize("shape", [(3, 3), (5000, 5000)], ids=["dense", "sparse"])
@pytest.mark.parametrize("code", [-1, 5000])
def test_a_code_out_of_range_never_reaches_compiled_code(shape, code):
    with pytest.raises(ValueError, match=r"negative|exceeds|reshape"):
        PairSums(np.array([code]), np.array([0]), np.ones(1), shape).matrix()


@pytest.mark.parametrize("shape", [(3, 4), (300, 400), (3000, 400)], ids=str)
@pytest.mark.parametrize(
    "sizes", [[10, 10, 10], [10, 20_000, 0, 130_000, 10], [130_000, 10]], ids=str
)
def test_sums_by_pair_add_up_whichever_form_they_take(shape, sizes):
    random, wanted, parts = np.random.default_rng(0), np.zeros(shape), []
    for size in sizes:
        codes, values = tuple(random.integers(n, size=size) for n in shape), random.random(size)
        np.add.at(wanted, codes, values)
        parts.append(PairSums(*codes, values, shape))
    found = sum(parts[1:], parts[0]).matrix()
    assert_allclose(found if isinstance(found, np.ndarray) else found.toarray(), wanted)
