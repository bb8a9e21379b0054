"""A rollback makes the view's kernel caches current."""

import errno
import mmap
import os

import pytest

from tests.support.mounts import wait_until
from tests.support.waiting import fails_with, opened

SENDERS = {
    "ctl": lambda mount, view, text: mount.ctl(text, view),
    "root": lambda _, view, text: os.setxattr(view, "user.txfs.ctl", text.encode()),
    "directory": lambda _, view, text: os.setxattr(view / "d", "user.txfs.ctl", text.encode()),
    "file": lambda _, view, text: os.setxattr(view / "d/same", "user.txfs.ctl", text.encode()),
}
NAMES = ("same", "longer", "shorter", "gone", "moved", "arrived", "new", "tree", "tree/leaf")


def observe(view):
    seen = {}
    for path in (view / parent / name for parent in (".", "d") for name in NAMES):
        if path.exists():
            status = path.stat()
            inside = sorted(os.listdir(path)) if path.is_dir() else path.read_bytes()
            seen[path] = inside, status.st_size, status.st_mode, status.st_nlink, os.listxattr(path)
    return seen, sorted(os.listdir(view)), sorted(os.listdir(view / "d"))


def change(directory):
    times = os.stat(directory / "same")
    (directory / "same").write_text("NEW same")
    os.utime(directory / "same", ns=(times.st_atime_ns, times.st_mtime_ns))
    os.setxattr(directory / "same", "user.a", b"1")
    (directory / "longer").write_text("x" * 10000)
    os.truncate(directory / "shorter", 2)
    (directory / "shorter").chmod(0o600)
    (directory / "gone").unlink()
    (directory / "moved").rename(directory / "arrived")
    os.link(directory / "longer", directory / "new")
    (directory / "tree/leaf").unlink()
    (directory / "tree").rmdir()
    (directory / "tree").write_text("a file now")


@pytest.mark.parametrize("way", SENDERS)
def test_names_pages_and_lengths(mount, way):
    view = mount.begin()
    for directory in (mount.path, view / "d"):  # committed files, and the transaction's own
        (directory / "tree").mkdir(parents=True)
        for name in ("same", "longer", "shorter", "gone", "moved", "tree/leaf"):
            (directory / name).write_text("old " + name)
    before = observe(view)
    SENDERS[way](mount, view, "savepoint s")
    for _ in range(3):
        change(view)
        change(view / "d")
        assert observe(view) != before
        SENDERS[way](mount, view, "rollback s")
        assert observe(view) == before
    mount.commit(view)
    assert (mount.path / "d/same").read_text() == (mount.path / "same").read_text() == "old same"


@pytest.mark.parametrize("way", ["ctl", "file"])
def test_open_handles_and_mappings(mount, way):
    view = mount.begin()
    (view / "d").mkdir()
    path = view / "d/same"
    path.write_bytes(b"." * 9000)
    with (
        opened(view / "log", os.O_WRONLY | os.O_APPEND | os.O_CREAT) as log,
        opened(path, os.O_RDWR) as file,
        mmap.mmap(file, 0) as mapping,
    ):
        os.write(log, b"kept ")
        mapping[:4] = b"kept"
        SENDERS[way](mount, view, "savepoint s")
        os.write(log, b"undone ")
        mapping[:8] = b"(undone)"
        os.ftruncate(file, 100)
        SENDERS[way](mount, view, "rollback s")
        assert mapping[:] == b"kept" + b"." * 8996
        os.write(log, b"after")
        mapping[-5:] = b"after"
        mount.commit(view)
    assert (mount.path / "log").read_bytes() == b"kept after"
    assert (mount.path / "d/same").read_bytes() == b"kept" + b"." * 8991 + b"after"


def test_a_file_that_the_rollback_unmade_is_stale(mount):
    view = mount.begin()
    mount.ctl("savepoint s", view)
    with opened(view / "a", os.O_RDWR | os.O_CREAT) as file:
        os.write(file, b"data")
        mount.ctl("rollback s", view)
        for use in (lambda: os.pread(file, 4, 0), lambda: os.write(file, b"more")):
            with fails_with(errno.ESTALE):
                use()
    mount.commit(view)
    assert os.listdir(mount.path) == []


def test_commands_that_change_files_make_the_caches_current(mount):
    view = mount.begin()
    (view / "n").write_text("9\n")
    assert not (view / "log").exists() and not (view / "d").exists() and (view / "n").read_text()
    for command in ("add n 1", "append log text", "commit_files put d/e new"):
        mount.ctl(command, view)
    assert [(view / name).read_text() for name in ("n", "log", "d/e")] == ["10\n", "text", "new"]


def test_rollback_drops_later_savepoints(mount):
    view = mount.begin("t")
    for name in "abc":
        mount.ctl(f"savepoint {name}", view)
        (view / name).touch()
    mount.ctl("rollback b", view)
    assert os.listdir(view) == ["a"] and mount.status("t")["savepoints"] == ["a", "b"]
    with fails_with(errno.ENOENT):
        mount.ctl("rollback c", view)


def test_an_attached_savepoint_inside_another_is_undone_alone(mount):
    view = mount.begin("t")
    with opened(view / ".txfs/ctl", os.O_RDWR) as outer:
        os.write(outer, b"savepoint outer --attached")
        (view / "kept").touch()
        with opened(view / ".txfs/ctl", os.O_RDWR) as inner:
            os.write(inner, b"savepoint inner --attached --inside outer")
            (view / "undone").touch()
        wait_until(lambda: mount.status("t")["savepoints"] == ["outer"])
        os.write(outer, b"release outer")
    mount.commit(view)
    assert os.listdir(mount.path) == ["kept"]


@pytest.mark.parametrize("failing", ["first", "second", None])
def test_attached_savepoints_that_overlap_cannot_be_undone(mount, failing):
    view = mount.begin("t")
    with opened(view / ".txfs/ctl", os.O_RDWR) as ctl:
        for name in ("first", "second"):
            os.write(ctl, b"savepoint %b --attached" % name.encode())
            (view / name).touch()
        for name in {"first", "second"} - {failing}:
            os.write(ctl, b"release " + name.encode())
        if failing:
            with fails_with(errno.ECANCELED):
                os.write(ctl, b"rollback " + failing.encode())
    if failing:
        with fails_with(errno.ECANCELED):
            mount.commit(view)
    else:
        mount.commit(view)
    assert len(os.listdir(mount.path)) == (0 if failing else 2)
