"""Progress of long work, shown only to someone who is watching."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2.0  # Shorter work shows no bar.


@contextmanager
def progress(description: str, unit: str) -> Iterator[Callable[[int], object]]:
    """Give a function to call with each amount of work done."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (on_terminal or "ipykernel" in sys.modules):
        yield lambda amount: None
        return
    from tqdm import tqdm

    with tqdm(
        desc=description,
        unit=f" {unit}",
        unit_scale=unit == "rows",
        delay=_QUIET_SECONDS,
        leave=False,
    ) as bar:
        yield bar.update
