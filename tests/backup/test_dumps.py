"""Incremental dumps, and the streams that `load` must refuse."""

import errno
import functools
import io
import random
import stat

import pytest

from tests.store.support import commit, new_store, on_volume, overwrite, problems, read
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.life import reopened
from txfs.backup.dumpformat import End, Header, Item, Pages, write_frames
from txfs.backup.dumping import dump
from txfs.backup.loading import load, load_dump, open_dump
from txfs.errors import TxfsError
from txfs.fs import acls, contents, keys, namespace, paths, xattrs
from txfs.fs.access import SYSTEM
from txfs.fs.inodes import Inode
from txfs.store.btree import ALL_KEYS
from txfs.store.layout import encode
from txfs.txn.versions import Fixed

NOISE = random.Random(0).randbytes(400_000)
FIRST = {b"bulk": NOISE, b"small": b"one", b"gone": b"soon"}
SECOND = {b"bulk": NOISE[::-1], b"small": b"two", b"gone": None}


def snapshot(store, name):
    on_volume(store, lambda volume: volume.create_snapshot(name))


def stream_of(store, name, since=None):
    return b"".join(dump(store, store.snapshot(name), since and store.snapshot(since)))


def load_into(store, stream):
    load(store, *open_dump(io.BytesIO(stream)))


@functools.cache
def dumps():
    store = new_store()
    for name, files in ((b"first", FIRST), (b"second", SECOND)):
        commit(store, files)
        snapshot(store, name)
    return stream_of(store, b"first"), stream_of(store, b"second", b"first")


def based():
    store = new_store()
    load_into(store, dumps()[0])
    return store


def assert_refused(store, stream, message=None):
    def state():
        found = reopened(store.disk.image())
        return found.root, list(found.tree.scan(*ALL_KEYS)), found.space.total

    store.close()
    store = new_store(store.disk)
    before = state()
    with pytest.raises(TxfsError, match=message):
        load_into(store, stream)
    store.close()
    assert state() == before and problems(store) == []


def test_an_incremental_dump_is_small_and_reads_little():
    store = new_store()
    commit(store, {b"big": NOISE * 100, **{b"f%d" % n: b"%200d" % n for n in range(1000)}})
    snapshot(store, b"old")
    on_volume(store, lambda volume: overwrite(volume, b"big", 20_000_000, b"!"))
    snapshot(store, b"new")
    store = reopened(store.disk.image())
    before = store.disk.bytes_read
    assert len(stream_of(store, b"new", b"old")) < 5000
    assert store.disk.bytes_read - before < 100_000


@pytest.mark.parametrize("seed", range(3))
def test_a_chain_of_incremental_dumps_follows_the_source(seed):
    rng, source, copy, files, last = random.Random(seed), new_store(), new_store(), {}, None
    for number in range(12):
        for _ in range(rng.randrange(6)):
            name = b"d%d/f%d" % (rng.randrange(2), rng.randrange(3))
            data = rng.randbytes(rng.choice((1, 900, 5000, 150_000)))
            if files.get(name) and rng.random() < 0.6:
                at = rng.randrange(200_000)
                on_volume(source, functools.partial(overwrite, path=name, offset=at, data=data))
                files[name] = read(source.tree, name)
            else:
                files[name] = rng.choice((None, data, data))
                commit(source, {name: files[name]})
        snapshot(source, label := b"s%d" % number)
        load_into(copy, stream_of(source, label, last))
        last = label
        assert {name: read(copy.tree, name) for name in files} == files
    assert problems(copy) == []


def test_a_file_that_is_named_after_the_base_comes_whole():
    source, copy = new_store(), new_store()

    def create(tx):
        return namespace.create_unnamed(tx, SYSTEM, keys.ROOT, 0o600)[0]

    def fill(file, tx):
        contents.write(tx, SYSTEM, file, 0, NOISE)
        xattrs.put(tx, SYSTEM, file, b"user.a", b"1")

    async def script(volume):
        volume.orphans.in_use = lambda _: True
        file = await volume.manager.perform_plain(create)
        await volume.manager.perform_plain(functools.partial(fill, file))
        await volume.create_snapshot(b"a")
        await volume.manager.perform_plain(
            lambda tx: namespace.link(tx, SYSTEM, file, keys.ROOT, b"f")
        )
        await volume.create_snapshot(b"b")
        return file

    file = on_volume(source, script)
    load_into(copy, stream_of(source, b"a"))
    load_into(copy, stream_of(source, b"b", b"a"))
    assert read(copy.tree, b"f") == NOISE and problems(copy) == []
    assert xattrs.peek(Fixed(copy.tree), file) == {b"user.a": b"1"}


def test_a_hole_that_is_punched_after_the_base_stays_a_hole():
    source, copy = new_store(), new_store()
    commit(source, {b"f": NOISE})
    snapshot(source, b"a")
    file = paths.resolve(Fixed(source.tree), SYSTEM, b"f").file
    punch = functools.partial(
        contents.erase, caller=SYSTEM, file=file, span=(5000, 90_000), least_size=0
    )
    on_volume(source, lambda volume: volume.manager.perform_plain(punch))
    snapshot(source, b"b")
    load_into(copy, stream_of(source, b"a"))
    load_into(copy, stream_of(source, b"b", b"a"))
    assert read(copy.tree, b"f") == NOISE[:5000] + bytes(85_000) + NOISE[90_000:]
    reader = Fixed(copy.tree)
    assert reader.seek(file, 0, len(NOISE), hole=True) == 8192
    assert reader.seek(file, 8192, len(NOISE), hole=False) == 86_016


def test_a_cut_stream_changes_nothing():
    store, stream = based(), dumps()[1]
    for length in (*range(0, 120, 7), *range(120, len(stream), 50_000), *range(-15, 0)):
        assert_refused(store, stream[:length], "cut short|not a txfs dump|is empty")
    store = new_store(store.disk)
    load_into(store, stream)
    assert {name: read(store.tree, name) for name in SECOND} == SECOND


def test_a_damaged_stream_changes_nothing():
    store, stream = based(), dumps()[1]
    for offset in (*range(40), *range(40, len(stream), 30_000), *range(-15, 0)):
        damaged = bytearray(stream)
        damaged[offset] ^= 1 << offset % 8
        assert_refused(store, bytes(damaged), "damaged|cut short|not a txfs dump")


def test_two_streams_in_one_change_nothing():
    assert_refused(new_store(), b"".join(dumps()), "one dump at a time")


def test_a_missing_base_changes_nothing(tmp_path):
    assert_refused(new_store(), dumps()[1], "builds on the snapshot first")
    with pytest.raises(TxfsError, match="builds on the snapshot first"):
        load_dump(str(tmp_path / "store"), io.BytesIO(dumps()[1]))
    assert not any(tmp_path.iterdir())


def test_a_namesake_of_the_base_will_not_do():
    store = new_store()
    commit(store, FIRST)
    snapshot(store, b"first")
    assert_refused(store, dumps()[1], "builds on the snapshot first")


def test_a_changed_base_changes_nothing():
    store = based()
    commit(store, {b"small": b"uno"})
    assert_refused(store, dumps()[1], "has changed since its snapshot first")


def test_a_full_dump_needs_an_empty_store():
    store = new_store()
    commit(store, {b"precious": b"data"})
    assert_refused(store, dumps()[0], "new or empty store")


def test_a_load_that_fills_the_disk_changes_nothing():
    disk = SimulatedDisk()
    disk.capacity = 900_000
    assert_refused(new_store(disk), dumps()[0], "no space")


@pytest.mark.parametrize("exists", [False, True])
def test_a_refused_stream_leaves_no_new_store(tmp_path, exists):
    if exists:
        (tmp_path / "store").mkdir()
    before = set(tmp_path.rglob("*"))
    with pytest.raises(TxfsError) as refusal:
        load_dump(str(tmp_path / "store"), io.BytesIO(dumps()[0][:-1]))
    assert refusal.value.errno == errno.EIO and set(tmp_path.rglob("*")) == before


def made_by_hand(name=b"f", mode=stat.S_IFREG, extra=(), next_file=3, **fields):
    root = Inode(stat.S_IFDIR, links=1, size=1)
    items = [
        Item(keys.key(keys.ROOT, keys.INODE), encode(root)),
        Item(keys.entry_key(keys.ROOT, keys.name_hash(name), name), keys.entry_value(2, mode)),
        Item(keys.key(2, keys.INODE), encode(Inode(mode, links=1, **fields))),
        Item(keys.backlink_key(2, keys.ROOT, name), keys.PRESENT),
    ]
    header = Header(b"s", bytes(16), 0, next_file, None)
    return b"".join(write_frames([[header], [*items, *extra], [End()]]))


def test_a_stream_from_another_writer_loads():
    store = new_store()
    load_into(store, made_by_hand())
    assert read(store.tree, b"f") == b""


@pytest.mark.parametrize(
    "fault",
    [
        {"name": b"../escape"},
        {"name": b".."},
        {"name": b".txfs"},
        {"mode": stat.S_IFLNK},
        {"mode": stat.S_IFLNK, "extra": [Item(keys.key(2, keys.TARGET), b"a\0b")]},
        {"extra": [Item(keys.key(2, keys.XATTR, b"user.\0"), b"\1")]},
        {"extra": [Pages(2, 0, b"beyond its end")]},
        {"extra": [Pages(3, 0, b"of no file")]},
        {"acl": b"odd"},
        {"default_acl": b"of a file"},
        {"unnamed": True},
        {"extra": [Item(keys.key(2, keys.XATTR, acls.ACCESS_NAME), b"\1")]},
        {"next_file": (1 << 40) - 1},
    ],
    ids=str,
)
def test_a_whole_stream_of_an_impossible_tree_changes_nothing(fault):
    assert_refused(new_store(), made_by_hand(**fault), "the dump is damaged")
