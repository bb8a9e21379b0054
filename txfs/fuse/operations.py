"""The FUSE handlers for names, and the class that gathers all handlers.

A handler finds the view, translates, and calls `txfs.fs`. The kernel has checked permissions.
"""

import errno
import os
import stat

from pyfuse3 import EntryAttributes, FileInfo, RequestContext

from txfs.errors import TxfsError
from txfs.fs import attributes, directories, keys, namespace
from txfs.fs.access import MAY_READ, MAY_WRITE
from txfs.fs.attributes import Attributes
from txfs.fs.inodes import Inode
from txfs.fuse import entries
from txfs.fuse.files import FileHandlers
from txfs.fuse.handler import caller_of, handler
from txfs.fuse.listing import ListingHandlers
from txfs.fuse.metadata import InodeHandlers
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader
from txfs.views import generations
from txfs.views.view import CONTROL, PassingView, View
from txfs.views.watches import ChangeWatch, LookupWatch

_NEEDS = {os.O_RDONLY: MAY_READ, os.O_WRONLY: MAY_WRITE}


class Operations(FileHandlers, InodeHandlers, ListingHandlers):
    def _entry(
        self, view: View, directory: int, name: bytes, found: tuple[int, Inode]
    ) -> EntryAttributes:
        file, inode = found
        view.hold(file, directory, name)
        keep_name = view.may_cache(directory)
        keep = keep_name and view.may_cache(file)
        record = entries.entry(view.base | file, inode, keep, keep_name)
        record.generation = generations.of(view, file, inode)
        return record

    @handler
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        view, directory = self.views.locate(parent_inode)
        if directory >= CONTROL or (directory == keys.ROOT and name == keys.RESERVED_NAME):
            return self.control.lookup(view, directory, name, caller_of(ctx))

        def look(reader: Reader) -> tuple[int, Inode] | None:
            named = directories.lookup(reader, directory, name)
            return (named.file, attributes.get(reader, named.file)) if named else None

        found = await view.read(look, LookupWatch(self.recall, ctx.pid, directory))
        record = self._entry(view, directory, name, found) if found else None
        if view is self.views.plain:
            if self.views.plain.unsynced:
                if record:
                    record.attr_timeout = record.entry_timeout = 0
                await self.synced(view, directory)
                await self.synced(view, found[0] if found else directory)
        elif view.may_cache(directory):
            return record or entries.missing()
        if not record:
            # Not cached, so that a commit that only adds names needs no directory's lock.
            raise TxfsError(errno.ENOENT)
        return record

    async def _make(
        self,
        parent: int,
        name: bytes,
        ctx: RequestContext,
        mode: int,
        rdev: int = 0,
        target: bytes = b"",
    ) -> EntryAttributes:
        view, directory = self.ordinary(parent)
        caller = caller_of(ctx)
        made = await view.write(
            lambda tx: namespace.create(tx, caller, directory, name, mode, rdev, target),
            ChangeWatch(self.recall, caller, (directory,)),
        )
        return self._entry(view, directory, name, made)

    @handler
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(parent_inode, name, ctx, mode, rdev)

    @handler
    async def symlink(
        self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(parent_inode, name, ctx, stat.S_IFLNK | 0o777, target=target)

    @handler
    async def mkdir(
        self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        view, directory = self.views.locate(parent_inode)
        if directory >= CONTROL:
            return await self.control.make(view, directory, name, caller_of(ctx))
        return await self._make(parent_inode, name, ctx, mode)

    @handler
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        view, directory = self.ordinary(parent_inode)
        caller = caller_of(ctx)

        def create(tx: Transaction) -> tuple[int, Inode]:
            try:
                return namespace.create(tx, caller, directory, name, mode)
            except TxfsError as error:
                named = (
                    directories.lookup(tx, directory, name) if error.errno == errno.EEXIST else None
                )
                if not named or flags & os.O_EXCL:
                    raise
            # A commit has made the name since the kernel looked. It has checked nothing about it.
            inode, opener = attributes.get(tx, named.file), caller_of(ctx, vouched=False)
            if not stat.S_ISREG(inode.mode):
                raise TxfsError(errno.ESTALE)
            opener.require(inode, _NEEDS.get(flags & os.O_ACCMODE, MAY_READ | MAY_WRITE))
            if flags & os.O_TRUNC:
                opener.require(inode, MAY_WRITE)
                attributes.update(tx, opener, named.file, Attributes(size=0))
            return named.file, attributes.get(tx, named.file)

        made = await view.write(create, ChangeWatch(self.recall, caller, (directory,)))
        record = self._entry(view, directory, name, made)
        return self.opened(view, made[0], flags, caller), record

    @handler
    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        view, file, directory = self._in_one_view(inode, new_parent_inode)
        caller = caller_of(ctx)
        linked = await view.write(
            lambda tx: namespace.link(tx, caller, file, directory, new_name),
            ChangeWatch(self.recall, caller, (directory,)),
        )
        return self._entry(view, directory, new_name, (file, linked))

    def _in_one_view(self, first: int, second: int) -> tuple[View, int, int]:
        (view, one), (other_view, other) = self.ordinary(first), self.ordinary(second)
        if view is not other_view:
            raise TxfsError(errno.EXDEV)
        return view, one, other

    async def _remove(
        self, parent: int, name: bytes, ctx: RequestContext, is_directory: bool
    ) -> None:
        view, directory = self.ordinary(parent)
        caller = caller_of(ctx)

        def remove(tx: Transaction) -> None:
            with generations.removing(view, tx, directory, name):
                namespace.remove(tx, caller, directory, name, is_directory)

        await view.write(remove, ChangeWatch(self.recall, caller, (directory,)))

    @handler
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._remove(parent_inode, name, ctx, False)

    @handler
    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        _, directory = self.views.locate(parent_inode)
        if directory >= CONTROL:
            await self.control.remove(directory, name, caller_of(ctx))
        else:
            await self._remove(parent_inode, name, ctx, True)

    @handler
    async def rename(
        self,
        parent_inode_old: int,
        name_old: bytes,
        parent_inode_new: int,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        view, origin, destination = self._in_one_view(parent_inode_old, parent_inode_new)
        caller, old, new = caller_of(ctx), (origin, name_old), (destination, name_new)
        watch = ChangeWatch(self.recall, caller, (origin, destination), True, origin != destination)

        def rename(tx: Transaction) -> int:
            with generations.removing(view, tx, *new):
                return namespace.rename(tx, caller, old, new, flags)

        moved = await view.write(rename, watch)
        if isinstance(view, PassingView):
            view.renamed(old, new, moved)
