"""Which side leads, what it copies, and what happens when a side fails or is full."""

import errno
import itertools
import threading

import pytest

from tests.store.mirror.support import (
    FILES,
    assert_holds,
    assert_refused,
    copy,
    damaged,
    filled,
    noise,
    opened,
    remove,
    session,
    states,
)
from tests.store.support import commit, new_store, on_volume, read
from tools.crashsim.disk import Fault, SimulatedDisk
from tools.crashsim.life import reopened
from txfs.errors import TxfsError
from txfs.store.compaction.compactor import compact
from txfs.store.layout import MIRROR_FILE, PAGE, PAGE_FILE, SAFE_FILE
from txfs.store.mirror import catchup, opening
from txfs.store.mirror.catchup import CatchUp
from txfs.store.mirror.opening import open_mirrored
from txfs.store.mirror.record import MOST_RUNS, coarsened
from txfs.store.mirror.side import Side
from txfs.store.runs import RunSet
from txfs.store.store import StoreOptions

NEW = {b"new": noise(20 * PAGE, 1)}
either_way = pytest.mark.parametrize("order", [1, -1], ids=["as-store", "as-mirror"])


@pytest.fixture
def slowly(monkeypatch):
    """Nothing is copied before the store is served."""
    monkeypatch.setattr(opening, "AT_ONCE_PAGES", 0)
    monkeypatch.setattr(catchup, "STEP_PAGES", 32)


def catch_up(store):
    return CatchUp(store, store.mirror, store.mirror.catching_up)


def test_each_side_is_a_whole_store_that_is_written_only_as_a_side():
    for disk in filled():
        assert_holds(disk, FILES)
        with pytest.raises(TxfsError, match=r"has a mirror.*mirror=/.*degraded"):
            new_store(disk)


@either_way
def test_a_stale_side_gets_only_what_it_lacks(order):
    newer, older = filled()[::order]
    session(*(newer, None)[::order], NEW)
    before = older.bytes_written[PAGE_FILE]
    store = session(*(newer, older)[::order])
    assert states(store) == ["current", "current"]
    assert 20 * PAGE < older.bytes_written[PAGE_FILE] - before < 50 * PAGE
    assert_holds(older, FILES | NEW)


def test_a_side_catches_up_with_what_compaction_has_moved():
    first, second = filled()
    session(first, second, {b"gap": noise(1000 * PAGE)})
    session(first, second, {b"last": noise(400 * PAGE)})
    remove(store := opened(first, None), b"gap", b"big")
    assert on_volume(store, lambda volume: compact(volume.writer)).moved
    store.close()
    session(first, second)
    assert_holds(second, FILES | {b"last": noise(400 * PAGE), b"big": None})
    assert second.used_bytes() == first.used_bytes()


def test_a_side_with_more_commits_loses_to_one_that_went_on_alone():
    first, second = filled()
    store = opened(first, second)
    cut = copy(second)
    commit(store, {b"unanswered": b"x"})
    session(None, cut, NEW)
    assert reopened(first.image()).number == reopened(cut.image()).number
    session(first := copy(first), cut)
    assert_holds(first, NEW | {b"unanswered": None})


@either_way
@pytest.mark.parametrize("when", ["unmounted", "mounted", "alone"])
def test_an_old_copy_of_a_side_never_wins(order, when):
    first, second = filled()
    store = opened(first, None if when == "alone" else second)
    old = copy(first)
    commit(store, {b"first": b"1"})
    if when != "mounted":
        store.close()
        old = old if when == "alone" else copy(first)
        store = opened(first, second)
    commit(store, NEW)
    if when == "mounted":
        store.close()
    session(*(old, second := copy(second))[::order])
    for disk in old, second:
        assert_holds(disk, FILES | NEW | {b"first": b"1"})


@either_way
def test_sides_that_have_diverged_are_refused_until_one_is_emptied(order):
    first, second = filled()
    session(first, None, {b"mine": b"1"})
    session(None, second, {b"yours": b"2"})
    assert_refused((first, second)[::order], r"diverged.*txfs export.*empty that directory")
    session(new := SimulatedDisk(), second)
    assert_holds(new, FILES | {b"yours": b"2", b"mine": None})


@pytest.mark.parametrize("mounted", [False, True])
def test_an_old_copy_that_has_gone_on_alone_has_diverged(mounted):
    first, second = filled()
    old, store = copy(first), opened(first, second)
    old = copy(first) if mounted else old
    commit(store, NEW)
    if mounted:
        store.close()
    session(old, None, {b"late": b"1"})
    assert_refused((old, second), "diverged")


def test_sides_of_two_copies_of_a_pair_have_diverged():
    first, second = filled()
    clones = copy(first), copy(second)
    session(first, second, NEW)
    session(*clones, {b"other": b"1"})
    assert_refused((first, clones[1]), "diverged")


def test_a_side_that_could_not_be_mounted_alone_does_not_lead_afterwards():
    first, second = filled()
    store = opened(first, second)
    torn = 1 + store.safe.head % store.safe.size // PAGE
    commit(store, {b"one": b"1"})
    commit(store, {b"two": b"2"})
    first = damaged(first, SAFE_FILE, [torn])
    assert_refused((first, None), "is damaged")
    session(first, copy(second))
    assert_holds(first, {b"one": b"1", b"two": b"2"})


def test_a_look_at_each_side_alone_is_no_divergence():
    first, second = filled()
    session(None, second)
    session(first, None, NEW)
    session(first, second)
    assert_holds(second, FILES | NEW)


@either_way
@pytest.mark.parametrize("roots", [(), (0, 1)])
def test_a_newer_side_does_not_lose_with_its_record(order, roots):
    first, second = filled()
    store = opened(first, None)
    commit(store, {b"one": b"1"})
    commit(store, {b"two": b"2"})
    if not roots:
        store.close()
    first = damaged(damaged(first, MIRROR_FILE, range(32)), PAGE_FILE, roots)
    assert_refused((first, second)[::order], "seems newer")


def test_what_is_not_this_stores_mirror_is_refused():
    first, _ = filled()
    stranger = SimulatedDisk()
    stranger.create("holiday.jpg")
    plain = new_store()
    plain.close()
    assert_refused((first, stranger), "not a side of this store")
    assert_refused((first, plain.disk), "another store")
    assert_refused((plain.disk, filled()[1]), "another store")
    assert_refused((plain.disk, copy(plain.disk)), "not each other's mirror")
    assert_refused((SimulatedDisk(), plain.disk), "a store of its own")
    assert_refused((SimulatedDisk(), stranger), "other files")
    assert_refused((SimulatedDisk(), first), "a side of another store")


def test_an_interrupted_catch_up_goes_on_where_it_was(slowly):
    store = new_store()
    commit(store, FILES)
    store.close()
    first, second = store.disk, SimulatedDisk()
    store = opened(first, second)
    whole, work = store.mirror.lacking.pages, catch_up(store)
    for _ in range(5):
        work.step()
    work.save_progress()
    commit(store, NEW)
    assert_refused((None, second), "has not caught up")
    store = opened(first := copy(first), second := copy(second))
    assert states(store) == ["current", "catching up"]
    assert store.mirror.lacking.pages <= whole - 5 * 32 + 30
    catch_up(store).run()
    assert_holds(second, FILES | NEW)


def test_a_page_that_is_written_while_it_is_being_copied_keeps_its_new_bytes(slowly, monkeypatch):
    first, _ = filled()
    store, read_runs = opened(first, second := SimulatedDisk()), catchup.read_runs
    page = next(iter(store.mirror.lacking))[0]

    def overtaken(*arguments):
        data = read_runs(*arguments)
        store.disk.write(PAGE_FILE, page * PAGE, b"n" * PAGE)
        return data

    monkeypatch.setattr(catchup, "read_runs", overtaken)
    catch_up(store).step()
    assert second.read(PAGE_FILE, page * PAGE, PAGE) == b"n" * PAGE


def test_a_long_list_of_lacking_pages_is_covered_by_a_short_one():
    pages = RunSet((page * page, 1) for page in range(2, MOST_RUNS + 9))
    covering = coarsened(pages)
    assert len([*covering]) <= MOST_RUNS and not any(covering.without(*run) for run in pages)


@pytest.mark.parametrize("side", [0, 1])
def test_whichever_call_fails_on_one_side_the_other_goes_on(side):
    start, failures = filled(), 0
    for call in itertools.count(1):
        disks = [copy(disk) for disk in start]
        store = opened(*disks)
        disks[side].fault = Fault(last := disks[side].calls + call, errno.EIO, evicts=True)
        commit(store, NEW)
        store.force()
        if disks[side].calls < last:
            break
        failures += states(store)[side] == "failed"
        assert_holds(disks[1 - side], NEW)
        session(*(disks := [copy(disk) for disk in disks]))
        assert_holds(disks[side], NEW)
    assert failures >= 8


def test_a_commit_fails_if_the_last_side_cannot_record_that_it_is_alone(monkeypatch):
    first, second = filled()
    store, sync = opened(first, second), first.sync

    def sync_all_but_the_record(name):
        if name == MIRROR_FILE:
            raise OSError(errno.EIO, "Input/output error")
        sync(name)

    monkeypatch.setattr(first, "sync", sync_all_but_the_record)
    second.fault = Fault(second.calls + 2, errno.EIO)
    with pytest.raises(TxfsError, match="no more writes"):
        commit(store, {b"small": b"1"})


@pytest.mark.parametrize("side", [0, 1])
def test_a_full_side_makes_the_store_full(side):
    disks = filled()
    store = opened(*disks)
    disks[side].capacity = disks[side].used_bytes() + 100 * PAGE
    with pytest.raises(TxfsError, match="no space left"):
        commit(store, {b"huge": noise(1000 * PAGE)})
    assert states(store) == ["current", "current"] and store.usage()[1] < 1000 * PAGE
    assert disks[0].used_bytes() == disks[1].used_bytes()
    commit(store, {b"big": None})
    commit(store, NEW)
    assert_holds(disks[side], NEW)


def test_a_mirror_that_is_too_small_is_refused_and_binds_the_store_to_nothing():
    store, small = new_store(), SimulatedDisk()
    commit(store, FILES)
    small.capacity = 100 * PAGE
    with pytest.raises(TxfsError, match=r"cannot copy the store to /second.*No space"):
        opened(first := copy(store.disk), small)
    assert read(new_store(first).tree, b"big") == FILES[b"big"]


def test_max_size_and_giving_back_hold_for_each_side():
    disks = filled()
    store = opened(*disks, max_size=8 << 20)
    with pytest.raises(TxfsError, match="max_size"):
        for number in itertools.count():
            commit(store, {b"fill-%d" % number: noise(64 * PAGE)})
    assert all(7 << 20 < disk.used_bytes() <= 8 << 20 for disk in disks)
    remove(store, *(b"fill-%d" % earlier for earlier in range(number)))
    store.close()
    assert all(disk.used_bytes() < 4 << 20 for disk in disks)


def test_a_read_only_mount_reads_the_newer_side_and_writes_neither():
    first, second = filled()
    session(None, second, NEW)
    before = first.image(), second.image()
    store = opened(first, second, read_only=True)
    assert states(store) == ["stale", "current"] and read(store.tree, b"new") == NEW[b"new"]
    store.close()
    assert (first.image(), second.image()) == before


def test_the_two_syncs_overlap(monkeypatch):
    disks, both = filled(), threading.Barrier(2, timeout=30)
    store = open_mirrored(Side("/first", disks[0]), Side("/second", disks[1]), StoreOptions())
    met = []
    for disk in disks:
        monkeypatch.setattr(disk, "sync", lambda name: met.append((name, both.wait())))
    commit(store, {b"small": b"1"})
    assert sorted(met) == [(SAFE_FILE, 0), (SAFE_FILE, 1)]
