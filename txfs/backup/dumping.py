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
from txfs.errors import TxfsError
from txfs.fs import inodes
from txfs.store import pagetable
from txfs.store.btree import Tree
from txfs.store.compare import Difference, differences
from txfs.store.layout import EXTENT, Extent, is_page_key, key_file, key_page, value_pages
from txfs.store.root import Snapshot
from txfs.store.store import Store
from txfs.text import show

_FRAME_BYTES = 256 << 10


def dump(store: Store, snapshot: Snapshot, base: Snapshot | None) -> Iterator[bytes]:
    """The caller keeps both snapshots' pages readable until it has taken all the pieces."""
    if base and base.number > snapshot.number:
        raise TxfsError(errno.EINVAL, f"{show(base.name)} is newer than {show(snapshot.name)}")
    named_base = (base.name, base.identity) if base else None
    header = Header(
        snapshot.name, snapshot.identity, snapshot.created_ns, store.next_file, named_base
    )
    old = store.snapshot_tree(base) if base else Tree(store.nodes, None, -1)
    records = _records(old, store.snapshot_tree(snapshot))
    return write_frames(itertools.chain([[header]], _framed(records), [[End()]]))


def _framed(records: Iterable[Record]) -> Iterator[list[Record]]:
    frame: list[Record] = []
    size = 0
    for record in records:
        frame.append(record)
        size += len(record.data) if isinstance(record, Pages) else 0
        size += len(record.value) if isinstance(record, Item) else 0
        if size >= _FRAME_BYTES or len(frame) >= MAX_FRAME_RECORDS:
            yield frame
            frame, size = [], 0
    yield frame


def _records(old: Tree, new: Tree) -> Iterator[Record]:
    """Files without names are left out: a store that loaded them would purge them and differ."""
    for file, changed in itertools.groupby(differences(old, new), lambda one: key_file(one[0])):
        if _is_named(new, file):
            yield from _of_file(old, new, file, changed)
        elif _is_named(old, file):
            yield Gone(file)


def _is_named(tree: Tree, file: int) -> bool:
    inode = inodes.stored(tree, file)
    return bool(inode and inode.links)


def _of_file(old: Tree, new: Tree, file: int, changed: Iterable[Difference]) -> Iterator[Record]:
    for key, was, value in changed:
        if not is_page_key(key):
            yield Item(key, value or b"")
            continue
        page = key_page(key)
        if was:
            yield from _holes(new, file, page, page + value_pages(was))
        # An extent from before the base is only what is left of one that was partly overwritten.
        if value and (value[0] != EXTENT or Extent.unpack(value).born > old.number):
            yield Pages(file, page, pagetable.contents(new, value))


def _holes(tree: Tree, file: int, first: int, last: int) -> Iterator[Hole]:
    for page, value in pagetable.entries(tree, file, first, last):
        if page > first:
            yield Hole(file, first, page)
        first = page + value_pages(value)
    if first < last:
        yield Hole(file, first, last)
