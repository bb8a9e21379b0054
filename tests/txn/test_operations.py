"""How an operation waits and fails, and what is left of its transaction."""

import errno
from functools import partial

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from tests.txn.engine import refuses, running, simulated
from txfs.errors import ConflictError, TxfsError
from txfs.fs import contents
from txfs.fs.access import SYSTEM
from txfs.fs.bypath import Editor
from txfs.store.layout import PAGE
from txfs.txn.atoms import READ, WRITE
from txfs.txn.transaction import Options, State
from txfs.txn.waiting import Watch


@simulated
async def test_each_kind_of_wait_has_its_limit():
    class Impatient(Watch):
        def check(self, request, waited):
            return 0 if waited > 1.9 else 100

    async with running(lock_wait=7, plain_wait=3) as engine:
        await engine.put(f=b"old")
        await engine.write(engine.begin(b"holder", uid=5), b"f", 0, b"new")
        began = trio.current_time()
        with refuses(errno.EBUSY, "^a transaction has locked f; try again"):
            await engine.write(None, b"f", 0, b"x")
        assert trio.current_time() == pytest.approx(began + 3)
        for uid, rival in ((0, "transaction holder"), (5, "transaction holder"), (6, "another")):
            with refuses(errno.EDEADLK, f"^conflict on f with {rival}.*after waiting 7 s") as lost:
                await engine.edit(engine.begin(uid=uid)).lock(b"f", None)
            assert lost.value.other == (None if uid == 6 else "holder")
        with refuses(errno.EDEADLK, "after waiting 2 s"):
            edit = Editor(
                partial(engine.manager.perform, engine.begin(), watch=Impatient()), SYSTEM
            )
            await edit.lock(b"f", None)
        assert not engine.manager.locks.queue and engine.manager.counters["conflicts"] == 4


@pytest.mark.parametrize("ending", ["timeout", "abort", "commit"])
@simulated
async def test_a_wait_ends_with_its_transaction(ending):
    async with running() as engine:
        await engine.put(f=b"")
        await engine.edit(engine.begin(options=Options(timeout=30))).lock(b"f", None)
        await trio.sleep(5)
        tx = engine.begin(options=Options(timeout=0.05 if ending == "timeout" else None))

        async def wait():
            with refuses(errno.ETIMEDOUT if ending == "timeout" else errno.ESTALE, "transaction"):
                await engine.edit(tx).lock(b"f", None)

        began = trio.current_time()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(wait)
            await wait_all_tasks_blocked()
            if ending != "timeout":
                await getattr(engine.manager, ending)(tx)
        assert trio.current_time() < began + 0.1
        await engine.edit(engine.begin()).lock(b"f", None)
        assert trio.current_time() == pytest.approx(began + 25)


@pytest.mark.parametrize(
    ("code", "half_done", "tries", "dooms"),
    [
        (errno.ENOENT, False, 1, False),
        (errno.ENOENT, True, 1, True),
        (errno.EIO, False, 1, True),
        (errno.ENOSPC, False, 2, True),
        (errno.ENOSPC, True, 1, True),
    ],
)
@simulated
async def test_which_failures_doom(code, half_done, tries, dooms):
    calls = []

    def fail(tx):
        calls.append(tx)
        if half_done:
            tx.workspace.put(b"half of something", b"x")
        raise TxfsError(code, "planted")

    async with running() as engine:
        doomed, forces = [], engine.volume.store.root.generation
        engine.manager.on_doom = doomed.append
        with refuses(code, "planted"):
            await engine.manager.perform(tx := engine.begin(), fail)
        assert len(calls) == tries and doomed == [tx] * dooms
        assert (engine.volume.store.root.generation > forces) == (tries > 1)
        with refuses(code, "planted"):
            await engine.manager.perform_plain(fail)
        assert len(calls) == tries + 1 + (code == errno.ENOSPC)
        if not half_done:
            with refuses(code, "planted"):
                await engine.manager.perform(tx := engine.begin(None, Options(True)), fail)
            assert tx.state is State.ACTIVE


@simulated
async def test_a_bug_dooms_the_transaction_and_is_logged(caplog):
    async with running() as engine:
        with refuses(errno.EIO, r"internal error \(ZeroDivisionError\)"):
            await engine.manager.perform(tx := engine.begin(), lambda _: 1 // 0)
        with refuses(errno.EIO, "internal error"):
            await engine.commit(tx)
    assert "ZeroDivisionError" in caplog.text
    caplog.clear()


@pytest.mark.uncompiled
@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("failures", [1, 2])
@simulated
async def test_a_commit_on_a_full_disk_is_tried_once_more(monkeypatch, prepared, failures):
    async with running() as engine:
        await engine.edit(tx := engine.begin()).put(b"f", b"x" * 20 * PAGE)
        if prepared:
            await engine.manager.prepare(tx)
        errors, commit = [TxfsError(errno.ENOSPC)] * failures, engine.volume.store.commit

        def flaky(*arguments, **options):
            if errors:
                raise errors.pop()
            return commit(*arguments, **options)

        monkeypatch.setattr(engine.volume.store, "commit", flaky)
        if failures == 2:
            with refuses(errno.ENOSPC, "space"):
                await engine.commit(tx)
            assert tx.state is (State.PREPARED if prepared else State.DOOMED)
        if failures == 1 or prepared:
            await engine.commit(tx)
            assert await engine.read(b"f") == b"x" * 20 * PAGE
        assert await engine.pinned_pages() == 0


@simulated
async def test_what_is_durable_when_an_answer_is_given():
    async with running() as engine:
        store, relaxed = engine.volume.store, Options(durability="relaxed")
        await engine.put(f=b"")
        assert store.durable == store.tree.number == engine.manager.awaited
        await engine.edit(tx := engine.begin(options=relaxed)).put(b"f", b"relaxed")
        await engine.commit(tx)
        assert store.durable < store.tree.number
        for ending in (engine.commit, engine.manager.abort):
            await engine.edit(tx := engine.begin(options=relaxed)).put(b"f", b"prepared")
            for step in (engine.manager.prepare, ending):
                number = store.tree.number
                await step(tx)
                assert store.durable == store.tree.number == number + 1
        counters = engine.manager.counters
        assert (counters["commits"], counters["aborts"], counters["plain_commits"]) == (3, 1, 0)


@simulated
async def test_what_each_state_refuses():
    async with running() as engine:
        await engine.put(f=b"old")
        query, prepared = engine.begin(b"q", Options(read_only=True)), engine.begin(b"p")
        await engine.manager.prepare(prepared)
        await engine.manager.prepare(prepared)
        for tx, why in ((query, "q is read-only"), (prepared, "p is prepared")):
            with refuses(errno.EROFS, why):
                await engine.write(tx, b"f", 0, b"x")
            assert await engine.read(b"f", tx) == b"old" and not tx.locker.holdings
        with refuses(errno.EROFS, "read-only"):
            await engine.manager.prepare(query)
        with refuses(errno.EEXIST, "q exists already"):
            engine.begin(b"q")
        with refuses(errno.EINVAL, "add --read-only"):
            engine.begin(options=Options(within=b"f"))
        with refuses(errno.ENOENT, "no savepoint s in the transaction q"):
            query.rollback(b"s")
        engine.manager.doom(prepared, ConflictError("it has promised"))
        for tx in (query, prepared):
            await engine.commit(tx)
            for ending in (engine.commit, engine.manager.abort, engine.manager.prepare):
                with refuses(errno.ESTALE, "has ended"):
                    await ending(tx)
        tx = engine.begin()
        engine.volume.store.fail(OSError(errno.EIO, "the disk has failed"))
        with refuses(errno.EIO, "the disk has failed"):
            await engine.write(tx, b"f", 0, b"x")


@simulated
async def test_a_plain_write_gives_back_the_pages_that_it_does_not_install():
    async with running() as engine:
        await engine.put(f=b"")

        def twice(tx):
            for filler in (b"1", b"2"):
                contents.write(tx, SYSTEM, engine.file(b"f"), 0, filler * 20 * PAGE)

        def fail(tx):
            twice(tx)
            raise TxfsError(errno.EINVAL, "planted")

        await engine.manager.perform_plain(twice)
        with refuses(errno.EINVAL, "planted"):
            await engine.manager.perform_plain(fail)
        assert await engine.pinned_pages() == 0 and await engine.read(b"f") == b"2" * 20 * PAGE
        assert engine.manager.counters["plain_commits"] == 1


@pytest.mark.parametrize("granularity", ["page", "byte"])
@simulated
async def test_how_much_a_read_locks(granularity):
    async with running() as engine:
        await engine.put(f=b"x" * 3 * PAGE)
        tx, file = engine.begin(options=Options(granularity=granularity)), engine.file(b"f")
        tx.read(file, PAGE + 8, 8)
        span = (PAGE, 2 * PAGE) if granularity == "page" else (PAGE + 8, PAGE + 16)
        await engine.edit(tx).put(b"new", b"needs no locks")
        assert [lock for lock in tx.locks.held(tx.locker) if lock[0] != 1] == [(file, *span, READ)]
        assert tx.holds(file, span, READ) and not tx.holds(file, span, WRITE)
        assert tx.holds(file + 1, span, WRITE) and not tx.holds(file + 2, span, READ)
        with refuses(errno.EROFS, "Read-only"):
            engine.volume.latest.lock(file, span, WRITE)
