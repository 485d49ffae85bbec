"""Our own last release, taken from the history of this repository."""

from __future__ import annotations

import importlib
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.data import FOLDER, Data

COMMIT = "e266a9c"


def job(data: Data, function: str, **arguments: Any) -> Callable[[], object]:
    """One of `benchmarks.jobs`, on that code."""
    archive = (FOLDER / f"{COMMIT}.zip").resolve()
    command = ["git", "archive", "-o", archive, COMMIT, "polars_cred"]
    root = Path(__file__).parents[2]
    if not (root / ".git").exists() or subprocess.run(command, cwd=root).returncode:
        raise ModuleNotFoundError(f"commit {COMMIT}")
    sys.path.insert(0, str(archive))
    jobs = importlib.import_module("benchmarks.jobs")
    assert COMMIT in jobs.pc.__file__
    return getattr(jobs, function)(data, **arguments)
