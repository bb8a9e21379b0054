"""A prepared transaction outlives power cuts and laps of the safe."""

import contextlib
import errno
import hashlib
import random

import pytest

from tests.store.support import commit, edited, new_store, on_volume, problems, put, read
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from txfs.backup.check import check
from txfs.errors import TxfsError
from txfs.store.layout import PAGE, PAGE_FILE, encode, file_key
from txfs.store.space.ledger import Retired
from txfs.store.space.promises import Promise, promise_for
from txfs.store.steps import at_once
from txfs.store.store import NewSnapshot
from txfs.store.verify import verify

OLD = {b"changed": b"old" * 2000, b"deleted": b"old", b"bulk": None}
NEW = {b"changed": b"new" * 2000, b"deleted": None, b"bulk": random.Random(0).randbytes(300_000)}


def with_prepared(disk=None):
    async def prepare(volume):
        await put(volume, OLD)
        await volume.manager.prepare(await edited(volume, NEW, b"t"))

    store = new_store(disk)
    on_volume(store, prepare)
    return store


def files(store):
    return {name: read(store.tree, name) for name in NEW}


@pytest.mark.parametrize(("ending", "result"), [("commit", NEW), ("abort", OLD)])
def test_it_survives_crashes_and_laps_with_its_locks(ending, result):
    rng, store = random.Random(0), with_prepared()

    async def laps(volume):
        for _ in range(60):
            await put(volume, {b"other": rng.randbytes(rng.choice((5000, 5000, 100_000)))})
        with pytest.raises(TxfsError, match="conflict on changed with transaction t"):
            await put(volume, {b"changed": b"third"})

    for _ in range(5):
        store = new_store(SimulatedDisk(store.disk.image().cut(rng)))
        on_volume(store, laps)
        assert files(store) == OLD and problems(store) == []
    assert store.safe.head // store.safe.size > 20
    on_volume(store, lambda v: getattr(v.manager, ending)(v.manager.transactions[b"t"]))
    store = new_store(SimulatedDisk(store.disk.image().cut(rng)))
    assert files(store) == result and not store.prepared and problems(store) == []


def test_it_commits_on_a_full_disk():
    disk = SimulatedDisk()
    disk.capacity = 3 << 20
    store = with_prepared(disk)
    for length in (100_000, 2000):
        with pytest.raises(TxfsError) as refusal:
            for number in range(1000):
                commit(store, {b"%d-%d" % (length, number): b"x" * length})
        assert refusal.value.errno == errno.ENOSPC
    on_volume(store, lambda volume: volume.manager.commit(volume.manager.transactions[b"t"]))
    store.close()
    assert files(reopened(disk.image())) == NEW and problems(store) == []


def test_check_finds_damage_in_its_bulk_data():
    store = with_prepared()
    start, _ = store.prepared[b"t"].runs[0]
    damaged = reopened(store.disk.image().flipped(PAGE_FILE, start * PAGE))
    assert check(damaged).problems == ["the prepared transaction t is damaged"]


def test_check_finds_bulk_data_that_it_does_not_own():
    store = with_prepared()
    record = store.prepared[b"t"]
    store.space.disown([Retired(*record.runs.pop())])
    store.force()
    assert problems(store) == ["the prepared transaction t is damaged"]


def entry(number):
    """Like a name in a directory: the keys of different writers are mixed evenly."""
    return file_key(1) + b"\4" + hashlib.md5(b"%d" % number).digest()


def creates(store, numbers):
    draft = store.draft()
    for number in numbers:
        draft.put(entry(number), b"x" * 150)
    for number in numbers:
        draft.put(file_key(1000 + number) + b"\0", b"inode")
    return draft


def prepare(store, trial, older_record=False, name=b"t"):
    promise = at_once(promise_for(trial, store.tree))
    record = promise.record(name, store.write_blob(encode(trial.records)), [])
    record.spots = None if older_record else record.spots
    draft = store.draft()
    draft.prepare(record)
    store.commit(draft)
    return promise


def resolve_on_a_full_disk(store, make_draft):
    """After a remount, a snapshot that keeps every old node, and others' taking all the room."""
    store.force(NewSnapshot(b"s", bytes(16), 0))
    store = new_store(SimulatedDisk(store.disk.image()))
    store.disk.capacity = store.disk.used_bytes()
    for pages in (256, 16, 1):
        with pytest.raises(TxfsError, match="no space"):
            while True:
                store.budget.allocate(pages)
    store.space.pool.take(128)  # Deletions have used up the reserve.
    draft = make_draft(store)
    draft.resolve(b"t")
    store.commit(draft)
    store.force()
    assert verify(reopened(store.disk.image())).problems == [] and not store.prepared.pages


@pytest.mark.parametrize("older_record", [False, True])
def test_its_room_is_enough_when_others_have_spread_its_keys_over_the_tree(older_record):
    store = new_store()
    store.commit(creates(store, [500]))
    assert prepare(store, creates(store, range(100)), older_record).spots == 101
    assert store.prepared.pages < 130
    for first in range(1000, 6000, 1000):
        store.commit(creates(store, range(first, first + 1000)))
    assert older_record or store.prepared.pages < 1000
    resolve_on_a_full_disk(store, lambda store: creates(store, range(100)))


def test_its_room_is_enough_when_others_put_large_values_beside_its_keys():
    def small_values(store):
        draft = store.draft()
        for file in range(1, 31):
            draft.put(file_key(file) + b"\3b", b"small")
        return draft

    store = new_store()
    for kind in (b"\0", b"\3a", b"\3c"):
        draft = store.draft()
        for file in range(1, 31):
            draft.put(file_key(file) + kind, b"inode" if kind == b"\0" else bytes(60_000))
        store.commit(draft)
        if not store.prepared:
            prepare(store, small_values(store))
    resolve_on_a_full_disk(store, small_values)


def test_others_cannot_grow_the_tree_into_its_room():
    store = new_store()
    store.commit(creates(store, [500]))
    prepare(store, creates(store, range(100)))
    store.disk.capacity = 3 << 20
    with pytest.raises(TxfsError, match="no space"):
        for first in range(1000, 100_000, 200):
            store.force()
            store.commit(creates(store, range(first, first + 200)))
            assert store.space.free.pages >= store.prepared.pages + store.budget.debt + 128
    resolve_on_a_full_disk(store, lambda store: creates(store, range(100)))


def test_its_room_is_enough_when_another_prepared_transaction_grows_the_tree():
    work = {b"big": range(10_000, 13_000)}
    work |= {b"%d" % k: range(200 * k, 200 * k + 120) for k in range(16)}
    store = new_store()
    store.commit(creates(store, [5000]))
    for name, numbers in work.items():
        prepare(store, creates(store, numbers), name=name)
    store.force()
    store.disk.capacity = store.disk.used_bytes()
    for pages in (256, 16, 1):
        with pytest.raises(TxfsError, match="no space"):
            while True:
                store.budget.allocate(pages)
    with contextlib.ExitStack() as readers:
        for name, numbers in work.items():
            readers.enter_context(store.space.keeping(store.tree.number))
            draft = creates(store, numbers)
            draft.resolve(name)
            store.commit(draft)
            store.force()
    assert not store.prepared


def test_a_promise_counts_spots_and_pages():
    store = new_store()
    store.commit(creates(store, [5]))
    assert at_once(promise_for(store.draft(), store.tree)) == Promise(0, 0)
    draft = store.draft()
    for page in (3, 4, 5, 6, 9):  # two rows of pages, with two ends each
        draft.write_page(1, page, b"x")
    draft.map(1, 10, 500, bytes(24))
    draft.map(1, 13, 600, bytes(8))
    draft.delete(entry(5))
    for file in (7, 8, 10):  # two rows of new files
        draft.put(file_key(file) + b"\0", b"inode")
        draft.write_page(file, 0, b"x")
    draft.punch(1, 9, 10)
    assert at_once(promise_for(draft, store.tree)) == Promise(2 * 2 + 2 + 5 * 3 + 64, 4 + 1 + 2 + 2)


def test_500_creates_commit_after_others_have_added_names_and_filled_the_disk():
    store = new_store(safe_size=1 << 20)

    async def script(volume):
        await put(volume, {b"d/first": b""})
        mine = {b"d/mine-%d" % number: b"" for number in range(500)}
        await volume.manager.prepare(tx := await edited(volume, mine))
        await put(volume, {b"d/%0255d" % number: b"" for number in range(2000)})
        await volume.writer.force()
        store.disk.capacity = store.disk.used_bytes()
        with pytest.raises(TxfsError, match="no space"):
            while True:
                store.budget.allocate(1)
        await volume.manager.commit(tx)
        await volume.writer.force()

    on_volume(store, script)
    assert read(reopened(store.disk.image()).tree, b"d/mine-499") == b""
