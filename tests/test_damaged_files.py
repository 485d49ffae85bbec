"""`load` refuses a file that would cost too much to open, or that would fail later."""

import io
import json
import struct
import tracemalloc
import zipfile
from copy import deepcopy
from functools import reduce
from operator import getitem

import polars as pl
import pytest

import polars_cred as pc
from tests.portfolio import MODELS, ROWS, Case, clean_fit


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.cred"


def members_of(saved, path):
    saved.save(path)
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write(path, members, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)


@pytest.mark.parametrize("honest", [True, False])
@pytest.mark.parametrize("member", ["tables/0.parquet", "manifest.json"])
def test_an_oversized_member_is_never_unpacked(path, member, honest):
    size = 40 << 20
    members = members_of(clean_fit(MODELS[0]), path) | {member: bytes(size)}
    write(path, members, zipfile.ZIP_DEFLATED)
    if not honest:
        path.write_bytes(path.read_bytes().replace(struct.pack("<I", size), struct.pack("<I", 99)))
    tracemalloc.start()
    with pytest.raises(pc.CredError, match="past the limit" if honest else "damaged"):
        pc.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 10


@pytest.mark.parametrize("kind", ["many rows", "long text"])
def test_a_table_that_would_fill_the_memory_is_never_read(path, kind, limits, monkeypatch):
    limits(loaded_bytes=0)
    values = pl.repeat(True, 10_000_000) if kind == "many rows" else pl.lit("a" * 50_000_000)
    pl.select(values).write_parquet(parquet := io.BytesIO(), statistics=False)
    write(path, members_of(clean_fit(MODELS[0]), path) | {"tables/0.parquet": parquet.getvalue()})
    monkeypatch.delattr(pl, "read_parquet")
    with pytest.raises(pc.CredError, match="past the limit"):
        pc.load(path)


def test_a_fit_whose_tables_shrink_a_thousandfold_still_opens(path, limits):
    limits(loaded_bytes=0)
    rows = pl.DataFrame({"group": ["a" * 20_000_000, "b"], "claims": [1, 2]})
    rows.cred.fit(pc.BuhlmannStraub("group", total="claims", k=1)).save(path)
    assert pc.load(path).table["group"].equals(rows["group"])


def test_a_key_that_arrow_cannot_hold_opens(path):
    rows = pl.DataFrame({"group": pl.Series([1, 2**100], dtype=pl.Int128), "claims": [1, 2]})
    rows.cred.fit(pc.BuhlmannStraub("group", total="claims", k=1)).save(path)
    assert pc.load(path).table["group"].equals(rows["group"])


def test_a_file_may_be_zipped_anew_by_deflate_alone(path):
    fit = clean_fit(MODELS[0])
    members = members_of(fit, path)
    write(path, members, zipfile.ZIP_DEFLATED)
    assert pc.load(path).table.equals(fit.table)
    write(path, members, zipfile.ZIP_BZIP2)
    with pytest.raises(pc.CredError, match="other than deflate"):
        pc.load(path)


def places(value, at=()):
    """The path to each entry of a manifest."""
    if isinstance(value, dict | list) and "$table" not in value:
        for name in value if isinstance(value, dict) else range(len(value)):
            yield (*at, name)
            yield from places(value[name], (*at, name))


def saved_things():
    for case in [*MODELS, Case("hierarchical", period=True)]:
        yield pytest.param(lambda case=case: clean_fit(case), id=str(case))
    yield pytest.param(lambda: MODELS[0].fit(ROWS, stein=True, prior="manual"), id="stein")
    glm = Case("glm")
    yield pytest.param(
        lambda: pc.Tariff({"own": [clean_fit(glm)]}).override("zone", {"urban": 2}), id="tariff"
    )


@pytest.mark.parametrize("make", list(saved_things()))
def test_a_manifest_with_a_gap_is_refused_or_still_works(make, path):
    saved = make()
    members = members_of(saved, path)
    whole, rates = json.loads(members["manifest.json"]), ROWS.cred.rate(saved)
    for *above, name in places(whole["contents"], ("contents",)):
        if "arguments" in above[:-1]:
            continue  # That is another model, and a sound one.
        manifest = deepcopy(whole)
        del reduce(getitem, above, manifest)[name]
        write(path, members | {"manifest.json": json.dumps(manifest)})
        try:
            loaded = pc.load(path)
        except pc.CredError:
            continue
        assert above[-1] == "statistics", name
        assert ROWS.cred.rate(loaded).equals(rates)
        assert repr(loaded)


@pytest.mark.parametrize("case", MODELS, ids=str)
@pytest.mark.parametrize("part", ["sums", "table"])
def test_tables_in_each_others_places_are_refused(case, part, path):
    members = members_of(clean_fit(case), path)
    manifest = json.loads(members["manifest.json"])
    contents = manifest["contents"]
    holder, name = (contents, part) if part == "table" else (contents[part], min(contents[part]))
    holder[name], contents["structure"] = contents["structure"], holder[name]
    write(path, members | {"manifest.json": json.dumps(manifest)})
    with pytest.raises(pc.CredError, match="damaged"):
        pc.load(path)


def test_state_under_another_name_is_never_a_bare_key_error(path):
    members = members_of(MODELS[0].fit(ROWS, stein=True), path)
    manifest = json.loads(members["manifest.json"])
    manifest["contents"]["state"] = {"other": manifest["contents"]["state"]["stein"]}
    write(path, members | {"manifest.json": json.dumps(manifest)})
    with pytest.raises(pc.CredError, match="damaged: it lacks 'stein'"):
        pc.load(path).update(ROWS, refit=False)
