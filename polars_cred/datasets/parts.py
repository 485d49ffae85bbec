"""A simulated portfolio of any size, drawn a part at a time and kept in memory or in a folder."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import polars as pl

from polars_cred.errors import CredError, listed

PART_ROWS = 1_000_000  # Each part has its own random stream, so a change here moves the rows.
MOST_LEVELS = 1_000_000  # Every level's truth is held in memory.


class Part(NamedTuple):
    """A run of a portfolio's rows."""

    number: int
    start: int
    rows: int


def parts_of(rows: int) -> Iterator[Part]:
    """The parts of a portfolio of this many rows."""
    for number, start in enumerate(range(0, rows, PART_ROWS)):
        yield Part(number, start, min(PART_ROWS, rows - start))


def in_parts(
    draw: Callable[[Part], pl.DataFrame], rows: int, path: str | os.PathLike[str] | None
) -> pl.DataFrame | pl.LazyFrame:
    """All the rows, or with a folder a scan of the Parquet files written there."""
    parts = map(draw, parts_of(rows))
    if path is None:
        return pl.concat(parts)
    return pl.scan_parquet(_write(parts, _empty_folder(path)), glob=False)


def _empty_folder(path: str | os.PathLike[str]) -> Path:
    folder = Path(path).expanduser().resolve()
    if folder.is_file():
        raise CredError(f"{str(path)!r} is a file. Give path= a new or empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    if held := sorted(each.name for each in folder.iterdir()):
        raise CredError(
            f"The folder {str(path)!r} already holds {listed(held, 3)}. Give path= a new or "
            "empty folder, or read what is there with pl.scan_parquet."
        )
    return folder


def _write(parts: Iterable[pl.DataFrame], folder: Path) -> list[Path]:
    written: list[Path] = []
    try:
        for number, part in enumerate(parts):
            target = folder / f"part-{number:06}.parquet"
            target.touch(exist_ok=False)
            written.append(target)
            part.write_parquet(target)
    except BaseException:
        # Some of the parts would pass for a whole, smaller portfolio.
        for target in written:
            target.unlink(missing_ok=True)
        raise
    return written
