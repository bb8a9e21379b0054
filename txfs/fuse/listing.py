"""The FUSE handlers that list directories."""

import errno
import itertools
import stat

import pyfuse3
from pyfuse3 import ReaddirToken, RequestContext

from txfs.errors import TxfsError
from txfs.fs import directories, inodes
from txfs.fs.inodes import Inode
from txfs.fuse.entries import entry
from txfs.fuse.handler import Handle, Handlers, caller_of, handler
from txfs.txn.versions import Reader
from txfs.views import generations
from txfs.views.view import CONTROL, View
from txfs.views.watches import HandleWatch

_DOTS = (b".", b"..")


class ListingHandlers(Handlers):
    @handler
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        view, file = self.views.locate(inode)
        if file < CONTROL:
            view.check_open(False)
        return self.register(Handle(view, file, caller_of(ctx)))

    @handler
    async def readdir(self, fh: int, start_id: int, token: ReaddirToken) -> None:
        handle = self.handles[fh]
        view, directory = handle.view, handle.file
        if directory >= CONTROL:
            self._list_control(handle, start_id, token)
            return
        watch = HandleWatch(self.recall, handle.caller.pid, handle.node)
        await view.read(lambda reader: _list(view, reader, directory, start_id, token), watch)
        await self.synced(view, directory)

    def _list_control(self, handle: Handle, start: int, token: ReaddirToken) -> None:
        view, directory = handle.view, handle.file
        if not start:
            handle.names = [*_DOTS, *self.control.names(view, directory, handle.caller)]
        for position, name in enumerate(handle.names[start:], start + 1):
            if name in _DOTS:
                record = self.control.attributes(view, directory)
            else:
                try:
                    record = self.control.lookup(view, directory, name, handle.caller)
                except TxfsError:
                    continue  # It has ended since the listing began.
            if not pyfuse3.readdir_reply(token, name, record, position):
                if name not in _DOTS:
                    self.views.forget(record.st_ino, 1)
                return


def _list(view: View, reader: Reader, directory: int, start: int, token: ReaddirToken) -> None:
    """Offsets are hashes of names, so a listing goes on correctly whatever changes meanwhile."""
    entries = directories.entries(reader, directory, max(0, start - len(_DOTS)))
    for position, name in enumerate(_DOTS[start:], start + 1):
        file = directory if name == b"." else directories.parent_of(reader, directory)
        record = entry(view.base | file, Inode(stat.S_IFDIR), False)
        if not pyfuse3.readdir_reply(token, name, record, position):
            return
    keep_names = view.may_cache(directory)
    found = 0
    try:
        for one, following in itertools.pairwise(itertools.chain(entries, [None])):
            assert one is not None
            inode = _readable(reader, one.file)
            keep = keep_names and inode is not None and view.may_cache_listed(one.file)
            if keep and view.tx and view.tx.commutes:
                # A rollback can bring back an `add` or `append`, which this size leaves out.
                keep = not ((delta := inodes.delta_of(reader, one.file)) and delta.pending)
            inode = inode or Inode(one.type, links=1)
            record = entry(view.base | one.file, inode, keep, keep_names)
            record.generation = generations.of(view, one.file, inode)
            # Of two names with one hash, the first may come twice, but the second is never missed.
            after = one.position + (not following or following.position != one.position)
            if not pyfuse3.readdir_reply(token, one.name, record, len(_DOTS) + after):
                return
            view.hold(one.file, directory, one.name)
            found += 1
    except TxfsError:
        # The entries so far have been counted, so the kernel must get them. It will ask again.
        if not found:
            raise


def _readable(reader: Reader, file: int) -> Inode | None:
    """A damaged inode must not hide its neighbours."""
    try:
        return inodes.find(reader, file)
    except TxfsError as error:
        if error.errno != errno.EIO:
            raise
        return None
