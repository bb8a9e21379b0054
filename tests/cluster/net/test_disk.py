"""The shared disk, with a stale cache in front of each host."""

import contextlib
import errno
import fcntl
import os
import random
import subprocess
import sys

import pytest

from tests.support.mounts import CHECKOUT, wait_until
from tests.support.waiting import fails_with
from tools.loopback.caches import cached
from txfs.cluster.net.process import ThisProcess
from txfs.cluster.net.shareddisk import SharedDisk
from txfs.store import disk as lone
from txfs.store.disk import HostDisk
from txfs.store.layout import PAGE, PAGE_FILE, SAFE_FILE


@pytest.fixture
def store(scratch, monkeypatch):
    monkeypatch.setattr(lone, "_LOCK_PATIENCE", 0)
    (scratch / "store").mkdir()
    for name in PAGE_FILE, SAFE_FILE:
        (scratch / "store" / name).write_bytes(b"o" * PAGE)
    return scratch / "store"


@pytest.fixture(params=["cached", "local"])
def disks(request, store):
    with contextlib.ExitStack() as stack:
        paths = [store] * 2
        if request.param == "cached":
            paths = [stack.enter_context(cached(store, store.with_name(name))) for name in "ab"]
        yield [stack.enter_context(contextlib.closing(SharedDisk(str(path)))) for path in paths]


def test_the_cache_does_hide_changes_from_ordinary_calls(store):
    with cached(store, store.with_name("a")) as seen:
        assert (seen / PAGE_FILE).read_bytes() == b"o" * PAGE and not (seen / "new").exists()
        (store / PAGE_FILE).write_bytes(b"n" * PAGE)
        (store / "new").touch()
        assert (seen / PAGE_FILE).read_bytes() == b"o" * PAGE and not (seen / "new").exists()


def test_each_host_reads_what_any_has_written(disks):
    chance, model = random.Random(0), bytearray(b"o" * PAGE)
    for _ in range(200):
        offset = chance.randrange(len(model) // PAGE + 3) * PAGE
        data = chance.randbytes(chance.choice([1] * 20 + [3, 300]) * PAGE)
        chance.choice(disks).write(PAGE_FILE, offset, data)
        model[len(model) :] = bytes(max(0, offset - len(model)))
        model[offset : offset + len(data)] = data
        start = chance.choice([offset, chance.randrange(len(model) + PAGE), len(model) - 5])
        length = chance.choice([0, 1, 100, PAGE, 5000] * 4 + [(1 << 20) + 7])
        assert chance.choice(disks).read(PAGE_FILE, start, length) == model[start : start + length]
        if chance.random() < 0.2:
            assert chance.choice(disks).size(PAGE_FILE) == len(model)


def test_names_are_fresh_and_made_once(disks):
    a, b = disks
    with fails_with(errno.ENOENT):
        b.size("safe.1")
    a.create("safe.1")
    a.write("safe.1", 0, b"a" * PAGE)
    assert b.read("safe.1", 0, 2) == b"aa"
    with fails_with(errno.EEXIST):
        b.create("safe.1")
    assert "safe.1" in b.names()
    b.remove("safe.1")
    assert sorted(a.names()) == sorted(b.names()) == [PAGE_FILE, SAFE_FILE]


def test_growing_the_page_file_late_harms_nobody(disks):
    a, b = disks
    assert a.size(PAGE_FILE) == PAGE
    b.allocate(PAGE_FILE, 5 * PAGE, 2 * PAGE)
    b.write(PAGE_FILE, 5 * PAGE, b"b" * PAGE)
    a.allocate(PAGE_FILE, PAGE, 4 * PAGE)
    for size in 5 * PAGE, 9 * PAGE:
        with fails_with(errno.EPERM):
            a.resize(PAGE_FILE, size)
    expected = b"o" * PAGE + bytes(4 * PAGE) + b"b" * PAGE + bytes(PAGE)
    assert a.read(PAGE_FILE, 0, 9 * PAGE) == expected
    assert list(a.allocation(PAGE_FILE).holes(7)) == []


def test_only_the_page_file_and_the_present_safe_stay_open(disks):
    a, b = disks
    before = len(os.listdir("/proc/self/fd"))
    for host in range(1, 5):
        a.create(f"safe.{host}")
        a.resize(f"safe.{host}", 3 * PAGE)
        assert b.read(f"safe.{host}", 0, 4 * PAGE) == bytes(3 * PAGE)
        a.create(f"gone.{host}")
    assert len(os.listdir("/proc/self/fd")) == before


def test_a_safe_is_locked_until_its_host_has_gone(store):
    with (
        contextlib.closing(SharedDisk(str(store))) as a,
        contextlib.closing(SharedDisk(str(store))) as b,
    ):
        a.create("safe.1")
        assert b.is_locked("safe.1")
        a.create("gone.1")
        assert not b.is_locked("safe.1")


@pytest.mark.parametrize("as_over_nfs", [False, True])
def test_hosts_and_a_lone_process_exclude_each_other(store, as_over_nfs, monkeypatch):
    if as_over_nfs:
        flock = fcntl.flock
        monkeypatch.setattr(fcntl, "flock", lambda f, mode: os.path.isdir(f) or flock(f, mode))
    for first, second in (SharedDisk, HostDisk), (HostDisk, SharedDisk), (HostDisk, HostDisk):
        with contextlib.closing(first(str(store))), fails_with(errno.EBUSY):
            second(str(store))


def test_a_process_is_gone_only_when_that_is_certain():
    program = """if True:
        import ctypes, sys, threading
        from txfs.cluster.net.process import ThisProcess
        print(ThisProcess().identity.decode(), flush=True)
        threading.Thread(target=sys.stdin.read).start()
        ctypes.CDLL(None).pthread_exit(None)
    """
    me, pipe = ThisProcess(), subprocess.PIPE
    command = [sys.executable, "-c", program]
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=CHECKOUT) as child:
        identity = child.stdout.readline().strip()
        with open(f"/proc/{child.pid}/stat") as status:
            wait_until(lambda: status.seek(0) or ") Z" in status.read())
        assert me.is_alive(identity) and not me.is_gone(identity)  # One thread is left.
        child.kill()
        wait_until(lambda: me.is_gone(identity))
    assert me.is_gone(identity) and me.is_gone(me.identity + b"0")
    for unknown in b"other-" + identity, b"", b"a b c", identity.split()[0] + b" -1 5":
        assert not me.is_gone(unknown) and not me.is_alive(unknown)
