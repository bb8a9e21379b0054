"""The transaction manager in scenes with an exact order of events."""

import random

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from tests.txn.engine import running, simulated
from tools.history.memory import MemoryDisk
from txfs.errors import ConflictError, TxfsError
from txfs.store.layout import PAGE
from txfs.txn.atoms import WRITE


@simulated
async def test_read_wait_is_spent_once_for_each_writer():
    async with running(read_wait=1) as engine:
        await engine.put(a=b"old", b=b"old")
        writer, reader = engine.begin(), engine.begin()
        await engine.edit(writer).apply([(b"a", b"new"), (b"b", b"new")])
        began = trio.current_time()
        assert [await engine.read(name, reader) for name in (b"a", b"b")] == [b"old", b"old"]
        assert trio.current_time() - began == pytest.approx(1)


@simulated
async def test_a_retry_keeps_its_age_locks_first_and_beats_a_younger_rival(concurrency):
    async with running(concurrency, read_wait=0) as engine:
        await engine.put(a=b"", b=b"")
        attempt = engine.begin()
        await engine.edit(attempt).put(b"a", b"first attempt")
        engine.manager.doom(attempt, ConflictError("lost"))
        await engine.manager.abort(attempt)
        rival = engine.begin(b"rival")
        await engine.edit(rival).put(b"b", b"rival")
        retry = engine.begin(b"retry", retrying=attempt)
        await engine.manager.start(retry)

        async def lose():
            with pytest.raises(ConflictError, match="transaction retry: it is older"):
                await engine.edit(rival).put(b"a", b"rival")

        async with trio.open_nursery() as nursery:
            nursery.start_soon(lose)
            await wait_all_tasks_blocked()
            await engine.edit(retry).put(b"b", b"retry")
        await engine.commit(retry)
        assert await engine.read(b"b") == b"retry"


@simulated
async def test_retries_converge_under_heavy_contention(concurrency):
    """Sixteen clients move units between three accounts, in both directions."""
    draw, names, retries = random.Random(1), [b"a", b"b", b"c"], []

    async def transfer(engine, accounts):
        tx = None
        for attempt in range(11):
            tx = engine.begin(retrying=tx)
            try:
                await engine.manager.start(tx)
                for name, amount in zip(accounts, (1, -1), strict=True):
                    balance = int(await engine.read(name, tx))
                    await trio.sleep(draw.random() / 100)
                    await engine.edit(tx).put(name, b"%d" % (balance + amount))
                await engine.commit(tx)
                return retries.append(attempt)
            except ConflictError:
                await engine.manager.abort(tx)

    async def client(engine):
        for _ in range(10):
            await transfer(engine, draw.sample(names, 2))

    async with running(concurrency) as engine:
        await engine.put(a=b"0", b=b"0", c=b"0")
        async with trio.open_nursery() as nursery:
            for _ in range(16):
                nursery.start_soon(client, engine)
        assert sum([int(await engine.read(name)) for name in names]) == 0
    assert len(retries) == 160 and max(retries) > 0


@pytest.mark.parametrize("ending", ["commit", "abort"])
@simulated
async def test_a_prepared_transaction_keeps_its_changes_and_locks_over_a_crash(concurrency, ending):
    disk, old = MemoryDisk(), {b"gone": b"old", b"page": b"o" * 5000, b"n": b"1\n"}
    new = {b"gone": None, b"page": b"n" * 3000, b"n": b"3\n"}
    async with running(concurrency, disk) as engine:
        await engine.put(**{name.decode(): data for name, data in old.items()})
        edit = engine.edit(tx := engine.begin(b"t"))
        await edit.apply([(b"gone", None), (b"page", new[b"page"])])
        await edit.add(b"n", 2)
        await engine.manager.prepare(tx)
    async with running(concurrency, disk) as engine:
        for name, data in old.items():
            assert await engine.read(name) == data
            with pytest.raises(ConflictError, match="transaction t: timed out"):
                await engine.read(name, engine.begin())
        await getattr(engine.manager, ending)(engine.manager.transactions[b"t"])
        tx = engine.begin()
        found = {name: await engine.read(name, tx) for name in old}
        assert found == (new if ending == "commit" else old)


@simulated
async def test_versions_are_kept_apart_only_while_someone_can_tell_them_apart():
    async with running() as engine:
        await engine.put(f=b"0", g=b"0")
        readers = []
        for number in range(1, 41):
            readers.append(engine.begin())
            await engine.read(b"f", readers[-1])
            await engine.put(f=b"%d" % number, g=b"%d" % number)
        assert len(engine.manager.kept) == 40
        for number, reader in enumerate(readers):
            assert await engine.read(b"g", reader) == b"%d" % number
        for reader in readers[1:]:
            await engine.manager.abort(reader)
        assert len(engine.manager.kept) == 1
        with pytest.raises(ConflictError):
            await engine.edit(readers[0]).put(b"g", b"lost")
        assert not engine.manager.kept and not engine.manager.locks.files


@pytest.mark.parametrize(("low", "high"), [(3, 10), (PAGE, 2 * PAGE), (PAGE - 1, PAGE + 1)])
@simulated
async def test_a_prepared_lock_keeps_its_exact_bounds_over_a_restart(low, high):
    disk, own = MemoryDisk(), (11 << 60, 1 << 64)
    async with running(disk=disk) as engine:
        await engine.put(f=b"o" * 3 * PAGE)
        await engine.write(tx := engine.begin(b"t"), b"f", low, b"n" * (high - low))
        engine.manager.locks.grant(tx.locker, engine.file(b"f"), *own, WRITE)
        held = engine.manager.locks.held(tx.locker, WRITE)
        await engine.manager.prepare(tx)
    async with running(disk=disk) as engine:
        for offset in (low, high - 1):
            with pytest.raises(TxfsError, match="a transaction has locked f"):
                await engine.write(None, b"f", offset, b"!")
        for offset in (low - 1, high):
            await engine.write(None, b"f", offset, b"!")
        tx = engine.manager.transactions[b"t"]
        assert sorted(engine.manager.locks.held(tx.locker)) == sorted(held)
        await engine.commit(tx)
        assert (await engine.read(b"f"))[low - 1 : high + 1] == b"!" + b"n" * (high - low) + b"!"
