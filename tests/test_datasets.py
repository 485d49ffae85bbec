import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc

ORDINARY = ["age_band", "region", "vehicle_age", "fuel", "cover"]
RANDOM = ["make", "model", "postcode", "fleet"]


@pytest.fixture(scope="module")
def policies():
    return pc.datasets.simulate(300_000, seed=3)


@pytest.fixture
def small_parts(limits):
    limits(simulated_part_rows=400)


def test_hachemeister_has_the_weights_and_means_that_actuar_prints():
    data = pc.datasets.hachemeister()
    states = data.group_by("state", maintain_order=True).agg(
        "quarter",
        pl.col("claims").sum(),
        mean=pl.col("severity").dot("claims") / pl.col("claims").sum(),
    )
    assert states["quarter"].to_list() == [list(range(1, 13))] * 5
    assert states["claims"].to_list() == [100155, 19895, 13735, 4152, 36110]
    assert states["mean"].round(3).to_list() == [2060.921, 1511.224, 1805.843, 1352.976, 1599.829]


def test_columns(policies):
    assert list(policies.schema.items()) == [
        *((name, pl.String) for name in ORDINARY),
        ("mileage", pl.Float64),
        *((name, pl.String) for name in RANDOM[:3]),
        ("fleet", pl.Int64),
        ("year", pl.Int64),
        ("exposure", pl.Float64),
        ("claims", pl.Int64),
        *((name, pl.Float64) for name in ("amount", "true_frequency", "true_severity")),
    ]
    assert policies["year"].n_unique() == 5
    assert policies["exposure"].is_between(0, 1, closed="right").all()


def test_models_are_nested_and_sizes_uneven(policies):
    assert policies.n_unique(["make", "model"]) == policies["model"].n_unique() == 600
    assert policies["make"].n_unique() == 40
    for term in RANDOM:
        sizes = policies[term].value_counts()["count"]
        assert sizes.max() > 10 * sizes.median()


@pytest.mark.parametrize("rate", ["frequency", "severity"])
def test_true_rates_are_the_products_of_the_listed_relativities(policies, rate):
    truth = pc.datasets.truth(seed=3).partition_by("term", as_dict=True)
    product = truth["intercept",][rate].item() * truth["mileage",][rate].item() ** pl.col("mileage")
    for term in ORDINARY + RANDOM:
        levels = truth[term,]
        product *= pl.col(term).cast(pl.String).replace_strict(levels["level"], levels[rate])
    np.testing.assert_allclose(policies.select(product).to_series(), policies[f"true_{rate}"])


@pytest.mark.parametrize("rate", ["frequency", "severity"])
def test_random_relativities_have_mean_one_and_the_listed_variance(rate):
    truth = pc.datasets.truth(makes=50_000, models=50_000, postcodes=50_000, fleets=50_000)
    for term in RANDOM:
        levels = truth.filter(term=term)
        assert levels[rate].mean() == pytest.approx(1, abs=0.006)
        assert levels[rate].var() == pytest.approx(levels[f"{rate}_between"][0], rel=0.03)


def test_counts_are_poisson_and_claims_gamma(policies):
    expected = policies["exposure"] * policies["true_frequency"]
    assert policies["claims"].sum() == pytest.approx(expected.sum(), rel=0.02)
    assert ((policies["claims"] - expected) ** 2).sum() == pytest.approx(expected.sum(), rel=0.03)
    assert ((policies["amount"] > 0) == (policies["claims"] > 0)).all()
    claimed = policies.filter(pl.col("claims") > 0)
    relative = claimed["amount"] / claimed["claims"] / claimed["true_severity"]
    assert relative.mean() == pytest.approx(1, abs=0.015)
    assert (claimed["claims"] * (relative - 1) ** 2).mean() == pytest.approx(0.5, rel=0.05)


def test_the_seed_decides_the_rows():
    assert_frame_equal(pc.datasets.simulate(50, seed=1), pc.datasets.simulate(50, seed=1))
    assert not pc.datasets.simulate(50, seed=1).equals(pc.datasets.simulate(50, seed=2))


def test_level_counts_can_be_set_apart():
    few = pc.datasets.simulate(2000, makes=2, models=3, postcodes=1, fleets=7)
    assert few.select(pl.col(RANDOM).n_unique()).row(0) == (2, 3, 1, 7)
    assert_frame_equal(
        pc.datasets.truth(postcodes=9).filter(term="fleet"),
        pc.datasets.truth().filter(term="fleet"),
    )


def test_parts_on_disk_hold_the_same_rows(tmp_path, small_parts):
    folder = tmp_path / "new" / "year=1 [a]"
    scan = pc.datasets.simulate(1000, path=folder)
    assert isinstance(scan, pl.LazyFrame)
    assert len(list(folder.iterdir())) == 3
    assert_frame_equal(scan.collect(), pc.datasets.simulate(1000))
    assert scan.collect().n_unique() == 1000


def test_files_that_are_there_are_left_alone(tmp_path):
    (notes := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(pc.CredError, match=r"already holds 'notes\.txt'"):
        pc.datasets.simulate(10, path=tmp_path)
    with pytest.raises(pc.CredError, match="is a file"):
        pc.datasets.simulate(10, path=notes)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]


def test_an_interrupted_write_leaves_no_parts(tmp_path, small_parts, monkeypatch):
    write = pl.DataFrame.write_parquet

    def fill_the_disk(part, target):
        if part.height < 400:
            raise OSError("No space left on device")
        write(part, target)

    monkeypatch.setattr(pl.DataFrame, "write_parquet", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        pc.datasets.simulate(1000, path=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rows": 0}, "rows= takes a number of at least 1"),
        ({"rows": 1e6}, "rows= takes a whole number"),
        ({"rows": 5, "seed": -1}, "seed="),
        ({"rows": 5, "fleets": 1_000_001}, "fleets= takes a number from 1 to 1,000,000"),
        ({"rows": 5, "models": 10}, "Each make needs a model"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(pc.CredError, match=message):
        pc.datasets.simulate(**arguments)


def test_simulating_loads_no_scipy():
    code = "import sys, polars_cred as pc; pc.datasets.simulate(9); print('scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
