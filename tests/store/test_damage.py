"""Flipped bits give right data or a reported error, never wrong bytes."""

import errno
import functools
import random

import pytest

from tests.store.support import commit, new_store, on_volume, overwrite, problems, read
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from txfs.backup.check import check
from txfs.errors import DamageError, TxfsError
from txfs.fs import paths
from txfs.fs.access import SYSTEM
from txfs.store import pagetable
from txfs.store.layout import PAGE, PAGE_FILE, SAFE_FILE, Extent, pages_for
from txfs.store.recovery import open_store
from txfs.store.store import StoreOptions
from txfs.txn.versions import Fixed


@functools.cache
def killed_store():
    """With a snapshot, a tree of several nodes, and four batches in its safe."""
    rng, store = random.Random(0), new_store(safe_size=32 * PAGE)
    lengths = [900] * 20 + [5000, 5000, 17 * PAGE]
    files = {b"f%d" % number: rng.randbytes(length) for number, length in enumerate(lengths)}
    commit(store, files)
    on_volume(store, lambda volume: volume.create_snapshot(b"s"))
    history = [files]
    on_volume(store, lambda volume: overwrite(volume, b"f20", 10, b"patch"))
    history.append(files | {b"f20": files[b"f20"][:10] + b"patch" + files[b"f20"][15:]})
    for name, length in ((b"f21", 16 * PAGE), (b"f1", 100), (b"f2", 100)):
        history.append(history[-1] | {name: rng.randbytes(length)})
        commit(store, {name: history[-1][name]})
    return store, history


def unreadable(tree, files, prefix=""):
    """Requires that all other files are right."""
    names = []
    for name, data in files.items():
        try:
            assert read(tree, name) == data
        except TxfsError as error:
            assert error.errno == errno.EIO
            names.append(prefix + name.decode())
    return names


def salvaged(image):
    notes = []
    store = open_store(SimulatedDisk(image), StoreOptions(read_only=True), salvage=notes.append)
    return store, notes


def test_a_flip_in_any_page_harms_only_the_files_that_check_names():
    store, history = killed_store()
    image, rng, harmed = store.disk.image(), random.Random(0), set()
    written = [page for page in range(store.space.total) if any(image.page(PAGE_FILE, page))]
    for page in written:
        used = len(image.page(PAGE_FILE, page).rstrip(b"\0"))
        flipped = image.flipped(PAGE_FILE, page * PAGE + rng.randrange(used), rng.randrange(8))
        report = check(reopened(flipped))
        in_use = not store.space.free.overlapping(page, 1)
        limbo = any(one.start <= page < one.start + one.pages for one in store.space.limbo)
        assert bool(report.problems) == in_use or limbo
        mounted = new_store(SimulatedDisk(flipped), safe_size=None)
        lost = unreadable(mounted.tree, history[-1])
        snapshot = mounted.snapshot_tree(mounted.snapshot(b"s"))
        lost += unreadable(snapshot, history[0], ".txfs/snapshots/s/")
        assert sorted(report.damaged_files) == sorted(lost) and len(lost) <= 2
        harmed.update(lost)
    assert {"f20", "f21", "f22", ".txfs/snapshots/s/f21"} <= harmed


@pytest.mark.parametrize("slot", [0, 1])
def test_a_flip_anywhere_in_one_root_loses_nothing_and_mounting_repairs_it(slot):
    store, history = killed_store()
    image = store.disk.image()
    for offset in range(len(image.page(PAGE_FILE, slot).rstrip(b"\0"))):
        flipped = image.flipped(PAGE_FILE, slot * PAGE + offset, offset % 8)
        assert reopened(flipped).tree.number == store.tree.number
    assert "root" in check(reopened(flipped)).problems[0]
    mounted = new_store(SimulatedDisk(flipped), safe_size=None)
    assert unreadable(mounted.tree, history[-1]) == [] and problems(mounted) == []


def test_a_root_that_cannot_be_read_loses_nothing(monkeypatch):
    store, history = killed_store()
    disk = SimulatedDisk(store.disk.image())
    read_disk = disk.read

    def read_but_a_bad_sector(name, offset, length):
        if (name, offset) == (PAGE_FILE, PAGE):
            raise OSError(errno.EIO, "Input/output error")
        return read_disk(name, offset, length)

    monkeypatch.setattr(disk, "read", read_but_a_bad_sector)
    assert unreadable(new_store(disk).tree, history[-1]) == []


@pytest.mark.parametrize("offset", [0, 20])
def test_the_loss_of_both_roots_is_reported(offset):
    image = killed_store()[0].disk.image()
    with pytest.raises(DamageError, match="both of its roots"):
        reopened(image.flipped(PAGE_FILE, offset).flipped(PAGE_FILE, PAGE + offset))


def test_a_flip_in_the_safe_never_silently_loses_a_commit_that_later_ones_prove():
    store, history = killed_store()
    image, rng, position = store.disk.image(), random.Random(0), store.safe.tail
    payloads, _ = reopened(image).safe.recover()
    assert len(payloads) == len(history) - 1
    for index, payload in enumerate(payloads):
        length = 20 + len(payload)
        for offset in (*range(24), *rng.sample(range(length), 20), length - 1):
            at = PAGE + (position + offset) % store.safe.size
            flipped = image.flipped(SAFE_FILE, at, rng.randrange(8))
            saved, notes = salvaged(flipped)
            assert read(saved.tree, b"f1") == history[index][b"f1"]
            if payload is payloads[-1]:  # It cannot be told from a torn batch.
                assert notes == []
                continue
            assert "later commits follow" in notes[0]
            disk = SimulatedDisk(flipped)
            with pytest.raises(DamageError, match="--salvage"):
                new_store(disk)
            assert not disk.bytes_written
        assert unreadable(saved.tree, history[index]) == []
        position += pages_for(length) * PAGE


def test_a_flip_in_the_header_of_the_safe_loses_nothing():
    store, history = killed_store()
    flipped = store.disk.image().flipped(SAFE_FILE, 20)
    assert "header" in check(reopened(flipped)).problems[0]
    mounted = new_store(SimulatedDisk(flipped), safe_size=None)
    assert unreadable(mounted.tree, history[-1]) == [] and problems(mounted) == []


def test_the_loss_of_both_copies_of_a_leaf_is_reported_by_name():
    store = new_store()
    files = {b"f%d" % number: b"%900d" % number for number in range(60)}
    commit(store, files)
    store.close()
    image, leaf = store.disk.image(), store.tree.root.values[3]
    for start, count in leaf.runs:
        for page in range(start, start + count):
            image = image.flipped(PAGE_FILE, page * PAGE)
    damaged = reopened(image)
    lost = unreadable(damaged.tree, files)
    assert 0 < len(lost) < 12
    assert check(damaged).damaged_files == sorted(lost)


def test_writing_over_a_damaged_page_heals_it():
    store = new_store()
    commit(store, {b"f": b"x" * 16 * PAGE})
    store.close()
    file = paths.resolve(Fixed(store.tree), SYSTEM, b"f").file
    extent = Extent.unpack(pagetable.entry(store.tree, file, 0))
    store = new_store(SimulatedDisk(store.disk.image().flipped(PAGE_FILE, extent.start * PAGE)))
    with pytest.raises(TxfsError, match="checksum"):
        on_volume(store, lambda volume: overwrite(volume, b"f", 0, b"part"))
    on_volume(store, lambda volume: overwrite(volume, b"f", 0, b"y" * PAGE))
    assert read(store.tree, b"f") == b"y" * PAGE + b"x" * 15 * PAGE and problems(store) == []
