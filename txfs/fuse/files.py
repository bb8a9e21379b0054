"""The FUSE handlers for open files."""

import errno
import os

from pyfuse3 import FileInfo, RequestContext

from txfs.control.realms import Realm
from txfs.errors import TxfsError
from txfs.fuse import work
from txfs.fuse._companion import origin
from txfs.fuse.handler import Handlers, handler
from txfs.fuse.pump import under_way
from txfs.views.nodes import CONTROL, STATUS
from txfs.views.opening import Handle
from txfs.views.origin import Origin
from txfs.views.view import View


class FileHandlers(Handlers):
    @handler
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        view, file = self.registry.locate(inode)
        if file >= CONTROL:
            return await self._open_control(view, file, flags)
        sender, was_alone = origin(), under_way.count == 1
        handle = await self.realms.of(view).files.open(view, file, flags, sender)
        # The truncation took its capabilities, and no other request can have given it new ones.
        if flags & os.O_TRUNC and was_alone and origin().unique == sender.unique:
            work.found_absent(view, file, False)
        return self.file_info(handle)

    def file_info(self, handle: Handle) -> FileInfo:
        number = work.register(self.handles, handle)
        return FileInfo(number, direct_io=handle.mode.direct, keep_cache=handle.keeps_pages)

    async def _open_control(self, view: View, file: int, flags: int) -> FileInfo:
        session = self.commands.session(view.tx, origin())
        if file == STATUS:
            if flags & os.O_ACCMODE != os.O_RDONLY:
                raise TxfsError(errno.EACCES)
            session.answer(await self.control.status(view, session.caller))
        number = work.register(self.handles, Handle(view, file, session.caller))
        self.sessions[number] = session
        return FileInfo(number, direct_io=True, keep_cache=False)

    def _opened_ordinary(self, fh: int) -> tuple[Realm, Handle]:
        if self.handles[fh].file >= CONTROL:
            raise TxfsError(errno.EINVAL)
        return self.opened(fh)

    @handler
    async def read(self, fh: int, off: int, size: int) -> bytes:
        (realm, handle), sender = self.opened(fh), origin()
        if handle.file < CONTROL:
            return await realm.files.read(handle, sender, off, size)
        if not sender.direct:
            raise TxfsError(errno.ENODEV)  # A reply is a stream, and cannot be mapped.
        return bytes(await self.sessions[fh].read(size))

    @handler
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        (realm, handle), sender = self.opened(fh), origin()
        if handle.file >= CONTROL:
            self.sessions[fh].hear_from(sender)
            await self.commands.submit(realm, self.sessions[fh], buf)
        elif sender.write_back:
            await realm.files.write_back(handle, off, buf)
        else:
            await realm.files.write(handle, sender, off, buf)
        return len(buf)

    @handler
    async def fallocate(self, fh: int, mode: int, offset: int, length: int, sender: Origin) -> None:
        realm, handle = self._opened_ordinary(fh)
        await realm.files.allocate(handle, sender, offset, length, mode)

    @handler
    async def lseek(self, fh: int, offset: int, whence: int, sender: Origin) -> int:
        realm, handle = self._opened_ordinary(fh)
        return await realm.files.seek(handle, sender, offset, whence)

    @handler
    async def copy_file_range(
        self, fh: int, offset: int, source_fh: int, source_offset: int, length: int, sender: Origin
    ) -> int:
        source, (realm, target) = self.handles[source_fh], self.opened(fh)
        if max(source.file, target.file) >= CONTROL:
            raise TxfsError(errno.EXDEV)  # The kernel or the program then reads and writes.
        return await realm.files.copy(source, source_offset, target, offset, length, sender)

    @handler
    async def fsync(self, fh: int, datasync: bool) -> None:
        realm, handle = self.opened(fh)
        if handle.file < CONTROL or handle.view is handle.view.plain:
            await realm.files.sync(handle)

    fsyncdir = fsync

    @handler
    async def release(self, fh: int) -> None:
        realm, handle = self.opened(fh)
        if handle.file < CONTROL:
            realm.files.close(handle)
        await self.unregister(fh)
