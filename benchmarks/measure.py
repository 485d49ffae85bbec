"""Run one job in a process of its own, for its time and its peak memory."""

from __future__ import annotations

import importlib
import json
import resource
import subprocess
import sys
import time
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from benchmarks.cases import Job
from benchmarks.data import Data


class Measure(NamedTuple):
    seconds: float
    megabytes: float


def measure(job: Job, data: Data) -> Measure | None:
    """None if the job's peer is not installed."""
    request = json.dumps([job.function, job.arguments, asdict(data)])
    command = [sys.executable, "-m", "benchmarks.measure", request]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    answer = json.loads(printed.splitlines()[-1])
    return None if answer is None else Measure(*answer)


def _run(request: str) -> Measure | None:
    function, arguments, data = json.loads(request)
    module, name = function.split(":")
    warnings.simplefilter("ignore")
    try:
        timed = getattr(importlib.import_module(f"benchmarks.{module}"), name)(
            Data(**data), **arguments
        )
    except ModuleNotFoundError:
        if module in ("jobs", "peers.bare_polars"):
            raise
        return None
    started = time.perf_counter()
    result = timed()
    seconds = time.perf_counter() - started
    if hasattr(timed, "times_itself"):
        return Measure(result, _peak(resource.RUSAGE_CHILDREN))
    return Measure(seconds, _peak(resource.RUSAGE_SELF))


def _peak(whose: int) -> float:
    status = Path("/proc/self/status")
    if whose == resource.RUSAGE_SELF and status.exists():
        # On Linux, getrusage would count the peak of the process that started this one.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(whose).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


if __name__ == "__main__":
    print(json.dumps(_run(sys.argv[1])))
