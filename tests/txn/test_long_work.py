"""Long work lets others be served, and they find everything in order meanwhile."""

import itertools
import sys
from collections import Counter
from contextlib import asynccontextmanager

import pytest
import trio

from tests.txn.engine import running, simulated
from txfs.fs import attributes, namespace
from txfs.fs.access import SYSTEM
from txfs.store.btree import Tree
from txfs.store.layout import PAGE
from txfs.txn.atoms import READ, WRITE
from txfs.txn.changes import Changes
from txfs.txn.chores import Chores, do_all, take_slice
from txfs.txn.locker import Locker
from txfs.txn.locks import LockManager
from txfs.txn.locktable import FileLocks

FILES = 1500


@asynccontextmanager
async def most_per_turn(monkeypatch, owner, method):
    """Counts the calls of a method. The list gets the most that were made without a task switch."""
    calls, most, original = Counter(), [], getattr(owner, method)

    class Turns(trio.abc.Instrument):
        number = 0

        def before_task_step(self, task):
            self.number += 1

    def counted(*arguments):
        calls[turns.number] += 1
        return original(*arguments)

    trio.lowlevel.add_instrument(turns := Turns())
    monkeypatch.setattr(owner, method, counted)
    yield most
    await trio.sleep(1)
    most.append(max(calls.values()))


@pytest.mark.parametrize("ending", ["abort", "commit"])
@simulated
async def test_many_locks_go_in_steps_but_stop_counting_at_once(ending):
    async with running() as engine:
        engine.manager.locks.notes.most = 0
        await engine.put(**{str(number): b"old" for number in range(FILES)})
        await engine.edit(tx := engine.begin()).apply([(b"%d" % n, b"new") for n in range(FILES)])
        if ending == "commit":
            await engine.manager.freeze(tx)
        await (engine.manager.abort if ending == "abort" else engine.manager.install)(tx)
        assert len(engine.manager.locks.files) > FILES // 2
        began = trio.current_time()
        await engine.put(**{"0": b"next"})
        assert trio.current_time() < began + 0.1
        await trio.sleep(1)
        assert not engine.manager.locks.files


@pytest.mark.uncompiled
@pytest.mark.parametrize("ending", ["reader", "writer", "prepared"])
@simulated
async def test_many_notes_are_entered_in_steps(monkeypatch, ending):
    async with running() as engine:
        await engine.put(**{str(number): b"old" for number in range(600)})
        await engine.overtaken()
        tx = engine.begin()
        for number in range(600):
            await engine.read(b"%d" % number, tx)
        if ending != "reader":
            await engine.edit(tx).put(b"0", b"new")
        notes = tx.locker.notes
        async with most_per_turn(monkeypatch, FileLocks, "grant") as most:
            await (engine.manager.prepare if ending == "prepared" else engine.commit)(tx)
        assert most[0] < notes * 0.6


@simulated
async def test_large_commits_are_merged_in_steps():
    async with running() as engine:
        await engine.put(**{str(number): b"0" for number in range(300)})
        idle = await engine.overtaken()
        engine.manager.chores.slice_steps = 1
        for version in (b"1", b"2", b"3"):
            await engine.put(**{str(number): version for number in range(300)})
            assert await engine.read(b"299", idle) == b"0"
        await trio.sleep(1)
        assert len(engine.manager.kept) == 1
        assert {await engine.read(b"%d" % number, idle) for number in range(300)} == {b"0"}


@pytest.mark.uncompiled
@pytest.mark.parametrize("removal", ["truncate", "unlink"])
@simulated
async def test_a_fragmented_file_goes_in_steps(monkeypatch, removal):
    async with running() as engine:
        await engine.put(f=b"")
        tx, file = engine.begin(), engine.file(b"f")
        for page in range(3000):
            await engine.write(tx, b"f", 2 * page * PAGE, b"x" * PAGE)
        await engine.commit(tx)

        def remove(tx):
            if removal == "unlink":
                namespace.remove(tx, SYSTEM, 1, b"f", False)
            else:
                attributes.update(tx, SYSTEM, file, attributes.Attributes(size=0))

        async with most_per_turn(monkeypatch, Tree, "delete") as most:
            await engine.manager.perform_plain(remove)
        assert most[0] < 2000 and not engine.manager.locks.files
        assert await engine.pinned_pages() == 0
        assert sum(count for _, count in engine.volume.store.space.bitmap.runs()) < 20


@simulated
async def test_a_transaction_cannot_read_past_a_long_plain_operation():
    async with running() as engine:
        await engine.put(f=b"")
        writer, file = engine.begin(), engine.file(b"f")
        for page in range(4000):  # Several turns, so that the loop below cannot miss them.
            await engine.write(writer, b"f", 2 * page * PAGE, b"x" * PAGE)
        await engine.commit(writer)
        await trio.sleep(1)
        truncate = attributes.Attributes(size=0)
        async with trio.open_nursery() as nursery:
            perform = engine.manager.perform_plain
            nursery.start_soon(perform, lambda tx: attributes.update(tx, SYSTEM, file, truncate))
            while engine.volume.writer.ready:
                await trio.lowlevel.checkpoint()
            assert await engine.read(b"f", engine.begin()) == b""


@simulated
async def test_a_long_chore_is_finished_in_the_background():
    chores, done = Chores(), []
    async with trio.open_nursery() as nursery:
        nursery.start_soon(chores.run)
        for count in (1000, 2000):
            await trio.sleep(1)
            chores.add(map(done.append, range(1000)))
            assert count - 1000 < len(done) < count
            await trio.sleep(1)
            assert len(done) == count
        nursery.cancel_scope.cancel()


def test_very_many_locks_enter_the_global_tree_before_a_second_holder_comes():
    locks = FileLocks()
    for atom in range(0, 8500, 2):
        locks.grant("only", atom, atom + 1, WRITE)
    assert len(locks.tree.overlapping(0, 8500, WRITE)) == 4250


@pytest.mark.parametrize("steps", range(10))
def test_keepers_can_be_dropped_at_any_step_of_their_merge(steps):
    chores = []
    locks = LockManager(merging=lambda *_: None, defer=chores.append)
    reader, bystander = locks.begin(Locker(b"reader")), locks.begin(Locker(b"bystander"))
    locks.acquire(reader, 1, 0, 1, READ)
    locks.acquire(bystander, 1, 100, 101, READ)
    for first in (0, 10):
        writer = locks.begin(Locker(b"writer"))
        for file, atom in itertools.product((1, 2), range(first, first + 6, 2)):
            locks.acquire(writer, file, atom, atom + 1, WRITE)
        assert locks.commit(writer)
    assert take_slice(chores[0], steps + 1)
    locks.abort(reader)
    for chore in chores:
        do_all(chore)
    assert list(locks.files) == [1] and not locks.files[1].versions
    assert list(locks.files[1].holdings) == [bystander]


async def scattered(engine, pages):
    """A transaction that has written every other page of the file `f`."""
    await engine.put(f=b"")
    tx = engine.begin()
    for page in range(pages):
        await engine.write(tx, b"f", 2 * page * PAGE, b"x" * PAGE)
    return tx


@simulated
async def test_an_install_passes_over_scattered_pages_in_steps(monkeypatch):
    async with running() as engine:
        tx = await scattered(engine, FILES)
        await engine.manager.freeze(tx)
        seen, items = [], Changes.items
        monkeypatch.setattr(
            Changes, "items", lambda *all: (seen.append(one) or one for one in items(*all))
        )
        steps = engine.volume.install(tx, engine.volume.store.draft())
        counts = [0, *(len(seen) for _ in steps)]
        assert counts[-1] > FILES and max(b - a for a, b in itertools.pairwise(counts)) < 10


@pytest.mark.uncompiled
@pytest.mark.parametrize("savepoint", [False, True])
@simulated
async def test_a_transaction_cuts_its_own_scattered_pages_by_whole_leaves(monkeypatch, savepoint):
    async with running() as engine:
        tx, file = await scattered(engine, FILES), engine.file(b"f")
        tx.workspace.spill()
        whole = await engine.read(b"f", tx)
        if savepoint:
            tx.savepoint(b"s")
        async with most_per_turn(monkeypatch, Tree, "_descend") as most:
            tx.workspace.cut(file, 20 * PAGE)
        assert most[0] < FILES // 20
        assert await engine.read(b"f", tx) == whole[: 20 * PAGE].ljust(len(whole), b"\0")
        assert await engine.pinned_pages() == (FILES if savepoint else 10)
        if savepoint:
            tx.rollback(b"s")
            assert await engine.read(b"f", tx) == whole


@simulated
async def test_the_copies_of_a_large_transaction_are_freed_in_steps():
    async with running() as engine:
        await engine.edit(tx := engine.begin()).apply([(b"%d" % n, b"x") for n in range(FILES)])
        before, freed = sys.getallocatedblocks(), []
        for _ in tx.workspace.discard():
            freed.append(before - sys.getallocatedblocks())
        assert freed[0] < FILES and freed[-1] > 4 * FILES
