"""Time polars-cred beside its peers, and print a Markdown table."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from statistics import median

from benchmarks.cases import CASES, Case
from benchmarks.measure import Measure, measure

_QUICK_SHARE = 2000


def table_rows(case: Case, repeats: int, quick: bool) -> Iterator[str]:
    runs: dict[str, list[Measure | None]] = {job.label: [] for job in case.jobs}
    # The jobs take turns, so that a machine whose speed drifts treats them alike.
    for turn in range(repeats):
        for job in (job for job in case.jobs if not (job.once and turn)):
            data = (job.data or case.data).shrunk(_QUICK_SHARE) if quick else job.data or case.data
            data.make()
            runs[job.label].append(measure(job, data))
    first = None
    for label, measures in runs.items():
        name = case.name if first is None else ""
        found = [each for each in measures if each is not None]
        if not found:
            yield f"| {name} | {label} | not installed | | |"
            continue
        seconds, peak = (
            median(each.seconds for each in found),
            max(each.megabytes for each in found),
        )
        first = first or seconds
        yield f"| {name} | {label} | {seconds:.2f} | {seconds / first:.2f} | {peak:,.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("only", nargs="*", help="run only the cases whose names hold these words")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each job, for the median")
    parser.add_argument("--quick", action="store_true", help="tiny data, only to see that it works")
    arguments = parser.parse_args()
    cases = [case for case in CASES if any(word in case.name for word in arguments.only or [""])]
    if not cases:
        parser.error("no case matches. They are:\n" + "\n".join(case.name for case in CASES))
    print("| case | job | seconds | ratio | peak MB |\n|---|---|--:|--:|--:|")
    for case in cases:
        for row in table_rows(case, 1 if arguments.quick else arguments.repeats, arguments.quick):
            print(row, flush=True)


if __name__ == "__main__":
    main()
