"""The kernel's format for answers, as `linux/fuse.h` gives it from protocol 7.9 on."""

import stat
import struct
from typing import Final

from txfs.fs.inodes import Inode
from txfs.store.layout import PAGE
from txfs.views.nodes import EPOCH_MASK
from txfs.views.view import FOREVER

PREFERRED_IO: Final = 128 << 10
"""Programs size their buffers by this, and every request costs a round trip."""

_FOREVER: Final = int(FOREVER)
_SECOND: Final = 1_000_000_000
_SHOWN_BITS: Final = ~EPOCH_MASK
_PRIVILEGES: Final = stat.S_ISUID | stat.S_ISGID
_DIRECT_IO: Final = 1
_KEEP_CACHE: Final = 2
_NO_FLUSH: Final = 1 << 5

_ATTR: Final = struct.Struct("=3Q3q9I4x").pack
_ENTRY_HEAD: Final = struct.Struct("=4Q8x").pack
_OPEN: Final = struct.Struct("=QI4x").pack
_COUNT: Final = struct.Struct("=I4x").pack
_DIRENT: Final = struct.Struct("=2Q2I").pack
_KEPT: Final = struct.pack("=Q8x", _FOREVER)
_NOT_KEPT: Final = bytes(len(_KEPT))
_NO_ATTR: Final = bytes(88)

NO_ENTRY: Final = _ENTRY_HEAD(0, 0, 0, 0) + _NO_ATTR
MISSING: Final = _ENTRY_HEAD(0, 0, _FOREVER, 0) + _NO_ATTR
"""Lets the kernel remember that a name does not exist."""


def may_keep(mode: int) -> bool:
    """A write can clear setuid and setgid, and its answer has no room to tell the kernel."""
    return not (mode & _PRIVILEGES and stat.S_ISREG(mode))


def _attr(node: int, inode: Inode) -> bytes:
    atime, mtime, ctime = inode.atime, inode.mtime, inode.ctime
    return _ATTR(
        node & _SHOWN_BITS,
        inode.size,
        inode.pages * (PAGE // 512),
        atime // _SECOND,
        mtime // _SECOND,
        ctime // _SECOND,
        atime % _SECOND,
        mtime % _SECOND,
        ctime % _SECOND,
        inode.mode,
        inode.nlink,
        inode.uid,
        inode.gid,
        inode.rdev & 0xFFFFFFFF,
        PREFERRED_IO,
    )


def attributes(node: int, inode: Inode) -> bytes:
    return (_KEPT if may_keep(inode.mode) else _NOT_KEPT) + _attr(node, inode)


def entry(node: int, generation: int, inode: Inode, keep_attributes: bool = True) -> bytes:
    valid = _FOREVER if keep_attributes and may_keep(inode.mode) else 0
    return _ENTRY_HEAD(node, generation, _FOREVER, valid) + _attr(node, inode)


def listed(name: bytes, node: int, mode: int, after: int) -> bytes:
    """In a listing, this follows each `entry`."""
    head = _DIRENT(node & _SHOWN_BITS, after, len(name), mode >> 12)
    return head + name + _NO_ATTR[: -len(name) % 8]


def listed_size(name: bytes) -> int:
    """With its entry."""
    return len(NO_ENTRY) + 24 + len(name) + -len(name) % 8


def opened(number: int, direct: bool = False, keep_pages: bool = False) -> bytes:
    return _OPEN(number, (_DIRECT_IO if direct else 0) | (_KEEP_CACHE if keep_pages else 0))


def opened_ctl(number: int) -> bytes:
    """No other open shares its inode, so its locks can wait for the release."""
    return _OPEN(number, _DIRECT_IO | _NO_FLUSH)


def count(number: int) -> bytes:
    """Of the bytes that were written, or that an xattr has."""
    return _COUNT(number)
