"""Keep BLAS off the cores while a GLM's passes need them.

After each product its threads spin for a while, and NumPy and SciPy each bring a set. On two cores
that can triple the time of a fit, whose own matrices are mostly too small to gain from threads.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

# The limit is the process's, so of fits that overlap only the first sets it and takes it back.
_LIMITED = threading.Lock()


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  Only a library that is loaded can be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For as long as the context lasts."""
    with ExitStack() as stack:
        if _LIMITED.acquire(blocking=False):
            stack.callback(_LIMITED.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield
