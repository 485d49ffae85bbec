"""Write a file so that a reader, or a crash, sees either the old one or the new one whole."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from polars_cred.errors import CredError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise CredError(f"{str(path)!r} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise CredError(f"There is no folder {str(target.parent)!r} to write in. Make it first.")
    # Beside the target, since a rename is atomic only within one file system.
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
