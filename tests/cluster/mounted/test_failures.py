"""Hosts that die or pause, etcd that goes away, and mounts that must be refused."""

import contextlib
import errno
import fcntl
import os
import shutil
import signal
import time

import pytest

from tests.cluster.mounted.hosts import increment, new_cluster, paused
from tests.support.commands import refusal, tree
from tests.support.mounts import Mount, txfs, wait_until
from tests.support.waiting import Background, fails_with, opened, promptly, python
from tools.loopback.etcd import EtcdCluster
from txfs.cluster.net.forgetting import forget


@pytest.fixture(scope="module")
def cluster():
    with new_cluster("lease=2") as cluster:
        for host in cluster.hosts:
            host.expect_log(" WARNING ")
        yield cluster


@pytest.fixture
def hosts(cluster):
    cluster.etcd.start()
    with cluster.guarded() as hosts:
        eventually(hosts[0].ctl, "commit_files put x 0 put y 0")
        yield hosts


def eventually(call, *arguments):
    def succeeds():
        with contextlib.suppress(OSError):
            return [call(*arguments)]

    return wait_until(succeeds)[0]


def counts(host):
    return [int((host.path / name).read_text()) for name in "xy"]


def refused_mount(cluster, store, *options):
    point, log = cluster.directory / "refused", cluster.directory / "refused.log"
    return refusal(txfs("mount", store, point, "--log", log, *options, check=False))


@pytest.mark.parametrize("victim", [0, 2], ids=["the lock manager", "another"])
def test_the_others_go_on_after_a_kill(hosts, victim):
    dying = hosts[victim]
    survivors = [host for host in hosts if host is not dying]
    for host in *survivors, dying:
        increment(host, "x", "y")
    (dying.begin("promised") / "promise").write_text(str(victim))
    dying.ctl("prepare promised")
    (dying.begin() / "x").write_text("99")
    with opened(dying.path / "y") as held, opened(survivors[0].path / "y") as wanted:
        fcntl.flock(held, fcntl.LOCK_EX)
        dying.kill()
        promptly(fcntl.flock, wanted, fcntl.LOCK_EX)
    for host in survivors:
        promptly(increment, host, "x", "y")
    survivors[1].ctl("commit promised")
    dying.mount()
    assert [counts(host) for host in hosts] == [[5, 5]] * 3
    assert (dying.path / "promise").read_text() == str(victim)


def test_a_host_leaves_and_joins_while_others_work(hosts):
    def work(host):
        done = 0
        while working:
            done += bool(increment(host, "x", "y"))
            time.sleep(0.05)
        return done

    working = True
    workers = [Background(work, host) for host in (hosts[0], hosts[2])]
    try:
        hosts[1].remount()
        increment(hosts[1], "x", "y")
    finally:
        working = False
    total = 1 + sum(worker.result() for worker in workers)
    assert [counts(host) for host in hosts] == [[total, total]] * 3


def test_a_paused_host_is_expelled_and_comes_back_with_nothing_stale(hosts, cluster):
    a, b, c = hosts
    view = a.begin()
    (view / "x").write_text("99")
    assert counts(a) == [0, 0]
    with opened(a.path / "y", os.O_RDWR) as locked:
        fcntl.flock(locked, fcntl.LOCK_EX)
        with paused(a):
            promptly(increment, b, "x", "y")
            reader = Background(lambda: (a.path / "y").read_text())
            [expelled] = b.status()["cluster"]["expelled"]
            with pytest.raises(OSError, match="still running"):
                forget(str(cluster.store), [expelled])
        with contextlib.suppress(OSError):
            assert reader.result() == "1"
        assert eventually(counts, a) == [1, 1]
        with fails_with(errno.EIO):
            os.pwrite(locked, b"7", 0)
        with fails_with(errno.EIO):  # As SQLite would remove a journal that is now another's.
            (a.path / "x").unlink()
        assert "Input/output error" in a.shell("mkdir child", check=False).stderr
    eventually((a.path / "again").touch)
    with pytest.raises(OSError):
        a.commit(view)
    increment(a, "x", "y")
    assert counts(c) == [2, 2]


def test_a_host_that_was_out_reports_lost_changes_and_knows_what_it_missed(hosts):
    a, b, _ = hosts
    (a.path / "home").mkdir()
    (a.path / "home/old").touch()
    a.ctl("sync")
    with (
        opened(a.path / "home") as early,
        opened(a.path / ".txfs/ctl", os.O_RDWR) as ctl,
    ):
        while True:  # Until the pause comes before the lazy sync, as it nearly always does.
            (a.path / "home/old").rename(a.path / "home/new")
            with paused(a):
                eventually(b.ctl, "snapshot create meanwhile")
                command = Background(os.write, ctl, b"snapshot delete meanwhile")
                command.join(0.05)
            if (b.path / "home/old").exists():
                break
            (a.path / "home/new").rename(a.path / "home/old")
            command.result()
        command.result()
        with opened(a.path / "home") as late:
            for directory in late, early:
                with fails_with(errno.EIO):
                    os.fsync(directory)
                os.fsync(directory)
    with fails_with(errno.EIO):
        a.ctl("sync")


def test_without_etcd_calls_fail_and_nothing_is_lost(hosts, cluster):
    def failure(host):
        try:
            host.ctl("commit_files put z z")
        except OSError as error:
            return error
        time.sleep(0.2)

    for host in hosts:
        increment(host, "x", "y")
    cluster.etcd.kill()
    for waiting in [Background(wait_until, lambda h=host: failure(h)) for host in hosts]:
        assert "etcd" in str(waiting.result())
    cluster.etcd.start()
    for host in hosts:
        eventually(host.ctl, "commit_files put z z")
        increment(host, "x", "y")
    assert counts(hosts[0]) == [6, 6]


def test_a_call_that_waits_for_etcd_ends_on_a_signal(hosts, cluster):
    waiting = "import os, sys; print(flush=True); input(); os.mkdir('never')"
    program = python(hosts[0], waiting, stdin=-1, stderr=-1)
    program.stdout.readline()
    cluster.etcd.kill()
    wait_until(lambda: hosts[0].status()["cluster"]["trouble"])
    print(file=program.stdin, flush=True)
    time.sleep(0.2)
    program.send_signal(signal.SIGINT)
    assert "Input/output error" not in program.stderr.read() and program.wait()
    assert hosts[0].ctl("status")["cluster"]["trouble"] == "it cannot reach etcd"


def test_mounts_that_would_split_the_store_are_refused(hosts, cluster, scratch):
    assert "etcd=" in refused_mount(cluster, cluster.store)
    with EtcdCluster(scratch) as other:
        assert "another etcd" in refused_mount(cluster, cluster.store, "-o", other.options)
    shutil.copytree(cluster.store, scratch / "copy")
    assert "copy" in refused_mount(cluster, scratch / "copy", "-o", cluster.options)
    increment(hosts[1], "x", "y")
    assert counts(hosts[2]) == [1, 1]


def test_after_all_have_crashed(hosts, cluster, scratch):
    for host in hosts:
        increment(host, "x", "y")
    cluster.kill_all()
    cluster.etcd.kill()
    txfs("check", cluster.store)
    txfs("export", cluster.store, scratch / "saved")
    assert tree(scratch / "saved").items() >= {"x": b"3", "y": b"3"}.items()

    shutil.copytree(cluster.store, scratch / "store")
    assert "txfs forget" in refused_mount(cluster, scratch / "store")
    assert "no host 999" in refusal(txfs("forget", scratch / "store", "999", check=False))
    assert txfs("forget", scratch / "store", "--all").stdout.count("forgot host") >= 3
    with contextlib.closing(Mount(scratch)) as alone:
        alone.mount()
        assert counts(alone) == [3, 3]

    cluster.etcd.start()
    hosts[2].mount()
    assert counts(hosts[2]) == [3, 3]


def test_once_all_have_left_the_store_mounts_alone_and_can_be_shared_again(hosts, cluster, scratch):
    for host in hosts:
        increment(host, "x", "y")
        host.unmount()
    with contextlib.closing(Mount(scratch, store=cluster.store)) as alone:
        alone.mount()
        increment(alone, "x", "y")
        assert "in use" in refused_mount(cluster, cluster.store, "-o", cluster.options)
    hosts[0].mount()
    assert counts(hosts[0]) == [4, 4]
