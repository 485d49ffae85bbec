"""Portfolios with known parameters, and the real ones as the tests read them."""

import warnings

import numpy as np
import polars as pl

import polars_cred as pc

COLUMNS = {"total": "total", "weight": "weight"}
AGE, ZONE = np.array([1.0, 1.5, 0.8, 1.2]), np.array([1.0, 0.7, 1.3])


def family(power):
    return {"family": "poisson"} if power == 1 else {"family": "tweedie", "power": power}


def credibility(many):
    return [pc.Nested(*names) if names[1:] else names[0] for names in many]


def relativities(random, size, variance):
    return random.gamma(1 / variance, variance, size) if variance else np.ones(size)


def totals(random, weight, mean, power, dispersion=1.0):
    """Totals whose ratio to the weight has this mean, and the variance φ μ^p / w."""
    if power == 1:
        return random.poisson(weight * mean).astype(float)
    if power == 2:
        return weight * random.gamma(weight / dispersion, mean * dispersion / weight)
    counts = random.poisson(weight * mean ** (2 - power) / (dispersion * (2 - power)))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    return random.gamma(counts * (2 - power) / (power - 1), scale)


def portfolio(
    seed=0,
    rows=1500,
    *,
    power=1,
    rate=1.0,
    sizes=(8, 40, 25),
    variances=(0.0, 0.2, 0.0),
    confounding=0.3,
    unevenness=0.5,
):
    """Ordinary `age` and `zone`, a numeric `x`, and `model` in `make` beside `area`.

    `sizes` and `variances` are those of make, model and area. `confounding` is the share of rows
    whose age and area follow from their model.
    """
    random = np.random.default_rng(seed)
    makes, models, areas = sizes
    shares = random.lognormal(0, unevenness, models)
    model = random.choice(models, rows, p=shares / shares.sum())
    tied = random.random(rows) < confounding
    age = np.where(tied, model * len(AGE) // models, random.integers(len(AGE), size=rows))
    area = np.where(tied, model % areas, random.integers(areas, size=rows))
    columns = {"age": age, "zone": random.integers(len(ZONE), size=rows)}
    columns |= {"make": model % makes, "model": model, "area": area}
    mean = rate * AGE[age] * ZONE[columns["zone"]]
    for name, size, variance in zip(("make", "model", "area"), sizes, variances, strict=True):
        columns[f"true_{name}"] = relativities(random, size, variance)[columns[name]]
        mean = mean * columns[f"true_{name}"]
    weight = random.uniform(0.5, 2, rows)
    return pl.DataFrame(
        columns
        | {"x": random.normal(size=rows), "manual": random.uniform(0.8, 1.25, rows)}
        | {"mean": mean, "weight": weight, "total": totals(random, weight, mean, power)}
    )


def buses(real_data):
    return real_data("swbusscase.csv").with_columns(
        total="ClaimNb", weight=pl.col("Exposure") / 365
    )


def belgian(real_data):
    def banded(name, cuts):
        return sum((pl.col(name) > cut).cast(pl.Int8) for cut in cuts).alias(name)

    return real_data("beMTPL97.parquet").with_columns(
        banded("ageph", [25, 30, 35, 45, 55, 65, 75]),
        banded("bm", [0, 1, 3, 6, 10]),
        total="nclaims",
        weight="expo",
    )


def french(real_data):
    keys = ["id_client", "id_vehicle"]
    claims = real_data("pg17trainclaim.parquet").group_by(keys).agg(total=pl.len())
    policies = real_data("pg17trainpol.parquet").join(
        claims, keys, how="left", maintain_order="left"
    )
    return policies.with_columns(pl.col("total").fill_null(0), weight=1.0)


def fitted(rows, factors=("age", "zone"), **options):
    return rows.cred.fit(pc.GLM(factors, **COLUMNS | options))


def quietly_fitted(rows, factors=("age", "zone"), also=(), **options):
    """For data in which a variance may fall to its floor, or a level lack claims.

    Any other warning fails the test, unless it starts as one of `also` does.
    """
    with warnings.catch_warnings():
        for message in "The estimated variance between", "Column .* has no claims in", *also:
            warnings.filterwarnings("ignore", message, pc.CredWarning)
        return fitted(rows, factors, **options)


def rates(rows, fit, **options):
    return rows.cred.rate(fit, **options)["estimate"].to_numpy()


def term(fit, name):
    return fit.table.filter(pl.col("term") == name)
