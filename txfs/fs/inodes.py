"""Inodes, and a transaction's changes to them.

A transaction keeps a `Delta` for each inode, never the whole inode. What it has locked, it sets.
Timestamps and a directory's counts it does not lock: they merge with whatever was committed
meanwhile, so they never cause a conflict.
"""

import errno
from typing import Final, cast

import msgspec

from txfs.errors import TxfsError
from txfs.fs import clock, keys
from txfs.fs.records import Delta as Delta
from txfs.fs.records import Inode as Inode
from txfs.store.btree import Tree
from txfs.store.layout import decode, encode, pages_for
from txfs.txn.atoms import ACCESS_ATOM, LENGTH_ATOM, LINKS_ATOM
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader

MAX_SIZE: Final = 1 << 62
MAX_LINKS = 65000


_INODE: Final = msgspec.msgpack.Decoder(Inode)
_DELTA: Final = msgspec.msgpack.Decoder(Delta)
_COPY: Final = msgspec.structs.replace


def unpack_delta(value: bytes) -> Delta:
    return _DELTA.decode(value)


def stored(tree: Tree, file: int) -> Inode | None:
    value = tree.get(keys.inode_key(file))
    return decode(_INODE, value, "an inode") if value else None


def peek_delta(reader: Reader, file: int) -> Delta | None:
    """It may be the one that the transaction holds, and so is only for reading."""
    if isinstance(reader, Transaction):
        head = reader.workspace.head(file)
    else:
        head = reader.own(keys.inode_key(file))
    if head is None or isinstance(head, Delta):
        return head
    return _DELTA.decode(cast(bytes, head))


def delta_of(reader: Reader, file: int) -> Delta | None:
    delta = peek_delta(reader, file)
    return None if delta is None else _COPY(delta)


def apply(delta: Delta, inode: Inode) -> Inode:
    if delta.access:
        inode.mode, inode.uid, inode.gid = delta.access
    if delta.acl is not None:
        inode.acl = delta.acl
    if delta.default_acl is not None:
        inode.default_acl = delta.default_acl
    if delta.links is not None:
        inode.links, inode.unnamed = delta.links, delta.unnamed
    if delta.size is not None:
        inode.size = delta.size
    if delta.atime is not None:
        inode.atime = delta.atime
    if delta.mtime is not None:
        # Someone else may have committed a later change to other bytes or names of the file.
        overtaken = not delta.mtime_was_set and inode.ctime >= inode.mtime > delta.mtime
        inode.mtime = inode.mtime if overtaken else delta.mtime
    inode.ctime = max(inode.ctime, delta.ctime)
    inode.rdev |= delta.rdev
    inode.size += delta.entries
    inode.subdirectories += delta.subdirectories
    return inode


def newborn(delta: Delta) -> Inode:
    """What `apply` makes of an empty inode, for a `new` delta."""
    mode, uid, gid = delta.access or (0, 0, 0)
    size = (delta.size or 0) + delta.entries
    return Inode(
        mode,
        uid,
        gid,
        delta.links or 0,
        size,
        min(delta.pages, pages_for(size)),
        delta.atime or 0,
        delta.mtime or 0,
        delta.ctime,
        delta.rdev,
        delta.subdirectories,
        delta.acl or b"",
        delta.default_acl or b"",
        delta.unnamed,
    )


def find(reader: Reader, file: int) -> Inode | None:
    """The inode as the reader sees it. Takes no lock."""
    delta = peek_delta(reader, file)
    if delta is not None and delta.new:
        return newborn(delta)
    oldest = reader.oldest_source(file)
    inode = stored(reader.tree(), file) if oldest is None else _assembled(reader, oldest, file)
    if inode is not None and delta is not None:
        apply(delta, inode)
        inode.pages = min(inode.pages + delta.pages, pages_for(inode.size))
    return inode


def peek(reader: Reader, file: int) -> Inode:
    inode = find(reader, file)
    if inode is None:
        raise TxfsError(errno.ESTALE, "the file has been deleted meanwhile")
    return inode


def _assembled(reader: Reader, oldest: Tree, file: int) -> Inode | None:
    """Each atom may have been changed by a different successor, or by none."""
    if inode := stored(oldest, file):
        access, links, length = [
            stored(reader.source(file, atom), file) or inode
            for atom in (ACCESS_ATOM, LINKS_ATOM, LENGTH_ATOM)
        ]
        inode.mode, inode.uid, inode.gid = access.mode, access.uid, access.gid
        inode.acl, inode.default_acl = access.acl, access.default_acl
        inode.links, inode.unnamed = links.links, links.unnamed
        if not inode.is_directory:
            # Its pages come from several versions. Too low a count makes `tar -S` skip the data.
            present = stored(reader.tree(), file) or inode
            pages = max(inode.pages, length.pages)
            pages += present.pages if present.mtime != inode.mtime else 0
            inode.size, inode.pages = length.size, min(pages, pages_for(length.size))
    return inode


def edit(tx: Transaction, file: int) -> Delta:
    """The file's delta, with a new ctime. `save` makes changes to it count."""
    delta = delta_of(tx, file) or Delta()
    delta.ctime = clock.now()
    return delta


def save(tx: Transaction, file: int, delta: Delta) -> None:
    """The caller must not change `delta` afterwards."""
    tx.touch(file)
    if delta.acl or delta.default_acl:  # These can be long, and must be able to spill.
        tx.workspace.put(keys.inode_key(file), encode(delta))
    else:
        tx.workspace.put_head(file, delta)
