"""The bytes of regular files."""

import errno
import itertools

from txfs.errors import TxfsError
from txfs.fs import attributes, commuting, inodes, privileges
from txfs.fs.access import Caller
from txfs.fs.inodes import Inode
from txfs.store.difference import Range
from txfs.store.layout import PAGE, pages_for
from txfs.txn.atoms import DATA, LENGTH, WRITE, Span
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader

_CHUNK = 1 << 20
_MOST_RUNS_COUNTED = 4096


def read(reader: Reader, file: int, offset: int, length: int) -> bytes:
    length = min(length, attributes.get(reader, file, LENGTH).size - offset)
    return reader.read(file, offset, length) if length > 0 else b""


def write(tx: Transaction, caller: Caller, file: int, offset: int | None, data: bytes) -> None:
    """An offset of None means the end of the file."""
    if offset is None:
        tx.lock(file, LENGTH, WRITE)
    inode = attributes.get(tx, file, LENGTH)
    offset = inode.size if offset is None else offset
    end = offset + len(data)
    attributes.check_size(end)
    if not data:
        return
    if end > inode.size:
        tx.lock(file, LENGTH, WRITE)
    lost = privileges.lock(tx, caller, file, inode)
    tx.write(file, offset, data, inode.size)
    delta = inodes.edit(tx, file).modified()
    delta.pages += pages_for(end) - offset // PAGE
    if end > inode.size:
        delta.size = end
    if lost:
        privileges.drop(tx, file, inode, delta, lost)
    inodes.save(tx, file, delta)


def replace(tx: Transaction, caller: Caller, file: int, inode: Inode, data: bytes) -> None:
    """Truncates and writes in one step. `inode` has just been read, with its mode and owners."""
    if tx.commutes:
        commuting.settle(tx, file)
        inode = inodes.peek(tx, file)
    replace_locked(tx, file, inode, lock_to_replace(tx, caller, file, inode), data)


def lock_to_replace(tx: Transaction, caller: Caller, file: int, inode: Inode) -> int:
    """For a file without a pending `add` or `append`. Returns the privileges that it will lose."""
    tx.lock(file, LENGTH, WRITE)
    tx.lock(file, DATA, WRITE)
    return privileges.lock(tx, caller, file, inode)


def replace_locked(tx: Transaction, file: int, inode: Inode, lost: int, data: bytes) -> None:
    # The write comes first: if it meets a full disk, nothing has changed and it can be tried again.
    tx.write(file, 0, data, 0)
    if inode.size > len(data):
        tx.workspace.cut(file, len(data))
    delta = inodes.edit(tx, file).modified()
    delta.size = len(data)
    delta.pages += pages_for(len(data))
    privileges.drop(tx, file, inode, delta, lost)
    inodes.save(tx, file, delta)


def erase(tx: Transaction, caller: Caller, file: int, span: Span, least_size: int) -> None:
    """Makes a hole of a range, which may be empty, and lengthens the file to `least_size`."""
    attributes.check_size(least_size)
    inode = attributes.get(tx, file, LENGTH)
    if least_size > inode.size:
        tx.lock(file, LENGTH, WRITE)
    lost = privileges.lock(tx, caller, file, inode)
    low, high = span
    last = pages_for(inode.size) if high > inode.size else high // PAGE
    freed = _pages_with_data(tx, file, pages_for(low), last)
    tx.punch(file, low, high, inode.size)
    delta = inodes.edit(tx, file).modified()
    delta.pages -= freed
    if least_size > inode.size:
        delta.size = least_size
    privileges.drop(tx, file, inode, delta, lost)
    inodes.save(tx, file, delta)


def _pages_with_data(reader: Reader, file: int, first: int, last: int) -> int:
    """In a very fragmented range it stops counting early. The install finds the true number."""
    total, reached = 0, first * PAGE
    runs = reader.allocated(file, reached, last * PAGE) if first < last else ()
    for low, high in itertools.islice(runs, _MOST_RUNS_COUNTED):
        total += max(0, high - max(low, reached))
        reached = max(reached, high)
    return total // PAGE


def copy(
    tx: Transaction,
    caller: Caller,
    source_reader: Reader,
    source: int,
    source_offset: int,
    target: int,
    target_offset: int,
    length: int,
) -> int:
    """One step of `copy_file_range`: a hole of any length, or else up to 1 MiB of data.

    Returns how many bytes it copied, which is 0 only at the source's end.
    """
    tx.check_writable()
    inode = attributes.get(source_reader, source, LENGTH)
    length = min(length, inode.size - source_offset)
    if length <= 0:
        return 0
    if source_reader is tx and source == target and abs(source_offset - target_offset) < length:
        raise TxfsError(errno.EINVAL, "the two ranges of the file overlap")
    end = source_offset + min(length, _CHUNK)
    if not _has_no_holes(source_reader, source, inode):
        start = source_reader.seek(source, source_offset, source_offset + length, hole=False)
        if hole := start - source_offset:
            erase(tx, caller, target, (target_offset, target_offset + hole), target_offset + hole)
            return hole
        end = source_reader.seek(source, source_offset, end, hole=True)
    data = source_reader.read(source, source_offset, end - source_offset)
    write(tx, caller, target, target_offset, data)
    return len(data)


def _has_no_holes(reader: Reader, file: int, inode: Inode) -> bool:
    """False if in doubt. Only for a file of one committed version is the count of pages exact."""
    is_exact = not (inodes.peek_delta(reader, file) or reader.oldest_source(file))
    return is_exact and inode.pages == pages_for(inode.size)


def write_stores(tx: Transaction, file: int, stores: list[Range]) -> None:
    """As on any filesystem, a store beyond the end of the file is dropped."""
    tx.check_writable()
    size = attributes.get(tx, file, LENGTH).size
    stores = [(offset, data[: size - offset]) for offset, data in stores if offset < size]
    tx.write_ranges(file, stores, size)
    delta = inodes.edit(tx, file)
    delta.pages += len(stores)
    # The kernel writes a mapping back when it likes, which may be after the times were set.
    inodes.save(tx, file, delta if delta.mtime_was_set else delta.modified())
