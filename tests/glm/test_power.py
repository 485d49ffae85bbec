"""The Tweedie density against SciPy's, and the power that it finds against a known one."""

import numpy as np
import pytest
from scipy import special
from scipy.optimize import minimize

from polars_cred.glm.core.power import log_density
from tests.glm.portfolios import fitted, portfolio, rates

needs_wright = pytest.mark.skipif(
    not hasattr(special, "log_wright_bessel"), reason="it came with SciPy 1.14"
)


def log_densities(weight, total, mean, power, scale):
    """A Poisson number of gamma claims, whose series is Wright's function."""
    claims = weight * mean ** (2 - power) / (scale * (2 - power))
    shape, size = (2 - power) / (power - 1), scale * (power - 1) * mean ** (power - 1)
    some = np.where(total > 0, total, 1)
    series = special.log_wright_bessel(shape, 0, claims * (some / size) ** shape)
    return np.where(total > 0, series - some / size - np.log(some / weight), 0) - claims


@needs_wright
@pytest.mark.parametrize("scale", [0.05, 1, 200])
@pytest.mark.parametrize("power", [1.1, 1.3, 1.5, 1.8, 1.99])
def test_the_density_is_that_of_wrights_function(power, scale):
    for total in 0, 0.01, 1, 7, 40:
        row = np.array([[0.7], [total], [3.0]])
        expected = log_densities(*row, power, scale)[0]
        # Summing every other term costs up to 5e-6, where about five claims are expected.
        assert log_density(*row, power, scale) == pytest.approx(expected, rel=1e-9, abs=1e-5)


@needs_wright
def test_the_power_is_at_the_peak_of_the_likelihood():
    rows = portfolio(0, 500, power=1.4, variances=(0, 0, 0))
    fit = fitted(rows, family="tweedie", power="estimate", prior="manual")
    columns = rows["weight"].to_numpy(), rows["total"].to_numpy(), rates(rows, fit)
    peak = minimize(
        lambda at: -log_densities(*columns, *at).sum(), [1.5, 1], bounds=[(1.2, 1.8), (0.5, 2)]
    )
    assert fit.statistics["power"] == pytest.approx(peak.x[0], abs=1e-3)


@pytest.mark.parametrize("many", [None, "model"])
@pytest.mark.parametrize(("power", "unit"), [(1.15, 1), (1.5, 1e4), (1.8, 1e-3)])
def test_the_true_power_is_recovered(power, unit, many):
    rows = portfolio(0, 6000, power=power, rate=0.3, variances=(0, 0.2 if many else 0, 0))
    rows = rows.with_columns(rows["total"] * unit)
    fit = fitted(rows, family="tweedie", power="estimate", credibility=many)
    assert fit.statistics["power"] == pytest.approx(power, abs=0.015)
