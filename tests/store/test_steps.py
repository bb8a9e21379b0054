"""Long work lets other tasks run, and they read the right thing meanwhile."""

import sys

import pytest
import trio
import trio.testing

from tests.store.support import assert_sound, fill, new_store, on_writer, pages_of, purge
from txfs.store import pagetable, steps
from txfs.store.btree import ALL_KEYS
from txfs.store.compaction.compactor import compact
from txfs.store.layout import PAGE, file_key
from txfs.store.store import NewSnapshot

PAGES = 3000


@pytest.fixture(autouse=True)
def short_turns(monkeypatch):
    """The simulated clock stands still, so only the count of steps ends a turn."""
    monkeypatch.setattr(steps, "_STEPS_PER_TURN", 2)


def fragmented():
    """File 1 has an extent for each page, and no two of them are neighbours on the disk."""
    store = new_store(cache_size=0)
    draft = store.draft()
    extents = store.write_bulk(b"x" * PAGE * PAGES)
    pages = [one.part(at, at + 1) for one in extents for at in range(one.pages)]
    for page, extent in enumerate([*pages[::2], *pages[1::2]]):
        draft.map(1, page, extent.start, extent.checksums)
    draft.put(file_key(1) + b"\0", b"inode")
    draft.put(file_key(1) + b"\3a", b"xattr")
    store.commit(draft)
    store.force()
    return store


def longest_turn(store, work, look=lambda: None):
    """The share of all calls of Python functions that the longest turn of `work` made."""
    calls, turns = 0, []

    def count(*_):
        nonlocal calls
        calls += 1

    class Turns(trio.abc.Instrument):
        def after_task_step(self, task):
            nonlocal calls
            turns.append(calls)
            sys.settrace(earlier)
            look()
            calls = 0
            sys.settrace(count)

    async def uncounted(work):
        sys.settrace(earlier)
        work()
        await trio.lowlevel.checkpoint()

    async def script(writer):
        writer.run_blocking = uncounted
        trio.lowlevel.add_instrument(instrument := Turns())
        await trio.lowlevel.checkpoint()
        await work(writer)
        await trio.lowlevel.checkpoint()
        trio.lowlevel.remove_instrument(instrument)

    earlier = sys.gettrace()
    try:
        on_writer(store, script)
    finally:
        sys.settrace(earlier)
    return max(turns) / sum(turns)


def test_a_slow_step_ends_the_turn():
    clock, turns = trio.testing.MockClock(), []

    def work():
        for _ in range(3):
            clock.jump(0.01)
            turns.append(trio.lowlevel.current_task()._schedule_points)
            yield
        return "result"

    assert trio.run(steps.in_turns, work(), clock=clock) == "result" and len(set(turns)) == 3


def test_a_large_force():
    store, seen = new_store(cache_size=0), set()
    draft = store.draft()
    for page in range(PAGES):
        draft.write_page(page // 50, page % 50, b"%4000d" % page)
    store.commit(draft)

    def look():
        seen.add((pagetable.read(store.tree, 0, 0, 4000), pagetable.read(store.tree, 59, 0, 4000)))

    assert longest_turn(store, lambda writer: writer.force(), look) < 0.45
    assert seen == {(b"%4000d" % 0, b"%4000d" % 2950)}
    assert_sound(store)


def test_freeing_what_a_large_commit_dropped():
    store = fragmented()
    purge(store, 1)
    assert store.wants_force and store.space.limbo_pages < PAGES // 4
    assert longest_turn(store, lambda writer: writer.force()) < 0.4
    assert store.space.free.pages > PAGES
    assert_sound(store)


def test_pages_in_the_backlog_are_used_before_the_file_grows():
    store = new_store()
    [(start, count)] = store.budget.allocate(PAGES)
    store.space.give_back((page, 1) for page in range(start, start + count))
    length, used = store.space.total, store.usage()[0]
    assert store.space.free.pages < PAGES // 2 and used < 100 * PAGE
    fill(store, 1, PAGES)
    assert store.space.total == length
    assert_sound(store)


def test_measuring_and_deleting_a_snapshot():
    store, sizes = fragmented(), []
    store.force(NewSnapshot(b"s", bytes(16), 0))
    purge(store, 1)
    store.force()

    async def measure(writer):
        sizes.append(await writer.snapshot_bytes(store.snapshot(b"s")))

    assert longest_turn(store, measure) < 0.4 and sizes[0] > PAGES * PAGE
    assert longest_turn(store, lambda writer: writer.delete_snapshot(store.snapshots[0])) < 0.3
    assert_sound(store)


def test_a_compaction():
    assert longest_turn(fragmented(), compact) < 0.1


def test_a_file_is_purged_in_commits_of_bounded_size():
    store, removed = fragmented(), []
    other = fill(store, 2, 5)
    while not removed or removed[-1] == 700:
        assert store.tree.get(file_key(1) + b"\0") == b"inode"
        draft = store.draft()
        removed.append(draft.purge_some(1, 700))
        store.commit(draft)
    assert removed == [700] * 4 + [202]
    assert len([*store.tree.scan(*ALL_KEYS)]) == 1 and pages_of(store.tree, 2) == other
    assert_sound(store)


@pytest.mark.parametrize(("first", "last"), [(10, 1000), (2500, 1 << 40)])
def test_a_hole_is_punched_in_steps(first, last):
    draft = fragmented().draft()
    gained = list(draft.punch_in_steps(1, first, last))
    assert sum(gained) == first - min(last, PAGES) and min(gained) == -128
    left = [page for page, _ in pagetable.entries(draft.tree, 1)]
    assert left == [*range(first), *range(last, PAGES)]
