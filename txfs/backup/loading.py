"""`txfs load`: applies a dump to an unmounted store, as one force that also takes the snapshot."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from txfs.backup.dumpformat import (
    MAX_DUMPED_FILES,
    End,
    Gone,
    Header,
    Hole,
    Item,
    Pages,
    Record,
    read_frames,
)
from txfs.backup.invariants import Invariants
from txfs.backup.opening import Progress, no_progress, writing
from txfs.errors import DamageError, TxfsError
from txfs.fs import keys
from txfs.fs.inodes import stored
from txfs.store import pagetable
from txfs.store.btree import Tree
from txfs.store.compare import differences
from txfs.store.draft import Draft
from txfs.store.layout import PAGE, is_page_key, key_file, pages_for
from txfs.store.store import NewSnapshot, Store
from txfs.text import decode, show


def load_dump(store: str, stream: BinaryIO, progress: Progress = no_progress) -> str:
    """Returns the name of the snapshot that the store gains."""
    header, records = open_dump(stream, progress)
    if header.base and not os.path.lexists(store):
        raise _missing_base(header.base[0])
    with writing(store) as opened:
        load(opened, header, records)
    return decode(header.name)


def open_dump(
    stream: BinaryIO, progress: Progress = no_progress
) -> tuple[Header, Iterator[Record]]:
    def records() -> Iterator[Record]:
        for frame, length in read_frames(stream):
            progress(length)
            yield from frame

    rest = records()
    header = next(rest)
    if not isinstance(header, Header) or not keys.is_file_name(header.name):
        raise DamageError("the dump is damaged: it does not start with a valid header")
    return header, rest


def load(store: Store, header: Header, records: Iterable[Record]) -> None:
    _check_base(store, header)
    before, draft, size = store.tree, store.draft(), store.space.total
    try:
        store.check_new_snapshot(header.name)
        if not header.base:
            draft.purge(keys.ROOT)
        for record in records:
            _apply(store, draft, record)
            draft.records.clear()
        changed = _changed_files(before, draft.tree)
        _check_files(draft.tree, changed)
        store.next_file = max(store.next_file, header.next_file, max(changed) + 1)
        store.commit(draft, logged=False)
    except BaseException:
        if store.tree is before:
            store.space.give_back((extent.start, extent.pages) for extent in draft.mapped)
            with contextlib.suppress(OSError):
                store.space.shrink(size)
        raise
    store.force(NewSnapshot(header.name, header.identity, header.created_ns))


def _changed_files(before: Tree, after: Tree) -> set[int]:
    """The files whose invariants a change can have broken."""
    changed = {keys.ROOT}
    for key, was, _ in differences(before, after):
        changed.add(key_file(key))
        if was and keys.kind_of(key) == keys.ENTRY:
            changed.add(keys.entry_target(was)[0])
        elif was and keys.kind_of(key) == keys.BACKLINK:
            changed.add(keys.backlink(key)[0])
    return changed


def _check_files(tree: Tree, files: set[int]) -> None:
    if not stored(tree, keys.ROOT):
        raise DamageError("the dump is damaged: it lacks the root directory")
    invariants = Invariants(tree)
    for file in sorted(files):
        if violation := next(invariants.violations(file), None):
            raise DamageError(f"the dump is damaged: a file in it {violation}")


def _missing_base(name: bytes) -> TxfsError:
    return TxfsError(
        errno.ENOENT, f"the dump builds on the snapshot {show(name)}; load that one first"
    )


def _check_base(store: Store, header: Header) -> None:
    if store.prepared:
        raise TxfsError(errno.EBUSY, "the store has prepared transactions; end them first")
    if any(snapshot.identity == header.identity for snapshot in store.snapshots):
        raise TxfsError(errno.EEXIST, f"the store has the snapshot {show(header.name)} already")
    if not header.base:
        if store.snapshots or any(store.tree.scan(keys.key(keys.ROOT, keys.ENTRY), b"\xff")):
            raise TxfsError(errno.ENOTEMPTY, "a full dump needs a new or empty store")
        return
    name, identity = header.base
    base = next((one for one in store.snapshots if one.identity == identity), None)
    if not base:
        raise _missing_base(name)
    if next(differences(store.snapshot_tree(base), store.tree), None):
        raise TxfsError(
            errno.ESTALE,
            f"the store has changed since its snapshot {show(name)}, on which the dump builds; "
            "load the dumps into a new store",
        )


def _apply(store: Store, draft: Draft, record: Record) -> None:
    match record:
        case Item(key, value) if 0 < key_file(key) < MAX_DUMPED_FILES and not is_page_key(key):
            if value:
                draft.put(key, value)
            else:
                draft.delete(key)
        case Pages(file, page, data) if len(data) <= pagetable.INLINE_BYTES:
            draft.write_page(file, page, data)
        case Pages(file, page, data):
            for extent in store.write_bulk(data.ljust(pages_for(len(data)) * PAGE, b"\0")):
                draft.map(file, page, extent.start, extent.checksums)
                page += extent.pages
        case Hole(file, first, last):
            draft.punch(file, first, last)
        case Gone(file):
            draft.purge(file)
        case End():
            pass
        case _:
            raise DamageError("the dump is damaged: it holds a record that is out of place")
