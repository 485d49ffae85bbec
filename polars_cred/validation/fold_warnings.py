"""Gather the warnings that fold after fold repeats, to give each of them once."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

from polars_cred.errors import held_warnings, listed, warn

# A warning opens with its column, goes on to counts and examples, and ends with the fix.
_OPENING = re.compile(r"(?:'[^']*'|(?! = | -?\d| \(|: ).)*")


class FoldWarnings:
    """The warnings so far. `noun` is what a fold is called, such as "year"."""

    def __init__(self, noun: str) -> None:
        self.noun = noun
        self._kinds: dict[tuple[str, str], tuple[str, list[object]]] = {}

    @contextmanager
    def gathering(self, subject: str, label: object) -> Iterator[None]:
        """Hold back the warnings raised inside, as this subject's in the fold of this label."""
        with held_warnings() as messages:
            yield
        for message in messages:
            _, labels = self._kinds.setdefault((subject, _kind(message)), (message, []))
            if label not in labels:
                labels.append(label)

    def warn(self) -> None:
        """Give each kind of warning once, with the folds that raised it."""
        for (subject, _), (message, labels) in self._kinds.items():
            where = f"{self.noun} {listed(labels)}"
            if len(labels) > 1:
                where = f"{self.noun}s {listed(labels)}. In the first"
            warn(f"{subject}, {where}: {message}")


def _kind(message: str) -> str:
    """A warning without what changes from fold to fold."""
    return str(_OPENING.findall(message)[0]) + message.rpartition(". ")[2]
