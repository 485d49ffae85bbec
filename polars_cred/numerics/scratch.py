"""A temporary file without a name, which the system takes back however the process ends."""

from __future__ import annotations

import tempfile
import threading
from typing import IO

from polars_cred.errors import CredError


class ScratchFile:
    """Bytes to append and to read back from anywhere. The file is made by the first write."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self._size = 0

    def append(self, content: memoryview) -> int:
        """Write contiguous content, and give the offset at which it starts."""
        start, unwritten = self._size, content.cast("B")
        try:
            if self._file is None:
                # Unbuffered, so that a full disk shows here and not when the file is closed.
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            with self._lock:  # A read would move the file's position.
                self._file.seek(start)
                while len(unwritten):
                    unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            raise CredError(
                f"The rows do not fit in memory, and writing them to {tempfile.gettempdir()!r} "
                f"failed: {error}. Free some space, or set TMPDIR to a larger disk."
            ) from error
        self._size += content.nbytes
        return start

    def read(self, offset: int, size: int) -> bytes:
        """The bytes that were written at this offset. Threads may read at once."""
        assert self._file is not None
        with self._lock:
            self._file.seek(offset)
            content = self._file.read(size)
            while len(content) < size and (more := self._file.read(size - len(content))):
                content += more
        return content

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None
