"""Turns inodes into the kernel's attribute records."""

import stat

from pyfuse3 import EntryAttributes

from txfs.fs.inodes import Inode
from txfs.store.layout import PAGE
from txfs.views.view import FOREVER

# Programs size their buffers by this, and every request costs a round trip.
_PREFERRED_IO = 128 << 10
_PRIVILEGES = stat.S_ISUID | stat.S_ISGID


def entry(
    node: int,
    inode: Inode,
    keep_attributes: bool,
    keep_name: bool = False,
    times: tuple[float, float] = (FOREVER, FOREVER),
) -> EntryAttributes:
    record = EntryAttributes()
    record.st_ino = node
    # A write can clear these bits, and its answer has no room to tell the kernel.
    privileged = inode.mode & _PRIVILEGES and stat.S_ISREG(inode.mode)
    record.attr_timeout = times[0] if keep_attributes and not privileged else 0
    record.entry_timeout = times[1] if keep_name else 0
    record.st_mode = inode.mode
    record.st_nlink = inode.nlink
    record.st_uid = inode.uid
    record.st_gid = inode.gid
    record.st_rdev = inode.rdev
    record.st_size = inode.size
    record.st_blksize = _PREFERRED_IO
    record.st_blocks = inode.pages * (PAGE // 512)
    record.st_atime_ns = inode.atime
    record.st_mtime_ns = inode.mtime
    record.st_ctime_ns = inode.ctime
    return record


def name_only(node: int, file_type: int) -> EntryAttributes:
    """For a listing. The kernel leaves its caches as they are, and counts no lookup."""
    record = EntryAttributes()
    record.st_ino, record.st_mode = node, file_type
    record.st_blksize = 0  # tells the companion
    return record


def missing() -> EntryAttributes:
    """Lets the kernel remember that a name does not exist."""
    record = EntryAttributes()
    record.entry_timeout = FOREVER
    return record
