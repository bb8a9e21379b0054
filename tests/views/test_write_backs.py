"""A write-back of a mapping is done in slices, and writes only what was stored."""

import mmap
import os
import random

import pytest

import txfs
from tests.support.waiting import PATIENT, Background, finish, opened, python, wait_for_waiters
from txfs.store.layout import PAGE


def test_every_slice_reaches_the_store_plain_and_in_a_transaction(mount):
    def store(path, data):
        with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping.write(data)
            mapping.flush()

    length, snapshots = 600 * PAGE + 7, txfs.Snapshots(mount.path)
    first, second = (random.Random(seed).randbytes(length) for seed in range(2))
    (mount.path / "f").write_bytes(b"o" * length)
    store(mount.path / "f", first)
    snapshots.create("first")
    with txfs.transaction(mount.path) as tx:
        store(tx.path / "f", second)
    snapshots.create("second")
    assert (mount.path / ".txfs/snapshots/first/f").read_bytes() == first
    assert (mount.path / ".txfs/snapshots/second/f").read_bytes() == second


def test_a_write_back_that_has_waited_leaves_the_bytes_between_its_stores_alone(make_mount):
    mount = make_mount(PATIENT)
    (mount.path / "f").write_bytes(b"." * PAGE)
    view = mount.begin("--granularity", "byte")
    with opened(view / "f", os.O_WRONLY) as file:
        os.pwrite(file, b"tt", 0)
        os.pwrite(file, b"t", 3)
    with opened(mount.path / "f", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        mapping[::2] = b"s" * (PAGE // 2)
        sync = Background(os.fsync, file)
        wait_for_waiters(mount)
        mount.commit(view)
        sync.result()
    assert (mount.path / "f").read_bytes() == b"stst" + b"s." * (PAGE // 2 - 2)


@pytest.mark.parametrize(("offset", "result"), [(0, b"cc.....s"), (1, b".cc....s")])
def test_a_copy_into_part_of_a_page_keeps_what_is_stored_beside_it(make_mount, offset, result):
    mount = make_mount(PATIENT)
    mount.ctl("commit_files put source cc put f ........")
    view = mount.begin("--granularity", "byte")
    with opened(view / "f", os.O_WRONLY) as file:
        os.pwrite(file, b"t", 1)
    with (
        opened(mount.path / "source") as source,
        opened(mount.path / "f", os.O_RDWR) as file,
        mmap.mmap(file, 0) as mapping,
    ):
        assert mapping[:] == b"........"
        copy = Background(os.copy_file_range, source, file, 2, 0, offset)
        wait_for_waiters(mount)
        mapping[7] = ord("s")
        mount.abort(view)
        assert copy.result() == 2
    assert (mount.path / "f").read_bytes() == result


def test_a_page_that_is_read_again_while_a_write_waits_does_not_undo_it(make_mount):
    mount = make_mount(PATIENT)
    (mount.path / "f").write_bytes(b"." * PAGE)
    view, other = (mount.begin("--granularity", "byte") for _ in range(2))
    for where, offset in (view, 16), (other, 0):
        with opened(where / "f", os.O_WRONLY) as file:
            os.pwrite(file, b"t", offset)
    with opened(mount.path / "f", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        assert mapping[:1] == b"."
        writer = Background(os.pwrite, file, b"w", 16)
        wait_for_waiters(mount)
        mount.commit(other)
        assert mapping[:1] == b"t"
        mount.abort(view)
        writer.result()
        mapping[32] = ord("s")
    assert (mount.path / "f").read_bytes()[:33:16] == b"tws"


def test_a_store_into_a_page_that_has_been_copied_over_does_not_bring_it_back(make_mount):
    mount, length = make_mount(PATIENT), 2 << 20
    (mount.path / "source").write_bytes(b"c" * length)
    (mount.path / "f").write_bytes(b"." * length)
    view = mount.begin()
    with opened(view / "f", os.O_WRONLY) as file:
        os.pwrite(file, b"t", length - 1)
    with opened(mount.path / "source") as source, opened(mount.path / "f", os.O_RDWR) as file:
        with mmap.mmap(file, PAGE) as mapping:
            assert mapping[:1] == b"."
            copy = Background(os.copy_file_range, source, file, length, 0, 0)
            wait_for_waiters(mount)
            mapping[0] = ord("s")
        mount.abort(view)
        assert copy.result() == length
    assert (mount.path / "f").read_bytes()[1:].strip(b"c") == b""


PUNCHER = """if True:
    import ctypes, mmap, os, threading
    libc, file, count = ctypes.CDLL(None), os.open("f", os.O_RDWR), ctypes.c_int64
    mapping, done = mmap.mmap(file, 0), threading.Event()
    def store():
        while not done.is_set():
            mapping[100] = 1
            libc.sync_file_range(file, count(0), count(0), 2)
    threading.Thread(target=store, daemon=True).start()
    for _ in range(20):
        os.pwrite(file, b"old", 0)
        mapping[0]
        assert libc.fallocate(file, 3, count(0), count(len(mapping))) == 0
        os.fsync(file)
        assert os.pread(file, 3, 0) == bytes(3)
    done.set()
"""


def test_a_store_into_a_page_that_is_being_punched_does_not_bring_it_back(mount):
    (mount.path / "f").write_bytes(bytes(PAGE))
    finish(python(mount, PUNCHER))


OVERTAKEN = """if True:
    import mmap, os, sys, threading
    PAGE = mmap.PAGESIZE
    file, source = os.open("f", os.O_RDWR), os.open(sys.argv[1], os.O_RDONLY)
    mapping, slow = mmap.mmap(file, 0), mmap.mmap(source, PAGE, mmap.MAP_PRIVATE)
    mapping[0]
    writer = threading.Thread(target=os.pwritev, args=(file, [b"w" * PAGE, slow], 0))
    writer.start()
    input()
    print(mapping[0], flush=True)
    writer.join()
    mapping[0] = ord("m")
"""


def test_a_page_that_is_read_again_before_its_write_arrives_does_not_undo_it(make_mount):
    """The kernel has copied the first page of the write, and waits for the second of its source."""
    mount = make_mount(PATIENT)
    for name in "f", "source":
        (mount.path / name).write_bytes(name[0].encode() * 3 * PAGE)
    reader, blocker = mount.begin(), mount.begin()
    with opened(blocker / "source", os.O_WRONLY) as file:
        os.pwrite(file, b"t", 0)
    program = python(mount, OVERTAKEN, reader / "source", stdin=-1)
    wait_for_waiters(mount)
    with txfs.transaction(mount.path) as tx, opened(tx.path / "f", os.O_WRONLY) as file:
        os.pwrite(file, b"t", 2 * PAGE)
    print(file=program.stdin, flush=True)
    program.stdout.readline()
    mount.abort(blocker)
    finish(program)
    assert (mount.path / "f").read_bytes()[:3] == b"mww"


APPENDER = """if True:
    import ctypes, mmap, os, time
    file, end = os.open("f", os.O_RDWR), os.open("f", os.O_WRONLY | os.O_APPEND)
    mapping, count = mmap.mmap(file, 0), ctypes.c_int64
    parent, start_write_back = os.getpid(), ctypes.CDLL(None).sync_file_range
    def store(then):
        while mapping[1] != ord("!") and os.getppid() == parent:
            mapping[0] = ord("s")
            then()
            time.sleep(1e-5)
        os._exit(0)
    for then in lambda: os.fstat(file), lambda: start_write_back(file, count(0), count(0), 2):
        if not os.fork():
            store(then)
    mapping[0] = ord("s")
    mapping.flush()
    for _ in range(100):
        os.write(end, b"a")
    mapping[1] = ord("!")
    os.wait(), os.wait()
"""


@pytest.mark.parametrize("was_committed", [False, True])
def test_stores_into_the_last_page_do_not_undo_appends(mount, was_committed):
    (mount.path / "f").write_bytes(b"..")
    if was_committed:
        mount.ctl("commit_files put f ..")
    finish(python(mount, APPENDER))
    assert (mount.path / "f").read_bytes()[2:] == b"a" * 100
