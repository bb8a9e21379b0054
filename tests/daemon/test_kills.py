"""The daemon is killed or stopped in the middle of things."""

import errno
import mmap
import os
import random
import signal
import time
from pathlib import Path

import pytest

from tests.support.mounts import PATIENCE, has_exited, mount_points
from tests.support.waiting import PATIENT, Background, fails_with, opened, python, wait_for_waiters

FILES = 6
# Rewrites half of the files and replaces the others, so that pages and entries are both recalled.
COMMITTER = f"""if True:
    import itertools, os, random, sys
    ctl = os.open(".txfs/ctl", os.O_RDWR)
    for generation in itertools.count(int(sys.argv[1]) + 1):
        os.write(ctl, b"begin t")
        for number in range({FILES}):
            path = f".txfs/tx/t/d/{{number}}"
            with open(path + ".new" * (number % 2), "wb") as file:
                file.write(b"%08d" % generation + random.Random(generation).randbytes(3000))
            if number % 2:
                os.rename(path + ".new", path)
        os.write(ctl, b"commit t")
        print(generation, flush=True)
"""
READER = """if True:
    import os
    while True:
        for name in os.listdir("d"):
            if name.isdigit():
                open("d/" + name, "rb").read()
"""
WRITER = """if True:
    import os
    while True:
        open("d/plain", "w").write("x")
        os.unlink("d/plain")
"""


def contents(generation):
    return b"%08d" % generation + random.Random(generation).randbytes(3000)


@pytest.mark.parametrize("company", [[], [READER, READER, WRITER]], ids=["alone", "plain traffic"])
def test_acknowledged_commits_survive_kills_whole(make_mount, company):
    mount, chance = make_mount("safe_size=256K"), random.Random(len(company))
    (mount.path / "d").mkdir()
    generation = 0
    for _ in range(int(os.environ.get("TXFS_TEST_KILLS", "4"))):
        others = [python(mount, program) for program in company]
        committer = python(mount, COMMITTER, generation)
        for _ in range(chance.randrange(15, 30)):
            acknowledged = int(committer.stdout.readline())
        time.sleep(chance.random() / 50)
        mount.kill()
        for process in (committer, *others):
            assert has_exited(process.pid, PATIENCE)
        acknowledged = max([acknowledged, *map(int, committer.stdout)])
        mount.check()
        mount.mount()
        found = {(mount.path / f"d/{number}").read_bytes() for number in range(FILES)}
        generation = int(min(found)[:8])
        assert found == {contents(generation)} and generation - acknowledged in (0, 1)
        assert not mount.transactions()
    assert mount.status()["counters"]["safe_laps"] >= 3


def test_a_kill_while_a_thread_waits_for_a_lock_of_the_kernel(make_mount):
    """That thread waits for a request, which waits for the daemon. Only the guard can end both."""
    mount = make_mount(PATIENT)
    path = mount.path / "a"
    path.write_bytes(b"....")
    mount.ctl("lock a --range 0:1", mount.begin())
    view = mount.begin()
    with opened(view / "a", os.O_WRONLY) as file:
        os.pwrite(file, b"T", 3)
    with opened(path, os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        mapping[0] = 0
        committer = Background(mount.commit, view)
        wait_for_waiters(mount)
        tasks = Path(f"/proc/{mount.pid}/task").iterdir()
        assert any("\nState:\tD" in (task / "status").read_text() for task in tasks)
        mount.kill()
    with fails_with(errno.ENOTCONN, errno.ECONNABORTED):
        committer.result()
    mount.mount()
    assert path.read_bytes() in (b"....", b"...T")


def test_sigterm_frees_waiters_and_keeps_dirty_mappings(make_mount):
    mount = make_mount(PATIENT)
    mount.shell("echo old > held; echo old > mapped; echo old > private")
    holder, view = mount.begin(), mount.begin()
    (holder / "held").write_text("uncommitted")
    (holder / "new").touch()
    waiters = [Background(mount.ctl, "lock held", view), Background((mount.path / "new").mkdir)]
    wait_for_waiters(mount, 2)
    with (
        opened(mount.path / "mapped", os.O_RDWR) as plain,
        opened(view / "private", os.O_RDWR) as inside,
        mmap.mmap(plain, 0) as kept,
        mmap.mmap(inside, 0) as dropped,
    ):
        kept[:3] = dropped[:3] = b"new"
        os.kill(mount.pid, signal.SIGTERM)
        assert has_exited(mount.pid, PATIENCE) and mount.path not in mount_points()
    for waiter in waiters:
        waiter.join(PATIENCE)
        assert not waiter.is_alive()
    mount.mount()
    found = [(mount.path / name).read_text() for name in ("held", "mapped", "private")]
    assert found == ["old\n", "new\n", "old\n"]


def test_a_forced_unmount_keeps_dirty_mappings(mount):
    (mount.path / "a").write_text("old")
    mount.begin()
    with opened(mount.path / "a", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        mapping[:] = b"new"
        mount.unmount(force=True)
    mount.mount()
    assert (mount.path / "a").read_text() == "new"
