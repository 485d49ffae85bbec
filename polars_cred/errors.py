"""The library's error and warning, and the phrases that their messages share."""

from __future__ import annotations

import importlib
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import FrameType, ModuleType

_INTERNAL = ("polars_cred", "polars", "contextlib", "functools")
# As in pyproject.toml. Named one by one, they install however this package itself was installed.
EXTRAS = {
    "plot": ["altair>=5.5", "vl-convert-python>=1.7"],
    "excel": ["xlsxwriter>=3.2.1"],
    "spark": ["pyspark[connect]>=4.0"],
    "sql": ["sqlglot>=30"],
}


class CredError(ValueError):
    """A model, its data or a saved file cannot give an honest rate.

    Examples
    --------
    >>> try:
    ...     pc.BuhlmannStraub("fleet")
    ... except pc.CredError as error:
    ...     print(error)
    Give exactly one of ratio= (such as a frequency) and total= (such as a claim count).
    """


class CredWarning(UserWarning):
    """There is a result, but something about it deserves a look.

    Examples
    --------
    To stop a pipeline on any of them:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", pc.CredWarning)
    """


class _MissingExtraError(CredError, ImportError):
    pass


def warn(message: str) -> None:
    """Warn at the line of the user's code that led here."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and _is_internal(frame):
        frame, depth = frame.f_back, depth + 1
    # On a Polars worker thread the stack holds none of the user's code.
    warnings.warn(message, CredWarning, stacklevel=depth if frame else 1)


def _is_internal(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in _INTERNAL


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Give a list that receives, at the end, the messages of our own warnings. Others pass."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CredWarning)
        yield messages
    for each in caught:
        if issubclass(each.category, CredWarning):
            messages.append(str(each.message))
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        packages = " ".join(f'"{each}"' for each in EXTRAS.get(extra, [module]))
        raise _MissingExtraError(
            f"This needs {module}, of the extra {extra!r}. Install it with: pip install {packages}"
        ) from error


def counted(number: int, noun: str) -> str:
    """A count with its noun: "1 row", "2,000 rows"."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def shown(value: object) -> str:
    """A value as a message quotes it."""
    if value is None:
        return "null"
    return repr(value) if isinstance(value, str) else str(value)


def listed(values: Iterable[object], most: int = 8) -> str:
    """The first few values for a message, and how many more there are."""
    items = [shown(value) for value in values]
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def described(row: Mapping[str, object]) -> str:
    """A row as `fleet = 'A', year = 2020`."""
    return ", ".join(f"{name} = {shown(value)}" for name, value in row.items())
