"""The FUSE handlers for open files."""

import errno
import os

from pyfuse3 import FileInfo, RequestContext

from txfs.errors import TxfsError
from txfs.fs import attributes, contents
from txfs.fs import inode as inodes
from txfs.fs.access import Caller
from txfs.fs.attributes import Attributes
from txfs.fuse.controltree import STATUS
from txfs.fuse.handler import Handle, Handlers, caller_of, handler
from txfs.fuse.session import Session
from txfs.fuse.view import CONTROL, View
from txfs.fuse.watches import ChangeWatch, HandleWatch
from txfs.store.layout import PAGE
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Fixed, Reader
from txfs.txn.waiting import Watch


class FileHandlers(Handlers):
    @handler
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        view, file = self.views.locate(inode)
        if file >= CONTROL:
            return self._open_control(view, file, flags, caller_of(ctx, vouched=False))
        caller = caller_of(ctx)
        view.check_open(flags & (os.O_ACCMODE | os.O_TRUNC) != os.O_RDONLY)
        if flags & os.O_TRUNC:
            watch, empty = ChangeWatch(self.recall, caller, ()), Attributes(size=0)
            await view.write(lambda tx: attributes.update(tx, caller, file, empty), watch)
        return self.opened(view, file, flags, caller)

    def _open_control(self, view: View, file: int, flags: int, caller: Caller) -> FileInfo:
        handle = Handle(view, file, caller)
        handle.session = Session(caller, view.tx, HandleWatch(self.recall, caller.pid))
        if file == STATUS:
            if flags & os.O_ACCMODE != os.O_RDONLY:
                raise TxfsError(errno.EACCES)
            handle.session.answer(self.control.status(view, caller))
        return FileInfo(self.register(handle), direct_io=True, keep_cache=False)

    def opened(self, view: View, file: int, flags: int, caller: Caller) -> FileInfo:
        handle, access = Handle(view, file, caller), flags & os.O_ACCMODE
        handle.appends = bool(flags & os.O_APPEND) and access != os.O_RDONLY
        # Past the page cache, a write saves a round trip and holds no page locked while it waits,
        # reads come with their exact bytes, and an append cannot be taken for a write-back.
        exact = view.tx is not None and view.tx.options.granularity == "byte"
        direct = access == os.O_WRONLY or handle.appends or exact
        if access != os.O_WRONLY:
            view.paged.add(file)
        if access == os.O_RDWR and not direct:
            handle.mappable = True
            view.mappable[file] += 1
        return FileInfo(self.register(handle), direct_io=direct, keep_cache=file not in view.gates)

    @handler
    async def read(self, fh: int, off: int, size: int) -> bytes:
        handle = self.handles[fh]
        if handle.session:
            return bytes(await handle.session.read(size))
        view, file = handle.view, handle.file
        watch = HandleWatch(self.recall, handle.caller.pid)
        data = await view.read(lambda reader: contents.read(reader, file, off, size), watch)
        await self.synced(view, file)
        return data

    @handler
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        handle = self.handles[fh]
        if handle.session:
            await self.commands.submit(handle.session, buf)
            return len(buf)
        view, file = handle.view, handle.file
        writer = view.announced.pop(file, None)
        watch = HandleWatch(self.recall, writer or handle.caller.pid)

        def write(tx: Transaction) -> None:
            # The kernel appends where it last knew the end to be.
            offset = None if handle.appends and file in view.resized else off
            contents.write(tx, handle.caller, file, offset, buf)

        try:
            # pyfuse3 does not say what is a write-back. But the kernel asks for an xattr before
            # each `write`, and before no write-back.
            unannounced = handle.mappable and writer is None and off != handle.continues_at
            if not (unannounced and await self._write_back(view, file, off, buf, watch)):
                await view.write(write, watch)
                handle.continues_at = off + len(buf)
        except TxfsError as error:
            if view.tx and error.errno == errno.EINTR:
                # If that was a write-back, nobody else will ever hear that it was lost.
                self.volume.manager.doom(
                    view.tx, TxfsError(errno.ECANCELED, "a write was interrupted")
                )
            raise
        return len(buf)

    async def _write_back(
        self, view: View, file: int, offset: int, pages: bytes, watch: Watch
    ) -> bool:
        """Writes only what was stored, so that the rest of a page cannot undo a commit."""

        def find_stores(reader: Reader) -> list[tuple[int, bytes]] | None:
            if view is self.views.plain and file in self.recall.superseded:
                reader = Fixed(self.recall.superseded[file])
            end, size = offset + len(pages), inodes.peek(reader, file).size
            if offset % PAGE or end > size or (end % PAGE and end != size):
                return None
            return contents.stores_in(reader, file, offset, pages)

        stores = await view.read(find_stores, watch)
        if stores is not None:
            await view.write(lambda tx: contents.write_stores(tx, file, stores), watch)
        return stores is not None

    @handler
    async def fsync(self, fh: int, datasync: bool) -> None:
        handle = self.handles[fh]
        if handle.view is self.views.plain:
            await self.volume.writer.sync(self.volume.store.tree.number)
        elif not handle.session:
            handle.view.check_open(False)  # A transaction becomes durable when it commits.

    fsyncdir = fsync

    @handler
    async def release(self, fh: int) -> None:
        handle = self.handles.pop(fh)
        if handle.session:
            await self.lifecycle.close(handle.session)
        elif handle.mappable:
            handle.view.mappable[handle.file] -= 1
            if not handle.view.mappable[handle.file]:
                del handle.view.mappable[handle.file]

    releasedir = release
