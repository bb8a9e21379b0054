"""Damaged copies are read around and rewritten, with a mirror and without."""

import errno
import functools
import random

import pytest
import trio

from tests.store.mirror.support import (
    FILES,
    assert_holds,
    copy,
    damaged,
    filled,
    noise,
    opened,
    page_of,
    remove,
    scrub,
    states,
)
from tests.store.support import commit, edited, new_store, on_volume, put, read
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from tools.crashsim.model import observe
from txfs.backup.check import check
from txfs.backup.scrubbing import Scrubber
from txfs.errors import TxfsError
from txfs.fs.volume import Volume
from txfs.store.compaction.compactor import compact
from txfs.store.layout import MIRROR_FILE, PAGE, PAGE_FILE, SAFE_FILE
from txfs.store.mirror import keeper
from txfs.store.mirror.record import RecordFile
from txfs.store.repair import scrub as scrubbing


async def history(volume):
    """Leaves pages that only a snapshot, a branch, a prepared transaction or the safe holds."""
    await put(volume, FILES | {b"old": noise(40 * PAGE, 1)})
    await volume.create_snapshot(b"s")
    await put(volume, {b"old": None} | {b"small-%d" % n: b"new" for n in range(0, 60, 4)})
    await volume.create_branch(b"b", 0, None)
    await put(volume.branches[b"b"], {b"own": noise(40 * PAGE, 2)})
    await volume.manager.prepare(await edited(volume, {b"promised": noise(40 * PAGE, 3)}, b"p"))
    await volume.writer.force()
    for number in range(4):
        await put(volume, {b"late-%d" % number: noise(3000 + number * 9 * PAGE, number)})


@functools.cache
def killed_pair():
    disks = SimulatedDisk(), SimulatedDisk()
    on_volume(opened(*disks, safe_size=128 * PAGE), history)
    return disks


def pages_in(place):
    return [page for start, count in place.runs for page in range(start, start + count)]


@pytest.mark.parametrize("seed", range(12))
def test_a_third_of_one_side_can_be_damaged(seed):
    rng, disks, side = random.Random(seed), [*map(copy, killed_pair())], seed % 2
    expected = observe(reopened(disks[0].image()))
    # Every third seed loses all that could name the store.
    vital = {PAGE_FILE: [0, 1], SAFE_FILE: [0], MIRROR_FILE: [0, 16]} if seed % 3 == 0 else {}
    for name in PAGE_FILE, SAFE_FILE, MIRROR_FILE:
        pages = range(disks[side].size(name) // PAGE)
        chosen = [*rng.sample(pages, len(pages) // 3), *vital.get(name, ())]
        disks[side] = damaged(disks[side], name, chosen)
    assert observe(opened(*disks, read_only=True, safe_size=None)) == expected
    store = opened(*disks, safe_size=None)
    if seed >= 6:
        assert observe(store) == expected
    result = scrub(store)
    assert result.problems == [] and result.repaired > 0 and states(store) == ["current"] * 2
    for disk in disks:
        assert check(alone := reopened(disk.image())).problems == []
        assert observe(alone) == expected and not RecordFile(disk).is_damaged()
    assert scrub(store).repaired == 0


def test_damage_to_different_pages_of_both_sides_loses_nothing():
    first, second = filled()
    start = page_of(reopened(first.image()).tree, b"big")
    disks = damaged(first, PAGE_FILE, [start]), damaged(second, PAGE_FILE, [start + 1])
    assert read(opened(*disks).tree, b"big") == FILES[b"big"]
    for disk in disks:
        assert_holds(disk, FILES)


def test_damage_to_the_same_page_of_both_sides_gives_eio_and_names_the_files():
    disks = killed_pair()
    store = reopened(disks[0].image())
    lost = [page_of(store.tree, b"big", 7), page_of(store.branches[b"b"].tree, b"own")]
    lost += [store.prepared[b"p"].runs[0][0]]
    store = opened(*(damaged(disk, PAGE_FILE, lost) for disk in disks), safe_size=None)
    with pytest.raises(TxfsError, match="checksum") as failure:
        read(store.tree, b"big")
    assert failure.value.errno == errno.EIO and read(store.tree, b"small-1") == FILES[b"small-1"]
    result = scrub(store)
    assert result.damaged_files == [
        *("big", ".txfs/snapshots/s/big"),
        *(".txfs/branches/b/big", ".txfs/branches/b/own"),
    ]
    assert "the prepared transaction p is damaged" in result.problems


def test_an_unreadable_sector_is_read_from_the_other_side_and_rewritten(monkeypatch):
    first, second = filled()
    bad = {page_of(reopened(first.image()).tree, b"big", 3) * PAGE}
    read_disk, write_disk = first.read, first.write

    def failing(name, offset, length):
        if name == PAGE_FILE and any(offset <= at < offset + length for at in bad):
            raise OSError(errno.EIO, "Input/output error")
        return read_disk(name, offset, length)

    monkeypatch.setattr(first, "read", failing)
    monkeypatch.setattr(first, "write", lambda *a: (bad.discard(a[1]), write_disk(*a)))
    store = opened(first, second)
    assert read(store.tree, b"big") == FILES[b"big"]
    assert not bad and states(store) == ["current"] * 2


def test_a_damaged_leader_is_repaired_before_it_is_copied_over_the_other_side():
    first, second = filled()
    first = damaged(first, PAGE_FILE, [page_of(reopened(first.image()).tree, b"big", 9)])
    for disks in (None, second), (first, None), (first, second):
        opened(*disks).close()
    store = opened(first, second)
    assert states(store) == ["current", "catching up"]

    async def main():
        async with Volume(store).running() as volume, trio.open_nursery() as nursery:
            nursery.start_soon(keeper.keep, store, Scrubber(volume).repair)
            while store.mirror.catching_up:
                await trio.sleep(0.01)
            nursery.cancel_scope.cancel()

    trio.run(main)
    assert_holds(first, FILES)
    assert_holds(second, FILES)


def test_compaction_moves_the_good_copy():
    first, second = filled()
    store = opened(first, second)
    commit(store, {b"gap": noise(1000 * PAGE)})
    commit(store, {b"last": noise(400 * PAGE)})
    remove(store, b"gap", b"big")
    store.close()
    store = opened(first := damaged(first, PAGE_FILE, [page_of(store.tree, b"last", 399)]), second)
    assert on_volume(store, lambda volume: compact(volume.writer)).moved
    assert_holds(first, {b"last": noise(400 * PAGE)})


@functools.cache
def lone_store():
    """With the nodes of its three trees."""
    store = new_store(safe_size=128 * PAGE)
    on_volume(store, history)
    store.close()
    tops = store.snapshot(b"s").tree, store.branches[b"b"].forced_place, store.root.tree
    return store.disk, {place for top in tops for place in (top, *store.nodes.load(top).values)}


def without_copy(copy, places):
    runs = [run for place in places for run in place.runs_of(copy)]
    return damaged(lone_store()[0], PAGE_FILE, [p for s, n in runs for p in range(s, s + n)])


def test_a_damaged_copy_of_metadata_is_logged_and_repaired_when_it_is_read(caplog):
    sound, nodes = lone_store()
    store = reopened(sound.image())
    places = [*nodes, store.root.catalog, store.prepared[b"p"].state]
    report = check(reopened((disk := without_copy(0, places)).image()))
    assert report.repairable == len(report.problems) == len(places)
    caplog.clear()
    store = new_store(disk, safe_size=None)
    on_volume(store, lambda volume: trio.sleep(0))
    assert observe(store) == observe(reopened(sound.image()))
    assert caplog.text.count("is damaged; repaired it") == len(places)
    assert check(reopened(disk.image())).problems == []


@pytest.mark.parametrize("option", [{"repairs_in_place": False}, {"read_only": True}])
def test_repairs_can_be_switched_off(option, caplog):
    disk = without_copy(0, lone_store()[1])
    store = new_store(disk, safe_size=None, **option)
    observe(store)
    result = scrub(store)
    assert "left it as it is" in caplog.text and not store.pages.mender.repaired
    assert "were not repaired" in result.problems[0] and result.damaged_files == []
    assert len(check(reopened(disk.image())).problems) == len(lone_store()[1])


def test_a_scrub_finds_the_second_copies_that_no_read_looks_at():
    store = new_store(disk := without_copy(1, nodes := lone_store()[1]), safe_size=None)
    for name, page in (PAGE_FILE, 0), (SAFE_FILE, 0):
        disk.write(name, page * PAGE, noise(PAGE))
    result = scrub(store)
    assert (result.problems, result.repaired) == ([], len(nodes) + 1)
    assert check(reopened(disk.image().cut(random.Random(0)))).problems == []


def test_a_scrub_names_the_files_of_a_lost_node_as_check_does():
    sound = reopened(lone_store()[0].image())
    disk = damaged(sound.disk, PAGE_FILE, pages_in(sound.tree.root.values[3]))
    named = check(reopened(disk.image())).damaged_files
    assert named and sorted(scrub(new_store(disk, safe_size=None)).damaged_files) == sorted(named)


def test_a_scrub_writes_a_lost_bitmap_anew():
    store = new_store(disk := copy(lone_store()[0]), safe_size=None)
    store.space.bitmap.save = lambda place, save=store.space.bitmap.save: (
        save(place) if store.forces else []
    )
    for page in pages_in(store.space.bitmap.places[0]):
        disk.write(PAGE_FILE, page * PAGE, noise(PAGE))
    assert scrub(store).problems == [] and check(reopened(disk.image())).problems == []


def test_a_reader_with_an_outdated_pointer_overwrites_nothing():
    store = new_store()
    place = store.write_blob(b"blob")
    store.space.give_back(place.runs_of(1))
    store.disk.write(PAGE_FILE, place.runs[0][0] * PAGE, b"x" * PAGE)
    assert store.pages.read_blob(place) == b"blob"
    assert store.disk.read(PAGE_FILE, place.runs[0][0] * PAGE, PAGE) == b"x" * PAGE


@pytest.mark.parametrize("seed", range(4))
def test_a_scrub_misses_nothing_while_the_store_changes(seed, monkeypatch):
    monkeypatch.setattr(scrubbing, "STEP_BYTES", 1)
    first, second = map(copy, killed_pair())
    second = damaged(second, PAGE_FILE, range(2, second.size(PAGE_FILE) // PAGE))
    store, rng = opened(first, second, safe_size=None), random.Random(seed)

    async def script(volume):
        async def change():
            actions = [
                lambda: put(volume, {b"big": noise(30 * PAGE, rng.random())}),
                lambda: put(volume, {b"small-%d" % rng.randrange(60): b"changed"}),
                lambda: volume.create_snapshot(b"%f" % rng.random()),
                lambda: volume.delete_snapshot(b"s"),
                lambda: volume.delete_branch(b"b"),
                lambda: volume.manager.commit(volume.manager.transactions[b"p"]),
                lambda: compact(volume.writer, step_pages=64),
            ]
            for action in rng.sample(actions, len(actions)):
                await trio.sleep(rng.random() / 20)
                await action()
                during.append(not results)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(change)
            results.append(await Scrubber(volume).run())

    during, results = [], []
    on_volume(store, script)
    store.close()
    assert sum(during) >= 3 and results[0].problems == []
    assert check(reopened(second.image())).problems == []


def test_a_scrub_gives_way_to_commits(monkeypatch):
    monkeypatch.setattr(scrubbing, "STEP_BYTES", 1)
    monkeypatch.setattr("time.thread_time", lambda: 0)

    async def duration(volume, busy):
        async def work():
            while busy:
                await put(volume, {b"hot": b"%f" % trio.current_time()})

        async with trio.open_nursery() as nursery:
            nursery.start_soon(work)
            began = trio.current_time()
            await Scrubber(volume).run()
            busy = False
        return trio.current_time() - began

    idle, busy = (
        on_volume(opened(*filled()), functools.partial(duration, busy=busy)) for busy in (0, 1)
    )
    assert busy > 2 * idle
