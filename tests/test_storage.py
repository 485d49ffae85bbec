import datetime as dt
import errno
import io
import json
import os
import stat
import subprocess
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cred as pc
from polars_cred.storage.archive import write
from polars_cred.storage.encoding import decode, encode
from tests.portfolio import MODELS, ROWS, Case, assert_same, clean_fit, rates_of

PLAIN = Case("buhlmann_straub")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture
def path(tmp_path):
    clean_fit(PLAIN).save(tmp_path / "fit.cred")
    return tmp_path / "fit.cred"


def rewrite(path, change):
    """Change a saved file's manifest in place."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, data)


@pytest.mark.parametrize("case", [*MODELS, Case("buhlmann_straub", period=True)], ids=str)
def test_a_fit_comes_back_whole(case, path):
    fit = clean_fit(case)
    fit.save(path)
    loaded = pc.load(path, kind=pc.Fit)
    assert (loaded.model, loaded.statistics, repr(loaded)) == (fit.model, fit.statistics, repr(fit))
    assert list(loaded.tables) == list(fit.tables)
    pairs = [(loaded.tables[name], table) for name, table in fit.tables.items()]
    for found, expected in [(loaded.table, fit.table), (loaded.structure, fit.structure), *pairs]:
        assert_frame_equal(found, expected, check_exact=True)
    assert rates_of(ROWS, loaded) == rates_of(ROWS, fit)
    new = ROWS.filter(year=2024).with_columns(year=2025)
    for refit in True, False:
        assert_same(loaded.update(new, refit=refit).table, fit.update(new, refit=refit).table)


@pytest.mark.parametrize(
    "dtype",
    [
        *(pl.String, pl.Categorical, pl.Categorical("fleets"), pl.Enum(list("0987654321"))),
        *(pl.Int8, pl.UInt64, pl.Int128, pl.Float32, pl.Decimal(9, 2), pl.Boolean, pl.Date),
        *(pl.Datetime("ms", "Europe/Paris"), pl.Duration("ns"), pl.Time),
    ],
    ids=str,
)
def test_keys_come_back_in_their_dtype(dtype, path):
    key = pl.col("fleet").rank("dense").cast(pl.Int64).replace(1, None) - 2
    key = key.cast(pl.String) if dtype.base_type() in (pl.Categorical, pl.Enum) else key
    rows = ROWS.with_columns(key.cast(dtype))
    with pytest.warns(pc.CredWarning, match="is null"):
        fit = PLAIN.fit(rows)
    fit.save(path)
    loaded = pc.load(path)
    assert_frame_equal(loaded.table, fit.table, check_exact=True)
    assert rates_of(rows, loaded, unseen="error") == rates_of(rows, fit)
    with pytest.warns(pc.CredWarning, match="is null"):
        assert loaded.update(rows).table["fleet"].equals(fit.table["fleet"])


def test_arguments_that_json_lacks_come_back():
    value = {
        "levels": {
            1: 2.0,
            None: 1.5,
            False: 0.5,
            dt.date(2020, 1, 2): 1,
            ("a", 1): Decimal("1.10"),
        },
        "tag-like": {"$table": "text"},
        "times": (dt.datetime(2020, 1, 2, 3, tzinfo=dt.timezone.utc), dt.time(4, 5)),
        "numbers": (float("inf"), 0.1 + 0.2, np.int64(3), np.True_),
    }
    assert decode(json.loads(json.dumps(encode(value, None), allow_nan=False)), None) == value


def test_the_file_is_a_manifest_and_parquet_tables(path):
    with zipfile.ZipFile(path) as archive:
        manifest = json.loads(archive.read("manifest.json"))
        table = pl.read_parquet(archive.read(manifest["contents"]["table"]["$table"]))
        others = {Path(name).suffix for name in archive.namelist() if name != "manifest.json"}
    assert (manifest["format"], manifest["version"], manifest["kind"]) == ("polars-cred", 1, "fit")
    assert table.equals(clean_fit(PLAIN).table)
    assert others == {".parquet"}


def test_without_its_sums_a_fit_rates_but_cannot_be_updated(path):
    size = path.stat().st_size
    clean_fit(PLAIN).save(path, updatable=False)
    assert path.stat().st_size < size
    pc.load(path).save(path)
    assert rates_of(ROWS, pc.load(path)) == rates_of(ROWS, clean_fit(PLAIN))
    with pytest.raises(pc.CredError, match="updatable=False"):
        pc.load(path).update(ROWS)


def test_a_truncated_file(path):
    whole = path.read_bytes()
    for size in 0, 2, 40, len(whole) // 2, len(whole) - 1:
        path.write_bytes(whole[:size])
        with pytest.raises(pc.CredError, match="truncated"):
            pc.load(path)


def test_a_changed_byte_is_an_error_or_changes_nothing(path):
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 53):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        try:
            assert pc.load(path).table.equals(clean_fit(PLAIN).table)
        except pc.CredError:
            refused += 1
    assert refused > 0.8 * len(whole) / 53


@pytest.mark.parametrize(
    "members", [None, {"sheet.xml": ""}, *({"manifest.json": m} for m in ("{}", "[]", "name: x"))]
)
def test_a_foreign_file(path, members):
    ROWS.write_parquet(path)
    if members:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(*next(iter(members.items())))
    with pytest.raises(pc.CredError, match="not a saved fit"):
        pc.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda manifest: manifest.update(version=3),
        lambda manifest: manifest.update(kind="reserve"),
        lambda manifest: manifest["contents"].update(model="Kalman"),
        lambda manifest: manifest["contents"]["arguments"].update(decay=0.9),
        lambda manifest: manifest["contents"]["arguments"].update(estimator="robust"),
    ],
    ids=["version", "kind", "model", "argument", "choice"],
)
def test_a_newer_file(path, change):
    rewrite(path, change)
    with pytest.raises(pc.CredError, match=r"newer .*[Uu]pgrade"):
        pc.load(path)


def test_a_manifest_past_16_mb_is_neither_read_nor_written(path):
    long = "x" * (16 << 20)
    with pytest.raises(pc.CredError, match="16 MB"):
        write(path, "fit", {"arguments": {"fixed": long}})
    assert pc.load(path).model == PLAIN.model()
    rewrite(path, lambda manifest: manifest.update(padding=long))
    with pytest.raises(pc.CredError, match="16 MB"):
        pc.load(path)


def test_wrong_paths_and_kinds(path):
    fit, folder = clean_fit(PLAIN), path.parent
    for mistake, message in [
        (lambda: pc.load(folder / "absent.cred"), "no file"),
        (lambda: pc.load(path, kind=pc.Tariff), "holds a Fit, not a Tariff"),
        (lambda: pc.load(path, kind="fit"), "kind= takes"),
        (lambda: fit.save(folder), "is a folder"),
        (lambda: fit.save(folder / "absent" / "fit.cred"), "no folder"),
        (lambda: fit.save(io.BytesIO()), "path of a file"),
        (lambda: fit.save("s3://bucket/fit.cred"), "not a local path"),
    ]:
        with pytest.raises(pc.CredError, match=message):
            mistake()
    with pytest.raises(FileNotFoundError):
        pc.load(folder / "absent.cred")


@posix
def test_saving_keeps_links_and_permissions_and_replaces_only_files(path):
    link, pipe = path.with_name("é" * 120), path.with_name("pipe")
    path.chmod(0o600)
    path.with_name("current").symlink_to(path.rename(link))
    PLAIN.fit(ROWS, k=5).save(path.with_name("current"))
    assert (pc.load(link).model.k, stat.S_IMODE(link.stat().st_mode)) == (5, 0o600)
    os.mkfifo(pipe)
    with pytest.raises(pc.CredError, match="pipe"):
        clean_fit(PLAIN).save(pipe)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "disk full"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", [(pl.DataFrame, "write_parquet"), (os, "fsync")], ids=str)
def test_a_failed_write_leaves_the_old_file_and_no_other(path, monkeypatch, failure, step):
    def fail(*args):
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(*step, fail)
    with pytest.raises(type(failure)):
        PLAIN.fit(ROWS, k=5).save(path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


STALLED_SAVE = """
import sys
import polars as pl
import polars_cred as pc

def stall(*args):
    print("saving", flush=True)
    sys.stdin.read()

fit = pc.load(sys.argv[1])
pl.DataFrame.write_parquet = stall
fit.save(sys.argv[1], updatable=False)
"""


def test_a_kill_during_save_leaves_the_old_file_whole(path):
    before = path.read_bytes()
    command = [sys.executable, "-c", STALLED_SAVE, str(path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        reached = child.stdout.readline().strip()
        child.kill()
    assert reached == b"saving"
    assert path.read_bytes() == before
