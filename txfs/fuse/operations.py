"""The FUSE handlers for names, and the class that gathers all handlers.

A handler finds the view, translates, and calls `txfs.fs`. The kernel has checked permissions.
"""

import errno
import stat

from pyfuse3 import EntryAttributes, FileInfo, RequestContext

from txfs.errors import TxfsError
from txfs.fs import keys, namespace
from txfs.fs.inodes import Inode
from txfs.fuse import entries, work
from txfs.fuse._companion import origin
from txfs.fuse.files import FileHandlers
from txfs.fuse.handler import handler
from txfs.fuse.ioctl import IoctlHandlers
from txfs.fuse.listing import ListingHandlers
from txfs.fuse.locking import LockHandlers
from txfs.fuse.metadata import MetadataHandlers
from txfs.views import unmapped
from txfs.views.nodes import CONTROL, FILE_MASK
from txfs.views.opening import Handle
from txfs.views.origin import caller_of
from txfs.views.view import PassingView, View
from txfs.views.watches import CallerWatch, LookupWatch


class Operations(FileHandlers, MetadataHandlers, ListingHandlers, IoctlHandlers, LockHandlers):
    def _entry(
        self, view: View, directory: int, name: bytes, found: tuple[int, Inode]
    ) -> EntryAttributes:
        file, inode = found
        view.hold(file, directory, name)
        keep_name = view.may_cache(directory)
        keep = keep_name and view.may_cache(file)
        record = entries.entry(view.base | file, inode, keep, keep_name, view.cache_times)
        record.generation = view.generation(file)
        return record

    @handler
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        view, directory = self.registry.locate(parent_inode)
        if ctx.pid == self.herald.pid and self.herald.pretends(view, directory, name):
            return self.pretence.lookup(view, directory, name)
        if directory >= CONTROL or (directory == keys.ROOT and name == keys.RESERVED_NAME):
            sender = origin()
            if view.is_behind() and self.control.may_lack(view, directory, name):
                await view.until_current(CallerWatch(sender))
            return self.control.lookup(view, directory, name, caller_of(sender))

        recall = self.realms.of(view).recall
        watch = LookupWatch(recall, origin(), directory)
        found = await view.read(lambda reader: work.look(reader, directory, name), watch)
        record = self._entry(view, directory, name, found) if found else None
        if view is view.plain:
            if recall.has_unsynced:
                if record:
                    record.attr_timeout = record.entry_timeout = 0
                await recall.shown(view, directory)
                await recall.shown(view, found[0] if found else directory)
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
        watch = self.changing(view, directory)
        made = await view.write(
            lambda tx: namespace.create(
                tx, watch.caller, directory, name, mode, rdev, target, umask=ctx.umask
            ),
            watch,
        )
        return self._entry(view, directory, name, made)

    @handler
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        if ctx.pid == self.herald.pid:
            return self.pretence.make(*self.registry.locate(parent_inode), name)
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
        if ctx.pid == self.herald.pid:
            return self.pretence.make(*self.registry.locate(parent_inode), name)
        view, directory = self.registry.locate(parent_inode)
        if directory >= CONTROL:
            return await self.control.make(view, directory, name, caller_of(origin()))
        return await self._make(parent_inode, name, ctx, mode)

    @handler
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        if ctx.pid == self.herald.pid:
            view, directory = self.registry.locate(parent_inode)
            record = self.pretence.make(view, directory, name)
            ghost = Handle(view, record.st_ino & FILE_MASK, caller_of(origin()))
            return self.file_info(ghost), record
        view, directory = self.ordinary(parent_inode)
        watch, place = self.changing(view, directory), (directory, name)
        made = await view.write(
            lambda tx: work.create(view, tx, watch.caller, place, mode, ctx.umask, flags), watch
        )
        record = self._entry(view, directory, name, made)
        handle = self.realms.of(view).files.opened(view, made[0], flags, watch.caller, mode)
        return self.file_info(handle), record

    @handler
    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        view, file, directory = self._in_one_view(inode, new_parent_inode)
        watch = self.changing(view, directory)
        linked = await view.write(
            lambda tx: namespace.link(tx, watch.caller, file, directory, new_name),
            watch,
        )
        return self._entry(view, directory, new_name, (file, linked))

    def _in_one_view(self, first: int, second: int) -> tuple[View, int, int]:
        (view, one), (other_view, other) = self.ordinary(first), self.ordinary(second)
        if view is not other_view:
            raise TxfsError(errno.EXDEV)
        return view, one, other

    async def _remove(self, parent: int, name: bytes, is_directory: bool) -> None:
        view, directory = self.ordinary(parent)
        watch, place = self.changing(view, directory), (directory, name)
        await view.write(lambda tx: work.remove(view, tx, watch.caller, place, is_directory), watch)

    @handler
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        if ctx.pid == self.herald.pid:
            return self.pretence.change((parent_inode, name))
        await self._remove(parent_inode, name, False)

    @handler
    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        if ctx.pid == self.herald.pid:
            return self.pretence.change((parent_inode, name))
        view, directory = self.registry.locate(parent_inode)
        if directory >= CONTROL:
            await self.control.remove(view, directory, name, caller_of(origin()))
        else:
            await self._remove(parent_inode, name, True)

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
        if ctx.pid == self.herald.pid:
            return self.pretence.change((parent_inode_old, name_old), (parent_inode_new, name_new))
        view, source, destination = self._in_one_view(parent_inode_old, parent_inode_new)
        old, new = (source, name_old), (destination, name_new)
        watch = self.changing(view, source, destination)
        try:
            moved = await view.write(
                lambda tx: work.rename(view, tx, watch.caller, old, new, flags), watch
            )
        except unmapped.LostList as error:
            if view.tx:
                self.realms.of(view).volume.manager.doom(view.tx, error)
            raise
        if isinstance(view, PassingView):
            view.renamed(old, new, moved)
