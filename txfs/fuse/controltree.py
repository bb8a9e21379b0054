"""The directory `.txfs` at the root of each view, and what is in it."""

import errno
import itertools
import os
import stat
import time

from pyfuse3 import EntryAttributes

from txfs.control import syntax
from txfs.control.lifecycle import Lifecycle
from txfs.control.replies import Status, may_see, render
from txfs.errors import TxfsError
from txfs.fs import inodes, keys
from txfs.fs.access import Caller
from txfs.fs.inodes import Inode
from txfs.fs.volume import Volume
from txfs.fuse.entries import entry
from txfs.txn.transaction import Options, Transaction
from txfs.txn.versions import Fixed, Reader
from txfs.views.nodes import CONTROL, CTL_NUMBERS, FIRST_CTL, SNAPSHOTS, STATUS, TRANSACTIONS
from txfs.views.registry import Views
from txfs.views.view import View

_FIXED = {b"status": STATUS, b"tx": TRANSACTIONS, b"snapshots": SNAPSHOTS}
# Anyone may ask. What they get depends on who they are, which the modes cannot express.
_MODES = {
    CONTROL: stat.S_IFDIR | 0o777,
    TRANSACTIONS: stat.S_IFDIR | 0o777,
    SNAPSHOTS: stat.S_IFDIR | 0o755,
    STATUS: stat.S_IFREG | 0o444,
}


class ControlTree:
    def __init__(
        self, volume: Volume, views: Views, lifecycle: Lifecycle, status: Status, shared: bool
    ) -> None:
        self._volume = volume
        self._views = views
        self._lifecycle = lifecycle
        self._status = status
        self._shared = shared
        self._ctl_numbers = itertools.count()
        self._born = time.time_ns()

    def attributes(self, view: View, file: int) -> EntryAttributes:
        mode, born = _MODES.get(file, stat.S_IFREG | 0o666), self._born
        inode = Inode(mode, os.geteuid(), os.getegid(), 1, atime=born, mtime=born, ctime=born)
        return entry(view.base | file, inode, True, file < FIRST_CTL)

    def _child(self, view: View, file: int, directory: int, name: bytes) -> EntryAttributes:
        view.hold(file, directory, name)
        return self.attributes(view, file)

    def lookup(self, view: View, directory: int, name: bytes, caller: Caller) -> EntryAttributes:
        if directory == keys.ROOT:
            return self._child(view, CONTROL, directory, name)
        if directory == TRANSACTIONS:
            tx = self._find(caller, name)
            # The kernel skips this check for a name that it has cached.
            return self._root_of(
                self._views.of(tx), tx.unlocked(), directory, name, not self._shared
            )
        if directory == SNAPSHOTS:
            snapshot = self._volume.store.snapshot(name)
            reader = Fixed(self._volume.store.snapshot_tree(snapshot))
            return self._root_of(self._views.of(snapshot), reader, directory, name, True)
        if name not in self.names(view, directory, caller):
            raise TxfsError(errno.ENOENT)
        # The kernel lets one write at a time into an inode, so each user of ctl gets a new one.
        file = _FIXED.get(name) or FIRST_CTL + next(self._ctl_numbers) % CTL_NUMBERS
        return self._child(view, file, directory, name)

    def _find(self, caller: Caller, name: bytes) -> Transaction:
        """After any error but ENOMEM or EINTR, the kernel drops an entry that it had.

        That would take away what `txfs run` has mounted below the view.
        """
        try:
            return self._lifecycle.find(caller, name)
        except TxfsError as error:
            if error.errno == errno.EACCES and self._views.mount_points.here():
                raise TxfsError(errno.ENOMEM) from None
            raise

    def _root_of(
        self, view: View, reader: Reader, directory: int, name: bytes, keep_name: bool
    ) -> EntryAttributes:
        """Its attributes were read without a lock, so the kernel has to ask for them again."""
        record = entry(view.base | keys.ROOT, inodes.peek(reader, keys.ROOT), False, keep_name)
        view.hold(keys.ROOT, directory, name)
        return record

    def names(self, view: View, directory: int, caller: Caller) -> list[bytes]:
        if directory == TRANSACTIONS:
            everyone = self._volume.manager.transactions.values()
            return [tx.name for tx in everyone if may_see(caller.uid, tx.locker.uid)]
        if directory == SNAPSHOTS:
            return [snapshot.name for snapshot in self._volume.store.snapshots]
        return [b"ctl", *_FIXED] if view is self._views.plain else [b"ctl", b"status"]

    async def make(
        self, view: View, directory: int, name: bytes, caller: Caller
    ) -> EntryAttributes:
        if directory == TRANSACTIONS:
            self._lifecycle.begin(caller, syntax.name(name), Options())
        elif directory == SNAPSHOTS:
            self._lifecycle.require_administrator(caller)
            await self._volume.create_snapshot(syntax.name(name))
        else:
            raise TxfsError(errno.EPERM)
        return self.lookup(view, directory, name, caller)

    async def remove(self, directory: int, name: bytes, caller: Caller) -> None:
        if directory == TRANSACTIONS:
            await self._lifecycle.abort(self._lifecycle.find(caller, name), unlinked=True)
        elif directory == SNAPSHOTS:
            self._lifecycle.require_administrator(caller)
            await self._lifecycle.delete_snapshot(name, unlinked=True)
        else:
            raise TxfsError(errno.EPERM)

    async def status(self, view: View, caller: Caller) -> bytes:
        if not view.tx:
            return render(await self._status.of_mount(caller.uid))
        return render(
            self._status.of_transaction(self._lifecycle.owned(caller, view.tx), caller.uid)
        )
