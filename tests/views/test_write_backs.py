"""A write-back of a mapping is done in slices, and writes only what was stored."""

import mmap
import os
import random

import pytest

import txfs
from tests.support.waiting import PATIENT, Background, opened, wait_for_waiters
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
