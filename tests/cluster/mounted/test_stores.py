"""Stores through a mapping, with no lock, while another host changes the same file."""

import contextlib
import errno
import itertools
import mmap
import os
import signal
import time

import pytest

from tests.cluster.mounted.hosts import new_cluster, paused
from tests.support.mounts import txfs, wait_until
from tests.support.waiting import Background, fails_with, finish, opened, promptly, python
from txfs.text import show

PAGE = mmap.PAGESIZE
_numbers = itertools.count()

STORER = """if True:
    import mmap, os, sys
    pages = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
    for line in sys.stdin:
        exec(line)
        print(flush=True)
"""
PUNCHER = """if True:
    import ctypes, os, sys
    file, fallocate = os.open(sys.argv[1], os.O_WRONLY), ctypes.CDLL(None).fallocate
    print(flush=True)
    input()
    sys.exit(fallocate(file, 3, ctypes.c_int64(1), ctypes.c_int64(2)))
"""
NEIGHBOUR = """if True:
    import mmap, os, sys, threading, time
    path, start, end = sys.argv[1], int(sys.argv[2]), time.monotonic() + 1.5
    file, direct = os.open(path, os.O_RDWR), os.open(path, os.O_RDWR | os.O_DIRECT)
    pages, stores, writes = mmap.mmap(file, 0), 0, 0
    def write():
        global writes
        while time.monotonic() < end and writes < 2000:
            writes += os.pwrite(direct, b"w", start + 8 + writes)
    (writer := threading.Thread(target=write)).start()
    while time.monotonic() < end and stores < 200:
        pages[start] += 1
        stores += 1
        time.sleep(0.005)
    writer.join()
    pages.flush()
    print(stores, writes)
"""


@pytest.fixture(scope="module")
def cluster():
    with new_cluster("lease=2,plain_wait=100", size=2) as cluster:
        for host in cluster.hosts:
            host.expect_log(" WARNING ")
        yield cluster


@pytest.fixture
def hosts(cluster):
    with cluster.guarded() as hosts:
        yield hosts


@pytest.fixture
def f(hosts):
    (hosts[0].path / (name := f"file{next(_numbers)}")).write_bytes(b"." * PAGE)
    return name


@contextlib.contextmanager
def mapped(path):
    with opened(path, os.O_RDWR) as file, mmap.mmap(file, PAGE) as pages:
        yield file, pages


def tell(program, line):
    print(line, file=program.stdin, flush=True)
    return program.stdout.readline()


def store(host, name, data):
    with mapped(host.path / name) as (_, pages):
        pages[: len(data)] = data


def write(host, name, data):
    with opened(host.path / name, os.O_WRONLY) as file:
        os.write(file, data)


def commit(host, name, data):
    host.ctl(f"commit_files put {name} {data.decode().ljust(PAGE, '.')}")


@pytest.mark.parametrize(
    ("change", "theirs", "ours"),
    [
        (store, b"1", b"1"),  # As when each adds one to a counter.
        (store, b"a.", b".b"),  # Merged, these would be a value that neither has stored.
        (write, b"a", b"b"),
        (commit, b"a", b"b"),
    ],
)
def test_a_store_does_not_undo_what_another_host_has_committed(hosts, f, change, theirs, ours):
    a, b = hosts
    with mapped(b.path / f) as (file, pages):
        pages[: len(ours)] = ours
        change(a, f, theirs)
        for sync in pages.flush, lambda: os.fsync(file):
            with fails_with(errno.EIO):
                sync()
    for host in hosts:
        assert (host.path / f).read_bytes() == theirs.ljust(PAGE, b".")
    refusal = b.status()["cluster"]["refused_stores"][-1]
    assert refusal["path"] == f
    assert f"mapping of {show(f)} were refused, since another host" in refusal["reason"]
    assert refusal["reason"] in b.log.read_text()
    store(b, f, b"again")
    assert (a.path / f).read_bytes().startswith(b"again")


def test_a_program_that_never_syncs_is_stopped_and_status_says_why(hosts, f):
    a, b = hosts
    program = python(b, STORER, f, stdin=-1)
    tell(program, "pages[0] += 1")
    commit(a, f, b"a")
    tell(program, "pages[0] += 1")
    assert program.wait() == -signal.SIGBUS
    assert f"mapping of {show(f)} were refused" in txfs("-C", b.path, "status").stdout


def test_hosts_may_take_turns_while_both_have_the_file_mapped(hosts, f):
    a, b = hosts
    with mapped(a.path / f) as (_, one), mapped(b.path / f) as (_, other):
        for pages in [one, other] * 3:
            pages[0] += 1
            pages.flush()
            wait_until(lambda: one[0] == other[0])
    assert (a.path / f).read_bytes()[0] == ord(".") + 6


def test_many_stores_in_a_page_do_not_take_the_bytes_between_them_along(hosts, f):
    a, b = hosts
    view = a.begin("--granularity", "byte")
    with opened(view / f, os.O_WRONLY) as file:
        os.pwrite(file, b"t", 8)
    with mapped(b.path / f) as (file, pages):
        pages[::16] = b"s" * (PAGE // 16)
        sync = Background(os.fsync, file)
        sync.join(0.2)
        a.commit(view)
        sync.result()
    assert (a.path / f).read_bytes() == b"s.......t......." + b"s".ljust(16, b".") * 255


def test_a_page_that_is_read_again_while_a_write_waits_does_not_undo_it(hosts, f):
    a, b = hosts
    view = a.begin("--granularity", "byte")
    with opened(view / f, os.O_WRONLY) as file:
        os.pwrite(file, b"t", 16)
    with mapped(b.path / f) as (file, pages):
        assert pages[:1] == b"."
        writer = Background(os.pwrite, file, b"w", 16)
        wait_until(lambda: b.status()["counters"]["waiters"])
        write(a, f, b"a")
        wait_until(lambda: pages[:1] == b"a")
        a.abort(view)
        writer.result()
        pages[32] = ord("s")
    assert (a.path / f).read_bytes()[:33:16] == b"aws"


def test_hosts_that_store_and_write_into_their_own_parts_of_a_page_lose_nothing(hosts, f):
    programs = [python(host, NEIGHBOUR, f, 2048 * index) for index, host in enumerate(hosts)]
    counts = [map(int, finish(program).split()) for program in programs]
    parts = (bytes([ord(".") + stores]).ljust(8, b".") + b"w" * writes for stores, writes in counts)
    assert (hosts[0].path / f).read_bytes() == b"".join(part.ljust(2048, b".") for part in parts)


def test_a_write_back_does_not_fill_a_hole_that_the_kernel_has_yet_to_hear_of(hosts, f):
    """The answer to `fallocate` waits for the other host, which has the file open."""
    a, b = hosts
    with opened(a.path / f) as follower:
        os.read(follower, 1)
        write(b, f, b"b")
        program = python(b, STORER, f, stdin=-1)
        puncher = python(b, PUNCHER, f, stdin=-1)
        tell(program, "pages[0]")
        puncher.stdout.readline()
        with paused(a):
            print(file=puncher.stdin, flush=True)
            time.sleep(0.1)
            tell(program, "pages[4] = ord('s'); pages.close()")
            finish(puncher)
    assert (a.path / f).read_bytes()[:5] == b"b\0\0.s"


def test_a_host_that_was_out_does_not_undo_what_it_has_missed(hosts, f):
    def is_back():
        with contextlib.suppress(OSError):
            return (b.path / f).read_bytes()

    a, b = hosts
    program = python(b, STORER, f, stdin=-1)
    tell(program, "pages[0] = ord('b')")
    with paused(b):
        promptly(write, a, f, b"a")
    wait_until(is_back)
    tell(program, "pages.flush()")
    with pytest.raises(AssertionError, match="Errno 5"):
        finish(program)
    assert [(host.path / f).read_bytes()[:1] for host in hosts] == [b"a", b"a"]
