"""The bytes of regular files."""

import errno
from collections.abc import Iterator

from txfs.errors import TxfsError
from txfs.fs import attributes, commuting, inodes, privileges
from txfs.fs.access import Caller
from txfs.fs.inodes import Inode
from txfs.store import pagetable
from txfs.store.btree import Tree
from txfs.store.difference import Range, difference
from txfs.store.layout import PAGE, pages_for, value_pages
from txfs.txn.atoms import DATA, LENGTH, WRITE
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader

_MOST_RANGES_PER_PAGE = 32
_CHUNK = 1 << 20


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
    if end > inodes.MAX_SIZE:
        raise TxfsError(errno.EFBIG)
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
    tx.lock(file, LENGTH, WRITE)
    tx.lock(file, DATA, WRITE)
    lost = privileges.lock(tx, caller, file, inode)
    # The write comes first: if it meets a full disk, nothing has changed and it can be tried again.
    tx.write(file, 0, data, 0)
    if inode.size > len(data):
        tx.workspace.cut(file, len(data))
    delta = inodes.edit(tx, file).modified()
    delta.size = len(data)
    delta.pages += pages_for(len(data))
    privileges.drop(tx, file, inode, delta, lost)
    inodes.save(tx, file, delta)


def stores_in(reader: Reader, file: int, offset: int, pages: bytes) -> list[Range]:
    """Finds the bytes that were stored through a mapping, which the kernel sends as whole pages."""
    original, stores = read(reader, file, offset, len(pages)), []
    for at in range(0, len(pages), PAGE):
        page = pages[at : at + PAGE]
        ranges = difference(original[at : at + PAGE], page, exact=True)
        if len(ranges) > _MOST_RANGES_PER_PAGE:
            low, high = ranges[0][0], ranges[-1][0] + len(ranges[-1][1])
            ranges = [(low, page[low:high])]
        stores += [(offset + at + skip, data) for skip, data in ranges]
    return stores


def write_stores(tx: Transaction, file: int, stores: list[Range]) -> None:
    """As on any filesystem, a store beyond the end of the file is dropped."""
    tx.check_writable()
    size = attributes.get(tx, file, LENGTH).size
    stores = [(offset, data[: size - offset]) for offset, data in stores if offset < size]
    for offset, data in stores:
        tx.lock(file, (offset, offset + len(data)), WRITE)
    for offset, data in stores:
        tx.workspace.write(file, offset, data, size)
    tx.grows = True
    delta = inodes.edit(tx, file)
    delta.pages += len(stores)
    # The kernel writes a mapping back when it likes, which may be after the times were set.
    inodes.save(tx, file, delta if delta.mtime_was_set else delta.modified())


def allocated(tree: Tree, file: int, size: int) -> Iterator[tuple[int, int]]:
    """The offsets and lengths of everything but the holes, in chunks."""
    low = high = 0
    for page, value in pagetable.entries(tree, file):
        if page * PAGE != high or high - low >= _CHUNK:
            if high > low:
                yield low, high - low
            low = page * PAGE
        high = min(size, (page + value_pages(value)) * PAGE)
    if high > low:
        yield low, high - low
