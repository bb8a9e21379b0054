"""Each limit in docs/limits.md that concerns files: reached, then passed by one."""

import errno
import os

import pytest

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
