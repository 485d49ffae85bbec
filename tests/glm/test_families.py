import numpy as np
import pytest

from polars_cred.glm.core.families import POWERS, family_of


@pytest.mark.parametrize("name", [*POWERS, "tweedie", "binomial"])
def test_the_rows_that_the_sums_skip_would_add_nothing(name):
    family = family_of(name, 1.5)
    weight, total = np.array([0.0, 2.0, 3.0, 0.5]), np.array([0.0, 0.0, 1.0, 0.0])
    skipped = np.setdiff1d(np.arange(4), family.nonzero_rows(weight, total))
    assert 0 in skipped
    for values in total, family.saturated(weight, total), family.constant(weight, total):
        assert not values[skipped].any()
