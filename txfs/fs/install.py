"""Installs a transaction's changes in a draft of the store."""

import itertools
from collections.abc import Callable, Iterator

from txfs.fs import commuting, inodes, keys, times
from txfs.fs.inodes import Delta, Inode
from txfs.store import pagetable
from txfs.store.btree import ALL_KEYS, Item
from txfs.store.draft import LONG_VALUE, Draft, small_steps_for
from txfs.store.layout import DATA, FILE_BYTES, PAGE, encode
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
    items = tx.changes().items(*ALL_KEYS)
    for prefix, group in itertools.groupby(items, lambda item: item[0][:FILE_BYTES]):
        if file := int.from_bytes(prefix):
            yield from _install_file(tx, draft, file, group, dates, orphaned)
            for _ in group:  # Even passing over a fragmented file's pages is long.
                yield None
        else:
            yield from _install_records(draft, group)


def _install_records(draft: Draft, items: Iterator[Item]) -> Iterator[None]:
    """Those of a merge, which belong to no file."""
    for key, value in items:
        if value:
            draft.put(key, value)
        elif draft.tree.get(key):
            draft.delete(key)
        yield None


def _install_file(
    tx: Transaction,
    draft: Draft,
    file: int,
    items: Iterator[Item],
    dates: times.Dates | None,
    orphaned: Callable[[int], None],
) -> Iterator[None]:
    inode_key, value = next(items)
    delta = inodes.unpack_delta(value)
    inode = Inode() if delta.new else inodes.stored(draft.tree, file)
    # Only times are set without a lock, so only they can be left for a file that is gone.
    if inode is None:
        return
    if delta.links == 0:
        # A transaction's open files end with it, but a plain call's unnamed file stays open.
        if delta.new and (tx.name or not delta.unnamed):
            return
        draft.put(keys.orphan_key(file), keys.PRESENT)
        orphaned(file)
    elif delta.links and inode.unnamed:
        draft.delete(keys.orphan_key(file))
    size_before = inode.size
    if dates:
        dates.apply_to(delta)
    inodes.apply(delta, inode)
    has_pages = not delta.new and file in tx.changes().cuts
    for key, value in items:
        kind = key[FILE_BYTES]
        if kind == DATA[0]:
            has_pages = True
            break
        if not value:
            if old := draft.tree.get(key):
                draft.delete(key)
                if len(old) >= LONG_VALUE:
                    yield from small_steps_for(len(old))
        elif kind != keys.APPENDED:
            if len(value) < LONG_VALUE:
                draft.put(key, value)
            else:
                yield from draft.put_long(key, value)
        yield None
    if delta.links == 0 and not delta.new:
        # Whoever still has it open keeps the contents that they could see.
        inode.size = 0 if inode.is_directory else size_before
    else:
        for gained in tx.changes().install_pages(draft, file, delta.new) if has_pages else ():
            inode.pages += gained
            yield None
        if delta.pending:
            yield from _apply_operations(tx, draft, file, inode, delta)
    draft.put(inode_key, encode(inode))
    yield None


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
