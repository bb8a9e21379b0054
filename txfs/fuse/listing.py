"""The FUSE handlers that list directories."""

import errno
import itertools
import stat

import pyfuse3
from pyfuse3 import ReaddirToken, RequestContext

from txfs.errors import TxfsError
from txfs.fs import directories, inodes
from txfs.fs.inodes import Inode
from txfs.fuse._companion import origin
from txfs.fuse.entries import entry, name_only
from txfs.fuse.handler import Handlers, handler
from txfs.store.stalls.attempts import Stalled
from txfs.txn.versions import Reader
from txfs.views.nodes import CONTROL
from txfs.views.opening import Handle
from txfs.views.origin import caller_of
from txfs.views.view import View
from txfs.views.watches import CallerWatch

_DOTS = (b".", b"..")


class ListingHandlers(Handlers):
    @handler
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        view, file = self.registry.locate(inode)
        if file < CONTROL:
            view.check_open(False)
            view.note_listing(ctx.pid)
        return self.register(Handle(view, file, caller_of(origin())))

    @handler
    async def readdir(self, fh: int, start_id: int, token: ReaddirToken) -> None:
        handle = self.handles[fh]
        view, directory = handle.view, handle.file
        if directory >= CONTROL:
            if view.is_behind() and self.control.may_lack(view, directory):
                await view.until_current(CallerWatch(origin()))
            self._list_control(fh, start_id, token)
            return
        watch = CallerWatch(origin())
        await view.read(lambda reader: _list(view, reader, directory, start_id, token), watch)
        await self.realms.of(view).recall.shown(view, directory)

    @handler
    async def releasedir(self, fh: int) -> None:
        await self.unregister(fh)

    def _list_control(self, fh: int, start: int, token: ReaddirToken) -> None:
        handle = self.handles[fh]
        view, directory = handle.view, handle.file
        if not start:
            self.listings[fh] = [*_DOTS, *self.control.names(view, directory, handle.opener)]
        for position, name in enumerate(self.listings.get(fh, [])[start:], start + 1):
            if name in _DOTS:
                record = self.control.attributes(view, directory)
            else:
                try:
                    record = self.control.lookup(view, directory, name, handle.opener)
                except TxfsError:
                    continue  # It has ended since the listing began.
            if not pyfuse3.readdir_reply(token, name, record, position):
                if name not in _DOTS:
                    self.registry.forget(record.st_ino, 1)
                return


def _list(view: View, reader: Reader, directory: int, start: int, token: ReaddirToken) -> None:
    """Offsets are hashes of names, so a listing goes on correctly whatever changes meanwhile."""
    entries = directories.entries(reader, directory, max(0, start - len(_DOTS)))
    dots = (directory, directories.parent_of(reader, directory)) if start < len(_DOTS) else ()
    for position, (name, file) in enumerate(
        zip(_DOTS[start:], dots[start:], strict=True), start + 1
    ):
        record = name_only(view.base | file, stat.S_IFDIR)
        if not pyfuse3.readdir_reply(token, name, record, position):
            return
    keep_names = view.may_cache(directory)
    found = 0
    try:
        for one, following in itertools.pairwise(itertools.chain(entries, [None])):
            assert one is not None
            is_known = view.has_entry(one.file, directory, one.name)
            if is_known:
                record = name_only(view.base | one.file, one.type)
            else:
                inode = _readable(reader, one.file)
                keep = keep_names and inode is not None and view.may_cache_listed(one.file)
                inode = inode or Inode(one.type, links=1)
                record = entry(view.base | one.file, inode, keep, keep_names, view.cache_times)
                record.generation = view.generation(one.file)
            # Of two names with one hash, the first may come twice, but the second is never missed.
            after = one.position + (not following or following.position != one.position)
            if not pyfuse3.readdir_reply(token, one.name, record, len(_DOTS) + after):
                return
            if not is_known:
                view.hold(one.file, directory, one.name)
            found += 1
    except TxfsError:
        # The entries so far have been counted, so the kernel must get them. It will ask again.
        if not found:
            raise
    except Stalled:
        if not (found or dots):  # Else the next attempt would list them a second time.
            raise


def _readable(reader: Reader, file: int) -> Inode | None:
    """A damaged inode must not hide its neighbours."""
    try:
        return inodes.find(reader, file)
    except TxfsError as error:
        if error.errno != errno.EIO:
            raise
        return None
