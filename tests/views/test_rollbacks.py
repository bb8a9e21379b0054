"""Rollbacks while files and directories are in use."""

import errno
import mmap
import os

import pytest

from tests.support.posix import fails, opened, texts


@pytest.fixture
def inside(shared_mount, home):
    """A directory in a view, with one committed and one new file from before the savepoint `s`."""
    (home / "d").mkdir()
    (home / "d/committed").write_text("one")
    view = shared_mount.begin("t")
    (view / home.name / "d/new").write_text("two")
    shared_mount.ctl("savepoint s", view)
    return view / home.name


@pytest.mark.parametrize("name", ["committed", "new"])
def test_an_open_and_mapped_file_goes_back(shared_mount, home, inside, name):
    before = texts(inside)
    with opened(inside / "d" / name) as file, mmap.mmap(file, 0) as mapped:
        mapped[:1] = b"X"
        os.pwrite(file, b"longer", 5000)
        (inside / "d" / name).unlink()
        shared_mount.ctl("rollback s", "t")
        assert mapped[:] == os.pread(file, 9000, 0) == before[f"d/{name}"].encode()
        assert os.fstat(file).st_nlink == 1
        os.pwrite(file, b"!", 3)
    shared_mount.commit("t")
    assert texts(home) == before | {f"d/{name}": before[f"d/{name}"] + "!"}


def test_a_file_from_after_the_savepoint_goes_stale(shared_mount, home, inside):
    with opened(inside / "later") as file:
        os.write(file, b"later")
        shared_mount.ctl("rollback s", "t")
        for call in (
            lambda: os.pwrite(file, b"x", 0),
            lambda: os.pread(file, 1, 0),
            lambda: os.setxattr(file, "user.a", b""),
            lambda: os.fchmod(file, 0),
        ):
            with fails(errno.ESTALE):
                call()
    shared_mount.commit("t")
    assert os.listdir(home) == ["d"]


@pytest.mark.parametrize("how", ["rmdir", "rename"])
def test_a_directory_that_was_removed_while_in_use_comes_back(shared_mount, home, inside, how):
    with opened(inside / "d", os.O_RDONLY):
        for _ in range(2):
            for path in (inside / "d").iterdir():
                path.unlink()
            (inside / "other").mkdir()
            (inside / "d").rmdir() if how == "rmdir" else (inside / "other").rename(inside / "d")
            shared_mount.ctl("rollback s", "t")
            assert texts(inside) == {"d/committed": "one", "d/new": "two"}
        (inside / "d/third").write_text("three")
    shared_mount.commit("t")
    assert sorted(os.listdir(home / "d")) == ["committed", "new", "third"]


def test_a_directory_that_was_moved_while_in_use_goes_back(shared_mount, inside):
    with opened(inside / "d", os.O_RDONLY) as directory:
        (inside / "x").mkdir()
        (inside / "d").rename(inside / "x/moved")
        shared_mount.ctl("rollback s", "t")
        assert os.listdir(inside) == ["d"]
        os.mkdir("sub", dir_fd=directory)
        assert (inside / "d/sub").is_dir()
