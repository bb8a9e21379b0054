"""Files that are made without a name. Most scenes need the engine, to see what is stored."""

import errno
import os
import stat

import trio

from tests.support.posix import GROUP, USER, fails, opened
from tests.txn.engine import running, simulated
from tools.history.memory import MemoryDisk
from txfs.backup.check import check
from txfs.fs import contents, inodes, keys, namespace
from txfs.fs.access import SYSTEM, Caller
from txfs.store.recovery import open_store
from txfs.store.store import StoreOptions


def test_on_a_mount_it_can_be_written_and_then_named(place):
    with (
        opened(place.path, os.O_TMPFILE | os.O_RDWR) as file,
        opened(place.path, os.O_PATH) as here,
    ):
        os.write(file, b"text")
        assert os.fstat(file).st_nlink == 0 and os.listdir(place.path) == []
        os.link(f"/proc/self/fd/{file}", "f", dst_dir_fd=here)
        assert os.fstat(file).st_nlink == 1
    with opened(place.path, os.O_TMPFILE | os.O_WRONLY) as file:
        os.write(file, b"never named")
    place.remount()
    assert os.listdir(place.path) == ["f"] and (place / "f").read_bytes() == b"text"


def make(tx, caller=SYSTEM):
    file, inode = namespace.create_unnamed(tx, caller, keys.ROOT, 0o666, 0o027)
    assert (inode.mode, inode.nlink) == (stat.S_IFREG | 0o640, 0)
    contents.write(tx, caller, file, 0, b"text")
    return file


def naming(file):
    return lambda tx: namespace.link(tx, SYSTEM, file, keys.ROOT, b"f")


def unlink(tx):
    namespace.remove(tx, SYSTEM, keys.ROOT, b"f", False)


async def open_one(engine):
    engine.volume.orphans.in_use = lambda _: True
    file = await engine.manager.perform_plain(make)
    await trio.sleep(1)
    assert contents.read(engine.volume.latest, file, 0, 9) == b"text"
    return file


async def close(engine, file):
    engine.volume.orphans.in_use = lambda _: False
    engine.volume.orphans.released(file)
    await trio.sleep(1)


@simulated
async def test_it_goes_when_it_is_closed():
    async with running() as engine:
        await close(engine, file := await open_one(engine))
        assert not inodes.find(engine.volume.latest, file)


@simulated
async def test_a_crash_takes_it_unless_it_has_been_named():
    disk = MemoryDisk()
    async with running(disk=disk) as engine:
        named, unnamed = await open_one(engine), await open_one(engine)
        await engine.manager.perform_plain(naming(named))
        await engine.volume.writer.sync(engine.volume.store.tree.number)
    assert not check(open_store(disk, StoreOptions(read_only=True))).problems
    async with running(disk=disk) as engine:
        await trio.sleep(1)
        assert await engine.read(b"f") == b"text"
        assert not inodes.find(engine.volume.latest, unnamed)


@simulated
async def test_once_named_it_is_an_ordinary_file():
    async with running() as engine:
        file = await open_one(engine)
        assert (await engine.manager.perform_plain(naming(file))).nlink == 1
        await close(engine, file)
        assert await engine.read(b"f") == b"text"
        engine.volume.orphans.in_use = lambda _: True
        await engine.manager.perform_plain(unlink)
        with fails(errno.ENOENT):
            await engine.manager.perform_plain(naming(file))
        await close(engine, file)
        assert not inodes.find(engine.volume.latest, file)


@simulated
async def test_a_transaction_commits_only_the_ones_that_it_has_named():
    async with running() as engine:
        engine.volume.orphans.in_use = lambda _: True
        tx = engine.begin()
        deleted, named, unnamed = [await engine.manager.perform(tx, make) for _ in range(3)]
        await engine.manager.perform(tx, naming(deleted))
        await engine.manager.perform(tx, unlink)
        with fails(errno.ENOENT):
            await engine.manager.perform(tx, naming(deleted))
        await engine.manager.perform(tx, naming(named))
        await engine.commit(tx)
        assert await engine.read(b"f") == b"text"
        assert not any(inodes.find(engine.volume.latest, file) for file in (deleted, unnamed))


@simulated
async def test_it_takes_the_right_to_write_the_directory():
    async with running() as engine:
        with fails(errno.EACCES):
            await engine.manager.perform_plain(lambda tx: make(tx, Caller(USER, GROUP)))
