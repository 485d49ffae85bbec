import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cred as pc
from polars_cred.models.multivariate.covariances import Components, unbiased_between
from tests.models.dense_vectors import by_group, dense_solve, random_covariance

NAMES, OWN = ["a", "b", "c"], ["wa", "wb", "wc"]
GROUPS = 12
WEIGHTS = pytest.mark.parametrize("weight", ["w", OWN], ids=["shared", "own"])


def portfolio(seed, groups=GROUPS):
    """Ragged rows. Under their own weights, some rows and some groups lack a component."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), rng.integers(1, 6, groups))
    truth = rng.multivariate_normal([20, 50, 5], 4 * np.eye(3) + 6, groups)
    own = rng.uniform(1, 9, (len(group), 3)) * (rng.random((len(group), 3)) > 0.15)
    own[group == 1, 2] = own[group == 2, :2] = 0
    values = truth[group] + rng.normal(size=own.shape)
    columns = dict(zip(NAMES + OWN, [*values.T, *own.T], strict=True))
    return pl.DataFrame({"g": group, "w": rng.uniform(1, 9, len(group)), **columns})


def fitted(rows, ratio=NAMES, **options):
    return rows.cred.fit(pc.Multivariate("g", ratio=ratio, **options))


def weights_of(rows, weight):
    return np.broadcast_to(rows.select(weight).to_numpy(), (rows.height, 3))


def assert_dense(fit, rows):
    model, weights = fit.model, weights_of(rows, list(np.atleast_1d(fit.model.weight)))
    row, component = np.nonzero(weights)
    design, weight = np.eye(3)[component], weights[row, component]
    noise = design @ fit.within_matrix @ design.T * (row[:, None] == row) / weight
    share = design.T * weight / (design.T @ weight)[:, None]
    estimate, std_error, collective = dense_solve(
        rows["g"].to_numpy()[row],
        design,
        rows[NAMES].to_numpy()[row, component],
        noise,
        fit.between_matrix,
        groups=range(GROUPS),
        mean=None if isinstance(model.collective, str) else model.collective,
        averaging=share if model.collective == "weighted" else None,
    )
    assert_allclose(by_group(fit, "estimate"), estimate, rtol=1e-9)
    assert_allclose(by_group(fit, "std_error"), std_error, rtol=1e-8)
    assert_allclose(fit.structure["collective"], collective, rtol=1e-9)


def test_pacakova_soltes_and_linda():
    """Tables 1 and 4 of "Multidimensional Credibility Model and Its Application"."""
    rows = pl.DataFrame(
        {
            "g": range(1, 9),
            "own": [40, 54, 71, 78, 79, 98, 133, 169],
            "own_contracts": [297, 1606, 5232, 6283, 5340, 3189, 2576, 353],
            "market": [48, 49, 73, 77, 83, 109, 116, 143],
            "market_contracts": [2893, 5982, 18704, 22981, 21056, 16795, 8994, 2703],
        }
    )
    weight, within = ["own_contracts", "market_contracts"], [38038.75, 20013.625]
    fit = fitted(rows, ["own", "market"], weight=weight, within=within)
    table_4 = np.array(
        [
            [0.317, 0.697, 0.038, 0.949, 46.058, 48.181],
            [0.702, 0.306, 0.043, 0.949, 52.698, 49.433],
            [0.880, 0.124, 0.018, 0.979, 71.386, 72.971],
            [0.898, 0.105, 0.015, 0.983, 78.035, 77.012],
            [0.882, 0.122, 0.016, 0.981, 79.653, 82.918],
            [0.818, 0.188, 0.019, 0.978, 100.435, 108.700],
            [0.787, 0.219, 0.033, 0.962, 129.919, 116.356],
            [0.358, 0.655, 0.045, 0.940, 154.078, 143.267],
        ]
    )
    assert_allclose(fit.between_matrix, [[610.054, 539.495], [539.495, 521.790]], atol=5e-4)
    assert_allclose(fit.structure["collective"], [89.033, 87.355], atol=5e-4)
    assert_allclose(fit.tables["z"]["z"], table_4[:, :4].ravel(), atol=5e-4)
    assert_allclose(by_group(fit, "z"), table_4[:, [0, 3]], atol=5e-4)
    assert_allclose(by_group(fit, "estimate"), table_4[:, 4:], atol=5e-4)
    assert fit.tables["z"].row(1)[:3] == (1, "own", "market")


@WEIGHTS
@pytest.mark.parametrize("collective", ["credibility", "weighted", [21, 48, 6]])
@pytest.mark.parametrize("seed", range(3))
def test_equals_the_dense_solve(seed, collective, weight):
    rows = portfolio(seed)
    assert_dense(fitted(rows, weight=weight, collective=collective), rows)


@WEIGHTS
@pytest.mark.parametrize("rank", [0, 1, 2])
def test_a_singular_between_matrix_equals_the_dense_solve(rank, weight):
    rows, between = portfolio(4), random_covariance(np.random.default_rng(rank), 3, rank)
    assert_dense(fitted(rows, weight=weight, between=between), rows)


@WEIGHTS
@pytest.mark.parametrize("seed", range(3))
def test_balances_and_follows_its_z_matrices(seed, weight):
    fit = fitted(portfolio(seed), weight=weight)
    size, observed, estimate = (by_group(fit, name) for name in ("weight", "observed", "estimate"))
    assert_allclose((size * estimate).sum(axis=0), np.nansum(size * observed, axis=0), rtol=1e-11)
    z, collective = fit.tables["z"]["z"].to_numpy().reshape(-1, 3, 3), by_group(fit, "collective")
    gaps = np.nan_to_num(observed - collective)
    assert_allclose(estimate, collective + np.einsum("gij,gj->gi", z, gaps), rtol=1e-11)


def test_a_missing_component_is_estimated_from_the_others():
    lacking = fitted(portfolio(0), weight=OWN).table.filter(g=1, component="c").row(0, named=True)
    assert [lacking[name] for name in ("n", "weight", "observed", "z")] == [0, 0, None, 0]
    assert abs(lacking["estimate"] - lacking["collective"]) > 0.1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"collective": "weighted"},
        {"collective": 19.0},
        {"within": "poisson"},
        {"within": "poisson", "collective": 19.0},
        {"within": 3.0, "between": 0.0},
        {"within": 0.0},
    ],
)
def test_one_component_is_buhlmann_straub(options):
    rows = portfolio(1)
    ours = fitted(rows, "a", weight="wa", **options)
    theirs = rows.cred.fit(pc.BuhlmannStraub("g", ratio="a", weight="wa", **options))
    shared = ["n", "weight", "observed", "z", "estimate", "std_error"]
    assert_allclose(ours.table[shared], theirs.table[shared], rtol=1e-10, atol=1e-12)
    assert_allclose(ours.structure.drop("term"), theirs.structure.drop("term"), rtol=1e-10)


def test_shared_within_matrix_is_the_pooled_covariance():
    rows = portfolio(2)
    w = pl.col("w")
    gaps = rows.select(pl.col(NAMES) - ((pl.col(NAMES) * w).sum() / w.sum()).over("g")).to_numpy()
    expected = (gaps.T * rows["w"].to_numpy()) @ gaps / (rows.height - GROUPS)
    assert_allclose(fitted(rows, weight="w").within_matrix, expected, rtol=1e-10)


@pytest.mark.parametrize("shared", [True, False])
def test_between_is_unbiased_before_flooring(shared):
    rng = np.random.default_rng(0)
    between = np.array([[1.0, 0.6], [0.6, 2.0]])
    within = np.array([[4.0, 3.0 * shared], [3.0 * shared, 9.0]])
    weight = rng.uniform(0.5, 6, (2, 8))
    if shared:
        weight[1] = weight[0]
    else:
        weight[0, :2] = weight[1, 2] = 0

    def draw():
        truth, noise = (rng.multivariate_normal([0, 0], m, 8).T for m in (between, within))
        total = weight * (truth + 5) + np.sqrt(weight) * noise
        return unbiased_between(Components.of(weight, total), within)

    draws = np.array([draw() for _ in range(2500)])
    assert (abs(draws.mean(axis=0) - between) < 3.5 * draws.std(axis=0) / 50).all()


@pytest.mark.parametrize("seed", range(4))
def test_impossible_correlations_are_mended_whatever_the_units(seed):
    rows, units, within = portfolio(seed), np.array([1e-6, 1, 1e7]), np.full(3, 25.0)
    fit = fitted(rows, weight=OWN, within=within)
    scaled = rows.with_columns(pl.col(name) * unit for name, unit in zip(NAMES, units, strict=True))
    other = fitted(scaled, weight=OWN, within=within * units**2)
    assert_allclose(by_group(other, "estimate") / units, by_group(fit, "estimate"), rtol=1e-9)
    assert abs(np.linalg.eigvalsh(fit.between_matrix)[0]) < 1e-10
    alone = rows.cred.fit(pc.BuhlmannStraub("g", ratio="a", weight="wa", within=25))
    assert fit.between_matrix[0, 0] == pytest.approx(alone.structure["between"].item())


def test_a_negative_variance_is_floored_with_a_warning():
    with pytest.warns(pc.CredWarning, match="negative for 'b'"):
        fit = fitted(portfolio(0), weight=OWN, within=[1, 1e5, 1])
    assert not fit.between_matrix[1].any()
    assert not by_group(fit, "z")[:, 1].any()
    assert fit.structure["k"][1] == np.inf


@pytest.mark.parametrize("weight", ["w", OWN])
@pytest.mark.parametrize("constant", [0.0, 0.1])
def test_a_constant_component_changes_nothing(constant, weight):
    rows = portfolio(3).with_columns(c=constant)
    fit = fitted(rows, weight=weight)
    without = fitted(rows, NAMES[:2], weight=weight[:2])
    for name, value in {"estimate": constant, "std_error": 0, "z": 0}.items():
        assert_allclose(by_group(fit, name)[:, :2], by_group(without, name), rtol=1e-10)
        assert_allclose(by_group(fit, name)[:, 2], value, atol=1e-14)


def test_a_total_beside_its_parts_is_their_sum():
    rows = portfolio(3).with_columns(c=pl.col("a") + pl.col("b"))
    fit, parts = fitted(rows, weight="w"), fitted(rows, NAMES[:2], weight="w")
    estimate = by_group(fit, "estimate")
    assert_allclose(estimate[:, :2], by_group(parts, "estimate"), rtol=1e-10)
    assert_allclose(estimate[:, 2], estimate[:, :2].sum(axis=1), rtol=1e-10)
    assert_allclose(by_group(fit, "std_error")[:, :2], by_group(parts, "std_error"), rtol=1e-9)


def test_balances_without_noise_under_a_singular_between_matrix():
    rows = portfolio(0)
    fit = fitted(rows, weight=OWN, within=[0, 0, 0], between=np.ones((3, 3)))
    charged = rows.cred.rate(fit).select("^estimate_.*$").to_numpy()
    weights = weights_of(rows, OWN)
    assert_allclose(np.sum(weights * charged, 0), np.sum(weights * rows[NAMES].to_numpy(), 0), 1e-5)


def test_components_that_no_group_shares_are_independent():
    first = pl.col("g") < 6
    rows = portfolio(0).with_columns(wa=pl.col("w") * first, wb=pl.col("w") * ~first)
    with pytest.warns(pc.CredWarning, match="both of 1 pair of components, such as 'a', 'b'"):
        fit = fitted(rows, NAMES[:2], weight=OWN[:2])
    alone = rows.cred.buhlmann_straub("g", ratio="a", weight="wa")
    assert_allclose(by_group(fit, "estimate")[:, 0], alone["estimate"], rtol=1e-10)


def test_blocks_do_not_matter(limits):
    rows = portfolio(0, groups=100)
    whole = fitted(rows, weight=OWN)
    limits(matrix_block_entries=1)
    limits(vector_chunk_rows=64)
    parts = fitted(rows, weight=OWN)
    assert_frame_equal(parts.table, whole.table, rel_tol=1e-11)
    assert_frame_equal(parts.tables["z"], whole.tables["z"], rel_tol=1e-11)


def test_small_and_large_belgian_claims(real_data):
    large = pl.col("nclaims") * (pl.col("average").fill_null(0) > 1000)
    rows = real_data("beMTPL97.parquet").with_columns(large=large, small=pl.col("nclaims") - large)
    fit = rows.cred.fit(pc.Multivariate("postcode", total=["small", "large"], weight="expo"))
    assert fit.table.height == 2 * 583
    charged = rows.cred.rate(fit).select(pl.col("^estimate_.*$").dot("expo"))
    assert_allclose(charged, rows.select("small", "large").sum(), rtol=1e-10)
    alone = rows.cred.fit(pc.BuhlmannStraub("postcode", total="large", weight="expo"))
    assert_allclose(fit.structure.row(1)[2:], alone.structure.row(0)[2:], rtol=1e-9)
    assert fit.between_matrix[0, 1] > 0
    assert (by_group(fit, "std_error")[:, 1] < alone.table["std_error"].to_numpy()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio": None}, "exactly one of"),
        ({"total": NAMES}, "exactly one of"),
        ({"ratio": []}, "at least 1 column"),
        ({"ratio": ["a", "a"]}, "twice"),
        ({"ratio": [f"x{i}" for i in range(101)]}, "limit of 100"),
        ({"weight": OWN[:2]}, "a list of 3"),
        ({"weight": ["wa", None, "wc"]}, "a list of 3"),
        ({"weight": pl.col("w")}, "column's name"),
        ({"collective": [1, 2]}, "a number for each"),
        ({"collective": "weigted"}, "Did you mean 'weighted'"),
        ({"collective": 0, "within": "poisson"}, "above 0"),
        ({"within": [1, 2]}, "3 by 3"),
        ({"within": [1, 2, -1]}, "negative variance"),
        ({"within": np.ones((3, 3)), "weight": OWN}, "independent within a group"),
        ({"between": [1, 2, 3]}, "np.diag"),
        ({"between": 1 - np.eye(3)}, "semi-definite"),
        ({"by": "component"}, "name of a column of the result"),
        ({"by": "other"}, "name of a column of the result"),
    ],
)
def test_refuses_arguments(options, message):
    with pytest.raises(pc.CredError, match=message):
        pc.Multivariate(**{"by": "g", "ratio": NAMES} | options)


def test_refuses_a_component_without_data():
    with pytest.raises(pc.CredError, match="no weight for 'b'"):
        fitted(portfolio(0).with_columns(wb=0), weight=OWN)
