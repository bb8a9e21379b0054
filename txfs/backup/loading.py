"""`txfs load`: applies a dump to an unmounted store and takes its snapshot, all or nothing."""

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
    damaged,
    read_frames,
)
from txfs.backup.invariants import Invariants
from txfs.backup.opening import (
    Progress,
    branches_left_out,
    host_errors,
    no_note,
    no_progress,
    writing,
)
from txfs.backup.spool import Spool
from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.fs.inodes import stored
from txfs.store.btree import Tree
from txfs.store.compare import differences
from txfs.store.layout import file_key, is_page_key, key_file
from txfs.store.longdraft import LongDraft, long_draft
from txfs.store.recovery import Report
from txfs.store.store import NewSnapshot, Store
from txfs.text import decode, show


def load_dump(
    store: str, stream: BinaryIO, progress: Progress = no_progress, note: Report = no_note
) -> str:
    """Returns the name of the snapshot that the store gains. `note` hears of missing branches."""
    header, records = open_dump(stream, progress)
    if header.base and not os.path.lexists(store):
        raise _missing_base(header.base[0])
    with writing(store) as opened, host_errors():
        load(opened, header, records)
    if left_out := branches_left_out(header.branches, "dump"):
        note(left_out)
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
        raise damaged("it does not start with a valid header")
    return header, rest


def load(store: Store, header: Header, records: Iterable[Record]) -> None:
    _check_base(store, header)
    snapshot = NewSnapshot(header.name, header.identity, header.created_ns)
    with long_draft(store, snapshot) as draft, Spool() as changed:
        store.check_new_snapshot(header.name)
        if not header.base:
            draft.purge(keys.ROOT)
        for record in records:
            _apply(draft, record)
        for file in _affected_files(store.tree, draft.tree):
            changed.put(file_key(file))
        last = _check_files(draft.tree, (key_file(key) for key, _ in changed.items()))
        store.skip_files_below(max(header.next_file, last + 1))


def _affected_files(before: Tree, after: Tree) -> Iterator[int]:
    """The files whose invariants a change can have broken. Some come more than once."""
    yield (last := keys.ROOT)
    for key, was, _ in differences(before, after):
        if key_file(key) != last:
            yield (last := key_file(key))
        if was and keys.kind_of(key) == keys.ENTRY:
            yield keys.entry_target(was)[0]
        elif was and keys.kind_of(key) == keys.BACKLINK:
            yield keys.backlink(key)[0]


def _check_files(tree: Tree, files: Iterable[int]) -> int:
    """Returns the last of the files."""
    if not stored(tree, keys.ROOT):
        raise damaged("it lacks the root directory")
    invariants, file = Invariants(tree), keys.ROOT
    for file in files:
        if violation := next(invariants.violations(file), None):
            raise damaged(f"its file number {file} {violation}")
    return file


def _missing_base(name: bytes) -> TxfsError:
    return TxfsError(
        errno.ENOENT, f"the dump builds on the snapshot {show(name)}; load that one first"
    )


def _check_base(store: Store, header: Header) -> None:
    if store.prepared:
        raise TxfsError(
            errno.EBUSY,
            "the store has prepared transactions; mount it, and commit or abort them first",
        )
    if any(snapshot.identity == header.identity for snapshot in store.snapshots):
        raise TxfsError(
            errno.EEXIST,
            f"the store has the snapshot {show(header.name)} already; go on with the next dump",
        )
    if not header.base:
        if store.snapshots.with_bases or any(
            store.tree.scan(keys.key(keys.ROOT, keys.ENTRY), b"\xff")
        ):
            raise TxfsError(
                errno.ENOTEMPTY,
                "a full dump needs a new or empty store, and this one has files, snapshots or "
                "branches; name a new path",
            )
        return
    name, identity = header.base
    base = next((one for one in store.snapshots if one.identity == identity), None)
    if not base:
        raise _missing_base(name)
    # What is under file 0 is the store's own, and never in a dump.
    if any(key_file(key) for key, _, _ in differences(store.snapshot_tree(base), store.tree)):
        raise TxfsError(
            errno.ESTALE,
            f"the store has changed since its snapshot {show(name)}, on which the dump builds; "
            "load the dumps into a new store",
        )


def _apply(draft: LongDraft, record: Record) -> None:
    match record:
        case Item(key, value) if 0 < key_file(key) < MAX_DUMPED_FILES and not is_page_key(key):
            if value:
                draft.put(key, value)
            else:
                draft.delete(key)
        case Pages(file, page, data):
            draft.write_pages(file, page, data)
        case Hole(file, first, last):
            draft.punch(file, first, last)
        case Gone(file):
            draft.purge(file)
        case End():
            pass
        case _:
            raise damaged("it holds a record that is out of place")
