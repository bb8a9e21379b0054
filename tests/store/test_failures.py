"""Single failures and edges that a random workload seldom meets."""

import errno
from types import SimpleNamespace

import pytest

from tests.store.support import commit, fill, new_store, on_writer, problems, read
from tools.crashsim.disk import Fault, SimulatedDisk
from tools.crashsim.life import reopened
from txfs.errors import DamageError, TxfsError
from txfs.store.layout import PAGE, SAFE_FILE, Pointer
from txfs.store.records import Prepare
from txfs.store.space.promises import Promises
from txfs.store.steps import at_once


def fail_next_call(disk):
    disk.fault = Fault(disk.calls + 1, errno.EIO)


def log(store, key):
    draft = store.draft()
    draft.put(key.ljust(8, b"\0"), b"value")
    store.commit(draft)


def write_batch(store):
    write = store.commits.start_batch()
    write.run()
    store.commits.finish_batch(write)


def test_a_failed_sync_of_the_page_file_is_reported_to_every_later_caller():
    store = new_store()
    fail_next_call(store.disk)
    for _ in range(2):
        with pytest.raises(OSError, match="Input/output"):
            store.pages.sync()


@pytest.mark.parametrize("work", ["force", "batch"])
def test_a_failed_write_fails_its_waiter_and_the_store(work):
    async def script(writer):
        fill(store, 2, 1)
        fail_next_call(store.disk)
        with pytest.raises(TxfsError, match="no more writes"):
            await (writer.force() if work == "force" else writer.sync(store.number))
        assert store.durable < store.number and not store.writable

    on_writer(store := new_store(), script)


def test_one_whole_batch_beyond_a_damaged_one_proves_the_damage():
    store = new_store()
    first = store.safe.head % store.safe.size
    for key in (b"\0\0\0\0\0\2", b"\0\0\0\0\0\3"):
        log(store, key)
        write_batch(store)
    with pytest.raises(DamageError, match="later commits follow"):
        reopened(store.disk.image().flipped(SAFE_FILE, PAGE + first + 30))


def test_a_commit_that_is_both_in_a_force_and_in_a_later_batch_is_applied_once():
    store = new_store()
    log(store, b"\0\0\0\0\0\2")
    force = at_once(store.start_force())
    log(store, b"\0\0\0\0\0\3")
    write_batch(store)
    force.run()
    again = reopened(store.disk.image())
    assert (again.root.number, again.number) == (1, 2)


def test_file_numbers_are_not_used_again_after_a_kill():
    commit(store := new_store(), {b"first": b"1", b"second": b"2"})
    assert store.number > store.root.number
    commit(again := new_store(SimulatedDisk(store.disk.image())), {b"third": b"3"})
    assert again.next_file == store.next_file + 1
    assert read(again.tree, b"first") == b"1" and problems(again) == []


def test_a_prepared_transaction_is_owed_a_split_on_every_level_of_the_tree():
    def owed(widths):
        promises = Promises()
        promises.add(Prepare(b"tx", Pointer(((2, 2),), 10, 0, 0), [], 0, spots=3))
        promises.follow(SimpleNamespace(widths=lambda: widths))
        return promises.pages * PAGE >> 10

    assert (owed([100]), owed([100, 2, 1])) == (3 * 32, 3 * 32 + (2 + 1) * 48)


def test_a_commit_is_admitted_only_with_room_for_itself_the_force_and_the_reserve():
    store = new_store()
    store.budget.admit(store.tree, store.draft(), 5000, shrinks=False)
    assert store.space.free.pages >= 5000 + store.budget.margin()
    store.disk.capacity = store.disk.used_bytes()
    most = store.space.free.pages - store.budget.margin()
    store.budget.admit(store.tree, store.draft(), most, shrinks=False)
    with pytest.raises(TxfsError, match="no space"):
        store.budget.admit(store.tree, store.draft(), most + 1, shrinks=False)
