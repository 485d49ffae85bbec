"""Write a file so that a reader, or a crash, sees either the old one or the new one whole."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from polars_cred.errors import CredError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """A local path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise CredError(f"Expected the path of a file, not {type(path).__name__}.")
    if "://" in str(path):
        raise CredError(f"{str(path)!r} is not a local path. Copy the file to or from one.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` if the block ends without an error."""
    target = as_path(path).resolve()
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "a device or a pipe"
        raise CredError(f"{str(path)!r} is {kind}. Give the name of a file.")
    if not target.parent.is_dir():
        raise CredError(f"There is no folder {str(target.parent)!r} to write in. Make it first.")
    # Beside the target, since a rename is atomic only within one file system.
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        # Of the same type, but about the user's file and not the draft.
        reason = f"{error.strerror}, so nothing was written and any earlier file is unchanged"
        raise OSError(error.errno, reason, str(path)) from error
    finally:
        with suppress(OSError):  # It may never have been made, as on a read-only disk.
            draft.unlink()
