"""Work that runs side by side, or in turn, without a conflict."""

import os

from tests.support.mounts import PATIENCE
from tests.txn.support import PATIENT, await_waiters, counter, fill, pread, pwrite


def test_neighbouring_bytes_of_one_page(either):
    mount = either(PATIENT)
    fill(mount.path, f="abcd")
    views = [mount.begin("--granularity byte") for _ in range(4)]
    seen = [pread(view / "f", at, 1) for at, view in enumerate(views)]
    for at, view in enumerate(views):
        pwrite(view / "f", at, seen[at].upper())
    for at in (2, 0, 3, 1):
        mount.commit(views[at])
    assert (mount.path / "f").read_text() == "ABCD"


def test_different_names_in_one_directory(either):
    mount = either(PATIENT)
    fill(mount.path, changed="old", moved="moved", removed="")
    views = [mount.begin() for _ in range(5)]
    fill(views[0], changed="new")
    fill(views[1], created="created")
    (views[2] / "moved").rename(views[2] / "arrived")
    (views[3] / "removed").unlink()
    (views[4] / "directory").mkdir()
    for view in views:
        mount.commit(view)
    assert sorted(os.listdir(mount.path)) == ["arrived", "changed", "created", "directory"]
    assert (mount.path / "changed").read_text() == "new"
    assert mount.path.stat().st_nlink == 3


def test_a_long_reader_beside_a_writer(either, concurrency, later):
    mount = either(PATIENT)
    fill(mount.path, a="old", b="old", c="old")
    reader = mount.begin()
    assert (reader / "a").read_text() == "old"
    writer = later(mount.run, "printf newer > a; printf newer > b; rm c")
    if concurrency == "versions":
        writer.result(PATIENCE)
        assert (mount.path / "b").read_text() == "newer"
    else:
        await_waiters(mount, 1)
    assert [(reader / name).read_text() for name in "abc"] == ["old"] * 3
    fill(reader, report="done")
    mount.commit(reader)
    writer.result(PATIENCE)
    assert sorted(os.listdir(mount.path)) == ["a", "b", "report"]
    assert counter(mount, "conflicts") == counter(mount, "kept_versions") == 0


def test_a_short_second_writer_queues_behind_the_first(either, later):
    mount = either(PATIENT)
    fill(mount.path, f="")
    first = mount.begin()
    fill(first, f="first\n")
    second = later(mount.run, "echo second >> f")
    await_waiters(mount, 1)
    mount.commit(first)
    second.result(PATIENCE)
    assert (mount.path / "f").read_text() == "first\nsecond\n"


def test_lock_makes_read_then_write_queue(either, later):
    mount = either()
    fill(mount.path, n="1")
    first = mount.begin()
    mount.ctl("lock n", first)
    second = later(mount.run, "txfs lock n; n=$(cat n); echo $((n * 10)) > n")
    await_waiters(mount, 1)
    fill(first, n=str(int((first / "n").read_text()) + 1))
    mount.commit(first)
    second.result(PATIENCE)
    assert (mount.path / "n").read_text() == "20\n"


def test_eight_processes_add_and_append(either, later):
    mount = either()
    fill(mount.path, total="100\n", log="")
    # One more stays open throughout, so the others cannot have merely taken turns.
    slow = mount.begin()
    mount.ctl("add total -100", slow)
    mount.ctl("append log 'slow\n'", slow)
    script = "txfs add total {0}; echo {0} | txfs append log"
    for run in [later(mount.run, script.format(number)) for number in range(1, 9)]:
        run.result(PATIENCE)
    mount.commit(slow)
    lines = (mount.path / "log").read_text().split()
    assert (sorted(lines[:-1]), lines[-1]) == (list("12345678"), "slow")
    assert (mount.path / "total").read_text() == "36\n"
    assert counter(mount, "conflicts") == 0
