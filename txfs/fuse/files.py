"""The FUSE handlers for open files."""

import errno
import os

from pyfuse3 import FileInfo, RequestContext

from txfs.control.session import Session
from txfs.errors import TxfsError
from txfs.fs import attributes, contents, inodes
from txfs.fs.access import Caller
from txfs.fs.attributes import Attributes
from txfs.fuse.controltree import STATUS
from txfs.fuse.handler import Handle, Handlers, caller_of, handler
from txfs.store.difference import Range
from txfs.store.layout import PAGE
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader
from txfs.views.pagedrop import PageDrop
from txfs.views.view import CONTROL, View, count_down
from txfs.views.watches import ChangeWatch, HandleWatch, WriteWatch

_SPLIT_WRITE = 128 << 10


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
        handle.session = Session(caller, view.tx, HandleWatch(self.recall, caller.pid, handle.node))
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
        only_writes = access == os.O_WRONLY and file not in view.mappable
        handle.direct = only_writes or handle.appends or exact
        if only_writes and not handle.appends:
            handle.only_writes = True
            view.open_for_writing[file] += 1
        elif not only_writes:
            view.paged.add(file)
        if not handle.direct:
            view.open_for_reading[file] += 1
        if access == os.O_RDWR and not handle.direct:
            handle.mappable = True
            view.mappable[file] += 1
        return FileInfo(self.register(handle), direct_io=handle.direct, keep_cache=True)

    def _drops(self, handle: Handle) -> list[PageDrop]:
        return self.recall.dropping.get(handle.file, []) if handle.view is self.views.plain else []

    @handler
    async def read(self, fh: int, off: int, size: int) -> bytes:
        handle = self.handles[fh]
        if handle.session:
            return bytes(await handle.session.read(size))
        view, file = handle.view, handle.file
        if self.recall.dropping and not handle.direct and self._drops(handle):
            data = await self._read_during_drop(handle, off, size)
        else:
            watch = HandleWatch(self.recall, handle.caller.pid, handle.node)
            data = await view.read(lambda reader: contents.read(reader, file, off, size), watch)
            await self.synced(view, file)
        if view is self.views.plain and not handle.direct:
            view.idle.discard(file)
            if len(data) < size:
                self.recall.end_was_read(file)
        return data

    async def _read_during_drop(self, handle: Handle, offset: int, size: int) -> bytes:
        file, passed = handle.file, None
        while (drops := self._drops(handle)) and drops[-1] is not passed:
            passed = drops[-1]
            if await passed.admit(file):
                return contents.read(passed.before, file, offset, size)
        data = contents.read(self.volume.latest, file, offset, size)
        for drop in self._drops(handle):
            drop.note(file, offset, data)
        await self.recall.await_commit(file, dropped=False)
        return data

    @handler
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        handle = self.handles[fh]
        if handle.session:
            await self.commands.submit(handle.session, buf)
            return len(buf)
        view = handle.view
        # pyfuse3 does not say what is a write-back. But the kernel asks for an xattr before each
        # `write`, and before no write-back.
        writer = view.announced_writer(handle.file, off) if handle.mappable else handle.caller.pid
        try:
            if writer is not None or not await self._write_back(handle, off, buf):
                await self._write(handle, off, buf, writer or handle.caller.pid)
        except TxfsError as error:
            if view.tx and writer is None and error.errno == errno.EINTR:
                # Nobody else may ever hear that a write-back was lost.
                self.volume.manager.doom(
                    view.tx, TxfsError(errno.ECANCELED, "a write was interrupted")
                )
            raise
        if handle.file in view.mappable:
            for drop in self._drops(handle):
                drop.move_on(handle.file)
        elif handle.direct and view is self.views.plain:
            await self.recall.settle([handle.file])
        return len(buf)

    async def _write(self, handle: Handle, offset: int, data: bytes, writer: int) -> None:
        view, file, end = handle.view, handle.file, offset + len(data)

        def write(tx: Transaction) -> None:
            # The kernel appends where it last knew the end to be.
            at = None if handle.appends and file in view.resized else offset
            contents.write(tx, handle.caller, file, at, data)

        await view.write_data(
            write, WriteWatch(self.recall, writer, handle.node, not handle.direct)
        )
        if handle.mappable and not end % PAGE and (offset % PAGE or len(data) >= _SPLIT_WRITE):
            view.announce(file, writer, end)  # The kernel may send the rest unannounced.

    async def _write_back(self, handle: Handle, offset: int, pages: bytes) -> bool:
        """Writes only what was stored, so that the rest of a page cannot undo a commit."""
        view, file, end = handle.view, handle.file, offset + len(pages)

        def find_stores(reader: Reader) -> list[Range] | None:
            drop = next(iter(self._drops(handle)), None)
            sizes = [inodes.peek(reader, file).size, *([drop.old_size(file)] if drop else [])]
            if offset % PAGE or end > max(sizes) or (end % PAGE and end not in sizes):
                return None
            if not drop:
                return contents.stores_in(reader, file, offset, pages)
            return drop.stores_in(file, offset, pages)

        watch = HandleWatch(self.recall, handle.caller.pid, handle.node)
        stores = await view.read(find_stores, watch)
        if stores is None:
            return False
        await view.write_data(lambda tx: contents.write_stores(tx, file, stores), watch)
        for drop in self._drops(handle):
            drop.note(file, offset, pages)
        return True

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
        elif handle.only_writes:
            count_down(handle.view.open_for_writing, [handle.file])
        elif not handle.direct:
            view, file = handle.view, handle.file
            count_down(view.open_for_reading, [file])
            if handle.mappable:
                count_down(view.mappable, [file])
            if view is self.views.plain and file not in view.open_for_reading:
                self.recall.end_was_read(file)

    @handler
    async def releasedir(self, fh: int) -> None:
        del self.handles[fh]
