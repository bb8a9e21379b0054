"""The classic anomalies cannot happen on a mount, in either concurrency mode."""

import os

from tests.support.mounts import PATIENCE
from tests.txn.support import PATIENT, await_waiters, fill, race


def test_no_dirty_read(either, later):
    mount = either(PATIENT)
    fill(mount.path, f="clean")
    writer, reader = mount.begin(), mount.begin()
    fill(writer, f="dirty", new="dirty")
    read = later((reader / "f").read_text)
    await_waiters(mount, 1)
    for root in (mount.path, mount.begin("--read-only")):
        assert (os.listdir(root), (root / "f").read_text()) == (["f"], "clean")
    mount.abort(writer)
    assert (read.result(PATIENCE), os.listdir(reader)) == ("clean", ["f"])
    mount.commit(reader)


def test_no_lost_update(either):
    mount, seen = either("read_wait=0"), {}
    fill(mount.path, n="10")
    [winner] = race(
        mount,
        lambda view, side: seen.update({side: int((view / "n").read_text())}),
        lambda view, side: (view / "n").write_text(str(seen[side] + 1 + side)),
    )
    assert (mount.path / "n").read_text() == str(11 + winner)


def test_no_write_skew(either):
    mount = either("read_wait=0")
    fill(mount.path, doctor0="on", doctor1="on")

    def both_are_on_call(view, side):
        assert [(view / name).read_text() for name in ("doctor0", "doctor1")] == ["on", "on"]

    [winner] = race(mount, both_are_on_call, lambda view, n: fill(view, **{f"doctor{n}": "off"}))
    assert (mount.path / f"doctor{winner}").read_text() == "off"
    assert (mount.path / f"doctor{1 - winner}").read_text() == "on"


def test_no_phantom_in_a_listing(either):
    mount = either("read_wait=0")

    def is_empty(view, side):
        assert not os.listdir(view)

    [winner] = race(mount, is_empty, lambda view, side: (view / f"only{side}").touch())
    assert os.listdir(mount.path) == [f"only{winner}"]


def test_no_phantom_in_a_missing_name(either):
    mount = either("read_wait=0")

    def the_other_is_absent(view, side):
        assert not (view / f"leader{1 - side}").exists()

    [winner] = race(mount, the_other_is_absent, lambda view, side: (view / f"leader{side}").touch())
    assert os.listdir(mount.path) == [f"leader{winner}"]


def test_two_moves_cannot_form_a_loop(either):
    """Each moves its directory deep into the other's."""
    mount, inner = either("read_wait=0"), {}
    mount.shell("mkdir -p d0/x/y d1/x/y")

    def hold(view, side):
        inner[side] = os.open(view / f"d{1 - side}/x/y", os.O_RDONLY)

    try:
        winners = race(
            mount,
            hold,
            lambda view, side: os.rename(view / f"d{side}", "in", dst_dir_fd=inner[side]),
        )
    finally:
        for descriptor in inner.values():
            os.close(descriptor)
    # A rename across directories waits less than a second, so on a busy machine both may lose.
    assert len(winners) < 2
    assert len(list(mount.path.rglob("*"))) == 6


def test_a_transaction_sees_every_commit_that_ended_before_it_began(make_mount, later):
    """`old` precedes the commit. To read around `old`, `new` would have to precede it too."""
    mount = make_mount("read_wait=0")
    fill(mount.path, x="0", y="0")
    old = mount.begin()
    assert (old / "x").read_text() == "0"
    fill(old, y="1")
    mount.run("echo 1 > x")
    read = later((mount.begin() / "y").read_text)
    await_waiters(mount, 1)
    mount.commit(old)
    assert read.result(PATIENCE) == "1"
