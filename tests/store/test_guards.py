"""Rules of the store that ordinary work never puts to the test."""

import contextlib
import errno
import os
import stat

import pytest

from tests.store.support import (
    assert_sound,
    fill,
    new_store,
    on_writer,
    pages_of,
    purge,
    show_only_written_pages,
)
from tools.crashsim.disk import Fault, SimulatedDisk
from tools.crashsim.life import reopened
from txfs.errors import DamageError, TxfsError
from txfs.store import pagetable
from txfs.store.disk import HostDisk
from txfs.store.layout import EXTENT, PAGE, PAGE_FILE, SAFE_FILE, Extent, file_key
from txfs.store.node import Node
from txfs.store.pagefile import PageFile
from txfs.store.records import Prepare
from txfs.store.root import read_roots
from txfs.store.runs import RunSet
from txfs.store.space.bitmap import CHUNK_PAGES, Bitmap
from txfs.store.space.ledger import Retired
from txfs.store.steps import at_once
from txfs.store.store import NewSnapshot
from txfs.store.verify import verify


def put(store, files, value=b"x", logged=True):
    draft = store.draft()
    for file in files:
        draft.put(file_key(file) + b"\0", value)
    store.commit(draft, logged=logged)


def write_batch(store):
    (write := store.commits.start_batch()).run()
    store.commits.finish_batch(write)


def exhaust(store):
    """Leaves only the margin free, on a full host."""
    store.disk.capacity = store.disk.used_bytes()
    store.space.pool.take(store.space.free.pages - store.budget.margin())


# Failures


def test_a_failed_sync_is_reported_to_every_later_caller():
    disk = SimulatedDisk()
    disk.create(PAGE_FILE)
    pages, disk.fault = PageFile(disk, 0), Fault(disk.calls + 1, errno.EIO)
    for _ in range(2):
        with pytest.raises(OSError, match="Input/output"):
            pages.sync()


def test_a_failed_force_fails_its_caller_and_the_store():
    store = new_store()
    put(store, [1])
    store.disk.fault = Fault(store.disk.calls + 1, errno.EIO)
    with pytest.raises(TxfsError, match="takes no more writes"):
        on_writer(store, lambda writer: writer.force())
    assert store.failure and store.durable == 0


def test_forcing_a_read_only_store_is_refused_and_is_no_failure():
    store = reopened(new_store().disk.image())
    with pytest.raises(TxfsError, match="read-only"):
        store.force()
    assert not store.failure


def test_the_host_disk_reports_what_the_host_refuses(tmp_path, monkeypatch):
    def partly(descriptor, offset, length):
        os.pwrite(descriptor, b"x" * PAGE, offset)
        raise OSError(errno.ENOSPC, "No space left on device")

    with contextlib.closing(HostDisk(str(tmp_path / "s"), create=True)) as disk:
        assert stat.S_IMODE((tmp_path / "s").stat().st_mode) == 0o700
        disk.create("f")
        disk.resize("f", 2 * PAGE)
        disk.punch("f", 0, 2 * PAGE)
        monkeypatch.setattr(os, "posix_fallocate", partly)
        for call in (lambda: disk.resize("f", 9 * PAGE), lambda: disk.allocate("f", 0, 2 * PAGE)):
            with pytest.raises(OSError, match="No space"):
                call()
            assert disk.size("f") == 2 * PAGE and disk.allocation("f").ranges == []
        with pytest.raises(OSError, match="Invalid argument"):
            disk.punch("f", -1, PAGE)


# Recovery


def test_the_slot_that_is_written_last_has_the_higher_generation():
    store = new_store()
    store.force()
    first, second = read_roots(store.disk)
    assert second.generation == first.generation + 1 == store.root.generation


def test_file_numbers_are_not_used_again_after_a_crash():
    store = new_store()
    put(store, [used := store.new_file()])
    write_batch(store)
    assert reopened(store.disk.image()).new_file() > used


def test_a_batch_beyond_a_damaged_one_proves_the_damage():
    store = new_store()
    for file in (1, 2):
        put(store, [file])
        write_batch(store)
    with pytest.raises(DamageError, match="later commits follow"):
        reopened(store.disk.image().flipped(SAFE_FILE, PAGE + 30))


def test_a_batch_of_an_earlier_lap_is_not_taken_for_a_torn_one():
    store = new_store()
    for file in range(17):
        put(store, [file])
        write_batch(store)
        if file % 4 == 0:
            store.force()
    assert reopened(store.disk.image()).safe.head == store.safe.head == store.safe.tail


def test_a_commit_that_is_not_logged_queues_nothing():
    store = new_store()
    put(store, [1], logged=False)
    assert not store.commits and not store.logged_bytes


def test_check_catches_a_node_that_is_older_than_its_child():
    store = new_store()
    put(store, range(300), b"x" * 100)
    store.tree.root.born -= 1
    store.force()
    assert "a tree node is older than its child" in verify(reopened(store.disk.image())).problems


# Space


def test_a_snapshot_needs_a_new_name_and_room():
    store, snapshot = new_store(), NewSnapshot(b"s", bytes(16), 0)
    store.force(snapshot)
    with pytest.raises(TxfsError, match="exists already"):
        on_writer(store, lambda writer: writer.force(snapshot))
    exhaust(store)
    store.space.pool.take(1)
    with pytest.raises(TxfsError, match="no space"):
        store.check_new_snapshot(b"other")


def test_a_deletion_may_use_the_reserve_but_not_what_the_next_force_needs():
    store = new_store()
    put(store, range(300), b"x" * 100)
    store.force()
    purge(store, 0)
    exhaust(store)
    store.space.pool.take(128 - 4)
    purge(store, 150)
    with pytest.raises(TxfsError, match="no space"):
        purge(store, 290)
    store.force()


def test_a_move_may_use_half_of_the_reserve():
    store = new_store()
    exhaust(store)
    [(start, _)] = store.space.free
    with pytest.raises(TxfsError, match="no space"):
        store.budget.allocate_run(start, 65)
    store.budget.allocate_run(start, 64)


def test_a_store_beyond_its_max_size_gets_its_reserve_back_when_it_is_opened():
    store = new_store()
    for file in range(1, 4):
        fill(store, file, 256)
    store.close()
    disk = SimulatedDisk(store.disk.image())
    show_only_written_pages(disk)
    purge(store := new_store(disk, max_size=5 << 19), 1)
    assert_sound(store)


def test_a_force_first_marks_all_that_long_commits_have_gained_and_dropped():
    store = new_store()
    draft = store.draft()
    extents = store.write_bulk(bytes(300 * PAGE))
    pages = [one.part(at, at + 1) for one in extents for at in range(one.pages)]
    for page, extent in enumerate(pages):
        draft.map(1, 2 * page, extent.start, extent.checksums)
    store.commit(draft)
    purge(store, 1)
    assert store.space.behind
    store.force()
    assert verify(reopened(store.disk.image())).problems == []


def test_a_version_that_is_kept_in_part_holds_only_that_part():
    space = new_store().space
    [(start, _)] = space.pool.take(10)
    space.keep_part(5, part := RunSet([(start + 2, 2), (start + 8, 2)]))
    space.release(
        [Retired(start, 6, 5, 6), Retired(start + 6, 3, 6, 9), Retired(start + 9, 1, 1, 5)]
    )
    at_once(space.catch_up())
    assert space.free.without(start, 10) == [(start + 2, 2)]
    space.let_go_of_part(part)
    assert space.free.without(start, 10) == []


def test_a_promise_covers_a_split_on_every_level():
    store = new_store()
    put(store, range(300), b"x" * 100)
    assert store.tree.root.level == 1 and len(store.tree.root.keys) > 3
    draft = store.draft()
    draft.prepare(Prepare(b"t", store.write_blob(b"state"), [], 100, 3))
    store.commit(draft)
    full_leaf, full_branch = Node(0, [], [], 0), Node(1, [], [], 0)
    full_leaf.weight = full_branch.weight = store.tree.max_weight
    assert store.prepared.pages == 100 + 3 * 2 * full_leaf.debt() + 2 * full_branch.debt()


# Reads and writes that are saved


def test_an_unchanged_page_logs_nothing():
    store = new_store()
    data = fill(store, 1, 1)
    draft = store.draft()
    assert draft.write_page(1, 0, data) == 0 and draft.records == []


def test_single_pages_are_cached_and_bulk_data_is_not():
    store = new_store()
    fill(store, 1, 1), fill(store, 2, 4)
    pages_of(store.tree, 1), pages_of(store.tree, 2)
    before = store.disk.bytes_read
    pages_of(store.tree, 1), pages_of(store.tree, 2)
    assert store.disk.bytes_read - before == 4 * PAGE


def test_nodes_that_lie_in_a_row_are_fetched_ahead():
    store, fetched = new_store(), []
    put(store, range(600), b"x" * 100)
    store.force()
    store = reopened(store.disk.image())
    store.disk.prefetch = lambda _, offset, length: fetched.append(offset // PAGE)
    assert len([*store.tree.scan(b"", b"\xff")]) == 600
    assert fetched == [store.tree.root.values[1].runs[0][0]]


def test_a_damaged_first_copy_of_a_blob_is_passed_over():
    store = new_store()
    place = store.write_blob(b"blob")
    store.disk.write(PAGE_FILE, place.runs[0][0] * PAGE, bytes(PAGE))
    assert store.pages.read_blob(place) == b"blob"
    store.disk.write(PAGE_FILE, place.runs[0][0] * PAGE, bytes(2 * PAGE))
    with pytest.raises(DamageError, match="fails its checksum"):
        store.pages.read_blob(place)


def test_deleting_a_key_beyond_the_last_changes_nothing():
    store = new_store()
    put(store, [1])
    draft = store.draft()
    draft.delete(file_key(2) + b"\0")
    assert [*draft.tree.scan(b"", b"\xff")] == [*store.tree.scan(b"", b"\xff")]


def test_damage_is_reported_with_its_pages():
    store = new_store()
    fill(store, 1, 3)
    start = Extent.unpack(pagetable.entry(store.tree, 1, 0)).start
    store.disk.write(PAGE_FILE, start * PAGE, bytes(PAGE))
    with pytest.raises(DamageError, match=f"pages {start} to {start + 2} "):
        pages_of(store.tree, 1)


def test_a_failed_batch_fails_those_who_wait_for_it():
    store = new_store()
    put(store, [1])
    store.disk.fault = Fault(store.disk.calls + 2, errno.EIO)
    with pytest.raises(TxfsError, match="takes no more writes"):
        on_writer(store, lambda writer: writer.sync(1))
    assert store.durable == 0


def test_a_batch_that_a_force_already_holds_is_not_replayed():
    store = new_store()
    put(store, [1])
    force = at_once(store.start_force())
    put(store, [2])
    write_batch(store)
    force.run()
    assert reopened(store.disk.image()).tree.number == 2


def test_a_host_with_less_room_than_it_says_still_gives_what_is_needed():
    store = new_store()
    exhaust(store)
    store.disk.capacity += 10 * PAGE
    store.space.pool.grow(10, 1000)
    assert store.space.free.pages == store.budget.margin() + 10


def test_a_run_can_cross_from_one_chunk_of_the_bitmap_to_the_next():
    bitmap = Bitmap()
    bitmap.mark(CHUNK_PAGES - 3, 8, owned=True)
    assert [*bitmap.runs()] == [(CHUNK_PAGES - 3, 3), (CHUNK_PAGES, 5)]
    with pytest.raises(DamageError, match="owned twice"):
        bitmap.mark(CHUNK_PAGES + 4, 2, owned=True)
    with pytest.raises(DamageError, match="freed twice"):
        bitmap.mark(CHUNK_PAGES + 4, 2, owned=False)


def test_the_debt_covers_the_force_of_leaves_that_have_split():
    store = new_store()
    draft = store.draft()
    for page in range(400):
        draft.write_page(1, page * 7 % 400, b"x" * PAGE)
    store.commit(draft)
    debt = store.budget.debt
    store.force()
    assert 400 < sum(count for _, count in store.space.bitmap.runs()) <= debt < 440
    assert all(value[0] == EXTENT for _, value in pagetable.entries(store.tree, 1))


def test_the_budget_covers_a_long_catalog_and_counts_promises_as_used():
    store = new_store()
    before, draft = store.usage()[0], store.draft()
    for number in range(60):
        draft.prepare(Prepare(b"%0255d" % number, store.write_blob(b"state"), [], 10, 0))
    store.commit(draft)
    assert store.usage()[0] - before >= 60 * (2 + 10) * PAGE
    expected = store.budget.catalog_pages()
    store.force()
    places = store.root.catalog, *store.space.bitmap.places.values()
    assert 10 < sum(count for place in places for _, count in place.runs) <= expected


def test_the_caches_stay_within_their_size():
    store = new_store(cache_size=256 << 10)
    put(store, range(10, 1500))
    fill(store, 1, 1)
    fill(store, 2, 40)
    store.force()
    pages_of(store.tree, 1)
    for page in range(0, 40, 2):
        pagetable.read(store.tree, 2, page * PAGE, 2 * PAGE)
    before = store.disk.bytes_read
    pages_of(store.tree, 1)
    assert store.disk.bytes_read == before
    for _ in range(2):
        before = store.disk.bytes_read
        assert len([*store.tree.scan(b"", b"\xff")]) > 1490
    assert store.disk.bytes_read > before


def test_a_little_in_limbo_makes_a_force_due_but_stops_no_commit():
    store = new_store()
    store.space.retire(store.budget.allocate(2048))
    assert not store.wants_force
    store.space.retire(store.budget.allocate(1))
    assert store.wants_force and not store.crowded
    store.space.retire(store.budget.allocate(3 * 2048))
    assert store.crowded
