"""Turns inodes into pyfuse3's attribute records."""

from pyfuse3 import EntryAttributes

from txfs.fs.inodes import Inode
from txfs.fuse.express.wire import PREFERRED_IO, may_keep
from txfs.store.layout import PAGE
from txfs.views.view import FOREVER


def entry(
    node: int,
    inode: Inode,
    keep_attributes: bool,
    keep_name: bool = False,
    times: tuple[float, float] = (FOREVER, FOREVER),
) -> EntryAttributes:
    record = EntryAttributes()
    record.st_ino = node
    record.attr_timeout = times[0] if keep_attributes and may_keep(inode.mode) else 0
    record.entry_timeout = times[1] if keep_name else 0
    record.st_mode = inode.mode
    record.st_nlink = inode.nlink
    record.st_uid = inode.uid
    record.st_gid = inode.gid
    record.st_rdev = inode.rdev
    record.st_size = inode.size
    record.st_blksize = PREFERRED_IO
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
