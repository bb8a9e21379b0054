"""Dumps a snapshot, whole or as its differences from an older one (Ylönen et al., section 2.2)."""

import errno
import itertools
from collections.abc import Iterable, Iterator

from txfs.backup.dumpformat import (
    MAX_FRAME_RECORDS,
    End,
    Gone,
    Header,
    Hole,
    Item,
    Pages,
    Record,
    write_frames,
)
from txfs.backup.survivors import damaged_in_snapshot
from txfs.errors import DamageError, TxfsError
from txfs.fs import inodes, keys
from txfs.store import pagetable
from txfs.store.btree import Tree
from txfs.store.compare import Difference, differences
from txfs.store.layout import EXTENT, Extent, is_page_key, key_file, key_page, value_pages
from txfs.store.root import Snapshot
from txfs.store.store import Store
from txfs.text import show
from txfs.txn.versions import Fixed

_FRAME_BYTES = 256 << 10
_FRAME_STEPS = MAX_FRAME_RECORDS // 2


def dump(store: Store, snapshot: Snapshot, base: Snapshot | None) -> Iterator[bytes]:
    """The caller keeps both snapshots' pages readable until it has taken all the pieces."""
    if base and base.number > snapshot.number:
        raise TxfsError(
            errno.EINVAL,
            f"the snapshot {show(base.name)} is newer than {show(snapshot.name)}; "
            "give the older one to --since",
        )
    named_base = (base.name, base.identity) if base else None
    header = Header(
        snapshot.name,
        snapshot.identity,
        snapshot.created_ns,
        store.next_file,
        named_base,
        [*store.branches],
    )
    old = store.snapshot_tree(base) if base else Tree(store.nodes, None, -1)
    records = _records(old, store.snapshot_tree(snapshot))
    return write_frames(itertools.chain([[header]], _framed(records), [[End()]]))


def _framed(steps: Iterable[Record | None]) -> Iterator[list[Record]]:
    """A step without a record counts too, so that no frame takes long to make."""
    frame: list[Record] = []
    size = count = 0
    for record in steps:
        frame += [record] if record else []
        size += len(record.data) if isinstance(record, Pages) else 0
        size += len(record.value) if isinstance(record, Item) else 0
        count += 1
        if size >= _FRAME_BYTES or count >= _FRAME_STEPS:
            yield frame
            frame, size, count = [], 0, 0
    yield frame


def _records(old: Tree, new: Tree) -> Iterator[Record | None]:
    """Files without names are left out: a store that loaded them would purge them and differ."""
    for file, changed in itertools.groupby(differences(old, new), lambda one: key_file(one[0])):
        was_named, is_named = _is_named(old, file), _is_named(new, file)
        if was_named and is_named:
            for difference in changed:
                yield from _of_change(old, new, difference)
            continue
        if was_named:
            yield Gone(file)
        # A file can be in the base without a name, and so not in its dump, and get one later.
        for key, value in new.scan(*keys.file_range(file)) if is_named else ():
            yield _pages(new, key, value) if is_page_key(key) else Item(key, value)
        yield from (None for _ in changed)


def _is_named(tree: Tree, file: int) -> bool:
    inode = inodes.stored(tree, file)
    return bool(inode and inode.links)


def _of_change(old: Tree, new: Tree, difference: Difference) -> Iterator[Record | None]:
    key, was, value = difference
    if not is_page_key(key):
        yield Item(key, value or b"")
        return
    if was:
        yield from _holes(new, key_file(key), key_page(key), key_page(key) + value_pages(was))
    # An extent from before the base is only what is left of one that was partly overwritten.
    written = value and (value[0] != EXTENT or Extent.unpack(value).born > old.number)
    yield _pages(new, key, value) if value and written else None


def _pages(tree: Tree, key: bytes, value: bytes) -> Pages:
    try:
        return Pages(key_file(key), key_page(key), pagetable.contents(tree, value))
    except DamageError as error:
        raise damaged_in_snapshot(Fixed(tree), key_file(key), error) from None


def _holes(tree: Tree, file: int, first: int, last: int) -> Iterator[Hole]:
    for page, value in pagetable.entries(tree, file, first, last):
        if page > first:
            yield Hole(file, first, page)
        first = page + value_pages(value)
    if first < last:
        yield Hole(file, first, last)
