"""Freed space is used again or goes back to the host, and `max_size` bounds the rest."""

import contextlib
import errno
import os
import random

import pytest
import trio

from tests.store.support import (
    assert_sound,
    fill,
    new_store,
    on_writer,
    pages_of,
    purge,
    show_only_written_pages,
)
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from txfs.errors import TxfsError
from txfs.store.disk import HostDisk
from txfs.store.layout import PAGE, PAGE_FILE
from txfs.store.runs import RunSet
from txfs.store.space.sparse import Allocation

MIB = 1 << 20
MIB_PAGES = MIB // PAGE


def rest(store, seconds=5):
    on_writer(store, lambda _: trio.sleep(seconds))


def fill_up(store, first_file=100):
    """Writes ever smaller files until none fits. Returns their numbers and the last refusal."""
    files = []
    for pages in (128, 8, 1):
        with pytest.raises(TxfsError) as refusal:
            while True:
                fill(store, first_file + len(files), pages)
                files.append(first_file + len(files))
        assert refusal.value.errno == errno.ENOSPC
        store.force()
    return files, refusal.value


def with_holes(disk=None):
    """File 1 and file 3 have 6 MiB of holes between them."""
    store = new_store(disk)
    data = [fill(store, file, pages) for file, pages in ((1, 20), (2, 6 * MIB_PAGES), (3, 600))]
    purge(store, 2)
    rest(store)
    return store, data[0], data[2]


def test_deleted_pages_in_the_middle_become_holes_and_are_filled_first():
    store, first, last = with_holes()
    assert store.disk.used_bytes() < store.usage()[0] + 2 * MIB < store.disk.size(PAGE_FILE)
    store = new_store(SimulatedDisk(store.disk.image()))
    length = store.space.total
    new = fill(store, 4, 5 * MIB_PAGES)
    assert store.space.total == length
    assert [pages_of(store.tree, file) for file in (1, 3, 4)] == [first, last, new]
    assert_sound(store)


def test_a_store_that_is_only_read_counts_its_holes_as_free():
    store, _, _ = with_holes()
    assert reopened(store.disk.image()).usage()[0] == store.usage()[0] < 3 * MIB


def test_the_pages_of_an_abort_go_back_also_on_a_full_disk():
    disk = SimulatedDisk()
    disk.capacity = 8 * MIB
    store, private = new_store(disk), []
    with pytest.raises(TxfsError, match="no space left on the disk"):
        while True:
            private += [extent.run() for extent in store.write_bulk(bytes(16 * PAGE))]
    assert disk.free_bytes() < 16 * PAGE
    store.space.give_back(private)
    rest(store)
    assert disk.used_bytes() < 2 * MIB and disk.size(PAGE_FILE) < 2 * MIB
    assert_sound(store)


def test_closing_gives_the_space_back():
    store = new_store()
    fill(store, 1, 20 * MIB_PAGES)
    purge(store, 1)
    store.close()
    assert store.disk.used_bytes() < 2 * MIB


def test_a_kept_version_holds_its_own_pages_and_no_later_ones():
    store = new_store()
    data, kept = fill(store, 1, 4 * MIB_PAGES), store.tree
    with store.space.keeping(kept.number):
        store.space.keep(kept.number)
        store.space.let_go(kept.number)
        fill(store, 2, 4 * MIB_PAGES)
        purge(store, 1)
        purge(store, 2)
        store.space.keep(store.tree.number)
        rest(store)
        assert pages_of(kept, 1) == data and store.disk.used_bytes() < 6 * MIB
    rest(store)
    assert store.disk.used_bytes() < 2 * MIB


def test_steady_work_uses_its_pages_again_and_gives_none_back():
    store, most = new_store(), 0

    async def churn(writer):
        nonlocal most
        for _ in range(30):
            await writer.wait_ready()
            fill(store, 1, MIB_PAGES)
            writer.committed()
            await trio.sleep(0.1)
            most = max(most, store.disk.used_bytes())

    on_writer(store, churn)
    assert most < 14 * MIB and not store.disk.punched_pages
    assert 2 <= store.forces <= 6


def test_a_host_without_holes_gets_the_end_of_the_file(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    disk = SimulatedDisk()
    monkeypatch.setattr(disk, "punch", refuse)
    store, first, _ = with_holes(disk)
    assert disk.used_bytes() > 8 * MIB
    purge(store, 3)
    store.force()
    store.force()
    rest(store)
    assert disk.used_bytes() < 3 * MIB and pages_of(store.tree, 1) == first
    assert_sound(store)


@pytest.mark.parametrize("exact", [True, False])
def test_a_store_with_holes_recovers_and_deletes_when_others_have_filled_the_host(exact):
    store, _, last = with_holes()
    draft = store.draft()
    for page in range(10):
        draft.write_page(5, page, b"x" * PAGE)
    store.commit(draft)
    on_writer(store, lambda writer: writer.sync(store.tree.number))
    disk = SimulatedDisk(store.disk.image())
    disk.capacity = disk.used_bytes()
    if not exact:
        show_only_written_pages(disk)
    store = new_store(disk)
    assert pages_of(store.tree, 5) == b"x" * 10 * PAGE
    with pytest.raises(TxfsError, match="no space"):
        fill(store, 6, 2 * MIB_PAGES)
    disk.capacity = disk.used_bytes()
    purge(store, 1)
    assert_sound(store)
    assert pages_of(store.tree, 3) == last


def test_giving_back_leaves_what_the_next_force_needs():
    store = new_store(safe_size=8 * MIB)
    draft = store.draft()
    for page in range(600):
        draft.write_page(1, page, b"x" * PAGE)
    store.commit(draft)
    on_writer(store, lambda writer: writer.give_back(store.space.free.pages, keep_slack=False))
    store.disk.capacity = store.disk.used_bytes()
    assert_sound(store)


def test_max_size_bounds_the_store_and_usage_agrees():
    store = new_store(max_size=6 * MIB)
    used, available = store.usage()
    assert 5 * MIB < used + available <= 6 * MIB
    files, refusal = fill_up(store)
    assert "max_size of 6291456 bytes" in str(refusal)
    assert 6 * MIB - 16 * PAGE < store.disk.used_bytes() <= 6 * MIB
    assert store.usage()[1] < 16 * PAGE and abs(store.usage()[0] - used - available) < 16 * PAGE
    for file in files[:6]:
        purge(store, file)
    assert abs(store.usage()[1] - 3 * MIB) < 32 * PAGE
    rest(store)
    fill(store, 1, 700)
    assert store.disk.used_bytes() <= 6 * MIB
    assert_sound(store)


def test_a_store_beyond_its_max_size_takes_deletions_until_it_fits():
    store = new_store()
    for file in range(1, 7):
        fill(store, file, MIB_PAGES)
    store.close()
    store = new_store(SimulatedDisk(store.disk.image()), max_size=4 * MIB)
    assert store.usage()[1] == 0
    rest(store)
    with pytest.raises(TxfsError, match="max_size"):
        fill(store, 7, 1)
    for file in range(1, 5):
        purge(store, file)
    rest(store)
    fill(store, 7, 100)
    assert store.disk.used_bytes() <= 4 * MIB


def test_a_max_size_without_room_for_files_is_refused_before_anything_is_made():
    disk = SimulatedDisk()
    with pytest.raises(TxfsError, match="raise it to 18432K or more, or lower safe_size"):
        new_store(disk, safe_size=None, max_size=10 * MIB)
    assert disk.names() == []
    new_store(disk, safe_size=MIB).close()
    with pytest.raises(TxfsError, match="safe_size of 1024K"):
        new_store(disk, safe_size=None, max_size=3 * MIB - 1)
    assert new_store(disk, safe_size=None, max_size=3 * MIB).safe.size == MIB


def test_the_host_disk_punches_fills_and_finds_holes(tmp_path):
    with contextlib.closing(HostDisk(str(tmp_path))) as disk:
        disk.create("f")
        disk.resize("f", 4 * MIB)
        disk.write("f", 0, b"x" * 4 * MIB)
        disk.punch("f", MIB, 2 * MIB)
        assert disk.allocation("f").ranges == [(0, MIB), (3 * MIB, 4 * MIB)]
        assert disk.read("f", MIB - 1, 2) == b"x\0"
        assert os.stat(tmp_path / "f").st_blocks * 512 < 2.1 * MIB
        disk.allocate("f", MIB, 2 * MIB)
        assert disk.allocation("f") == Allocation([(0, 4 * MIB)], exact=True)
        assert os.stat(tmp_path / "f").st_blocks * 512 >= 4 * MIB


def test_run_sets_agree_with_sets_of_numbers():
    def numbers(runs):
        return [page for start, count in runs for page in range(start, start + count)]

    rng, runs, model = random.Random(0), RunSet(), set()
    for _ in range(400):
        start, count = rng.randrange(60), rng.randrange(1, 8)
        asked = set(range(start, start + count))
        assert numbers(runs.within(start, count)) == sorted(asked & model)
        assert numbers(runs.without(start, count)) == sorted(asked - model)
        later = RunSet((page, 1) for page in model if page >= start)
        assert runs.first_from(start) == next(iter(later), None)
        if not asked & model:
            runs.add(start, count)
            model |= asked
        elif rng.random() < 0.8:
            with pytest.raises(ValueError, match="in the set already"):
                runs.add(start, count)
            assert runs.discard(start, count) == len(asked & model)
            model -= asked
        elif count <= len(model):
            fitting = [size for _, size in runs if size >= count]
            taken = runs.take(count)
            assert len(set(numbers(taken)) & model) == count and (len(taken) == 1) == bool(fitting)
            model -= set(numbers(taken))
        assert numbers(runs) == sorted(model) and runs.pages == len(model)
        assert runs.last() == ([*runs] or [None])[-1]
