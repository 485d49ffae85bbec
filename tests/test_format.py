"""Files that earlier releases saved open whole, rate as they did, and can still be updated."""

import json
import zipfile
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc
from polars_cred.storage.archive import VERSION
from polars_cred.storage.registry import MODELS

FIXTURES = Path(__file__).parent / "fixtures"
SAVED = sorted(FIXTURES.glob("v*/*.cred"))
FITS = [path for path in SAVED if path.stem != "tariff"]


def each_of(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}")


def test_every_version_and_model_has_a_fixture():
    assert {path.parent.name for path in SAVED} == {f"v{n + 1}" for n in range(VERSION)}
    assert {type(pc.load(path).model).__name__ for path in FITS} == set(MODELS)


@each_of(SAVED)
def test_it_gives_the_rates_that_it_gave(path):
    then, name = pl.read_parquet(path.with_name("rates.parquet")), f"{path.stem}:"
    added = [column for column in then.columns if column.startswith(name)]
    now = then.drop(added).lazy().cred.rate(pc.load(path), name=name).collect()
    assert_frame_equal(now.select(added), then.select(added), rel_tol=1e-13, abs_tol=0)


@each_of(FITS)
def test_a_fit_opens_whole(path):
    fit = pc.load(path, kind=pc.Fit)
    with zipfile.ZipFile(path) as archive:
        contents = json.loads(archive.read("manifest.json"))["contents"]
        stored = {name: contents[name] for name in ("table", "structure")} | contents["tables"]
        opened = {"table": fit.table, "structure": fit.structure} | fit.tables
        for name, member in stored.items():
            table = pl.read_parquet(archive.read(member["$table"]))
            assert_frame_equal(opened[name].select(table.columns), table, check_exact=True)
    assert fit.statistics.items() >= contents["statistics"].items()
    assert type(fit.model).__name__ in repr(fit)


@pytest.mark.filterwarnings("ignore::polars_cred.CredWarning")
@each_of([path for path in FITS if not path.stem.endswith("without_sums")])
def test_a_fit_can_be_updated(path):
    fit, rows = pc.load(path), pl.read_parquet(path.with_name("rows.parquet"))
    new = rows.head(500).with_columns(year=2025)
    refitted = pl.concat([rows, new], how="vertical_relaxed").cred.fit(fit.model)
    assert_frame_equal(fit.update(new).table, refitted.table, rel_tol=1e-8)
    assert_frame_equal(fit.update(new, refit=False).structure, fit.structure, rel_tol=1e-12)


@each_of([path for path in SAVED if path.stem == "tariff"])
def test_a_tariff_keeps_its_changes(path):
    changes = pc.load(path, kind=pc.Tariff).tables["changes"]
    assert changes["change"].unique(maintain_order=True).to_list()[:3] == [
        "override",
        "cap",
        "rebalance",
    ]
    assert changes["reason"][0] == "inflation"
