"""Each limit in docs/limits.md that concerns files: reached, then passed by one."""

import errno
import fcntl
import mmap
import os

import pytest

from tests.support.mounts import execute
from tests.support.posix import fails, opened

LARGEST_FILE = 1 << 62


@pytest.mark.parametrize(
    "make",
    [
        lambda path: path.touch(),
        lambda path: path.mkdir(),
        lambda path: path.symlink_to("f"),
        lambda path: os.link(path.parent / "f", path),
        lambda path: os.rename(path.parent / "f", path),
    ],
    ids=["create", "mkdir", "symlink", "link", "rename"],
)
def test_name_length(place, make):
    (place / "f").touch()
    with fails(errno.ENAMETOOLONG):
        make(place / ("é" * 128))
    make(place / ("é" * 127 + "x"))
    place.settle()
    assert set(os.listdir(place.path)) - {"f"} == {"é" * 127 + "x"}


def test_names_and_paths_in_commands(shared_mount, home):
    for path in "x" * 256, "d/" * 2048:
        with fails(errno.ENAMETOOLONG):
            shared_mount.ctl(f"commit_files put {home.name}/{path}f text")
    assert os.listdir(home) == []


def test_file_size(place):
    with opened(place / "f") as file:
        os.pwrite(file, b"end", LARGEST_FILE - 3)
        with fails(errno.EFBIG):
            os.pwrite(file, b"x", LARGEST_FILE)
        with fails(errno.EFBIG):
            os.ftruncate(file, LARGEST_FILE + 1)
    with opened(place / "f", os.O_WRONLY | os.O_APPEND) as file, fails(errno.EFBIG):
        os.write(file, b"x")
    place.remount()
    with opened(place / "f") as file:
        assert os.pread(file, 100, LARGEST_FILE - 4) == b"\0end"
        os.ftruncate(file, 1)
        assert os.pread(file, 100, 0) == b"\0"


def test_xattr_size(place):
    name, value = "user." + "n" * 250, os.urandom(65536)
    os.setxattr(place.path, name, value)
    with fails(errno.E2BIG):
        os.setxattr(place.path, name, value + b"x")
    with fails(errno.ERANGE):
        os.setxattr(place.path, name + "n", b"")
    place.remount()
    assert os.getxattr(place.path, name) == value


def test_the_xattr_names_of_a_file_can_always_be_listed(place):
    names = {f"user.{number:0250}" for number in range(256)}
    for name in names:
        os.setxattr(place.path, name, b"")
    with fails(errno.E2BIG):
        os.setxattr(place.path, "user.a", b"")
    os.setxattr(place.path, min(names), b"a value can still change")
    place.settle()
    assert set(os.listxattr(place.path)) == names


def test_calls_that_pyfuse3_lacks(place):
    with opened(place / "f") as file:
        os.pwrite(file, b"x", 1 << 20)
        assert os.lseek(file, 0, os.SEEK_DATA) == 0
        assert os.lseek(file, 0, os.SEEK_HOLE) == (1 << 20) + 1
        with opened(place / "copy") as copy:
            assert os.copy_file_range(file, copy, 1, 1 << 20, 0) == 1
            os.posix_fallocate(copy, 0, 10_000)
            assert os.pread(copy, 20_000, 0) == b"x".ljust(10_000, b"\0")
    assert execute("fallocate", "-p", "-l", "4096", place / "f", check=False).returncode
    with fails(errno.ENOTSUP):
        os.open(place.path, os.O_TMPFILE | os.O_RDWR)


def test_descriptors_that_cannot_be_mapped_shared(shared_mount, home):
    (home / "f").write_text("data")
    exact = shared_mount.begin("--granularity byte") / home.name
    for path, flags in (exact / "f", os.O_RDWR), (home / "f", os.O_RDWR | os.O_APPEND):
        with opened(path, flags) as file:
            with fails(errno.ENODEV):
                mmap.mmap(file, 0)
            with mmap.mmap(file, 0, access=mmap.ACCESS_COPY) as private:
                assert private[:] == b"data"


def test_advisory_locks_hold_within_one_view(shared_mount, home):
    (home / "f").touch()
    inside = shared_mount.begin() / home.name / "f"
    with opened(inside) as holder, opened(inside) as rival, opened(home / "f") as outsider:
        fcntl.flock(holder, fcntl.LOCK_EX)
        with fails(errno.EAGAIN):
            fcntl.flock(rival, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(outsider, fcntl.LOCK_EX | fcntl.LOCK_NB)
