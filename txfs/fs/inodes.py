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
from txfs.store.layout import UNDECODABLE, encode, pages_for, undecodable
from txfs.txn.atoms import ACCESS_ATOM, LENGTH_ATOM, LINKS_ATOM
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader

MAX_SIZE: Final = 1 << 62
MAX_LINKS = 65000


_decode_inode: Final = msgspec.msgpack.Decoder(Inode).decode
_decode_delta: Final = msgspec.msgpack.Decoder(Delta).decode
_copy: Final = msgspec.structs.replace


def unpack_delta(value: bytes) -> Delta:
    return _decode_delta(value)


def stored(tree: Tree, file: int) -> Inode | None:
    value = tree.get(keys.inode_key(file))
    try:
        return _decode_inode(value) if value else None
    except UNDECODABLE as error:
        raise undecodable("an inode", error) from None


def peek_delta(reader: Reader, file: int) -> Delta | None:
    """It may be the one that the transaction holds, and so is only for reading."""
    if isinstance(reader, Transaction):
        head = reader.workspace.head(file)
    else:
        head = reader.own(keys.inode_key(file))
    if head is None or isinstance(head, Delta):
        return head
    return _decode_delta(cast(bytes, head))


def delta_of(reader: Reader, file: int) -> Delta | None:
    delta = peek_delta(reader, file)
    return None if delta is None else _copy(delta)


def apply(delta: Delta, inode: Inode) -> Inode:
    if access := delta.access:
        inode.mode, inode.uid, inode.gid = access
    if (acl := delta.acl) is not None:
        inode.acl = acl
    if (acl := delta.default_acl) is not None:
        inode.default_acl = acl
    if (links := delta.links) is not None:
        inode.links, inode.unnamed = links, delta.unnamed
    if (size := delta.size) is not None:
        inode.size = size
    if (atime := delta.atime) is not None:
        inode.atime = atime
    ctime = inode.ctime
    # Someone else may have committed a later change to other bytes or names of the file.
    mtime = delta.mtime
    if mtime is not None and (delta.mtime_was_set or not mtime < inode.mtime <= ctime):
        inode.mtime = mtime
    inode.ctime = max(ctime, delta.ctime)
    if rdev := delta.rdev:
        inode.rdev |= rdev
    if entries := delta.entries:
        inode.size += entries
    if subdirectories := delta.subdirectories:
        inode.subdirectories += subdirectories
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
