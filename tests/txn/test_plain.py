"""Plain operations beside transactions."""

import errno
import os

import pytest

from tests.support.mounts import PATIENCE
from tests.txn.support import PATIENT, await_waiters, fill, pwrite


def test_reads_never_wait_and_writes_get_ebusy(either):
    mount = either("plain_wait=0.1,lock_wait=600,read_wait=600")
    fill(mount.path, f="old", g="old")
    view, f, g = mount.begin(), mount.path / "f", mount.path / "g"
    fill(view, f="newer", made="")
    (view / "f").chmod(0o600)
    os.setxattr(view / "f", "user.a", b"1")
    (view / "g").unlink()
    for change in (
        lambda: pwrite(f, 0, b"x"),
        lambda: os.truncate(f, 1),
        lambda: f.chmod(0o640),
        lambda: os.setxattr(f, "user.a", b"2"),
        lambda: g.rename(mount.path / "h"),
        f.unlink,
        (mount.path / "made").mkdir,
    ):
        with pytest.raises(OSError) as refused:
            change()
        assert refused.value.errno == errno.EBUSY
        assert (f.read_text(), g.read_text(), os.listxattr(f)) == ("old", "old", [])
        assert sorted(os.listdir(mount.path)) == ["f", "g"]
    fill(mount.path, unrelated="")
    mount.commit(view)
    assert f.read_text() == "newer"


def test_a_waiting_write_lands_after_the_commit(either, later):
    mount = either(PATIENT)
    fill(mount.path, f="old")
    fill(view := mount.begin(), f="newer")
    write = later(pwrite, mount.path / "f", 0, b"N")
    await_waiters(mount, 1)
    assert (mount.path / "f").read_text() == "old"
    mount.commit(view)
    write.result(PATIENCE)
    assert (mount.path / "f").read_text() == "Newer"


def test_writes_wait_for_readers_only_under_locking(either, concurrency):
    mount = either("plain_wait=0")
    fill(mount.path, f="old", g="old")
    view = mount.begin()
    assert ((view / "f").read_text(), sorted(os.listdir(view))) == ("old", ["f", "g"])
    result = mount.shell("printf new > f; rm g; touch h", check=False)
    assert ("busy" in result.stderr) == bool(result.returncode) == (concurrency == "locking")
    assert [(view / name).read_text() for name in sorted(os.listdir(view))] == ["old", "old"]
    mount.commit(view)
    assert (mount.path / "f").read_text() == ("new" if concurrency == "versions" else "old")


def test_a_plain_write_is_not_lost_to_an_earlier_reader(make_mount):
    mount = make_mount()
    fill(mount.path, n="1")
    view = mount.begin()
    assert (view / "n").read_text() == "1"
    fill(mount.path, n="5")
    with pytest.raises(OSError):
        fill(view, n="2")
    with pytest.raises(OSError, match="conflict on n with a write outside any transaction"):
        mount.commit(view)
    assert (mount.path / "n").read_text() == "5"
