import numpy as np
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc


@pytest.mark.parametrize("homogeneous", [False, True])
def test_gives_buhlmann_straub_on_hachemeisters_data(homogeneous):
    rows = pc.datasets.hachemeister()
    state, severity, claims = (rows[name].to_numpy() for name in ("state", "severity", "claims"))
    between, within, mean = 89_638.72623, 139_120_025.925, 1683.713437
    covariance = between * (state[:, None] == state) + np.diag(within / claims)
    targets = between * (state[:, None] == np.arange(1, 6))
    weights = pc.linear_weights(covariance, targets, homogeneous=homogeneous)
    estimates = severity @ weights if homogeneous else mean + (severity - mean) @ weights
    actuar = [2055.165350, 1523.706278, 1793.443604, 1442.966549, 1603.285404]
    assert_allclose(estimates, actuar, rtol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_equals_the_normal_equations_in_any_units(seed):
    root = np.random.default_rng(seed).normal(size=(7, 9))
    joint = root @ root.T
    covariance, target, units = joint[1:, 1:], joint[0, 1:], np.logspace(-9, 9, 6)
    weights = pc.linear_weights(covariance * np.outer(units, units), target * units)
    assert_allclose(weights * units, np.linalg.solve(covariance, target), rtol=1e-9)
    bordered = np.block([[covariance, np.ones((6, 1))], [np.ones(6), 0]])
    expected = np.linalg.solve(bordered, [*target, 1])[:-1]
    assert_allclose(pc.linear_weights(covariance, target, homogeneous=True), expected, rtol=1e-9)


def test_a_repeated_observation_shares_its_weight():
    covariance = [[3, 3, 1], [3, 3, 1], [1, 1, 3]]
    assert_allclose(pc.linear_weights(covariance, [1, 1, 1]), [0.125, 0.125, 0.25])
    assert_allclose(pc.linear_weights(covariance, [1, 1, 1], homogeneous=True), [0.25, 0.25, 0.5])


def test_an_exact_observation_of_the_mean_takes_all_the_homogeneous_weight():
    assert_allclose(
        pc.linear_weights([[0, 0], [0, 2]], [0, 0], homogeneous=True), [1, 0], atol=1e-14
    )
    assert_allclose(pc.linear_weights(np.zeros((2, 2)), [0, 0]), [0, 0])


@pytest.mark.parametrize(
    ("covariance", "target", "message"),
    [
        ([1, 2], [1, 2], "square"),
        (np.empty((0, 0)), [], "square"),
        ([[1, 0], [0]], [1, 1], "differ in length"),
        (np.eye(2), [1, 2, 3], "each of the 2"),
        (np.eye(2), [1, np.nan], "finite numbers"),
        ([["1"]], [1], "finite numbers"),
        ([[1, 0.5], [0, 1]], [1, 1], "not symmetric"),
        ([[1, 2], [2, 1]], [1, 1], "semi-definite"),
        ([[-1]], [1], "negative variance"),
        ([[1, 1], [1, 1]], [1, 0], "contradicts"),
    ],
)
def test_refuses_what_is_no_covariance(covariance, target, message):
    with pytest.raises(pc.CredError, match=message):
        pc.linear_weights(covariance, target)
