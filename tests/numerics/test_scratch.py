"""The temporary file that rows wait in."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from polars_cred.numerics.scratch import ScratchFile


def test_reading_does_not_disturb_a_write():
    parts = [number.to_bytes(8, "big") for number in range(1, 5000)]
    with closing(ScratchFile()) as file, ThreadPoolExecutor(1) as writer:
        file.append(memoryview(bytes(8)))
        written = writer.submit(lambda: [file.append(memoryview(each)) for each in parts])
        while not written.done():
            assert file.read(0, 8) == bytes(8)
        assert [file.read(offset, 8) for offset in written.result()] == parts
