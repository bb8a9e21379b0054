"""Inodes, and a transaction's changes to them.

A transaction keeps a `Delta` for each inode, never the whole inode. What it has locked, it sets.
Timestamps and a directory's counts it does not lock: they merge with whatever was committed
meanwhile, so they never cause a conflict.
"""

import errno
import stat

import msgspec

from txfs.errors import TxfsError
from txfs.fs import clock, keys
from txfs.store.btree import Tree
from txfs.store.layout import decode, encode, pages_for
from txfs.txn.atoms import ACCESS_ATOM, LENGTH_ATOM, LINKS_ATOM
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader

MAX_SIZE = 1 << 62
MAX_LINKS = 65000


class Inode(msgspec.Struct, array_like=True, gc=False):
    mode: int = 0
    uid: int = 0
    gid: int = 0
    links: int = 0
    """Its names. A directory has one."""
    size: int = 0
    """For a directory: its entries."""
    pages: int = 0
    atime: int = 0
    mtime: int = 0
    ctime: int = 0
    rdev: int = 0
    subdirectories: int = 0
    acl: bytes = b""
    """The entries of its access control list that the mode does not hold. See `acls`."""
    default_acl: bytes = b""
    """The list that a directory hands down, as the value of its extended attribute."""
    unnamed: bool = False
    """It was made without a name and has had none since. Unlike a deleted file, it can get one."""

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def nlink(self) -> int:
        return 2 + self.subdirectories if self.links and stat.S_ISDIR(self.mode) else self.links


class Delta(msgspec.Struct, array_like=True, gc=False):
    new: bool = False
    ctime: int = 0
    access: tuple[int, int, int] | None = None
    """The mode, the user and the group."""
    links: int | None = None
    size: int | None = None
    atime: int | None = None
    mtime: int | None = None
    mtime_was_set: bool = False
    rdev: int = 0
    entries: int = 0
    subdirectories: int = 0
    pages: int = 0
    """At most this many were added. The install finds the true number."""
    added: int | None = None
    """To add to the number in the file at commit."""
    appended: int = 0
    """How many bytes wait to be appended at commit."""
    acl: bytes | None = None
    default_acl: bytes | None = None
    unnamed: bool = False
    """It counts only together with `links`."""
    mtime_is_recent: bool = False
    """It was set to a moment within the transaction, so it stands for "just now". See `times`."""

    @property
    def pending(self) -> bool:
        return self.added is not None or self.appended > 0

    @property
    def moving_mtime(self) -> int | None:
        """Its mtime, if that stands for the moment of a change and so moves to the commit."""
        return self.mtime if self.mtime_is_recent or not self.mtime_was_set else None

    def modified(self) -> "Delta":
        self.mtime, self.mtime_was_set = self.ctime, False
        return self

    def apply_to(self, inode: Inode) -> Inode:
        if self.access:
            inode.mode, inode.uid, inode.gid = self.access
        if self.acl is not None:
            inode.acl = self.acl
        if self.default_acl is not None:
            inode.default_acl = self.default_acl
        if self.links is not None:
            inode.links, inode.unnamed = self.links, self.unnamed
        if self.size is not None:
            inode.size = self.size
        if self.atime is not None:
            inode.atime = self.atime
        if self.mtime is not None:
            # Someone else may have committed a later change to other bytes or names of the file.
            overtaken = not self.mtime_was_set and inode.ctime >= inode.mtime > self.mtime
            inode.mtime = inode.mtime if overtaken else self.mtime
        inode.ctime = max(inode.ctime, self.ctime)
        inode.rdev |= self.rdev
        inode.size += self.entries
        inode.subdirectories += self.subdirectories
        return inode


_INODE = msgspec.msgpack.Decoder(Inode)
_DELTA = msgspec.msgpack.Decoder(Delta)


def unpack_delta(value: bytes) -> Delta:
    return _DELTA.decode(value)


def stored(tree: Tree, file: int) -> Inode | None:
    value = tree.get(keys.inode_key(file))
    return decode(_INODE, value, "an inode") if value else None


def delta_of(reader: Reader, file: int) -> Delta | None:
    value = reader.own(keys.inode_key(file))
    return _DELTA.decode(value) if value else None


def find(reader: Reader, file: int) -> Inode | None:
    """The inode as the reader sees it. Takes no lock."""
    own = reader.own(keys.inode_key(file))
    delta = _DELTA.decode(own) if own else None
    inode: Inode | None
    if delta and delta.new:
        inode = Inode()
    elif oldest := reader.oldest_source(file):
        inode = _assembled(reader, oldest, file)
    else:
        inode = stored(reader.tree(), file)
    if inode and delta:
        delta.apply_to(inode)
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
        access, links, length = (
            stored(reader.source(file, atom), file) or inode
            for atom in (ACCESS_ATOM, LINKS_ATOM, LENGTH_ATOM)
        )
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
    tx.touch(file)
    tx.workspace.put(keys.inode_key(file), encode(delta))
