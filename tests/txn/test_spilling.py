"""Whatever a transaction writes leaves memory, and a savepoint keeps only what a rollback needs."""

import random
import tracemalloc
from functools import partial

import pytest

from tests.txn.engine import running, simulated
from tools.history.memory import MemoryDisk
from txfs.fs import contents, namespace, paths, xattrs
from txfs.fs.access import SYSTEM
from txfs.store.layout import PAGE
from txfs.txn.atoms import WRITE
from txfs.txn.kept import footprint

PAGES = 512
CACHE = 512 << 10
OLD = b"o" * (PAGES * PAGE - 5)


def memory(tx):
    return footprint(tx.workspace.trees())


def writes(kind):
    draw = random.Random(0)
    for page in range(PAGES):
        if kind == "sparse":
            yield (PAGES + page) * PAGE, draw.randbytes(1000)
        else:
            yield page * PAGE + 10, draw.randbytes(1000)
            yield page * PAGE + 2000, draw.randbytes(2000)


@pytest.mark.parametrize("kind", ["write", "mapping", "sparse", "append", "savepoints"])
@simulated
async def test_bytes_spill_by_whatever_call_they_came(kind):
    async with running(cache_size=CACHE) as engine:
        await engine.put(f=OLD)
        tx, file, model = engine.begin(), engine.file(b"f"), bytearray(OLD)
        for count, (offset, data) in enumerate(writes(kind)):
            if kind == "append":
                offset = len(model)
                await engine.edit(tx).append(b"f", data)
            elif kind == "mapping":
                stores = [(offset, data[:9]), (offset + 9, data[9:])]
                await engine.manager.perform(
                    tx, partial(contents.write_stores, file=file, stores=stores)
                )
            else:
                await engine.write(tx, b"f", offset, data)
            if kind == "savepoints" and count % 100 == 0:
                tx.savepoint(b"%d" % count)
            model += bytes(max(0, offset - len(model)))
            model[offset : offset + len(data)] = data
        assert memory(tx) < CACHE // 2
        await engine.commit(tx)
        assert await engine.read(b"f") == model and await engine.pinned_pages() == 0
        assert engine.manager.shares.allows_fragments(CACHE)


@pytest.mark.parametrize("restart", [False, True])
@simulated
async def test_long_attributes_spill(restart):
    disk, values = MemoryDisk(), {b"user.%d" % n: bytes([n]) * 30000 for n in range(50)}
    async with running(disk=disk, cache_size=CACHE) as engine:
        await engine.put(f=b"")
        tx, file = engine.begin(b"t"), engine.file(b"f")
        for name, value in [*((name, b"x" * 9000) for name in values), *values.items()]:
            put = partial(xattrs.put, caller=SYSTEM, file=file, name=name, value=value)
            await engine.manager.perform(tx, put)
        assert memory(tx) < CACHE // 2 and await engine.pinned_pages() <= 50 * 8
        assert xattrs.peek(tx, file) == values == {n: xattrs.get(tx, file, n) for n in values}
        await (engine.manager.prepare if restart else engine.commit)(tx)
    async with running(disk=disk) as engine:
        if restart:
            await engine.commit(engine.manager.transactions[b"t"])
        assert xattrs.peek(engine.volume.latest, file) == values
        assert await engine.pinned_pages() == 0


@simulated
async def test_a_savepoint_keeps_only_what_a_rollback_needs():
    async with running() as engine:
        edit = engine.edit(tx := engine.begin())

        async def remove(path):
            file = paths.resolve(tx, SYSTEM, path).file
            await edit.delete(path)
            namespace.drop_copies(tx, file)

        await edit.put(b"before", b"b" * 20 * PAGE)
        tx.savepoint(b"s")
        await remove(b"before")
        for _ in range(10):
            await edit.put(b"scratch", b"s" * 32 * PAGE)
            await remove(b"scratch")
        assert await engine.pinned_pages() == 20 and len(tx.created) == 1
        await edit.put(b"after", b"a" * 32 * PAGE)
        tx.rollback(b"s")
        assert await engine.pinned_pages() == 20
        assert await engine.read(b"before", tx) == b"b" * 20 * PAGE
        await remove(b"before")
        tx.release(b"s")
        assert await engine.pinned_pages() == 0


@simulated
async def test_a_savepoint_copies_nothing_of_a_large_transaction():
    async with running() as engine:
        await engine.edit(tx := engine.begin()).apply([(b"%d" % n, b"x") for n in range(1000)])
        tx.changes()  # The few latest changes enter the tree.
        tracemalloc.start()
        try:
            tx.savepoint(b"s")
            tx.rollback(b"s")
            assert tracemalloc.get_traced_memory()[1] < 4000
        finally:
            tracemalloc.stop()


@simulated
async def test_a_prepared_transaction_keeps_no_pages_in_memory_or_for_savepoints():
    async with running() as engine:
        await engine.edit(tx := engine.begin()).put(b"f", b"0" * 20 * PAGE)
        tx.savepoint(b"s")
        await engine.edit(tx).put(b"f", b"1" * 8 * PAGE)
        await engine.manager.prepare(tx)
        assert memory(tx) < PAGE and await engine.pinned_pages() == 0
        await engine.commit(tx)
        assert await engine.read(b"f") == b"1" * 8 * PAGE


@pytest.mark.parametrize("at_once", [256, 257])
@simulated
async def test_very_many_small_stores_lock_whole_pages(at_once):
    async with running() as engine:
        await engine.put(f=OLD)
        tx, file, model = engine.begin(), engine.file(b"f"), bytearray(OLD)
        engine.manager.locks.escalate_after = 1 << 30
        for batch in range(40):
            start = len(OLD) - (batch + 1) * PAGE
            stores = [(start + 15 * number, b"n") for number in range(at_once)]
            await engine.manager.perform(
                tx, partial(contents.write_stores, file=file, stores=stores)
            )
            assert tx.holds(file, (start + 1, start + 2), WRITE) == (at_once > 256 or batch > 31)
            for offset, data in stores:
                model[offset : offset + 1] = data
        await engine.commit(tx)
        assert await engine.read(b"f") == model


@simulated
async def test_open_transactions_share_the_memory_for_pages():
    async with running(cache_size=CACHE) as engine:
        for number, tx in enumerate([engine.begin() for _ in range(16)]):
            await engine.edit(tx).put(b"%d" % number, b"x" * 2 * PAGE)
            assert memory(tx) < PAGE
