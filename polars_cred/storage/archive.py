"""Write and read the zip. Its layout is described in docs/saving.md."""

from __future__ import annotations

import io
import json
import zipfile
import zlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import polars as pl

from polars_cred.errors import CredError
from polars_cred.storage.atomic import PathLike, as_path, replacing
from polars_cred.storage.encoding import decode, encode

FORMAT = "polars-cred"
VERSION = 2  # the newest format that this release reads
_MANIFEST = "manifest.json"
_TABLES = "tables/"
_MANIFEST_LIMIT = 16 << 20  # bytes; it is parsed whole
_MOST_INFLATION = 10  # Parquet is packed already, so zipping a file anew gains little
TABLE_BYTES = 1 << 30  # Any file may ask for this much memory, however small it is.
_MOST_PARQUET_INFLATION = 1000  # Sums that are all alike pack to about a 500th.
_VALUE_BYTES = 8  # In memory. Parquet's own "uncompressed" sizes count a run of values as one.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(LookupError, TypeError, ValueError, AttributeError, ArithmeticError, AssertionError),
    *(pl.exceptions.PolarsError, pl.exceptions.PanicException),
)

SavedT = TypeVar("SavedT")


def write(path: PathLike, kind: str, contents: Mapping[str, Any], version: int = 1) -> None:
    """`version` is the oldest format that holds the contents, so older releases can read it."""
    tables: dict[str, pl.DataFrame] = {}

    def put_table(table: pl.DataFrame) -> str:
        name = f"{_TABLES}{len(tables)}.parquet"
        tables[name] = table
        return name

    header = {"format": FORMAT, "version": version, "kind": kind}
    manifest = json.dumps(header | {"contents": encode(contents, put_table)}, indent=1).encode()
    if len(manifest) > _MANIFEST_LIMIT:
        raise CredError(
            "The model's arguments take more than the 16 MB that a manifest may. Join long lists "
            "of relativities to the data, and pass them as prior=."
        )
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, manifest, zipfile.ZIP_DEFLATED)
        for name, table in tables.items():
            archive.writestr(name, _parquet(table))


def _parquet(table: pl.DataFrame) -> bytes:
    """Uncompressed, if it would otherwise shrink so far that `read` might refuse it."""
    size = table.estimated_size() + _VALUE_BYTES * table.height * table.width
    table.write_parquet(parquet := io.BytesIO())
    if size > _MOST_PARQUET_INFLATION * parquet.tell():
        table.write_parquet(parquet := io.BytesIO(), compression="uncompressed")
    return parquet.getvalue()


def read(path: PathLike, builders: Mapping[str, Callable[[Any], SavedT]]) -> SavedT:
    """Open a file with the builder for its kind."""
    name = repr(str(path))
    foreign = CredError(f"{name} is not a saved fit or tariff. Give a file that .save() wrote.")
    if not as_path(path).is_file():
        raise _MissingFileError(f"There is no file {name}. Check the path.")
    with as_path(path).open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = _manifest(archive, name)
                if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
                    raise foreign
                _require_known(manifest, builders, name)
                tables = _tables(archive, as_path(path).stat().st_size, name)
                return builders[manifest["kind"]](_contents(tables, manifest))
        except CredError:
            raise
        except _DAMAGE as error:
            raise CredError(
                f"{name} is truncated or damaged ({type(error).__name__}: {error}). Copy it again, "
                "or save the fit anew."
            ) from error


class _MissingFileError(CredError, FileNotFoundError):
    pass


def _require_known(manifest: Mapping[str, Any], kinds: Collection[str], name: str) -> None:
    if manifest["version"] > VERSION:
        why = f"its format is version {manifest['version']}, and this reads up to {VERSION}"
    elif manifest["kind"] not in kinds:
        why = f"it holds a {manifest['kind']!r}"
    else:
        return
    raise CredError(f"{name} is newer than this polars-cred: {why}. Upgrade to open it.")


def _tables(archive: zipfile.ZipFile, size: int, name: str) -> dict[str, bytes]:
    """The Parquet members, unless the zip's list of sizes, or their own, is out of proportion."""

    def require_modest(inflated: int, most: int) -> None:
        if inflated > most:
            raise CredError(
                f"{name} has {size:,} bytes, but its tables would unpack to {inflated:,}. That is "
                "past the limit, so .save() did not write it."
            )

    names = {each for each in archive.namelist() if each.startswith(_TABLES)} - {_TABLES}
    unzipped = sum(archive.getinfo(each).file_size for each in names)
    require_modest(unzipped, _MANIFEST_LIMIT + _MOST_INFLATION * size)
    tables = {each: _member(archive, each) for each in names}
    in_memory = sum(map(_size_in_memory, tables.values()))
    require_modest(in_memory, TABLE_BYTES + _MOST_PARQUET_INFLATION * size)
    return tables


def _size_in_memory(parquet: bytes) -> int:
    from pyarrow.parquet import read_metadata

    # Arrow is kept from the schema that Polars adds, since it refuses an Int128 there.
    metadata = read_metadata(io.BytesIO(parquet.replace(b"ARROW:schema", b"ARROW:hidden")))
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    columns = (group.column(at) for group in groups for at in range(group.num_columns))
    return sum(max(c.total_uncompressed_size, _VALUE_BYTES * c.num_values, 0) for c in columns)


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    listed = archive.getinfo(name)
    # Python unpacks the other methods without a limit.
    if listed.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is packed by a method other than deflate")
    with archive.open(listed) as member:
        return member.read(listed.file_size + 1)  # Reading to the end tests the checksum.


def _contents(unread: dict[str, bytes], manifest: Mapping[str, Any]) -> Any:
    """`write` lists each table once, so a table that is left over shows a gap in the manifest."""

    def get_table(name: str) -> pl.DataFrame:
        if name not in unread:
            raise ValueError(f"the table {name} is missing, or is listed twice")
        return pl.read_parquet(unread.pop(name))

    contents = decode(manifest["contents"], get_table)
    if unread:
        raise ValueError(f"the manifest does not list {min(unread)}")
    return contents


def _manifest(archive: zipfile.ZipFile, name: str) -> object:
    if _MANIFEST not in archive.namelist():
        return None
    if archive.getinfo(_MANIFEST).file_size > _MANIFEST_LIMIT:
        raise CredError(
            f"{name} has a manifest past the limit of 16 MB, so .save() did not write it."
        )
    text = _member(archive, _MANIFEST)
    try:
        return json.loads(text)
    except ValueError:
        # The zip's checksum held, so this is another program's manifest and not a damaged one.
        return None
