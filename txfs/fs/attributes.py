"""Reading and setting what `stat` shows, and xattrs."""

import errno
import stat
from dataclasses import dataclass

from txfs.errors import TxfsError
from txfs.fs import commuting, keys
from txfs.fs import inode as inodes
from txfs.fs.access import MAY_WRITE, Caller
from txfs.fs.inode import Delta, Inode
from txfs.store.layout import pages_for
from txfs.txn.atoms import ACCESS, DATA, INODE, LENGTH, LINKS, READ, WRITE, XATTRS, Span
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader

MAX_XATTR_VALUE = 65536
MAX_XATTR_LIST = 65536
CAPABILITY = b"security.capability"
# An access control list, under `system.`, would be stored but not enforced.
_NAMESPACES = (b"user.", b"trusted.", b"security.")
_EARLIEST, _LATEST = -(1 << 63), (1 << 64) - 1


@dataclass
class Attributes:
    """The attributes to set."""

    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    size: int | None = None
    atime: int | None = None
    mtime: int | None = None


def get(reader: Reader, file: int, span: Span = INODE) -> Inode:
    """The inode. Of its fields, only those in `span` are locked and may be relied on."""
    if isinstance(reader, Transaction):
        if reader.commutes and span[0] == LENGTH[0]:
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
    lost = 0
    if wanted.size is not None:
        _lock_for_truncation(tx, file, inode, wanted.size)
        lost = lock_privileges(tx, caller, file, inode)
    if owners and not inode.is_directory:
        lost |= caller.privileges_lost(inode)

    delta = inodes.edit(tx, file)
    if wanted.size is not None:
        if wanted.size < inode.size:
            tx.workspace.cut(file, wanted.size)
            delta.pages -= max(0, inode.pages - pages_for(wanted.size))
        delta.modified().size = wanted.size
        drop_capability(tx, file)
    if owners or lost or wanted.mode is not None:
        bits = inode.mode if wanted.mode is None else wanted.mode
        # The kernel sends a mode of its own with a size or an owner, but clears too little in it.
        if wanted.mode is None or caller.vouched:
            bits &= ~lost
        delta.access = (
            stat.S_IFMT(inode.mode) | stat.S_IMODE(bits),
            inode.uid if wanted.uid is None else wanted.uid,
            inode.gid if wanted.gid is None else wanted.gid,
        )
    _set_times(delta, wanted)
    inodes.save(tx, file, delta)


def _lock_for_truncation(tx: Transaction, file: int, inode: Inode, size: int) -> None:
    if not stat.S_ISREG(inode.mode):
        raise TxfsError(errno.EISDIR if inode.is_directory else errno.EINVAL)
    if size > inodes.MAX_SIZE:
        raise TxfsError(errno.EFBIG)
    if size < inode.size:
        tx.lock(file, (size, inode.size) if size else DATA, WRITE)


def _set_times(delta: Delta, wanted: Attributes) -> None:
    if wanted.atime is not None:
        delta.atime = min(max(wanted.atime, _EARLIEST), _LATEST)
    if wanted.mtime is not None:
        delta.mtime, delta.mtime_was_set = min(max(wanted.mtime, _EARLIEST), _LATEST), True


def lock_privileges(tx: Transaction, caller: Caller, file: int, inode: Inode) -> int:
    """Locks what a change of contents takes from a file. Returns the mode bits among that."""
    if _has_capability(tx, file):
        _lock_xattr(tx, file, CAPABILITY, WRITE)
    if not caller.uid:
        return 0
    tx.lock(file, ACCESS, READ)
    if not inode.mode & (stat.S_ISUID | stat.S_ISGID) or not caller.privileges_lost(inode):
        return 0
    tx.lock(file, ACCESS, WRITE)
    return caller.privileges_lost(inode)


def drop_privileges(tx: Transaction, caller: Caller, file: int, inode: Inode) -> None:
    """For a change of contents that is made later, at commit."""
    lost = lock_privileges(tx, caller, file, inode)
    if lost or _has_capability(tx, file):
        drop_capability(tx, file)
        delta = inodes.edit(tx, file)
        if lost:
            delta.access = inode.mode & ~lost, inode.uid, inode.gid
        inodes.save(tx, file, delta)


def _has_capability(tx: Transaction, file: int) -> bool:
    key = keys.key(file, keys.XATTR, CAPABILITY)
    return bool(tx.own(key) if file in tx.created else tx.get(file, key, _CAPABILITY_ATOM))


def drop_capability(tx: Transaction, file: int) -> None:
    if _has_capability(tx, file):
        tx.workspace.put(keys.key(file, keys.XATTR, CAPABILITY), b"")


_CAPABILITY_ATOM = keys.xattr_atom(keys.key(0, keys.XATTR, CAPABILITY))


def _lock_xattr(reader: Reader, file: int, name: bytes, mode: int) -> tuple[bytes, int]:
    key = keys.key(file, keys.XATTR, name)
    atom = keys.xattr_atom(key)
    reader.lock(file, (atom, atom + 1), mode)
    return key, atom


def get_xattr(reader: Reader, file: int, name: bytes) -> bytes:
    value = reader.get(file, *_lock_xattr(reader, file, name, READ))
    if not value:
        raise TxfsError(errno.ENODATA)
    return value[1:]


def peek_xattrs(reader: Reader, file: int) -> dict[bytes, bytes]:
    items = reader.scan(file, *keys.kind_range(file, keys.XATTR), keys.xattr_atom)
    return {keys.rest_of(key): value[1:] for key, value in items}


def list_xattrs(reader: Reader, caller: Caller, file: int) -> list[bytes]:
    reader.lock(file, XATTRS, READ)
    names = peek_xattrs(reader, file)
    return [name for name in names if caller.uid == 0 or not name.startswith(b"trusted.")]


def set_xattr(tx: Transaction, caller: Caller, file: int, name: bytes, value: bytes | None) -> None:
    """None removes it."""
    if value is not None and (name in _NAMESPACES or not name.startswith(_NAMESPACES)):
        raise TxfsError(errno.EINVAL if name in _NAMESPACES else errno.ENOTSUP)
    key, atom = _lock_xattr(tx, file, name, WRITE)
    caller.require(get(tx, file, ACCESS), MAY_WRITE)
    exists = tx.get(file, key, atom) is not None
    if value is None and not exists:
        raise TxfsError(errno.ENODATA)
    if value is not None:
        listed = 0 if exists else sum(len(other) + 1 for other in [name, *peek_xattrs(tx, file)])
        if len(value) > MAX_XATTR_VALUE or listed > MAX_XATTR_LIST:
            raise TxfsError(errno.E2BIG)
        tx.grows = True
    tx.workspace.put(key, b"" if value is None else keys.PRESENT + value)
    inodes.save(tx, file, inodes.edit(tx, file))
