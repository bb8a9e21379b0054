"""Format 2, and the way there. format-2.tar.xz is never made again.

It holds the store of a daemon that was killed, and a dump. One branch is in the catalog and has
outlived its snapshot, another has a commit in the safe, and a prepared transaction is to be kept.
"""

import contextlib
import random
import shutil
from pathlib import Path

import pytest
from msgspec.structs import replace

from tests.store.support import new_store, on_volume, problems
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from tools.crashsim.model import files_in
from txfs.backup.check import check_store
from txfs.backup.exporting import export_tree
from txfs.backup.loading import load_dump
from txfs.backup.opening import reading
from txfs.errors import TxfsError
from txfs.fs import paths, xattrs
from txfs.fs.access import SYSTEM
from txfs.store.layout import PAGE_FILE, SAFE_FILE
from txfs.store.recovery import open_store
from txfs.store.root import read_roots, write_root
from txfs.store.store import StoreOptions
from txfs.txn.versions import Fixed

FIRST = {b"small": b"small\n", b"bulk": b"first\n" * 20_000}
PRESENT = FIRST | {b"bulk": b"present\n" * 10_000}
FORCED = FIRST | {b"own": b"forced\n" * 10_000}
LOGGED = {b"small": b"small\n", b"own": b"logged\n" * 10_000}
# user::rw-, user:1234:r--, group::---, mask::r--, other::---
ACL = bytes.fromhex(
    "02000000 01000600ffffffff 02000400d2040000 04000000ffffffff 10000400ffffffff 20000000ffffffff"
)


def held(tree):
    return {path: data.contents for path, data in files_in(tree).items()}


def acl_in(tree):
    file = paths.resolve(Fixed(tree), SYSTEM, b"small").file
    return xattrs.get(Fixed(tree), file, b"system.posix_acl_access")


def unpack(version, to):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{version}.tar.xz"), to)
    return to / "store"


def image_of(store):
    disk = SimulatedDisk()
    for name in (PAGE_FILE, SAFE_FILE):
        data = (store / name).read_bytes()
        disk.create(name)
        disk.resize(name, len(data))
        disk.write(name, 0, data)
        disk.sync(name)
    disk.sync_directory()
    return disk.image()


def test_the_store_opens_whole(tmp_path):
    async def script(volume):
        assert volume.branches[b"forced"].branch.uid == 1234
        assert held(volume.branches[b"forced"].branch.base) == FIRST
        await volume.manager.abort(volume.manager.transactions[b"prepared"])
        return {name: held(one.store.tree) for name, one in volume.branches.items()}

    image = image_of(unpack(2, tmp_path))
    assert reopened(image).branches[b"logged"].number > reopened(image).root.number
    branches = on_volume(store := new_store(SimulatedDisk(image)), script)
    kept = PRESENT | {b"small": b"kept\n"}
    assert branches == {b"forced": FORCED, b"logged": LOGGED, b"kept": kept}
    assert (held(store.tree), acl_in(store.tree), problems(store)) == (PRESENT, ACL, [])


def test_the_dump_loads_and_says_that_it_lacks_the_branches(tmp_path):
    unpack(2, tmp_path)
    notes = []
    with (tmp_path / "dumped.dump").open("rb") as dump:
        load_dump(str(tmp_path / "copy"), dump, note=notes.append)
    with reading(str(tmp_path / "copy")) as copy:
        assert (held(copy.tree), acl_in(copy.tree), len(copy.branches)) == (PRESENT, ACL, 0)
    assert len(notes) == 1 and "does not hold" in notes[0] and "forced, logged" in notes[0]


def test_export_names_the_branches_that_it_leaves_out_and_can_save_one(tmp_path):
    store, notes = str(unpack(2, tmp_path)), []
    assert export_tree(store, str(tmp_path / "mount"), note=notes.append) == []
    assert export_tree(store, str(tmp_path / "one"), note=notes.append, branch=b"logged") == []
    assert len(notes) == 1 and "forced, logged" in notes[0]
    assert {one.name.encode(): one.read_bytes() for one in (tmp_path / "one").iterdir()} == LOGGED
    with pytest.raises(TxfsError, match="no branch missing"):
        export_tree(store, str(tmp_path / "none"), branch=b"missing")
    assert not (tmp_path / "none").exists()


def test_reading_a_store_of_format_1_does_not_upgrade_it(tmp_path):
    store = unpack(1, tmp_path)
    before = {path: path.read_bytes() for path in store.iterdir()}
    assert check_store(str(store)).problems == []
    assert export_tree(str(store), str(tmp_path / "tree")) == []
    assert {path: path.read_bytes() for path in store.iterdir()} == before


@pytest.mark.parametrize("rotten", [None, 0, 1])
def test_a_power_cut_anywhere_in_the_upgrade_harms_nothing(tmp_path, rotten):
    def everything(store):
        trees = [store.tree, *map(store.snapshot_tree, store.snapshots)]
        return [*map(files_in, trees), list(store.prepared)]

    image, rng = image_of(unpack(1, tmp_path)), random.Random(0)
    before, moments = everything(reopened(image)), []
    disk = SimulatedDisk(image if rotten is None else image.flipped(PAGE_FILE, rotten * 4096 + 20))
    disk.on_change = lambda: moments.append(disk.image())
    open_store(disk, StoreOptions())
    assert len(moments) > 4
    for moment in moments:
        after = SimulatedDisk(moment.cut(rng))
        if any(root and root.format == 1 for root in read_roots(after)):
            assert reopened(after.image()).root.number == reopened(image).root.number
        with contextlib.closing(open_store(after, StoreOptions())) as store:
            assert everything(store) == before
            assert [root.format for root in read_roots(after)] == [2, 2]
    assert problems(store) == []


def test_a_shared_store_without_the_files_of_its_hosts_is_refused():
    store = new_store()
    write_root(store.pages, 0, replace(store.root, hosts=(), last_epoch=1))
    with pytest.raises(TxfsError, match=r"their files \(safe.N\) are missing"):
        reopened(store.disk.image())
