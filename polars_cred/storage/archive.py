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

FORMAT, VERSION = "polars-cred", 2
_MANIFEST, _MANIFEST_LIMIT = "manifest.json", 16 << 20
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(LookupError, TypeError, ValueError, AttributeError, pl.exceptions.PolarsError),
)

SavedT = TypeVar("SavedT")


def write(path: PathLike, kind: str, contents: Mapping[str, Any], version: int = 1) -> None:
    """`version` is the oldest format that holds the contents, so older releases can read it."""
    tables: dict[str, pl.DataFrame] = {}

    def put_table(table: pl.DataFrame) -> str:
        name = f"tables/{len(tables)}.parquet"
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
            parquet = io.BytesIO()
            table.write_parquet(parquet)
            archive.writestr(name, parquet.getvalue())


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
                contents = decode(
                    manifest["contents"], lambda member: pl.read_parquet(archive.read(member))
                )
                return builders[manifest["kind"]](contents)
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


def _manifest(archive: zipfile.ZipFile, name: str) -> object:
    if _MANIFEST not in archive.namelist():
        return None
    with archive.open(_MANIFEST) as member:
        text = member.read(_MANIFEST_LIMIT + 1)
    if len(text) > _MANIFEST_LIMIT:
        raise CredError(
            f"{name} has a manifest past the limit of 16 MB, so .save() did not write it."
        )
    try:
        return json.loads(text)
    except ValueError:
        # The zip's checksum held, so this is another program's manifest and not a damaged one.
        return None
