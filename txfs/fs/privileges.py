"""Setuid, setgid and capabilities: given to particular contents, and gone when those change."""

import stat

from txfs.fs import keys
from txfs.fs.access import Caller
from txfs.fs.inodes import Delta, Inode
from txfs.txn.atoms import ACCESS, DATA, LENGTH, READ, UPDATE, WRITE
from txfs.txn.transaction import Transaction

BITS = stat.S_ISUID | stat.S_ISGID
CAPABILITY = b"security.capability"
_CAPABILITY_ATOM = keys.xattr_atom(keys.key(0, keys.XATTR, CAPABILITY))
_LOST_CAPABILITY = 1 << 16  # above the bits of a mode


def lock_contents(tx: Transaction, file: int, inode: Inode) -> None:
    """Before giving a privilege. It must not pass to a write that the giver cannot see yet."""
    if stat.S_ISREG(inode.mode):
        tx.lock(file, LENGTH, UPDATE)
        tx.lock(file, DATA, UPDATE)


def lock(tx: Transaction, caller: Caller, file: int, inode: Inode) -> int:
    """Locks what a change of contents takes from a file. Returns that, for `drop`."""
    lost, key = 0, keys.key(file, keys.XATTR, CAPABILITY)
    if tx.own(key) if file in tx.created else tx.get(file, key, _CAPABILITY_ATOM):
        tx.lock(file, (_CAPABILITY_ATOM, _CAPABILITY_ATOM + 1), WRITE)
        lost = _LOST_CAPABILITY
    if caller.uid:
        tx.lock(file, ACCESS, READ)
        if inode.mode & BITS and (bits := caller.privileges_lost(inode)):
            tx.lock(file, ACCESS, WRITE)
            lost |= bits
    return lost


def drop(tx: Transaction, file: int, inode: Inode, delta: Delta, lost: int) -> None:
    if lost & _LOST_CAPABILITY:
        tx.workspace.put(keys.key(file, keys.XATTR, CAPABILITY), b"")
    if lost & inode.mode:
        delta.access = inode.mode & ~lost, inode.uid, inode.gid
