"""Bring the warnings that rating gives on the executors to the user, as far as Spark allows."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from polars_cred.errors import CredWarning, held_warnings, warn

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_OPENING_WORDS = 3  # They tell one warning from another; the examples differ from batch to batch.


class Notices:
    """Made on the driver, where it reads the warning filters, and sent to the executors."""

    def __init__(self, session: SparkSession) -> None:
        self._filters = [
            (action, pattern)
            for action, pattern, category, module, _ in warnings.filters
            if issubclass(CredWarning, category) and module is None
        ]
        # Spark Connect has no context, and no other way back from an executor.
        context: Any = getattr(session, "sparkContext", None)
        self._to_driver = context and context.accumulator({}, _WarnOnArrival())

    @contextmanager
    def passed_on(self) -> Iterator[None]:
        """On an executor: fail the task, or warn on the driver, or else warn in the log."""
        with held_warnings() as messages:
            yield
        for message in messages:
            actions = (do for do, text in self._filters if text is None or text.match(message))
            if next(actions, None) == "error":
                raise CredWarning(message)
            if self._to_driver is None:
                warn(message)
            else:
                self._to_driver.add({tuple(message.split()[:_OPENING_WORDS]): message})


class _WarnOnArrival:
    """How Spark adds up messages by their openings, first in each task and then on the driver."""

    def zero(self, value: object) -> dict[object, str]:
        return {}

    def addInPlace(self, known: dict[object, str], more: dict[object, str]) -> dict[object, str]:
        from pyspark import TaskContext

        for message in (text for opening, text in more.items() if opening not in known):
            if TaskContext.get() is None:
                try:
                    warn(message)
                except CredWarning as error:  # It would end the thread that Spark listens on.
                    warnings.showwarning(error, CredWarning, __file__, 0)
        return more | known
