"""Branches: further trees in one store, and who frees which page."""

import errno
import random

import pytest
import trio

from tests.store.support import (
    assert_sound,
    edited,
    new_store,
    on_volume,
    overwrite,
    problems,
    put,
    read,
)
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from tools.crashsim.miniature import miniature
from tools.crashsim.model import files_in
from txfs.backup.check import check
from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.store import pagetable
from txfs.store.compaction.compactor import compact
from txfs.store.layout import PAGE, PAGE_FILE, Extent
from txfs.store.store import BranchStore
from txfs.txn import shares
from txfs.txn.transaction import Options

BIG = 20 * PAGE


async def refused(code, match, work):
    with pytest.raises(TxfsError, match=match) as caught:
        await work
    assert caught.value.errno == code


def test_a_branch_and_the_mount_go_their_own_ways_and_survive_a_kill():
    async def script(volume):
        await put(volume, {b"both": b"old" * BIG, b"gone": b"g"})
        branch = await volume.create_branch(b"work", 7)
        await put(branch, {b"new": b"b" * BIG, b"gone": None})
        await put(volume, {b"both": b"mount", b"other": b"m"})
        await overwrite(branch, b"both", 0, b"new")
        assert files_in(branch.branch.base).keys() == {b"both", b"gone"}

    on_volume(store := new_store(safe_size=1 << 20), script)
    assert store.number > store.root.number and problems(store) == []
    for again in (reopened(store.disk.image()), new_store(SimulatedDisk(store.disk.image()))):
        [branch] = again.branches.values()
        assert (branch.name, branch.uid) == (b"work", 7)
        assert files_in(branch.tree).keys() == {b"both", b"new"}
        assert read(branch.tree, b"both") == b"new" + b"old" * (BIG - 1)
        assert files_in(again.tree).keys() == {b"both", b"gone", b"other"}
        assert read(again.tree, b"both") == b"mount"


def test_a_branch_outlives_the_snapshot_that_it_came_from():
    async def script(volume):
        await put(volume, {b"file": b"1" * BIG})
        await volume.create_snapshot(b"one")
        await put(volume, {b"file": b"2" * BIG})
        await volume.create_snapshot(b"two")
        branch = await volume.create_branch(b"work", 0, b"one")
        await volume.delete_snapshot(b"one")
        await put(volume, {b"other": b"3" * 9 * BIG})
        assert read(branch.store.tree, b"file") == b"1" * BIG
        assert [snapshot.name for snapshot in volume.store.snapshots] == [b"two"]
        await put(branch, {b"own": b"4" * 2 * BIG})
        assert 3 * BIG <= await volume.branch_bytes(b"work") < 4 * BIG

    on_volume(store := new_store(), script)
    assert problems(store) == []


def test_making_a_branch_writes_the_same_on_any_size_of_store():
    def calls(files):
        async def script(volume):
            await put(volume, {b"%d" % number: b"x" * 500 for number in range(files)})
            await volume.writer.force()
            before = volume.store.disk.calls
            await volume.create_branch(b"work", 0)
            return volume.store.disk.calls - before

        return on_volume(new_store(), script)

    assert calls(1500) <= calls(10) + 2


def test_bad_requests_are_refused_with_the_cause(monkeypatch):
    monkeypatch.setattr(shares, "MAX_BRANCHES", 8)

    async def script(volume):
        branch = await volume.create_branch(b"work", 4321)
        await refused(errno.EEXIST, "exists already", volume.create_branch(b"work", 0))
        await refused(errno.EINVAL, "cannot name", volume.create_branch(b"a/b", 0))
        await refused(errno.ENOENT, "no snapshot", volume.create_branch(b"b", 0, b"missing"))
        await refused(errno.ENOENT, "no branch", volume.delete_branch(b"missing"))
        await volume.create_branch(b"second", 4321)
        await refused(errno.EMLINK, "limit of 2 branches", volume.create_branch(b"third", 4321))
        await volume.create_branch(b"another user's", 4322)
        tx = await edited(branch, {b"file": b"data"})
        await refused(errno.ENOTSUP, "in a branch", branch.manager.prepare(tx))
        await branch.manager.commit(tx)
        await volume.delete_branch(b"work")
        await volume.delete_branch(b"another user's")
        await volume.create_branch(b"third", 4321)

    on_volume(new_store(), script)


def test_deleting_a_branch_ends_its_transactions_and_spares_its_readers():
    async def script(volume):
        await put(volume, {b"old": b"o" * BIG})
        await volume.create_snapshot(b"shares")
        branch = await volume.create_branch(b"work", 0)
        await put(volume, {b"old": None})
        await volume.create_snapshot(b"after")
        await put(branch, {b"own": b"w" * BIG})
        tx, tree = await edited(branch, {b"open": b"t" * BIG}), branch.store.tree
        with volume.store.space.keeping(tree.number):
            await volume.delete_branch(b"work")
            await volume.delete_snapshot(b"shares")
            await put(volume, {b"filler": b"f" * 200 * BIG})
            assert (read(tree, b"old"), read(tree, b"own")) == (b"o" * BIG, b"w" * BIG)
        await refused(errno.ESTALE, "work has been deleted", branch.manager.commit(tx))
        await refused(errno.ESTALE, "work has been deleted", put(branch, {b"late": b""}))
        assert not branch.manager.transactions and not volume.branches

    on_volume(store := new_store(), script)
    assert_sound(store)


def test_the_records_of_merges_go_with_their_branch_even_after_a_kill():
    def records(tree):
        return {keys.rest_of(key)[:16] for key, _ in tree.scan(*keys.kind_range(0, keys.MERGED))}

    async def script(volume):
        stays, goes = [(await volume.create_branch(name, 0)).branch for name in (b"a", b"b")]
        draft = volume.store.draft()
        for branch in (stays, goes):
            for number in range(700):
                draft.put(keys.key(0, keys.MERGED, branch.identity + b"%d" % number), b"\1")
        volume.store.commit(draft)
        volume.store.disk.on_change = lambda: images.append(volume.store.disk.image())
        await volume.delete_branch(b"b")
        assert records(volume.store.tree) == {stays.identity}

    images = []
    on_volume(new_store(), script)
    for image in images:
        on_volume(store := new_store(SimulatedDisk(image)), lambda _: trio.sleep(1))
        whole = {branch.identity for branch in store.branches.values()}
        assert records(store.tree) <= whole and problems(store) == []
        if records(store.tree):
            assert len(list(store.tree.scan(*keys.file_range(0)))) == 700 * len(whole)


def test_check_names_damage_in_a_branch_and_the_store_still_mounts():
    async def script(volume):
        branch = await volume.create_branch(b"work", 0)
        await put(branch, {b"file": b"b" * BIG})
        await volume.writer.force()
        return branch.store.tree

    tree = on_volume(store := new_store(), script)
    [(_, value)] = pagetable.entries(tree, 2)
    image = store.disk.image().flipped(PAGE_FILE, Extent.unpack(value).start * PAGE)
    assert check(reopened(image)).damaged_files == [".txfs/branches/work/file"]
    for start, count in tree.root.place.runs:
        for page in range(start, start + count):
            image = image.flipped(PAGE_FILE, page * PAGE + 3)
    assert check(reopened(image)).damaged_files == [".txfs/branches/work/"]
    on_volume(new_store(SimulatedDisk(image)), lambda volume: put(volume, {b"fine": b"yes"}))


def test_a_read_only_store_shows_its_branches_and_takes_no_new_one():
    async def write(volume):
        await put(await volume.create_branch(b"work", 0), {b"file": b"data"})

    async def look(volume):
        branch = volume.branches[b"work"]
        assert read(branch.manager.begin(options=Options(read_only=True)).tree(), b"file")
        await refused(errno.EROFS, "read-only", volume.create_branch(b"new", 0))
        await refused(errno.EROFS, "read-only", volume.delete_branch(b"work"))

    on_volume(store := new_store(), write)
    on_volume(reopened(store.disk.image()), look)


@pytest.mark.parametrize("seed", range(8))
@miniature()
def test_branches_and_snapshots_go_in_any_order_with_all_space_back(seed):
    rng, names = random.Random(seed), [b"%d" % number for number in range(12)]
    trees, snapshots = {None: {}}, {}

    def assert_as_modelled(volume):
        store = volume.store
        found = {name: one.store.tree for name, one in volume.branches.items()} | {None: store.tree}
        kept = {one.name: store.snapshot_tree(one) for one in store.snapshots}
        for model, actual in ((trees, found), (snapshots, kept)):
            assert model == {
                name: {path: data.contents for path, data in files_in(tree).items()}
                for name, tree in actual.items()
            }

    async def change(volume):
        name = rng.choice(list(trees))
        where, files = volume.branches.get(name, volume), trees[name]
        path = rng.choice(names)
        if files.get(path) and rng.random() < 0.5:
            at, data = rng.randrange(len(files[path])), rng.randbytes(rng.choice((9, 2 * PAGE)))
            await overwrite(where, path, at, data)
            files[path] = files[path][:at] + data + files[path][at + len(data) :]
        elif path in files and rng.random() < 0.5:
            await put(where, {path: None})
            del files[path]
        else:
            files[path] = rng.randbytes(rng.choice((0, 900, 3000, BIG)))
            await put(where, {path: files[path]})

    async def toggle_branch(volume, name):
        if name in trees:
            await volume.delete_branch(name)
            del trees[name]
        else:
            origin = rng.choice([None, *snapshots])
            await volume.create_branch(name, 0, origin)
            trees[name] = dict(snapshots.get(origin, trees[None]))

    async def toggle_snapshot(volume, name):
        if snapshots.pop(name, None) is None:
            await volume.create_snapshot(name)
            snapshots[name] = dict(trees[None])
        else:
            await volume.delete_snapshot(name)

    async def work(volume):
        for _ in range(50):
            if (chance := rng.random()) < 0.25:
                await rng.choice((toggle_branch, toggle_snapshot))(volume, rng.choice(names[:4]))
            elif chance < 0.28:
                await compact(volume.writer, step_pages=64)
            else:
                await change(volume)
        assert_as_modelled(volume)

    async def clear(volume):
        left = [(toggle_branch, name) for name in trees if name]
        left += [(toggle_snapshot, name) for name in snapshots]
        for toggle, name in rng.sample(left, len(left)):
            await toggle(volume, name)
            assert_as_modelled(volume)
            assert problems(volume.store) == []
        await put(volume, dict.fromkeys(trees[None]))
        await volume.reclaim()

    store = new_store()
    for script in (work, work, clear):
        on_volume(store := new_store(SimulatedDisk(store.disk.image())), script)
    assert_sound(store)
    assert list(store.space.bitmap.runs()) == sorted(store.tree.root.place.runs)


def test_a_full_branch_leaves_the_room_of_a_prepared_transaction_and_can_be_deleted():
    async def script(volume):
        branch = await volume.create_branch(b"work", 0)
        promised = await edited(volume, {b"%d" % number: b"p" * 900 for number in range(200)})
        await volume.manager.prepare(promised)
        with pytest.raises(TxfsError, match="no space"):
            for number in range(1000):
                await put(branch, {b"%d" % number: b"b" * BIG})
        await volume.manager.commit(promised)
        assert read(branch.store.tree, b"0") == b"b" * BIG
        await volume.delete_branch(b"work")
        await put(volume, {b"room again": b"m" * 10 * BIG})

    on_volume(store := new_store(max_size=4 << 20), script)
    assert problems(store) == []


@pytest.mark.uncompiled
def test_the_store_of_a_branch_lacks_no_part():
    store = new_store()
    assert vars(store).keys() - vars(BranchStore(store, None)).keys() == {"_tree"}
