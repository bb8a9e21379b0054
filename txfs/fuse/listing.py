"""The FUSE handlers that list directories."""

import pyfuse3
from pyfuse3 import ReaddirToken, RequestContext

from txfs.errors import TxfsError
from txfs.fs.inodes import Inode
from txfs.fuse import work
from txfs.fuse._companion import origin
from txfs.fuse.entries import entry, name_only
from txfs.fuse.handler import Handlers, handler
from txfs.fuse.work import DOTS
from txfs.views.nodes import CONTROL
from txfs.views.opening import Handle
from txfs.views.origin import caller_of
from txfs.views.view import View
from txfs.views.watches import CallerWatch


class ListingHandlers(Handlers):
    @handler
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        view, file = self.registry.locate(inode)
        if file < CONTROL:
            view.check_open(False)
            view.note_listing(ctx.pid)
        return work.register(self.handles, Handle(view, file, caller_of(origin())))

    @handler
    async def readdir(self, fh: int, start_id: int, token: ReaddirToken) -> None:
        handle = self.handles[fh]
        view, directory = handle.view, handle.file
        if directory >= CONTROL:
            if view.is_behind() and self.control.may_lack(view, directory):
                await view.until_current(CallerWatch(origin()))
            self._list_control(fh, start_id, token)
            return
        watch, out = CallerWatch(origin()), _Listing(view, token)
        await view.read(lambda r: work.list_directory(view, r, directory, start_id, out), watch)
        await self.realms.of(view).recall.shown(view, directory)

    @handler
    async def releasedir(self, fh: int) -> None:
        await self.unregister(fh)

    def _list_control(self, fh: int, start: int, token: ReaddirToken) -> None:
        handle = self.handles[fh]
        view, directory = handle.view, handle.file
        if not start:
            self.listings[fh] = [*DOTS, *self.control.names(view, directory, handle.opener)]
        for position, name in enumerate(self.listings.get(fh, [])[start:], start + 1):
            if name in DOTS:
                record = self.control.attributes(view, directory)
            else:
                try:
                    record = self.control.lookup(view, directory, name, handle.opener)
                except TxfsError:
                    continue  # It has ended since the listing began.
            if not pyfuse3.readdir_reply(token, name, record, position):
                if name not in DOTS:
                    self.registry.forget(record.st_ino, 1)
                return


class _Listing(work.Listing):
    def __init__(self, view: View, token: ReaddirToken) -> None:
        self._view = view
        self._token = token

    def add_name(self, name: bytes, file: int, file_type: int, after: int) -> bool:
        record = name_only(self._view.base | file, file_type)
        return pyfuse3.readdir_reply(self._token, name, record, after)

    def add(
        self, name: bytes, file: int, inode: Inode, keep: bool, keep_name: bool, after: int
    ) -> bool:
        view = self._view
        record = entry(view.base | file, inode, keep, keep_name, view.cache_times)
        record.generation = view.generation(file)
        return pyfuse3.readdir_reply(self._token, name, record, after)
