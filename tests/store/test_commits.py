"""What commits cost: bytes in the safe, syncs, and space in the page file."""

import errno
import functools
import random

import pytest
import trio

from tests.store.support import (
    assert_sound,
    commit,
    new_store,
    on_volume,
    overwrite,
    problems,
    put,
    read,
)
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from txfs.errors import TxfsError
from txfs.fs import keys, namespace
from txfs.fs.access import SYSTEM
from txfs.store.btree import ALL_KEYS
from txfs.store.durability import force as forcing
from txfs.store.layout import PAGE, PAGE_FILE, SAFE_FILE, file_key
from txfs.store.store import NewSnapshot

NOISE = random.Random(0).randbytes(4 << 20)


def logged_by_rewriting_a_page(length, forced, whole_file, **options):
    store = new_store(**options)
    commit(store, {b"f": NOISE[:length]})
    if forced:
        store.force()
    new = NOISE[:1000] + b"8 bytes!" + NOISE[1008:length]
    before = store.logged_bytes
    if whole_file:
        commit(store, {b"f": new})
    else:
        on_volume(store, lambda volume: overwrite(volume, b"f", 0, new[:PAGE]))
    assert read(reopened(store.disk.image()).tree, b"f") == new
    return store.logged_bytes - before


@pytest.mark.parametrize("forced", [False, True])
@pytest.mark.parametrize(("length", "whole_file"), [(PAGE, False), (PAGE, True), (1 << 20, False)])
def test_a_page_with_8_changed_bytes_logs_at_most_256(length, forced, whole_file):
    assert 8 < logged_by_rewriting_a_page(length, forced, whole_file) <= 256


def test_whole_page_records_log_the_page():
    assert logged_by_rewriting_a_page(PAGE, True, False, whole_pages=True) > PAGE


def test_concurrent_commits_share_syncs():
    store = new_store(safe_size=1 << 18)

    async def committer(volume, name):
        for round in range(20):
            await put(volume, {name: b"%d" % round})
            assert read(reopened(store.disk.image()).tree, name) == b"%d" % round

    async def script(volume):
        async with trio.open_nursery() as nursery:
            for number in range(16):
                nursery.start_soon(committer, volume, b"f%d" % number)

    on_volume(store, script)
    assert 16 * 20 / store.syncs >= 8


def test_bulk_data_is_written_once():
    store = new_store(cache_size=1 << 20)
    before = store.disk.bytes_written.copy()
    commit(store, {b"big": NOISE})
    store.force()
    written = store.disk.bytes_written - before
    assert len(NOISE) <= written[PAGE_FILE] < 1.05 * len(NOISE)
    assert written[SAFE_FILE] <= 4 * PAGE
    assert read(reopened(store.disk.image()).tree, b"big") == NOISE


def test_a_commit_can_be_larger_than_the_safe_and_the_cache():
    store = new_store(cache_size=1 << 20)
    files = {b"f%d" % number: NOISE[number : number + 900] for number in range(1500)}
    commit(store, files)
    tree = reopened(store.disk.image()).tree
    assert {name: read(tree, name) for name in files} == files
    assert problems(store) == []


def test_endless_overwriting_does_not_grow_the_store():
    store, rng = new_store(cache_size=1 << 20), random.Random(0)

    async def churn(volume):
        for _ in range(150):
            length = rng.choice((100, 5000, 100_000))
            await put(volume, {b"f%d" % rng.randrange(5): rng.randbytes(length)})
            await put(volume, {b"passing": rng.choice((None, NOISE[:length]))})

    on_volume(store, churn)
    size, written = store.space.total, store.disk.bytes_written[PAGE_FILE]
    on_volume(store, churn)
    assert store.disk.bytes_written[PAGE_FILE] - written > size * PAGE
    assert store.space.total <= size * 1.25
    assert problems(store) == []


@pytest.mark.parametrize("seed", range(4))
def test_an_accepted_commit_never_meets_a_full_disk(seed):
    rng, disk = random.Random(seed), SimulatedDisk()
    disk.capacity = 2 << 20
    store, files, refused = new_store(disk), {}, 0

    async def script(volume):
        nonlocal refused
        for _ in range(250):
            name, data = b"f%d" % rng.randrange(150), rng.randbytes(rng.choice((900, 9000, 70000)))
            try:
                await put(volume, {name: data})
                files[name] = data
            except TxfsError as error:
                assert error.errno == errno.ENOSPC
                refused += 1
                await volume.manager.abort(*volume.manager.transactions.values())

    on_volume(store, script)
    assert refused and not store.failure
    disk = SimulatedDisk(disk.image().cut(rng))
    disk.capacity = 2 << 20
    store = new_store(disk)
    assert {name: read(store.tree, name) for name in files} == files
    for name in files:
        commit(store, {name: None})
    commit(store, {b"new": NOISE[:500_000]})
    assert problems(store) == []


def test_closing_after_an_interrupted_force_keeps_the_store_whole(monkeypatch):
    store = new_store()
    commit(store, {b"f": NOISE[:9000]})

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store.disk, "write", interrupt)
        store.force()
    store.close()
    assert read(reopened(store.disk.image()).tree, b"f") == NOISE[:9000]
    assert problems(store) == []


def test_the_catalog_takes_few_runs_in_a_fragmented_file(monkeypatch):
    monkeypatch.setattr(forcing, "_MAX_CATALOG_RUNS", 2)
    store = new_store()
    commit(store, {b"f": b"data"})
    for number in range(20):
        store.force(NewSnapshot(b"%0255d" % number, bytes(16), 0))
    for start, count in store.space.free.take(store.space.free.pages):
        store.space.give_back((page, 1) for page in range(start, start + count) if page % 2)
    store.space.take_limbo()
    store.force()
    assert store.root.catalog.length > PAGE and len(store.root.catalog.runs) <= 2
    assert problems(store) == []


def test_renames_on_a_full_disk_leave_room_for_deletions():
    disk = SimulatedDisk()
    disk.capacity = 2 << 20
    store, names = new_store(disk), [b"%d" % number for number in range(1200)]
    commit(store, dict.fromkeys(names, b""))

    def lengthen(index, tx):
        old, new = (keys.ROOT, names[index]), (keys.ROOT, b"%0255d" % index)
        namespace.rename(tx, SYSTEM, old, new)

    async def script(volume):
        with pytest.raises(TxfsError, match="no space"):
            for number in range(100):
                await put(volume, {b"large%d" % number: NOISE[: 16 * PAGE]})
        await volume.manager.abort(*volume.manager.transactions.values())
        refused = 0
        for index in range(len(names)):
            try:
                await volume.manager.perform_plain(functools.partial(lengthen, index))
                names[index] = b"%0255d" % index
            except TxfsError:
                refused += 1
        assert 0 < refused < len(names)
        await put(volume, dict.fromkeys(names[::300]))

    on_volume(store, script)
    assert problems(store) == []


def long_commit(store, label):
    draft = store.draft()
    for number in range(200):
        draft.put(file_key(number + 2) + b"\3", b"%d %100d" % (label, number))
    store.commit(draft)
    return [*store.tree.scan(*ALL_KEYS)]


def test_a_segment_too_long_for_the_safe_is_written_with_its_batch_or_not_at_all():
    store = new_store()
    written = store.disk.bytes_written.copy()
    long_commit(store, 1)
    assert store.disk.bytes_written == written and store.commits.wants_batch
    assert_sound(store)
    for start, count in store.space.pool.take(store.space.free.pages):
        store.space.give_back((page, 1) for page in range(start, start + count) if page % 3)
    long_commit(store, 2)
    items = long_commit(store, 3)
    assert store.crowded and store.logged_bytes > 3 * 200 * 100
    (write := store.commits.start_batch()).run()
    assert not store.commits.crowded and not store.commits.wants_batch
    assert [*reopened(store.disk.image()).tree.scan(*ALL_KEYS)] == items
    for place, _ in write.spilled:
        assert store.pages.read_copy(place, 0) == store.pages.read_copy(place, 1)


def test_a_force_that_overtakes_a_batch_does_not_free_the_pages_that_it_is_writing():
    store = new_store()
    long_commit(store, 1)
    write = store.commits.start_batch()
    store.force()
    assert not any(store.space.free.within(*run) for run in write.spilled[0].place.runs)
    write.run()
    store.commits.finish_batch(write)
    assert_sound(store)
