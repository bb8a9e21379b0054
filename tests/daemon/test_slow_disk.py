"""While the disk hangs, only the requests that need it wait."""

import contextlib
import errno
import fcntl
import os
import random
import shutil
import sys
from pathlib import Path

import pytest

from tests.support.mounts import execute, wait_until
from tests.support.waiting import Background, fails_with, opened, promptly
from txfs.store.stalls.promptdisk import MOST_LATE_BYTES

MIB = 1 << 20
COLD = random.Random(0).randbytes(MIB)
NAMES = [f"{number:0100}" for number in range(300)]


@pytest.fixture(scope="module")
def template(_module_mount):
    mount = _module_mount
    (mount.path / "warm").mkdir()
    (mount.path / "warm/file").write_text("warm")
    (mount.path / "many").mkdir()
    for name in NAMES:
        (mount.path / "many" / name).write_text(name)
    (mount.path / "cold").write_bytes(COLD)
    mount.ctl("snapshot create old")
    mount.unmount()
    return mount.store


@pytest.fixture
def mount(make_mount, template):
    mount = make_mount(mounted=False)
    shutil.copytree(template, mount.store)
    mount.path.mkdir(exist_ok=True)
    program = Path(__file__).with_name("held_disk.py")
    execute(sys.executable, program, "mount", mount.store, mount.path, "--log", mount.log)
    mount.pid = mount.status()["pid"]
    use_without_disk(mount)
    return mount


def use_without_disk(mount):
    assert mount.status()["pid"] == mount.pid and os.statvfs(mount.path).f_bavail
    view = mount.begin()  # The kernel has nothing cached for a new view.
    assert (view / "warm/file").read_text() == "warm"
    mount.abort(view)
    with opened(mount.path / "warm/file", os.O_RDWR) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        os.pwrite(file, b"warm", 0)


@contextlib.contextmanager
def holding(mount):
    hold = mount.store.with_name("hold")
    hold.touch()
    try:
        yield
    finally:
        hold.unlink()


def stalls(mount, call, work):
    """Requires that others are served while `work` waits for a call. Returns its result."""
    with holding(mount):
        waiting = Background(work)
        wait_until(mount.store.with_name(f"held-{call}").exists)
        promptly(use_without_disk, mount)
        assert waiting.is_alive()
    return waiting.result()


def write_durably(path, data):
    with opened(path, os.O_WRONLY | os.O_CREAT) as file:
        os.write(file, data)
        os.fsync(file)


def make_room(mount, size):
    """Leaves the page file with so many free bytes, for the next second or two."""
    view = mount.begin()
    (view / "room").write_bytes(bytes(size))
    mount.abort(view)


@pytest.mark.parametrize("where", ["plain", "transaction", "snapshot"])
def test_a_cold_read(mount, where):
    root = {"plain": mount.path, "snapshot": mount.path / ".txfs/snapshots/old"}.get(where)
    with open((root or mount.begin()) / "cold", "rb") as file:
        assert stalls(mount, "read", file.read) == COLD


def test_a_cold_listing_shows_each_name_once(mount):
    with os.scandir(mount.path / "many") as entries:
        assert stalls(mount, "read", lambda: sorted(one.name for one in entries)) == NAMES


@pytest.mark.parametrize("where", ["plain", "commit"])
def test_a_change_to_a_cold_page(mount, where):
    root = mount.path if where == "plain" else mount.begin("t")
    with opened(root / "cold", os.O_WRONLY) as file:
        if where == "plain":
            stalls(mount, "read", lambda: os.pwrite(file, b"new", 5000))
        else:
            os.pwrite(file, b"new", 5000)
            stalls(mount, "read", lambda: mount.commit("t"))
    mount.remount()
    assert (mount.path / "cold").read_bytes() == COLD[:5000] + b"new" + COLD[5003:]


def test_a_diff(mount):
    with opened(mount.begin("t") / "cold", os.O_WRONLY) as file:
        os.pwrite(file, b"new", 5000)
    changes = stalls(mount, "read", lambda: mount.ctl("diff t --patch"))["changes"]
    assert [change["path"] for change in changes] == ["cold"]


def test_the_first_slow_sync_after_quick_ones(mount):
    for number in range(30):
        write_durably(mount.path / "small", b"%d" % number)
    stalls(mount, "write", lambda: write_durably(mount.path / "small", b"last"))
    mount.kill()
    mount.remount()
    assert (mount.path / "small").read_bytes() == b"last"


def test_growing_the_page_file(mount):
    with open(mount.path / "big", "wb", buffering=0) as file:
        with holding(mount):
            waiting = Background(file.write, COLD * 8)
            wait_until(mount.store.with_name("held-write").exists)
            promptly(use_without_disk, mount)
            assert waiting.is_alive()
        assert waiting.result() == 8 * MIB
    mount.remount()
    assert (mount.path / "big").read_bytes() == COLD * 8


def test_late_writes_are_bounded_readable_and_down_before_their_commit(mount):
    view, data = mount.begin("t"), COLD * (MOST_LATE_BYTES // MIB + 4)
    with opened(view / "big", os.O_WRONLY | os.O_CREAT) as file:
        os.pwrite(file, bytes(MIB), 0)  # What a write has to look up is cached from now on.
        make_room(mount, 2 * len(data))
        with holding(mount):
            promptly(os.write, file, data[:MIB])
            with opened(view / "big", os.O_RDONLY | os.O_DIRECT) as reading:
                assert promptly(os.pread, reading, MIB, 0) == COLD
            waiting = Background(os.write, file, data[MIB:])
            promptly(use_without_disk, mount)
            waiting.join(1)
            assert waiting.is_alive()
        assert waiting.result() == len(data) - MIB
    mount.commit("t")
    mount.kill()
    mount.remount()
    assert (mount.path / "big").read_bytes() == data


def test_a_late_write_that_fails_is_never_committed(mount):
    mount.expect_log("takes no more writes")
    with opened(mount.begin("t") / "big", os.O_WRONLY | os.O_CREAT) as file:
        write_durably(mount.path / "small", b"kept")
        make_room(mount, 4 * MIB)
        mount.store.with_name("fail").touch()
        with holding(mount):
            promptly(os.write, file, COLD)
            wait_until(mount.store.with_name("held-write").exists)
    with fails_with(errno.EIO):
        mount.commit("t")
    mount.kill()
    mount.remount()
    assert (mount.path / "small").read_bytes() == b"kept" and not (mount.path / "big").exists()
