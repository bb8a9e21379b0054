"""A bug in a handler gives EIO and a log line, dooms its transaction, and leaves no half."""

import errno
import os
import sys
from pathlib import Path

import pytest

from tests.support.mounts import execute
from tests.support.waiting import fails_with, opened


def write(mount, root):
    with opened(root / "a", os.O_WRONLY | os.O_APPEND) as file:
        os.write(file, b"bug")


def command(mount, root):
    mount.ctl("commit_files put b fine put a bug", None if root == mount.path else root)


STRIKES = [
    lambda _, root: (root / "a").rename(root / "bug"),
    lambda _, root: (root / "lookup-bug").stat(),
    lambda _, root: os.listdir(root / "d"),
    write,
    command,
]


@pytest.fixture
def faulty(make_mount):
    mount = make_mount(mounted=False)
    program = Path(__file__).with_name("faulty.py")
    execute(sys.executable, program, "mount", mount.store, mount.path, "--log", mount.log)
    mount.pid = mount.status()["pid"]
    mount.expect_log(r"(?s)internal error.*ZeroDivisionError")
    mount.shell("echo old > a; mkdir d; mkdir -m 123 d/odd")
    return mount


def assert_untouched(mount, errors):
    assert not mount.transactions() and mount.log.read_text().count("internal error") == errors
    (mount.path / "a").touch()  # No lock is left.
    mount.remount()
    assert sorted(os.listdir(mount.path)) == ["a", "d"]
    assert (mount.path / "a").read_text() == "old\n"


def test_in_a_plain_operation(faulty):
    for strike in STRIKES:
        with fails_with(errno.EIO):
            strike(faulty, faulty.path)
    assert_untouched(faulty, len(STRIKES))


def test_in_a_transaction(faulty):
    for strike in STRIKES:
        view = faulty.begin("t")
        (view / "earlier").touch()
        with fails_with(errno.EIO):
            strike(faulty, view)
        assert faulty.status("t")["state"] == "doomed"
        with pytest.raises(OSError, match="internal error"):
            faulty.commit(view)
    assert_untouched(faulty, len(STRIKES))


@pytest.mark.uncompiled
def test_half_way_through_an_install(faulty):
    view = faulty.begin()
    (view / "a").write_text("new")
    (view / "b").touch()
    (view / "b").chmod(0o523)
    with fails_with(errno.EIO):
        faulty.commit(view)
    assert_untouched(faulty, 1)
