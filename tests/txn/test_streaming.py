"""A commit of very many long values streams them, and is as atomic and durable as any other."""

import errno
import itertools
import random
import tracemalloc
from functools import partial

import pytest
import trio

from tests.store.support import assert_sound, commit, edited, new_store, on_volume, problems, put
from tests.store.support import read as read_file
from tests.txn.engine import refuses, running, simulated
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from txfs.fs import paths, xattrs
from txfs.fs.access import SYSTEM
from txfs.store.disk import HostDisk
from txfs.store.durability.streaming import StreamingDraft
from txfs.store.layout import file_key
from txfs.txn.changes import Spilled
from txfs.txn.chores import do_all
from txfs.txn.prepared import save
from txfs.txn.versions import Fixed


def values(count, length):
    return {b"user.%d" % n: random.Random(n).randbytes(length) for n in range(count)}


async def labelled(volume, labels):
    tx = await edited(volume, {b"f": b"new"}, b"t")
    file = paths.resolve(tx, SYSTEM, b"f").file
    for name, value in labels.items():
        label = partial(xattrs.put, caller=SYSTEM, file=file, name=name, value=value)
        await volume.manager.perform(tx, label)
    return tx


def labels_in(tree):
    file = paths.resolve(Fixed(tree), SYSTEM, b"f").file
    return file and xattrs.peek(Fixed(tree), file)


@pytest.mark.parametrize("ending", ["commit", "prepare", "keep"])
def test_long_values_are_never_all_in_memory(tmp_path, ending):
    store = new_store(HostDisk(str(tmp_path / "store"), create=True), cache_size=1 << 20)
    labels = values(200, 60_000)

    async def script(volume):
        tx = await labelled(volume, labels)
        tracemalloc.start()
        try:
            if ending == "prepare":
                await volume.manager.prepare(tx)
            elif ending == "keep":
                volume.keep(tx, b"kept")
                await volume.manager.keep_copy(tx)
            await volume.manager.commit(tx)
            assert tracemalloc.get_traced_memory()[1] < 3 << 20
        finally:
            tracemalloc.stop()
        assert all(
            labels_in(one.store.tree) == labels for one in [volume, *volume.branches.values()]
        )

    on_volume(store, script)
    store.close()


@pytest.mark.parametrize("length", [600, 3000, 20_000])
@pytest.mark.parametrize("prepared", [False, True])
def test_a_crash_leaves_all_of_it_or_none_and_nothing_later_without_it(prepared, length):
    store, labels, images = new_store(), values(100_000 // length, length), []

    async def script(volume):
        tx = await labelled(volume, labels)
        if prepared:
            await volume.manager.prepare(tx)
        store.disk.on_change = lambda: images.append(store.disk.image())
        logged = store.logged_bytes
        await volume.manager.freeze(tx)
        await volume.manager.install(tx)
        assert store.logged_bytes == logged
        await put(volume, {b"later": b"x"})
        images.append(store.disk.image())

    on_volume(store, script)
    seen, rng = [], random.Random(0)
    for image in images:
        copy = reopened(image.cut(rng))
        seen.append((labels_in(copy.tree), read_file(copy.tree, b"later")))
        assert (b"t" in copy.prepared) == (prepared and seen[-1][0] is None)
    outcomes = [(None, None), (labels, None), (labels, b"x")]
    assert {outcomes.index(one) for one in seen} >= {0, 2} and seen[-1] == outcomes[2]
    assert problems(store) == []
    assert_sound(store)


def test_no_later_commit_reaches_the_safe_before_its_force():
    store = new_store()

    async def script(volume):
        async with volume.writer.between_forces():
            tx, before = await labelled(volume, values(5, 9000)), store.number
            for one in (tx, await edited(volume, {b"later": b"x"})):
                await volume.manager.freeze(one)
                await volume.manager.install(one)
            await trio.sleep(5)
            assert store.durable == before == reopened(store.disk.image()).number
        await trio.sleep(1)
        assert store.durable == before + 2

    on_volume(store, script)


def test_a_full_disk_refuses_it_and_gets_its_pages_back():
    store = new_store(SimulatedDisk())
    store.disk.capacity = 3 << 20

    async def script(volume):
        tx = await labelled(volume, values(20, 60_000))
        with refuses(errno.ENOSPC, "no space"):
            await volume.manager.commit(tx)
        await volume.manager.chores.finish()

    on_volume(store, script)
    assert labels_in(store.tree) is None
    assert_sound(store)


@pytest.mark.parametrize("safe_size", [64 << 10, 8 << 20])
def test_once_prepared_it_commits_on_a_full_disk_with_any_safe(safe_size):
    store, labels = new_store(), values(15, 60_000)

    async def prepare(volume):
        await volume.manager.prepare(await labelled(volume, labels))

    on_volume(store, prepare)
    store = new_store(SimulatedDisk(store.disk.image()), safe_size=safe_size)
    store.disk.capacity = store.disk.used_bytes() + (1 << 20)
    for length in (100_000, 2000):
        with refuses(errno.ENOSPC, "no space"):
            for number in range(1000):
                commit(store, {b"%d-%d" % (length, number): b"x" * length})
    on_volume(store, lambda volume: volume.manager.commit(volume.manager.transactions[b"t"]))
    assert labels_in(store.tree) == labels and problems(store) == []


@simulated
async def test_names_are_listed_without_their_spilled_values(monkeypatch):
    async with running(cache_size=64 << 10) as engine:
        monkeypatch.setattr(Spilled, "load", None)
        tx = await labelled(engine.volume, labels := values(20, 30_000))
        file = paths.resolve(tx, SYSTEM, b"f").file
        assert tx.workspace.spilled_value_bytes
        assert sorted(xattrs.names(tx, SYSTEM, file)) == sorted(labels)


def test_long_values_are_purged_a_few_at_a_time():
    store, counts = new_store(), []
    draft = store.draft()
    for number in range(41):
        draft.put(file_key(9) + bytes([number]), bytes(60_000 if number else 10))
    while (left := len([*draft.tree.scan(file_key(9), file_key(10))])) and len(counts) < 50:
        counts.append(left)
        assert (draft.purge_some(9, 100) < 100) == (not draft.tree.get(file_key(9) + b"\0"))
    assert counts == [41, 34, 27, 20, 13, 6]


def test_the_state_of_a_prepared_transaction_is_written_in_steps():
    store = new_store()

    async def script(volume):
        tx = await edited(volume, {b"%d" % n: b"x" * 1000 for n in range(1500)}, b"t")
        do_all(volume.install(tx, trial := StreamingDraft(store.draft(), store.space, None, 0)))
        writes = []
        store.pages.write = lambda some: writes.extend(len(data) for _, data in some)
        written = [0, *(sum(writes) for _ in save(tx, trial))]
        assert written[-1] == sum(writes) > 3_000_000
        assert max(b - a for a, b in itertools.pairwise(written)) <= 1 << 20

    on_volume(store, script)
