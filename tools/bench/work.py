"""The small pieces of work that several benchmarks share."""

import itertools
import os
import random
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from tools.bench.sizes import KIB, MIB

FILES_PER_COMMIT = 10
COMMITTED_FILE = KIB
_DISTINCT_PAYLOADS = 1009  # a prime, so that a file does not soon get the same bytes again


def payloads(size: int) -> Iterator[bytes]:
    """Random contents, made beforehand. With similar ones txfs would log next to nothing."""
    source = random.Random(size)
    return itertools.cycle([source.randbytes(size) for _ in range(_DISTINCT_PAYLOADS)])


def blocks(size: int) -> Iterator[bytes]:
    """`size` random bytes, a mebibyte at a time."""
    block = random.Random(0).randbytes(MIB)
    return (block[: size - offset] for offset in range(0, size, MIB))


def write_file(path: str | Path, data: bytes, *, sync: bool = False) -> None:
    """With bare system calls: Python's `open` adds an fstat, an ioctl and a seek."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644)
    try:
        os.write(descriptor, data)
        if sync:
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def read_file(path: str | Path, size: int) -> bytes:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return os.read(descriptor, size)
    finally:
        os.close(descriptor)


def write_big_file(path: Path, data: Iterator[bytes]) -> None:
    with open(path, "wb") as file:
        file.writelines(data)
        file.flush()
        os.fsync(file.fileno())


def repeat_for(seconds: float, operation: Callable[[], object]) -> int:
    """Returns how often it ran, which is at least once."""
    deadline, count = time.perf_counter() + seconds, 0
    while not count or time.perf_counter() < deadline:
        operation()
        count += 1
    return count
