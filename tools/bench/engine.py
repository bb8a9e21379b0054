"""txfs without a mount, and the large stores that are built with it."""

import contextlib
import os
import shutil
import stat
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from functools import partial
from pathlib import Path

import trio

from tools.bench import work
from tools.bench.lab import Lab
from tools.bench.sizes import MIB
from txfs.fs import contents, keys, namespace
from txfs.fs.access import Caller
from txfs.fs.bypath import Editor
from txfs.fs.volume import Volume
from txfs.store.disk import Disk, HostDisk
from txfs.store.layout import FORMAT_VERSION
from txfs.store.recovery import open_store
from txfs.store.store import StoreOptions
from txfs.txn.transaction import Options, Transaction

STORED_FILE = 100
BIG_FILE = "big"
_FILES_PER_DIRECTORY = 1000
_FILES_PER_TRANSACTION = 2000
_BLOCKS_PER_TRANSACTION = 64
_CALLER = Caller(os.geteuid(), os.getegid())
_RELAXED = Options(durability="relaxed")


@contextlib.asynccontextmanager
async def running(disk: Disk, *, crash: bool = False) -> AsyncIterator[Volume]:
    """With `crash`, the store is left as a kill leaves it: without a last force."""
    store = open_store(disk, StoreOptions(), create=True)
    with contextlib.closing(disk if crash else store):
        async with Volume(store).running() as volume:
            yield volume


async def commit(volume: Volume, files: Iterable[tuple[str, bytes]]) -> None:
    """One durable transaction, as `commit_files` makes it."""
    tx = volume.manager.begin()
    editor = Editor(partial(volume.manager.perform, tx), _CALLER)
    await editor.apply([(path.encode(), data) for path, data in files])
    await volume.manager.commit(tx)


def crowd(files: int) -> int:
    """How many of a built store's files share its one large directory. They come first."""
    return files // 10


def path_in_store(files: int, index: int) -> str:
    directory = "crowd" if index < crowd(files) else f"d{index // _FILES_PER_DIRECTORY}"
    return f"{directory}/f{index}"


def store_of_files(lab: Lab, files: int) -> Path:
    """A store of small files. Benchmarks change only copies of it."""
    return _built(lab, f"files-{files}", partial(_fill_with_files, files))


def store_of_bytes(lab: Lab, size: int) -> Path:
    """A store that holds only `BIG_FILE`."""
    return _built(lab, f"bytes-{size}", partial(_fill_with_bytes, size))


def _built(lab: Lab, name: str, fill: Callable[[Volume], Awaitable[None]]) -> Path:
    path = lab.stores / f"{name}.v{FORMAT_VERSION}"
    if path.exists():
        return path
    print(f"  building the store {name}", file=sys.stderr)
    unfinished = lab.stores / f"{name}.unfinished-{os.getpid()}"

    async def build() -> None:
        async with running(HostDisk(str(unfinished), create=True)) as volume:
            await fill(volume)

    try:
        trio.run(build)
        unfinished.rename(path)
    finally:
        shutil.rmtree(unfinished, ignore_errors=True)
    return path


def _create(directory: int, name: str, mode: int, tx: Transaction) -> int:
    return namespace.create(tx, _CALLER, directory, name.encode(), mode)[0]


def _write(file: int, offset: int, data: bytes, tx: Transaction) -> None:
    contents.write(tx, _CALLER, file, offset, data)


async def _fill_with_files(files: int, volume: Volume) -> None:
    manager, data = volume.manager, work.payloads(STORED_FILE)
    directories: dict[str, int] = {}
    for first in range(0, files, _FILES_PER_TRANSACTION):
        tx = manager.begin(options=_RELAXED)
        for index in range(first, min(first + _FILES_PER_TRANSACTION, files)):
            parent, name = path_in_store(files, index).split("/")
            if parent not in directories:
                make = partial(_create, keys.ROOT, parent, stat.S_IFDIR | 0o755)
                directories[parent] = await manager.perform(tx, make)
            make = partial(_create, directories[parent], name, stat.S_IFREG | 0o644)
            file = await manager.perform(tx, make)
            await manager.perform(tx, partial(_write, file, 0, next(data)))
        await manager.commit(tx)
        await trio.lowlevel.checkpoint()


async def _fill_with_bytes(size: int, volume: Volume) -> None:
    manager = volume.manager
    tx = manager.begin()
    file = await manager.perform(tx, partial(_create, keys.ROOT, BIG_FILE, stat.S_IFREG | 0o644))
    for index, block in enumerate(work.blocks(size)):
        await manager.perform(tx, partial(_write, file, index * MIB, block))
        if (index + 1) % _BLOCKS_PER_TRANSACTION == 0:
            await manager.commit(tx)
            tx = manager.begin()
    await manager.commit(tx)
