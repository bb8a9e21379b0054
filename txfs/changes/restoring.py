"""Makes the tree, or one path in it, what it was in a snapshot, within one transaction.

A file that has not changed stays as it is. One that has is replaced by a copy: a page belongs to an
unbroken run of versions, so the present cannot take the snapshot's pages back.
"""

import errno
import stat
from functools import partial

import trio

from txfs.errors import DamageError, TxfsError
from txfs.fs import attributes, contents, directories, inodes, keys, namespace, paths, xattrs
from txfs.fs.access import SYSTEM
from txfs.fs.attributes import Attributes
from txfs.fs.bypath import Perform
from txfs.fs.directories import Entry
from txfs.fs.inodes import Inode
from txfs.store import pagetable
from txfs.store.btree import Tree
from txfs.text import show
from txfs.txn.atoms import DATA, READ, XATTRS
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Fixed


class Restorer:
    def __init__(self, perform: Perform, snapshot: Tree) -> None:
        self._perform = perform
        self._source = Fixed(snapshot)
        self._restored: dict[int, int] = {}
        """For files with several names: the one that stands for each file of the snapshot."""
        self._unvisited: list[tuple[int, int]] = []

    async def restore(self, path: bytes) -> None:
        old = paths.resolve(self._source, SYSTEM, path, follow=False)
        if old.file is None:
            raise TxfsError(errno.ENOENT, f"the snapshot does not hold {show(path)}")
        if old.file == keys.ROOT:
            self._unvisited.append((keys.ROOT, keys.ROOT))
        else:
            await self._restore_entry(old.file, await self._parent(old.directory), old.name)
        while self._unvisited:
            await self._restore_directory(*self._unvisited.pop())

    async def _parent(self, old: int) -> int:
        """The directory that is now where `old` was. Missing ones on the way are made again."""
        chain, directory = [], keys.ROOT
        while old != keys.ROOT:
            above, name = next(directories.names_of(self._source, old))
            chain.append((name, old))
            old = above
        for name, old in reversed(chain):
            entry = await self._perform(partial(_lookup, directory, name))
            if entry and not stat.S_ISDIR(entry.type):
                raise TxfsError(errno.ENOTDIR, f"{show(name)} is no longer a directory")
            directory = entry.file if entry else await self._copy(old, directory, name)
        return directory

    async def _restore_directory(self, old: int, directory: int) -> None:
        wanted = {entry.name: entry.file for entry in directories.entries(self._source, old)}
        for entry in await self._list(directory):
            if entry.name not in wanted:
                await self._remove(directory, entry)
        for name, file in wanted.items():
            await self._restore_entry(file, directory, name)
        await self._copy_attributes(old, directory)

    async def _restore_entry(self, old: int, directory: int, name: bytes) -> None:
        await trio.lowlevel.checkpoint()
        inode = inodes.peek(self._source, old)
        entry = await self._perform(partial(_lookup, directory, name))
        if entry and inode.is_directory and stat.S_ISDIR(entry.type):
            self._unvisited.append((old, entry.file))
            return
        same = entry and entry.file == old == self._restored.get(old, old)
        if same and await self._perform(partial(self._is_unchanged, old, inode)):
            file = old
        else:
            if entry:
                await self._remove(directory, entry)
            if old in self._restored:
                twin = self._restored[old]
                await self._perform(lambda tx: namespace.link(tx, SYSTEM, twin, directory, name))
                return
            file = await self._copy(old, directory, name)
        if inode.is_directory:
            self._unvisited.append((old, file))
        elif inode.links > 1:
            self._restored[old] = file

    def _is_unchanged(self, file: int, old: Inode, tx: Transaction) -> bool:
        now = attributes.get(tx, file)
        tx.lock(file, DATA, READ)
        tx.lock(file, XATTRS, READ)
        return (
            _visible(now) == _visible(old)
            and not inodes.delta_of(tx, file)
            and not tx.oldest_source(file)
            and xattrs.peek(tx, file) == xattrs.peek(self._source, file)
            and [*pagetable.entries(tx.tree(), file)]
            == [*pagetable.entries(self._source.tree(), file)]
        )

    async def _list(self, directory: int) -> list[Entry]:
        return await self._perform(lambda tx: list(directories.entries(tx, directory)))

    async def _remove(self, directory: int, entry: Entry) -> None:
        found = [(directory, entry)]
        for _, one in found:
            if stat.S_ISDIR(one.type):
                found += [(one.file, child) for child in await self._list(one.file)]
        for parent, one in reversed(found):
            await self._perform(partial(_remove, parent, one))
            await trio.lowlevel.checkpoint()

    async def _copy(self, old: int, directory: int, name: bytes) -> int:
        inode = inodes.peek(self._source, old)
        target = directories.link_target(self._source, old) if stat.S_ISLNK(inode.mode) else b""
        file, _ = await self._perform(
            lambda tx: namespace.create(tx, SYSTEM, directory, name, inode.mode, inode.rdev, target)
        )
        for offset, length in contents.allocated(self._source.tree(), old, inode.size):
            try:
                data = self._source.read(old, offset, length)
            except DamageError as error:
                path = next(paths.Paths(self._source).of(old))
                raise DamageError(f"{show(path)} is damaged in the snapshot: {error}") from None
            await self._perform(
                partial(contents.write, caller=SYSTEM, file=file, offset=offset, data=data)
            )
            await trio.lowlevel.checkpoint()
        await self._copy_attributes(old, file)
        return file

    async def _copy_attributes(self, old: int, file: int) -> None:
        inode = inodes.peek(self._source, old)
        if _visible(await self._perform(lambda tx: attributes.get(tx, file))) != _visible(inode):
            size = inode.size if stat.S_ISREG(inode.mode) else None
            wanted = Attributes(inode.mode, inode.uid, inode.gid, size, inode.atime, inode.mtime)
            await self._perform(lambda tx: attributes.update(tx, SYSTEM, file, wanted))
        await self._perform(lambda tx: tx.lock(file, XATTRS, READ))
        now = await self._perform(lambda tx: xattrs.peek(tx, file))
        then = xattrs.peek(self._source, old)
        for name in sorted(now.keys() | then.keys(), key=then.__contains__):
            if now.get(name) != then.get(name):
                await self._perform(
                    partial(
                        xattrs.put,
                        caller=SYSTEM,
                        file=file,
                        name=name,
                        value=then.get(name),
                    )
                )


def _visible(inode: Inode) -> tuple[int, ...]:
    return inode.mode, inode.uid, inode.gid, inode.size, inode.atime, inode.mtime


def _lookup(directory: int, name: bytes, tx: Transaction) -> Entry | None:
    return directories.lookup(tx, directory, name)


def _remove(directory: int, entry: Entry, tx: Transaction) -> None:
    namespace.remove(tx, SYSTEM, directory, entry.name, stat.S_ISDIR(entry.type))
