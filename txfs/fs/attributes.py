"""Reading and setting what `stat` shows."""

import errno
import stat
from typing import Final

from txfs.errors import TxfsError
from txfs.fs import commuting, inodes, privileges
from txfs.fs.access import Caller
from txfs.fs.inodes import Delta, Inode
from txfs.store.layout import pages_for
from txfs.txn.atoms import ACCESS, DATA, INODE, LENGTH, LINKS, READ, WRITE, Span
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader

_EARLIEST: Final = -(1 << 63)
_LATEST: Final = (1 << 64) - 1


class Attributes:
    """The attributes to set."""

    def __init__(
        self,
        mode: int | None = None,
        uid: int | None = None,
        gid: int | None = None,
        size: int | None = None,
        atime: int | None = None,
        mtime: int | None = None,
    ) -> None:
        self.mode, self.uid, self.gid, self.size = mode, uid, gid, size
        self.atime, self.mtime = atime, mtime


def get(reader: Reader, file: int, span: Span = INODE) -> Inode:
    """The inode. Of its fields, only those in `span` are locked and may be relied on."""
    if isinstance(reader, Transaction) and reader.commutes and span[0] == LENGTH[0]:
        commuting.settle(reader, file)
    reader.lock(file, span, READ)
    return inodes.peek(reader, file)


def update(tx: Transaction, caller: Caller, file: int, wanted: Attributes) -> None:
    tx.check_writable()
    owners = wanted.uid is not None or wanted.gid is not None
    if owners or wanted.mode is not None:
        tx.lock(file, ACCESS, WRITE)
    if wanted.size is not None:
        tx.lock(file, LENGTH, WRITE)
    inode = get(tx, file, LINKS if wanted.size is None else LENGTH)
    if owners or wanted.mode is not None:
        caller.require_owner(inode)
    if wanted.mode is not None and wanted.mode & ~inode.mode & privileges.BITS:
        privileges.lock_contents(tx, file, inode)
    lost = 0
    if wanted.size is not None:
        _lock_for_truncation(tx, file, inode, wanted.size)
        lost = privileges.lock(tx, caller, file, inode)
    if owners and not inode.is_directory:
        lost |= caller.privileges_lost(inode)

    delta = inodes.edit(tx, file)
    if wanted.size is not None:
        if wanted.size < inode.size:
            tx.workspace.cut(file, wanted.size)
            delta.pages -= max(0, inode.pages - pages_for(wanted.size))
        delta.modified().size = wanted.size
        privileges.drop(tx, file, inode, delta, lost)
    if owners or wanted.mode is not None:
        bits = inode.mode if wanted.mode is None else wanted.mode
        # The kernel sends a mode of its own with a size or an owner, but clears too little in it.
        if wanted.mode is None or caller.vouched:
            bits &= ~lost
        delta.access = (
            stat.S_IFMT(inode.mode) | stat.S_IMODE(bits),
            inode.uid if wanted.uid is None else wanted.uid,
            inode.gid if wanted.gid is None else wanted.gid,
        )
    _set_times(tx, delta, wanted)
    inodes.save(tx, file, delta)


def require_regular(inode: Inode) -> None:
    if inode.is_directory:
        raise TxfsError(errno.EISDIR, "it is a directory, so it has no contents to change")
    if not stat.S_ISREG(inode.mode):
        raise TxfsError(errno.EINVAL, "it is not a regular file, so it has no contents to change")


def check_size(size: int) -> None:
    if size > inodes.MAX_SIZE:
        raise TxfsError(errno.EFBIG, f"a file has at most {inodes.MAX_SIZE} bytes")


def _lock_for_truncation(tx: Transaction, file: int, inode: Inode, size: int) -> None:
    require_regular(inode)
    check_size(size)
    if size < inode.size:
        tx.lock(file, (size, inode.size) if size else DATA, WRITE)


def _set_times(tx: Transaction, delta: Delta, wanted: Attributes) -> None:
    if wanted.atime is not None:
        delta.atime = min(max(wanted.atime, _EARLIEST), _LATEST)
    if wanted.mtime is not None:
        delta.mtime, delta.mtime_was_set = min(max(wanted.mtime, _EARLIEST), _LATEST), True
        delta.mtime_is_recent = tx.began_ns <= delta.mtime <= delta.ctime
