"""The small pieces of work that several benchmarks share."""

import errno
import itertools
import mmap
import os
import random
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import txfs
from tools.bench.lab import BenchError
from tools.bench.sizes import KIB, MIB
from txfs.store.layout import PAGE

FILES_PER_COMMIT = 10
COMMITTED_FILE = KIB
_FILES_PER_REQUEST = 1000
_SCRATCH_FILE = 8 * MIB
_SAFE = 16 * MIB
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


def put_files(root: Path, count: int, first: int = 0, remove: bool = False) -> None:
    """Small files by `commit_files`, for which the kernel holds no inodes. 1,000 to a directory."""
    data = (b"%100d" % number for number in itertools.count())
    for start in range(first, first + count, _FILES_PER_REQUEST):
        indexes = range(start, min(start + _FILES_PER_REQUEST, first + count))
        files = {f"d{start}/f{index}": None if remove else next(data) for index in indexes}
        txfs.commit_files(root, files)


def fragment(path: Path, every: int = 2) -> None:
    """Overwrites one page in `every`, chosen at random and in random order."""
    pages, data = path.stat().st_size // PAGE, payloads(PAGE)
    with open(path, "r+b", buffering=0) as file:
        for page in random.Random(0).sample(range(pages), pages // every):
            os.pwrite(file.fileno(), next(data), page * PAGE)
        os.fsync(file.fileno())


def store_through_mapping(path: Path) -> None:
    """Replaces all of a file's bytes."""
    block = random.Random(1).randbytes(MIB)
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        while left := len(mapping) - mapping.tell():
            mapping.write(block[:left])
        mapping.flush()


def scratch_files(root: Path, size: int) -> Iterator[None]:
    """Makes and deletes files of `size` bytes in all behind a savepoint, as a nested run does."""
    data = random.Random(0).randbytes(min(size, _SCRATCH_FILE))
    with txfs.transaction(root) as tx:
        tx.savepoint("nested")
        for _ in range(size // len(data)):
            write_file(tx.path / "scratch", data)
            yield
            (tx.path / "scratch").unlink()


def at_most(size: int) -> str:
    """The option for a mount that has room for about `size` bytes of files."""
    return f"safe_size={_SAFE // KIB}K,max_size={(2 * _SAFE + size) // KIB}K"


def overfill(root: Path) -> txfs.Transaction:
    """A transaction that has written until there was no space left."""
    tx = txfs.transaction(root)
    try:
        write_big_file(tx.path / "big", blocks(2 * _free_bytes(root) + MIB))
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        return tx
    raise BenchError("the store took twice as much as it had room for")


def _free_bytes(root: Path) -> int:
    status = os.statvfs(root)
    return status.f_bavail * status.f_frsize
