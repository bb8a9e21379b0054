"""Installs a transaction's changes in a draft of the store."""

from collections.abc import Callable, Iterator

from txfs.fs import commuting, inodes, keys, times
from txfs.fs.inodes import Delta, Inode
from txfs.store import pagetable
from txfs.store.btree import ALL_KEYS
from txfs.store.draft import LONG_VALUE, Draft, small_steps_in
from txfs.store.layout import (
    FILE_BYTES,
    PAGE,
    encode,
    file_key,
    is_page_key,
    key_file,
    key_page,
    value_pages,
)
from txfs.txn.changes import PATCH, Changes, steps_to_replace
from txfs.txn.transaction import Transaction


def install(tx: Transaction, draft: Draft, orphaned: Callable[[int], None]) -> Iterator[None]:
    """Yields after each small step. A file that loses its last name stays, as an orphan."""
    if not tx.name:  # A plain operation is installed in the moment in which it is made.
        return _install_files(tx, draft, None, orphaned)
    return _install_dated(tx, draft, orphaned)


def _install_dated(
    tx: Transaction, draft: Draft, orphaned: Callable[[int], None]
) -> Iterator[None]:
    dates = yield from times.dates_of_commit(tx)
    yield from _install_files(tx, draft, dates, orphaned)
    if dates.count:
        yield from times.bump_inputs(tx, draft)


def _install_files(
    tx: Transaction, draft: Draft, dates: times.Dates | None, orphaned: Callable[[int], None]
) -> Iterator[None]:
    """One pass over the changes. Each file begins with its inode, which is put last."""
    changes = tx.changes()
    items = changes.items(*ALL_KEYS)
    item = next(items, None)
    while item is not None and not key_file(item[0]):  # The records of a merge belong to no file.
        _install_item(draft, item[0], item[1])
        yield None
        item = next(items, None)
    while item is not None:
        inode_key, file, delta = item[0], key_file(item[0]), inodes.unpack_delta(item[1])
        is_new = delta.new
        inode = _install_inode(tx, draft, file, delta, dates, orphaned)
        # Whoever still has a deleted file open keeps the contents that they could see.
        has_contents = is_new or delta.links != 0
        if inode is not None and has_contents and not is_new and file in changes.cuts:
            for gained in changes.install_holes(draft, file):
                inode.pages += gained
                yield None
        prefix = file_key(file)
        while (item := next(items, None)) is not None and item[0].startswith(prefix):
            key, value = item
            steps = 0
            if inode is None or key[FILE_BYTES] == keys.APPENDED:
                pass
            elif is_page_key(key):
                if has_contents:
                    steps = _install_copy(changes, draft, file, key_page(key), value, inode, delta)
            elif len(value) >= LONG_VALUE:
                yield from draft.put_long(key, value)
            else:
                steps = _install_item(draft, key, value)
            for _ in range(1 + steps):
                yield None
        if inode is not None:
            if has_contents and delta.pending:
                yield from _apply_operations(tx, draft, file, inode, delta)
            draft.put(inode_key, encode(inode))
        yield None


def _install_inode(
    tx: Transaction,
    draft: Draft,
    file: int,
    delta: Delta,
    dates: times.Dates | None,
    orphaned: Callable[[int], None],
) -> Inode | None:
    """The inode to put, but for its count of pages. None if nothing of the file is installed."""
    if dates:
        dates.apply_to(delta)
    if delta.new and delta.links:
        delta.pages = 0
        return inodes.newborn(delta)
    inode = Inode() if delta.new else inodes.stored(draft.tree, file)
    # Only times are set without a lock, so only they can be left for a file that is gone.
    if inode is None:
        return None
    if delta.links == 0:
        # A transaction's open files end with it, but a plain call's unnamed file stays open.
        if delta.new and (tx.name or not delta.unnamed):
            return None
        draft.put(keys.orphan_key(file), keys.PRESENT)
        orphaned(file)
    elif inode.unnamed and delta.links:
        draft.delete(keys.orphan_key(file))
    size_before = inode.size
    inodes.apply(delta, inode)
    if delta.links == 0 and not delta.new:
        inode.size = 0 if inode.is_directory else size_before
    return inode


def _install_item(draft: Draft, key: bytes, value: bytes) -> int:
    """Returns for how many further small steps that counts."""
    if value:
        draft.put(key, value)
    elif old := draft.tree.get(key):
        draft.delete(key)
        return small_steps_in(len(old)) if len(old) >= LONG_VALUE else 0
    return 0


def _install_copy(
    changes: Changes, draft: Draft, file: int, page: int, value: bytes, inode: Inode, delta: Delta
) -> int:
    """Returns for how many further small steps that counts."""
    if delta.new and value[0] != PATCH:
        inode.pages += draft.fill_hole(file, page, value)
        return 0
    gained = changes.install_copy(draft, file, page, value)
    inode.pages += gained
    return steps_to_replace(value_pages(value) - gained)


def _apply_operations(
    tx: Transaction, draft: Draft, file: int, inode: Inode, delta: Delta
) -> Iterator[None]:
    def read(offset: int, length: int) -> bytes:
        return pagetable.read(draft.tree, file, offset, length)

    offset, data = commuting.outcome(tx, file, delta, read, inode.size)
    padded, inode.size = data.ljust(inode.size - offset, b"\0"), offset + len(data)
    for start in range(-(offset % PAGE), len(padded), PAGE):
        at = max(0, start)
        inode.pages += draft.write(file, offset + at, padded[at : start + PAGE])
        yield None
