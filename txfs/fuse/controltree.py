"""The directory `.txfs` at the root of each view, and what is in it."""

import errno
import itertools
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyfuse3 import EntryAttributes

from txfs.control import syntax
from txfs.control.realms import Realms
from txfs.control.replies import may_see, render, require_administrator
from txfs.errors import TxfsError
from txfs.fs import inodes, keys
from txfs.fs.access import Caller
from txfs.fs.inodes import Inode
from txfs.fuse.entries import entry
from txfs.txn.transaction import Options
from txfs.txn.versions import Fixed, Reader
from txfs.views.nodes import (
    BRANCHES,
    CONTROL,
    CTL_NUMBERS,
    FIRST_CTL,
    SNAPSHOTS,
    STATUS,
    TRANSACTIONS,
)
from txfs.views.view import FOREVER, View

_FIXED = {b"status": STATUS, b"tx": TRANSACTIONS, b"snapshots": SNAPSHOTS, b"branches": BRANCHES}
_OWN_CTL = b"ctl-"
# Anyone may ask. What they get depends on who they are, which the modes cannot express.
_MODES = {
    CONTROL: stat.S_IFDIR | 0o777,
    TRANSACTIONS: stat.S_IFDIR | 0o777,
    BRANCHES: stat.S_IFDIR | 0o777,
    SNAPSHOTS: stat.S_IFDIR | 0o755,
    STATUS: stat.S_IFREG | 0o444,
}


class ControlTree:
    def __init__(self, realms: Realms) -> None:
        self._realms = realms
        self._ctl_numbers = itertools.count()
        self._born = time.time_ns()

    def attributes(self, view: View, file: int) -> EntryAttributes:
        mode, born = _MODES.get(file, stat.S_IFREG | 0o666), self._born
        inode = Inode(mode, os.geteuid(), os.getegid(), 1, atime=born, mtime=born, ctime=born)
        return entry(view.base | file, inode, True, file < FIRST_CTL)

    def _child(self, view: View, file: int, directory: int, name: bytes) -> EntryAttributes:
        view.hold(file, directory, name)
        return self.attributes(view, file)

    def may_lack(self, view: View, directory: int, name: bytes = b"") -> bool:
        """Whether a host that is behind cannot answer for this name, or else for a listing."""
        if directory == TRANSACTIONS:
            return name not in self._realms.of(view).volume.manager.transactions
        return directory in (SNAPSHOTS, BRANCHES)

    def lookup(self, view: View, directory: int, name: bytes, caller: Caller) -> EntryAttributes:
        if directory == keys.ROOT:
            return self._child(view, CONTROL, directory, name)
        realm = self._realms.of(view)
        # The kernel would skip the check of the owner for a name that it has cached.
        keep_name = not self._realms.shared
        if directory == BRANCHES:
            with self._keeping_entry():
                plain = self._realms.branch(caller, name).views.plain
            return self._root_of(plain, plain.latest, directory, name, keep_name)
        if directory == TRANSACTIONS:
            with self._keeping_entry():
                tx = realm.lifecycle.find(caller, name)
            return self._root_of(realm.views.of(tx), tx.unlocked(), directory, name, keep_name)
        if directory == SNAPSHOTS:
            snapshot = realm.volume.store.snapshot(name)
            reader = Fixed(realm.volume.store.snapshot_tree(snapshot))
            return self._root_of(realm.views.of(snapshot), reader, directory, name, True)
        is_own = name.startswith(_OWN_CTL)
        if not is_own and name not in self.names(view, directory, caller):
            raise TxfsError(errno.ENOENT)
        # The kernel lets one write at a time into an inode, so each user of ctl gets a new one.
        file = _FIXED.get(name) or FIRST_CTL + next(self._ctl_numbers) % CTL_NUMBERS
        record = self._child(view, file, directory, name)
        if is_own:  # Nobody else uses this name, so the kernel may keep it.
            record.entry_timeout = FOREVER
        return record

    @contextmanager
    def _keeping_entry(self) -> Iterator[None]:
        """After any error but ENOMEM or EINTR, the kernel drops an entry that it had.

        That would take away what `txfs run` has mounted below the view.
        """
        try:
            yield
        except TxfsError as error:
            if error.errno == errno.EACCES and self._realms.mount.views.mount_points.here():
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
        volume = self._realms.of(view).volume
        if directory == TRANSACTIONS:
            everyone = volume.manager.transactions.values()
            return [tx.name for tx in everyone if may_see(caller.uid, tx.locker.uid)]
        if directory == SNAPSHOTS:
            return [snapshot.name for snapshot in volume.store.snapshots]
        if directory == BRANCHES:
            return [branch.name for branch in self._realms.branches_of(caller)]
        if view is not view.plain:
            return [b"ctl", b"status"]
        return [b"ctl", b"status", b"tx"] if volume.branch else [b"ctl", *_FIXED]

    async def make(
        self, view: View, directory: int, name: bytes, caller: Caller
    ) -> EntryAttributes:
        realm = self._realms.of(view)
        if directory == TRANSACTIONS:
            tx = realm.lifecycle.begin(caller, syntax.name(name), Options())
            await realm.volume.manager.start(tx)
        elif directory == SNAPSHOTS:
            require_administrator(caller)
            await realm.volume.create_snapshot(syntax.name(name))
        elif directory == BRANCHES:
            await realm.volume.create_branch(name, caller.uid)
        else:
            raise TxfsError(errno.EPERM)
        return self.lookup(view, directory, name, caller)

    async def remove(self, view: View, directory: int, name: bytes, caller: Caller) -> None:
        lifecycle = self._realms.of(view).lifecycle
        if directory == TRANSACTIONS:
            await lifecycle.abort(lifecycle.find(caller, name), unlinked=True, unless_lost=True)
        elif directory == SNAPSHOTS:
            require_administrator(caller)
            await lifecycle.delete_snapshot(name, unlinked=True)
        elif directory == BRANCHES:
            branch = self._realms.branch(caller, name)
            await self._realms.delete_branch(branch, caller, unlinked=True)
        else:
            raise TxfsError(errno.EPERM)

    async def status(self, view: View, caller: Caller) -> bytes:
        realm = self._realms.of(view)
        if not view.tx:
            return render(await realm.status.of_mount(caller.uid))
        tx = realm.lifecycle.owned(caller, view.tx)
        return render(realm.status.of_transaction(tx, caller.uid))
