"""No user can use up what others need."""

import errno
import os

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from tests.txn.engine import refuses, running, simulated
from tools.history.memory import MemoryDisk
from txfs.errors import ConflictError
from txfs.txn import shares
from txfs.txn.atoms import LENGTH, READ, WRITE
from txfs.txn.transaction import State

GREEDY, OTHER = 70001, 70002


@simulated
async def test_open_transactions():
    async with running() as engine:
        for uid, share in ((GREEDY, 1024), (OTHER, 768), (os.geteuid(), 4096)):
            begun = [engine.begin(uid=uid) for _ in range(share)]
            with refuses(errno.ENFILE, f"user {uid} has reached the limit of {share} open"):
                engine.begin(uid=uid)
            await engine.manager.abort(begun[0])
            engine.begin(uid=uid)


@simulated
async def test_prepared_transactions_also_after_a_restart():
    disk = MemoryDisk()
    for to_prepare in (256, 0):
        async with running(disk=disk) as engine:
            for _ in range(to_prepare):
                await engine.manager.prepare(engine.begin(uid=GREEDY))
            with refuses(errno.ENFILE, "limit of 256 prepared"):
                await engine.manager.prepare(refused := engine.begin(uid=GREEDY))
            await engine.manager.abort(next(iter(engine.manager.transactions.values())))
            await engine.manager.prepare(refused)
            await engine.manager.prepare(other := engine.begin(uid=OTHER))
            await engine.commit(other)
            assert engine.manager.shares.transactions.allows(GREEDY, 1024 - 256)
            assert not engine.manager.shares.transactions.allows(GREEDY, 1024 - 255)


@simulated
async def test_savepoints():
    async with running() as engine:
        first, second = engine.begin(uid=GREEDY), engine.begin(uid=GREEDY)
        for number in range(4096):
            first.savepoint(b"%d" % number)
        first.savepoint(b"0")
        with refuses(errno.EMLINK, "the transaction tx-1 has reached the limit of 4096"):
            first.savepoint(b"more")
        with refuses(errno.EMLINK, f"user {GREEDY} has reached the limit of 4096 savepoints"):
            second.savepoint(b"a")
        first.release(b"7")
        second.savepoint(b"a")
        await engine.manager.abort(first)
        assert engine.manager.shares.savepoints.allows(GREEDY, 4095)
        assert not engine.manager.shares.savepoints.allows(GREEDY, 4096)


@simulated
async def test_waiters(monkeypatch):
    monkeypatch.setattr(shares, "MAX_WAITERS", 8)
    async with running() as engine:
        await engine.put(f=b"")
        await engine.edit(holder := engine.begin()).put(b"f", b"")

        async def wait(uid):
            await engine.edit(tx := engine.begin(uid=uid)).lock(b"f", None)
            await engine.commit(tx)

        async with trio.open_nursery() as nursery:
            for uid in (GREEDY, GREEDY, OTHER, 0):
                nursery.start_soon(wait, uid)
                await wait_all_tasks_blocked()
            with pytest.raises(ConflictError, match=r"another user's .* operations that wait"):
                await wait(GREEDY)
            await engine.commit(holder)
        assert engine.manager.shares.waiters.allows(GREEDY, 2)


@pytest.mark.parametrize("content", [b"x" * 1000, None], ids=["copies", "locks"])
@simulated
async def test_memory(monkeypatch, content):
    monkeypatch.setattr(shares, "_LEAST_MEMORY", 0)
    async with running(cache_size=256 << 10) as engine:

        async def work(name, uid, count):
            tx = engine.begin(uid=uid)
            await engine.edit(tx).apply([(b"%s%d" % (name, n), content) for n in range(count)])
            return tx

        with refuses(errno.ENOMEM, f"transactions of user {GREEDY} need more"):
            await work(b"a", GREEDY, 2000)
        assert engine.manager.transactions[b"tx-1"].state is State.DOOMED
        await engine.commit(await work(b"b", GREEDY, 50))
        await engine.commit(await work(b"c", 0, 2000))
        assert engine.manager.shares.memory.allows(GREEDY, 256 << 10)
        assert not engine.manager.shares.memory.allows(GREEDY, (256 << 10) + 1)


@pytest.mark.parametrize("has_predecessor", [False, True])
@simulated
async def test_preparing_takes_no_user_past_their_memory(monkeypatch, has_predecessor):
    """Locks take more memory once they are in their files' tables, as they are after a restart."""
    monkeypatch.setattr(shares, "_LEAST_MEMORY", 0)
    async with running(cache_size=256 << 10) as engine:
        manager, memory = engine.manager, engine.manager.shares.memory

        async def locking(files):
            tx = engine.begin(uid=GREEDY)
            for file in files:
                await manager.perform(tx, lambda tx, file=file: tx.lock(file, LENGTH, WRITE))
            return tx

        if has_predecessor:
            await manager.perform(engine.begin(), lambda tx: tx.lock(1000, LENGTH, READ))
        large = await locking(range(1000, 1500))
        assert memory.allows(GREEDY, 0)
        with refuses(errno.ENOMEM, f"transactions of user {GREEDY} need more"):
            await manager.prepare(large)
        assert large.state is State.DOOMED and not engine.volume.store.prepared
        await manager.prepare(small := await locking(range(1000, 1100)))
        assert small.state is State.PREPARED and memory.allows(GREEDY, 0)


@simulated
async def test_what_a_doomed_transaction_keeps_for_its_retry_counts_as_memory():
    async with running() as engine:
        await engine.edit(tx := engine.begin(uid=GREEDY)).put(b"f", b"")
        engine.manager.doom(tx, ConflictError("lost"))
        assert tx.wanted and not engine.manager.shares.memory.allows(GREEDY, 256 << 20)
        await engine.manager.abort(tx)
        assert engine.manager.shares.memory.allows(GREEDY, 256 << 20)
