"""Holes in regular files: making them (`fallocate`) and finding them (`lseek`).

Room cannot be set aside for a part of a file. Every write goes to new pages, also one that
overwrites, so pages that were allocated ahead would never be the ones that it uses. Preallocation
therefore sets the length and refuses what cannot fit now, and the range stays a hole.
"""

import errno
import os

from txfs.errors import TxfsError
from txfs.fs import attributes, contents
from txfs.fs.access import Caller
from txfs.store.layout import PAGE
from txfs.txn.atoms import LENGTH
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader

KEEP_SIZE = 0x01
PUNCH_HOLE = 0x02
ZERO_RANGE = 0x10
_MODES = (0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE)


def allocate(
    tx: Transaction, caller: Caller, file: int, offset: int, length: int, mode: int
) -> None:
    """`fallocate`. What it costs does not depend on `length`."""
    tx.check_writable()
    if offset < 0 or length <= 0:
        raise TxfsError(errno.EINVAL, "the offset must not be negative, and the length positive")
    if mode not in _MODES:
        raise TxfsError(errno.ENOTSUP, "ranges can be allocated, zeroed or punched, but not moved")
    inode, end = attributes.get(tx, file, LENGTH), offset + length
    attributes.require_regular(inode)
    if not mode & PUNCH_HOLE:
        attributes.check_size(end)
        needed, (_, free) = length - inode.pages * PAGE, tx.store.usage()
        if needed > free:
            raise TxfsError(errno.ENOSPC, f"{needed} more bytes are asked for, and {free} are free")
    erased = (offset, end) if mode & (PUNCH_HOLE | ZERO_RANGE) else (0, 0)
    contents.erase(tx, caller, file, erased, 0 if mode & KEEP_SIZE else end)


def seek(reader: Reader, file: int, offset: int, whence: int) -> int:
    """`lseek` with SEEK_DATA or SEEK_HOLE. Holes are whole pages. The file's end is a hole too."""
    if whence not in (os.SEEK_DATA, os.SEEK_HOLE):
        raise TxfsError(errno.EINVAL, "only data and holes can be sought")
    size = attributes.get(reader, file, LENGTH).size
    if not 0 <= offset < size:
        raise TxfsError(errno.ENXIO, "the offset is outside the file")
    found = reader.seek(file, offset, size, hole=whence == os.SEEK_HOLE)
    if found == size and whence == os.SEEK_DATA:
        raise TxfsError(errno.ENXIO, "the file has no data from this offset on")
    return found
