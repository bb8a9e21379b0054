"""What old versions cost, and that merging them changes nothing that a transaction reads."""

import random

import pytest

from tests.txn.engine import running, simulated
from txfs.errors import ConflictError
from txfs.fs import directories, keys
from txfs.store.btree import Tree
from txfs.store.layout import PAGE
from txfs.txn.atoms import READ
from txfs.txn.kept import footprint
from txfs.txn.locktable import FileLocks
from txfs.txn.transaction import Options, State


def names(tx):
    return sorted(entry.name for entry in directories.entries(tx, keys.ROOT))


def behind(tx):
    """What follows it in the dependence graph."""
    found, pending = set(), [tx.locker]
    while pending:
        pending += (new := pending.pop().successors - found)
        found |= new
    return found


@simulated
async def test_aborted_prepared_transactions_do_not_pile_up():
    async with running() as engine:
        idle = await engine.overtaken()
        for _ in range(20):
            for tx in (engine.begin(), engine.begin()):
                await engine.manager.prepare(tx)
                await engine.manager.abort(tx)
        assert len(behind(idle)) < 6 and idle.locker.precedes(engine.begin().locker)


@simulated
async def test_an_idle_transaction_pins_one_version_of_a_file_that_is_rewritten():
    async with running() as engine:
        await engine.put(big=b"0" * 64 * PAGE)
        idle = await engine.overtaken()
        for number in range(1, 30):
            await engine.put(big=bytes([number]) * 64 * PAGE)
        assert 64 <= await engine.pinned_pages() < 80 and len(engine.manager.kept) == 1
        assert await engine.read(b"big", idle) == b"0" * 64 * PAGE
        await engine.commit(idle)
        assert await engine.pinned_pages() == 0


@simulated
async def test_overwrites_of_one_page_do_not_add_up():
    async with running(cache_size=1 << 20) as engine:
        await engine.put(page=b"0" * PAGE)
        idle = await engine.overtaken()
        for number in range(500):
            await engine.write(None, b"page", 0, random.Random(number).randbytes(PAGE))
        assert await engine.read(b"page", idle) == b"0" * PAGE
        await engine.commit(idle)


@simulated
async def test_commits_that_overlap_in_time_are_merged_too():
    async with running() as engine:
        await engine.put(a=b"", b=b"")
        idle = await engine.overtaken()
        writer = engine.begin()
        for number in range(100):
            await engine.edit(writer).put(b"ab"[number % 2 :][:1], b"%d" % number)
            writer, _ = engine.begin(), await engine.commit(writer)
        assert len(engine.manager.kept) == 1 and len(behind(idle)) < 6
        assert [await engine.read(name, idle) for name in (b"a", b"b")] == [b"", b""]


@simulated
async def test_a_commit_that_comes_first_is_seen_between_two_that_come_later():
    async with running() as engine:
        await engine.put(f=b"0", gone=b"")
        earlier = engine.begin()
        idle = await engine.overtaken()
        await engine.edit(earlier).apply([(b"f", b"1"), (b"seen", b"")])
        await engine.commit(earlier)
        assert names(idle) == [b"bait", b"f", b"gone", b"seen"]
        await engine.put(f=b"2", unseen=b"", gone=None)
        assert await engine.read(b"f", idle) == b"1"
        assert names(idle) == [b"bait", b"f", b"gone", b"seen"]


@pytest.mark.uncompiled
@simulated
async def test_a_listing_does_not_look_at_names_that_were_added_behind_it(monkeypatch):
    scanned, scan = [], Tree.scan

    def counted(*arguments):
        for item in scan(*arguments):
            scanned.append(item)
            yield item

    async with running() as engine:
        await engine.put(**{f"old{number}": b"" for number in range(20)})
        listed = names(reader := engine.begin())
        for number in range(100):
            await engine.put(**{f"new{number}": b""})
        monkeypatch.setattr(Tree, "scan", counted)
        assert names(reader) == listed and len(scanned) == 20


@simulated
async def test_a_commit_does_not_visit_the_versions_kept_before_it_began(monkeypatch):
    visited, holders = [], FileLocks.holders

    def counted(*arguments):
        visited.append(len(found := holders(*arguments)))
        return found

    async with running() as engine:
        await engine.put(f=b"0")
        earlier = [engine.begin() for _ in range(100)]
        await engine.overtaken()
        for number, tx in enumerate(earlier):  # Each keeps its neighbours from being merged.
            await engine.edit(tx).put(b"other%d" % number, b"")
            await engine.commit(tx)
            await engine.put(f=b"%d" % number)
        monkeypatch.setattr(FileLocks, "holders", counted)
        await engine.put(f=b"last")
        assert len(engine.manager.kept) > 100 and max(visited, default=0) < 50


@simulated
async def test_a_merged_commit_is_still_named_in_a_conflict():
    async with running() as engine:
        await engine.put(a=b"", b=b"")
        losers = [await engine.overtaken() for _ in range(2)]
        for name, path in ((b"first", b"a"), (b"second", b"b"), (b"third", b"b")):
            await engine.edit(tx := engine.begin(name)).put(path, name)
            await engine.commit(tx)
        expected = (
            "a with transaction first: ",
            r"b with transaction second \(or a later commit\): ",
        )
        for loser, text in zip(losers, expected, strict=True):
            with pytest.raises(ConflictError, match=f"^conflict on {text}it has committed") as lost:
                await engine.edit(loser).put(text[:1].encode(), b"lost")
            assert (lost.value.path, lost.value.other) == (text[0], text.split()[3].strip(":"))


@simulated
async def test_the_user_for_whom_most_is_kept_pays():
    async with running(cache_size=1 << 20) as engine:
        modest, greedy = await engine.overtaken(uid=1), []
        while all(tx.state is State.ACTIVE for tx in greedy):
            greedy.append(await engine.overtaken(uid=2))
            assert len(greedy) < 200
        assert len(greedy) > 10 and modest.state is State.ACTIVE
        assert "too many old versions" in str(greedy[0].doomed)


@simulated
async def test_read_only_transactions_do_not_pile_up_old_pages_in_memory():
    async with running(cache_size=4 << 20) as engine:
        await engine.put(f=b"")
        readers = []
        for number in range(1, 81):
            await engine.write(None, b"f", 0, bytes([number]) * 8 * PAGE)
            readers.append(engine.begin(options=Options(read_only=True)))
            await engine.manager.start(readers[-1])
        assert footprint(tx.kept.tree for tx in readers) < 1 << 20
        for number, tx in enumerate(readers, 1):
            assert await engine.read(b"f", tx) == bytes([number]) * 8 * PAGE
            await engine.commit(tx)
        assert await engine.pinned_pages() == 0


@simulated
async def test_a_commit_that_only_read_keeps_its_locks():
    """The reader saw a commit that `first` precedes, so it should have seen its write too."""
    async with running() as engine:
        await engine.put(f=b"old")
        first, reader = await engine.overtaken(), engine.begin()
        assert [await engine.read(name, reader) for name in (b"bait", b"f")] == [b"new", b"old"]
        await engine.commit(reader)
        with pytest.raises(ConflictError):
            await engine.edit(first).put(b"f", b"new")


@simulated
async def test_merging_adds_no_lock_that_was_not_held():
    async with running() as engine:
        await engine.put(f=b"old")
        first, reader = await engine.overtaken(), engine.begin()
        await engine.read(b"f", reader)
        await engine.commit(reader)
        (keeper,) = first.locker.successors
        assert keeper.holdings[engine.file(b"f")].modes == READ
