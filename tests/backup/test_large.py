"""Imports and loads that are too large for memory. The limit at which they spill is lowered."""

import contextlib
import errno
import gc
import itertools
import random
import sys
from functools import partial

import pytest

from tests.backup.test_dumps import assert_refused, load_into, snapshot, stream_of
from tests.store.support import commit, edited, new_store, on_volume, problems, read
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from txfs.backup import opening, spool
from txfs.backup.check import check, check_store
from txfs.backup.exporting import export_tree
from txfs.backup.importing import copy_into, import_tree
from txfs.backup.loading import load_dump
from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.store import longdraft
from txfs.store.btree import Tree
from txfs.store.mirror import host as mirror_host
from txfs.store.store import StoreOptions

OLD = {b"kept": b"k" * 9000, b"dir/small": b"s"}


@pytest.fixture(autouse=True)
def _spill_early(monkeypatch):
    monkeypatch.setattr(longdraft, "CHANGES_BETWEEN_LOOKS", 16)
    monkeypatch.setattr(longdraft, "MOST_UNWRITTEN_PAGES", 16)


def some_files(seed, count=120):
    draw = random.Random(seed)
    return {
        b"new%d/f%d" % (n % 3, n): draw.randbytes(draw.choice((0, 700, 700, 5000)))
        for n in range(count)
    }


def on_host(root, files):
    for name, data in files.items():
        (path := root / name.decode()).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    return str(root)


def assert_all_or_nothing(store, work, before, after):
    """Cuts the power at many moments of `work`."""
    images, draw, outcomes = [], random.Random(0), []
    store.disk.on_change = lambda: images.append(store.disk.image())
    work()
    for image in [*draw.sample(images[:-8], 12), *images[-8:]]:
        with contextlib.closing(new_store(SimulatedDisk(image.cut(draw)))) as recovered:
            found = {name: read(recovered.tree, name) for name in before | after}
            outcomes.append(found == after)
            assert outcomes[-1] or found == dict.fromkeys(after) | before
            assert problems(recovered) == []
    assert not outcomes[0] and outcomes[-1]


def test_a_power_cut_leaves_all_of_an_import_or_none(tmp_path):
    store, files = new_store(), some_files(0)
    commit(store, OLD)
    source = on_host(tmp_path, files)
    assert_all_or_nothing(store, partial(copy_into, store, source), OLD, OLD | files)


def test_a_power_cut_leaves_all_of_an_incremental_load_or_none():
    source, copy, before = new_store(), new_store(), some_files(0)
    after = dict.fromkeys(before) | some_files(1, 80)
    for name, files in (b"a", before), (b"b", after):
        commit(source, files)
        snapshot(source, name)
    load_into(copy, stream_of(source, b"a"))
    stream = stream_of(source, b"b", b"a")
    assert_refused(copy, stream[:-1], "cut short")
    copy = new_store(copy.disk)
    assert_all_or_nothing(copy, partial(load_into, copy, stream), before, after)


def test_an_import_that_fills_the_disk_gives_everything_back(tmp_path):
    store = new_store()
    commit(store, OLD)
    store.force()
    store.disk.capacity, size = 3 << 20, store.space.total
    with pytest.raises(TxfsError) as refusal:
        copy_into(store, on_host(tmp_path, some_files(0, 1500)))
    assert refusal.value.errno == errno.ENOSPC and store.space.total <= size
    commit(store, {b"later": b"l" * 9000})
    report = check(reopened(store.disk.image()))
    assert (report.problems, report.files) == ([], 5)


def test_an_import_heeds_prepared_transactions(tmp_path):
    async def prepare(volume):
        await volume.manager.prepare(await edited(volume, {b"promised": b"p"}, b"t"))

    store = new_store()
    commit(store, OLD)
    on_volume(store, prepare)
    with pytest.raises(TxfsError, match="cannot import promised: a prepared transaction"):
        copy_into(store, on_host(tmp_path / "a", {b"promised": b"other"}))
    copy_into(store, on_host(tmp_path / "b", {b"free": b"f"}))
    on_volume(store, lambda volume: volume.manager.commit(volume.manager.transactions[b"t"]))
    assert [read(store.tree, name) for name in (b"promised", b"free")] == [b"p", b"f"]
    assert problems(store) == []


@pytest.mark.uncompiled
def test_memory_does_not_grow_with_the_number_of_files(tmp_path, monkeypatch):
    for opener in opening, mirror_host:
        monkeypatch.setattr(opener, "StoreOptions", partial(StoreOptions, 256 << 10, 64 << 10))
    monkeypatch.setattr(longdraft, "CHANGES_BETWEEN_LOOKS", 32)

    def peak(command, *arguments):
        """The most objects that it holds, as seen at every hundredth search of the tree."""
        for number in range(2000):  # Full caches do not grow.
            keys.name_hash(b"%d" % number), keys.inode_key(number + 10**6)
        gc.collect()
        counts, calls, get = [sys.getallocatedblocks()], itertools.count(), Tree.get

        def counting(tree, key):
            if next(calls) % 100 == 0:
                counts.append(sys.getallocatedblocks())
            return get(tree, key)

        with monkeypatch.context() as patch:
            patch.setattr(Tree, "get", counting)
            command(*arguments)
        return max(counts[1:]) - counts[0]

    def peaks(count):
        tree, first, second, out = (tmp_path / f"{name}{count}" for name in "tabo")
        on_host(tree, {b"d/f%d" % number: b"x" for number in range(count)})
        for number in range(count):
            (tree / f"link{number}").hardlink_to(tree / f"d/f{number}")
        found = [peak(import_tree, str(tree), str(first))]
        with opening.writing(str(first)) as store, open(tmp_path / "dump", "w+b") as dump:
            snapshot(store, b"s")
            dump.write(stream_of(store, b"s"))
            dump.seek(0)
            found.append(peak(load_dump, str(second), dump))
        return [*found, peak(check_store, str(second)), peak(export_tree, str(second), str(out))]

    growth = [(many - few) / 1200 for few, many in zip(peaks(600), peaks(1800), strict=True)]
    assert max(growth) < 2, growth


def test_a_spool_is_sorted_and_finds_what_is_added_behind_the_reader():
    with spool.Spool() as notes:
        for key in b"b\0", b"b", b"a", b"c":
            notes.put(key, key.upper())
        assert list(notes.items(b"b")) == [(b"b", b"B"), (b"b\0", b"B\0")]
        seen = []
        for key, _ in notes.items():
            seen.append(key)
            if key == b"c":
                notes.put(b"d")
        assert seen == [key for key, _ in notes.drain()][::-1] == [b"a", b"b", b"b\0", b"c", b"d"]
