"""The records of a very long commit reach the disk while readers still see the old state."""

import errno
import random

import pytest
import trio

from tests.store.support import assert_sound, commit, edited, new_store, on_volume, problems, read
from tests.txn.engine import refuses
from tools.crashsim.life import reopened
from txfs.errors import TxfsError
from txfs.fs import attributes, clock, paths
from txfs.fs.access import SYSTEM
from txfs.store.layout import PAGE_FILE
from txfs.txn.versions import Fixed

OLD = {b"%d" % number: b"old" for number in range(300)}
NEW = {name: random.Random(name).randbytes(200) for name in OLD}


def old_store():
    commit(store := new_store(), OLD)
    store.force()
    return store


def contents(tree):
    return {name: read(tree, name) for name in OLD}


def inode_of(reader, name):
    return attributes.get(reader, paths.resolve(reader, SYSTEM, name).file)


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("looked_at", [0, 3, len(OLD)])
def test_a_crash_leaves_all_or_none_with_the_times_that_onlookers_need(prepared, looked_at):
    store, images, looks = old_store(), [], {}

    async def look(volume):
        await trio.sleep(0.001)  # The install takes no time on this clock, and the write 5 ms.
        assert contents(store.tree) == OLD
        for name in list(OLD)[:looked_at]:
            inode_of(volume.latest, name)
            looks[name] = clock.now()

    async def script(volume):
        tx = await edited(volume, NEW, b"t")
        if prepared:
            await volume.manager.prepare(tx)
        store.disk.on_change = lambda: images.append(store.disk.image())
        async with volume.writer.between_forces(), trio.open_nursery() as nursery:
            nursery.start_soon(look, volume)
            await volume.manager.freeze(tx)
            number = await volume.manager.install(tx)
            visible_from = len(images)
            await volume.writer.sync(number)
        # One write and one sync of the safe, unless the new times alone are too long for it.
        assert (len(images) - visible_from == 2) == (looked_at < len(OLD))
        return store.disk.image()

    last, rng = on_volume(store, script), random.Random(0)
    for image in images:
        copy = reopened(image.cut(rng))
        assert contents(copy.tree) in (OLD, NEW)
        assert (b"t" in copy.prepared) == (prepared and contents(copy.tree) == OLD)
    replayed = reopened(last.cut(rng)).tree
    assert contents(replayed) == NEW and len(looks) == looked_at
    assert all(inode_of(Fixed(replayed), name).ctime > when for name, when in looks.items())
    assert problems(store) == []
    assert_sound(store)


def test_a_commit_that_is_then_refused_gives_the_pages_back(monkeypatch):
    store = old_store()

    def refuse(present, draft, *_, **__):
        assert draft.ahead
        raise TxfsError(errno.ENOSPC, "no space")

    async def script(volume):
        tx = await edited(volume, NEW)
        with monkeypatch.context() as patch, refuses(errno.ENOSPC, "no space"):
            patch.setattr(store.budget, "admit", refuse)
            await volume.manager.commit(tx)

    on_volume(store, script)
    assert contents(store.tree) == OLD
    assert_sound(store)


def test_a_failed_sync_of_them_commits_nothing_and_fails_the_store(monkeypatch):
    store = old_store()

    def fail(name):
        assert name == PAGE_FILE
        raise OSError(errno.EIO, "Input/output error")

    async def script(volume):
        tx = await edited(volume, NEW)
        monkeypatch.setattr(store.disk, "sync", fail)
        with pytest.raises(TxfsError):
            await volume.manager.commit(tx)

    on_volume(store, script)
    assert store.failure and contents(store.tree) == OLD
    assert contents(reopened(store.disk.image()).tree) == OLD
