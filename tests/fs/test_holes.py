"""`fallocate`, `SEEK_DATA`, `SEEK_HOLE` and `copy_file_range`, beside the host's filesystem."""

import errno
import os

import pytest

from tests.support.mounts import execute
from tests.support.posix import fails, opened
from tools.history.syscalls import fallocate
from txfs.fs.holes import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE

PAGE, MIB, TIB = 4096, 1 << 20, 1 << 40
PUNCH = PUNCH_HOLE | KEEP_SIZE
COLLAPSE_RANGE = 0x08


def runs(path):
    """The ranges that hold data."""
    found, end = [], 0
    with opened(path, os.O_RDONLY) as file, fails(errno.ENXIO):
        while True:
            start = os.lseek(file, end, os.SEEK_DATA)
            found.append((start, end := os.lseek(file, start, os.SEEK_HOLE)))
    return found


def allocate(path, *arguments):
    with opened(path, os.O_WRONLY | os.O_CREAT) as file:
        fallocate(file, *arguments)


@pytest.mark.parametrize(
    ("offset", "length", "mode"),
    [
        (PAGE, 2 * PAGE, PUNCH),
        (10, 3 * PAGE, PUNCH),
        (10, 20, PUNCH),
        (4 * PAGE, TIB, PUNCH),
        (TIB, 1, PUNCH),
        (PAGE - 1, 2 * PAGE, ZERO_RANGE),
        (4 * PAGE, MIB, ZERO_RANGE),
        (4 * PAGE, MIB, ZERO_RANGE | KEEP_SIZE),
        (0, PAGE, 0),
        (PAGE, MIB, 0),
        (0, MIB, KEEP_SIZE),
    ],
)
def test_fallocate_does_what_it_does_on_the_host(place, scratch, offset, length, mode):
    for root in scratch, place.path:
        (root / "f").write_bytes(b"x" * (5 * PAGE + 7))
        os.utime(root / "f", (1, 1))
    place.settle()
    (place / "f").read_bytes()
    for root in scratch, place.path:
        allocate(root / "f", offset, length, mode)
    with opened(scratch / "f") as file:  # ext4 calls a zeroed page data for as long as it is kept.
        os.fsync(file)
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    expected = runs(scratch / "f"), (scratch / "f").read_bytes()
    for _ in range(2):
        assert (runs(place / "f"), (place / "f").read_bytes()) == expected
        assert (place / "f").stat().st_mtime > 1
        place.settle()


def test_a_hole_gives_its_blocks_back(place):
    (place / "f").write_bytes(b"x" * MIB)
    place.settle()
    allocate(place / "f", PAGE, MIB - 2 * PAGE, PUNCH)
    assert (place / "f").stat().st_blocks * 512 == 2 * PAGE
    place.remount()
    assert (place / "f").stat().st_blocks * 512 == 2 * PAGE


def test_what_cannot_be_done_is_refused(home):
    with fails(errno.ENOSPC):
        allocate(home / "f", 0, 1 << 60, 0)
    with fails(errno.EFBIG):
        allocate(home / "f", 1 << 62, 1, 0)
    with fails(errno.ENOTSUP):
        allocate(home / "f", 0, PAGE, COLLAPSE_RANGE)
    assert (home / "f").stat().st_size == 0


def test_a_huge_sparse_file_is_copied_with_its_holes(place):
    with opened(place / "sparse", os.O_WRONLY | os.O_CREAT) as file:
        os.pwrite(file, b"a" * PAGE, MIB)
        os.pwrite(file, b"b", TIB)
    execute("cp", place / "sparse", place / "copy")
    place.settle()
    assert runs(place / "copy") == [(MIB, MIB + PAGE), (TIB, TIB + 1)]


def test_a_copy_replaces_data_by_the_holes_of_its_source(place):
    data = os.urandom(3 * MIB)
    with opened(place / "source", os.O_WRONLY | os.O_CREAT) as file:
        os.pwrite(file, data, MIB)
        os.ftruncate(file, 6 * MIB)
    (place / "target").write_bytes(b"x" * 5 * MIB)
    place.settle()
    with opened(place / "source", os.O_RDONLY) as source, opened(place / "target") as target:
        os.lseek(target, PAGE, os.SEEK_SET)
        while os.copy_file_range(source, target, TIB):
            pass
    place.settle()
    assert (place / "target").read_bytes() == b"x" * PAGE + bytes(MIB) + data + bytes(2 * MIB)
    assert runs(place / "target") == [(0, PAGE), (PAGE + MIB, PAGE + 4 * MIB)]


def test_a_hole_that_was_seen_stays_one_for_that_transaction(shared_mount, home):
    (home / "f").touch()
    os.truncate(home / "f", 3 * PAGE + 10)
    view = shared_mount.begin()
    assert runs(view / home.name / "f") == []
    with opened(home / "f", os.O_WRONLY) as file:
        os.pwrite(file, b"x", PAGE + 5)
        os.pwrite(file, b"x", 3 * PAGE + 20)
    assert runs(view / home.name / "f") == []
    assert runs(home / "f") == [(PAGE, 2 * PAGE), (3 * PAGE, 3 * PAGE + 21)]
