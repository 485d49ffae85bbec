"""With credibility and a power other than 1, against a known truth."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc
from tests.glm.portfolios import family, quietly_fitted, rates, relativities, totals

MANY = {"one": "postcode", "crossed": ["postcode", "car"], "nested": pc.Nested("town", "postcode")}
REGIONS = np.array([2.0, 3.0])


def regions(seed, power, kind, postcodes):
    """The postcodes determine the region, and have 4 rows each in one and 20 in the other."""
    random = np.random.default_rng(seed)
    postcode = np.repeat(np.arange(postcodes), np.where(np.arange(postcodes) % 2, 20, 4))
    others, size = postcodes // 5, len(postcode)
    columns = {"postcode": postcode, "region": postcode % 2, "town": postcode % others}
    columns |= {"car": random.integers(others, size=size), "age": random.integers(6, size=size)}
    mean = REGIONS[columns["region"]] * relativities(random, postcodes, 0.3)[postcode]
    if kind != "one":
        mean *= relativities(random, others, 0.1)[columns["car" if kind == "crossed" else "town"]]
    weight = random.uniform(0.5, 2, size)
    return pl.DataFrame(columns | {"weight": weight, "total": totals(random, weight, mean, power)})


@pytest.mark.parametrize("kind", MANY)
@pytest.mark.parametrize("power", [1.5, 2])
def test_new_levels_pay_their_true_mean_and_the_errors_are_true(power, kind):
    new = pl.DataFrame({"region": [0, 1], "age": 0, "postcode": -1, "town": -1, "car": -1})
    options = {"credibility": MANY[kind], "base": {"region": 0, "age": 0}, **family(power)}
    charged, errors = [], []
    for seed in range(30):
        fit = quietly_fitted(regions(seed, power, kind, 300), ["region", "age"], **options)
        charged.append(rates(new, fit))
        table = fit.table.filter(pl.col("z").is_null()).drop_nulls("std_error")
        truth = np.log([REGIONS[0], REGIONS[1] / REGIONS[0], *[1] * 5])
        errors.append((table["coefficient"].to_numpy() - truth) / table["std_error"].to_numpy())
    # The means have a standard error of up to 0.02.
    assert_allclose(np.mean(charged, axis=0) / REGIONS, 1, atol=0.05)
    assert np.mean(np.abs(errors) < 1.96) == pytest.approx(0.95, abs=0.045)
