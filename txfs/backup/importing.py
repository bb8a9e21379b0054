"""`txfs import`: copies a directory of the host into an unmounted store, as one transaction."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import closing
from functools import partial

import trio

from txfs.backup.hosttree import HostTree
from txfs.backup.opening import Progress, host_errors, no_progress, writing
from txfs.errors import TxfsError
from txfs.fs import attributes, contents, inodes, keys, namespace, xattrs
from txfs.fs.access import SYSTEM
from txfs.fs.attributes import Attributes
from txfs.fs.bypath import Perform
from txfs.fs.volume import Volume
from txfs.store.store import Store
from txfs.text import show
from txfs.txn.waiting import WaitLimits

_CHUNK = 1 << 20


def import_tree(source: str, store: str, progress: Progress = no_progress) -> None:
    """The store is made if it is missing. It must not have any of the top-level names yet."""
    if not os.path.isdir(source):
        raise TxfsError(errno.ENOTDIR, f"{show(source)} is not a directory")
    real = os.path.realpath(source)
    if os.path.commonpath([real, os.path.realpath(store)]) == real:
        raise TxfsError(
            errno.EINVAL, "the store lies inside the directory to import; put it elsewhere"
        )

    async def run(opened: Store, tree: HostTree) -> None:
        # Only a prepared transaction can hold a lock here, and it will not end meanwhile.
        async with Volume(opened, WaitLimits(0, 0, 0)).running() as volume:
            tx = volume.manager.begin()
            empty = not inodes.peek(tx, keys.ROOT).size
            await _Importer(partial(volume.manager.perform, tx), tree, progress).run(empty)
            await volume.manager.commit(tx)

    with writing(store) as opened, closing(HostTree(source)) as tree, host_errors():
        trio.run(run, opened, tree)


class _Importer:
    def __init__(self, perform: Perform, tree: HostTree, progress: Progress) -> None:
        self._perform = perform
        self._tree = tree
        self._progress = progress
        self._linked: dict[tuple[int, int], int] = {}

    async def run(self, with_root: bool) -> None:
        pending = [(b"", keys.ROOT, os.stat(self._tree.path(b"")))]
        while pending:
            relative, directory, status = pending.pop()
            for name in sorted(os.listdir(self._tree.path(relative))):
                child = os.path.join(relative, name)
                found = os.lstat(self._tree.path(child))
                try:
                    file = await self._copy(self._tree.path(child), found, directory, name)
                except TxfsError as error:
                    raise TxfsError(error.errno, f"cannot import {show(child)}: {error}") from None
                if stat.S_ISDIR(found.st_mode):
                    pending.append((child, file, found))
            if relative or with_root:
                await self._copy_attributes(self._tree.path(relative), status, directory)

    async def _copy(self, path: bytes, status: os.stat_result, directory: int, name: bytes) -> int:
        if twin := self._linked.get((status.st_dev, status.st_ino)):
            await self._perform(lambda tx: namespace.link(tx, SYSTEM, twin, directory, name))
            return twin
        mode = status.st_mode
        target = os.readlink(path) if stat.S_ISLNK(mode) else b""
        file, _ = await self._perform(
            lambda tx: namespace.create(tx, SYSTEM, directory, name, mode, status.st_rdev, target)
        )
        if stat.S_ISDIR(mode):
            return file
        if status.st_nlink > 1:
            self._linked[status.st_dev, status.st_ino] = file
        for offset, data in _data_of(path, status.st_size) if stat.S_ISREG(mode) else ():
            await self._perform(
                partial(contents.write, caller=SYSTEM, file=file, offset=offset, data=data)
            )
            self._progress(len(data))
        await self._copy_attributes(path, status, file)
        return file

    async def _copy_attributes(self, path: bytes, status: os.stat_result, file: int) -> None:
        wanted = Attributes(status.st_mode, status.st_uid, status.st_gid)
        wanted.size = status.st_size if stat.S_ISREG(status.st_mode) else None
        wanted.atime, wanted.mtime = status.st_atime_ns, status.st_mtime_ns
        await self._perform(lambda tx: attributes.update(tx, SYSTEM, file, wanted))
        for name, value in _xattrs_of(path):
            await self._perform(
                partial(xattrs.put, caller=SYSTEM, file=file, name=name, value=value)
            )


def _xattrs_of(path: bytes) -> list[tuple[bytes, bytes]]:
    try:
        names = os.listxattr(path, follow_symlinks=False)
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return []
    return [(os.fsencode(name), os.getxattr(path, name, follow_symlinks=False)) for name in names]


def _data_of(path: bytes, size: int) -> Iterator[tuple[int, bytes]]:
    """The file's bytes in chunks, without its holes."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        offset = 0
        while offset < size:
            try:
                offset = os.lseek(descriptor, offset, os.SEEK_DATA)
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                return
            end = min(os.lseek(descriptor, offset, os.SEEK_HOLE), size, offset + _CHUNK)
            data = os.pread(descriptor, max(0, end - offset), offset)
            if not data:
                return
            yield offset, data
            offset += len(data)
    finally:
        os.close(descriptor)
