"""What a transaction is counted for is what it holds, and goes when it ends."""

import errno

import pytest

from tests.txn.engine import refuses, running, simulated
from txfs.errors import TxfsError
from txfs.fs import namespace, paths
from txfs.fs.access import SYSTEM
from txfs.store.layout import PAGE
from txfs.txn.atoms import DATA, READ, WRITE

USER = 70001


def is_unused(limit, share):
    return limit.allows(USER, share) and not limit.allows(USER, share + 1)


@pytest.mark.parametrize("prepared", [False, True])
@simulated
async def test_an_ending_gives_back_every_share(prepared):
    async with running(cache_size=64 << 10) as engine:
        await engine.put(f=b"o" * 4 * PAGE)
        tx, shares = engine.begin(uid=USER), engine.manager.shares
        for page in range(2):
            await engine.write(tx, b"f", page * PAGE + 1, b"n" * 3000)
        tx.savepoint(b"s")
        assert not shares.allows_fragments(1 << 20) and not is_unused(shares.memory, 128 << 20)
        if prepared:
            await engine.manager.prepare(tx)
        await engine.manager.abort(tx)
        assert shares.allows_fragments(1 << 20) and is_unused(shares.memory, 128 << 20)
        assert is_unused(shares.savepoints, 4096) and is_unused(shares.prepared, 256)
        assert is_unused(shares.transactions, 1024)


@simulated
async def test_past_the_budget_a_write_locks_just_its_page():
    async with running(cache_size=16) as engine:
        await engine.put(f=b"o" * 4 * PAGE)
        tx, file = engine.begin(), engine.file(b"f")
        for offset in (0, 2 * PAGE + 5):
            await engine.write(tx, b"f", offset, b"n")
        tx.read(file, 3 * PAGE, 1)
        held = [lock[1:] for lock in tx.locks.held(tx.locker) if lock[2] < DATA[1]]
        assert sorted(held) == [(0, 1, WRITE), (8192, 12288, WRITE), (12288, 16384, READ)]


@simulated
async def test_a_page_counts_once_and_savepoints_catch_few_in_memory():
    async with running() as engine:
        await engine.put(f=b"")
        tx = engine.begin()
        for count in range(1, 101):
            await engine.write(tx, b"f", 0, bytes([count]) * PAGE)
            assert tx.workspace.loose_bytes == PAGE
            tx.savepoint(b"%d" % count)
        assert tx.workspace.marked_loose_bytes == 256 << 10


@simulated
async def test_a_new_file_needs_no_patches_and_leaves_nothing_behind():
    async with running() as engine:
        await engine.edit(tx := engine.begin()).put(b"f", b"")
        file = paths.resolve(tx, SYSTEM, b"f").file
        await engine.write(tx, b"f", 3 * PAGE, b"end")
        await engine.write(tx, b"f", 5, b"middle")
        assert not tx.workspace.fragment_bytes
        await engine.edit(tx).delete(b"f")
        namespace.drop_copies(tx, file)
        assert not list(tx.changes().cuts) and not tx.created


@pytest.mark.parametrize("ending", ["prepare", "abort"])
@simulated
async def test_versions_are_merged_when_their_reader_stops_reading(ending):
    async with running() as engine:
        await engine.overtaken()
        second = await engine.overtaken()
        assert len(engine.manager.kept) == 2
        await getattr(engine.manager, ending)(second)
        assert len(engine.manager.kept) == 1


@simulated
async def test_a_full_disk_first_purges_deleted_files(monkeypatch):
    async with running() as engine:
        purges = []

        async def purge():
            purges.append(True)

        def fail(tx):
            raise TxfsError(errno.ENOSPC)

        monkeypatch.setattr(engine.volume, "reclaim", purge)
        with refuses(errno.ENOSPC, "space"):
            await engine.manager.perform_plain(fail)
        assert purges == [True]


@simulated
async def test_an_old_version_is_read_from_the_middle_of_a_later_write():
    async with running() as engine:
        await engine.put(f=(old := bytes(range(64))))
        reader = await engine.overtaken()
        await engine.write(None, b"f", 0, b"n" * 32)
        assert reader.read(engine.file(b"f"), 10, 30) == old[10:40]
