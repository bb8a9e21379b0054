"""Every page has one owner, whatever happens to snapshots."""

import random

import pytest

from tests.store.support import commit, new_store, on_volume, overwrite, problems, put, read
from tools.crashsim.disk import SimulatedDisk
from txfs.fs import keys, paths
from txfs.fs.access import SYSTEM
from txfs.store import pagetable
from txfs.store.layout import PAGE, PAGE_FILE, Extent
from txfs.store.space.ledger import Retired
from txfs.txn.transaction import Options
from txfs.txn.versions import Fixed


def owned_pages(store):
    return sum(count for _, count in store.space.bitmap.runs())


@pytest.mark.parametrize("seed", range(5))
def test_random_creates_and_deletes_leak_nothing_and_give_the_space_back(seed):
    rng, files, snapshots = random.Random(seed), {}, {}
    store = new_store()

    async def delete(volume, name):
        del snapshots[name]
        await volume.writer.force()
        before, held = owned_pages(store), await volume.writer.snapshot_bytes(store.snapshot(name))
        await volume.delete_snapshot(name)
        assert (before - owned_pages(store)) * PAGE == held

    async def step(volume):
        action, name = rng.random(), b"f%d" % rng.randrange(40)
        if action < 0.15:
            snapshots[label := rng.randbytes(4).hex().encode()] = files.copy()
            await volume.create_snapshot(label)
        elif action < 0.25 and snapshots:
            await volume.reclaim()
            await delete(volume, rng.choice(sorted(snapshots)))
        elif action < 0.6 and files.get(name):
            old, data = files[name], rng.randbytes(rng.choice((1, 5000, 70000)))
            at = rng.randrange(len(old))
            files[name] = old[:at] + data + old[at + len(data) :]
            await overwrite(volume, name, at, data)
        else:
            files[name] = rng.choice((None, *map(rng.randbytes, (900, 900, 5000, 120000))))
            await put(volume, {name: files[name]})

    async def steps(volume):
        for _ in range(30):
            await step(volume)

    for _ in range(6):
        on_volume(store, steps)
        assert problems(store) == []
        store = new_store(SimulatedDisk(store.disk.image().cut(rng)))
        for label, held in snapshots.items():
            tree = store.snapshot_tree(store.snapshot(label))
            assert {name: read(tree, name) for name in held} == held

    async def empty(volume):
        await put(volume, dict.fromkeys(files))
        await volume.reclaim()
        assert owned_pages(store) > 100
        for name in rng.sample(sorted(snapshots), len(snapshots)):
            await delete(volume, name)

    on_volume(store, empty)
    assert problems(store) == [] and owned_pages(store) == 2  # one leaf
    size = store.space.total
    commit(store, {b"large": rng.randbytes((size - 200) * PAGE)})
    assert store.space.total == size


def test_check_catches_a_leak(monkeypatch):
    store = new_store()
    commit(store, {b"f": b"x" * 100_000})
    on_volume(store, lambda volume: volume.create_snapshot(b"s"))
    commit(store, {b"f": b"y"})
    monkeypatch.setattr(store.space, "disown", lambda _: None)
    on_volume(store, lambda volume: volume.delete_snapshot(b"s"))
    [problem] = problems(store)
    assert "pages are leaked" in problem


def store_with_twins():
    store = new_store()
    commit(store, {b"a": b"x" * 16 * PAGE, b"b": b"x" * 16 * PAGE})
    a, b = (paths.resolve(Fixed(store.tree), SYSTEM, name).file for name in (b"a", b"b"))
    [(_, value)] = pagetable.entries(store.tree, a)
    return store, b, Extent.unpack(value)


def test_check_catches_a_page_with_two_owners():
    store, other, extent = store_with_twins()
    draft = store.draft()
    draft.map(other, 0, extent.start, extent.checksums)
    draft.mapped.clear()
    store.commit(draft)
    store.force()
    assert problems(store) == [f"page {extent.start} has two owners"]


def test_check_catches_a_page_that_is_in_use_and_free():
    store, _, extent = store_with_twins()
    store.space.disown([Retired(extent.start, 1)])
    store.force()
    [problem] = problems(store)
    assert "in use but marked as free" in problem


def test_check_catches_a_file_without_its_name():
    store, _, _ = store_with_twins()
    draft = store.draft()
    draft.delete(keys.entry_key(keys.ROOT, keys.name_hash(b"b"), b"b"))
    store.commit(draft)
    store.force()
    assert "b has a name that its directory does not list" in problems(store)


@pytest.mark.parametrize("later_snapshot", [False, True])
def test_deleting_a_snapshot_spares_what_a_read_only_transaction_reads(later_snapshot):
    store, old = new_store(cache_size=0), random.Random(0).randbytes(200_000)

    async def script(volume):
        await put(volume, {b"f": old})
        await volume.create_snapshot(b"s")
        await put(volume, {b"other": b"so that the reader's version is not the snapshot's"})
        reader = volume.manager.begin(options=Options(read_only=True))
        await put(volume, {b"f": old[::-1]})
        if later_snapshot:
            await volume.create_snapshot(b"later")
        await volume.delete_snapshot(b"s")
        for start, count in store.space.free:
            store.disk.write(PAGE_FILE, start * PAGE, bytes(count * PAGE))
        assert read(reader.tree(), b"f") == old
        used = store.usage()[0]
        await volume.manager.abort(reader)
        assert store.usage()[0] <= used - len(old)

    on_volume(store, script)
