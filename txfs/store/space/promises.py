"""The prepared transactions, and the room that is set aside so that each of them can commit.

A commit needs room for what it adds, and for a new copy of every node that it changes. The first is
known when it is prepared. The second is not: others may put so many keys between its keys that each
ends up in a leaf of its own. So the room follows the tree. A transaction that changes the tree in
`spots` separate spots is owed, on each level, a node for each spot, but for no more nodes than the
level has. Whoever makes the tree larger has to leave that much free, or is refused. Other
prepared transactions cannot be refused, so the levels count as wide as those can make them.
"""

from collections import Counter
from collections.abc import Iterator, Mapping

import msgspec

from txfs.errors import DamageError
from txfs.store.btree import MAX_WEIGHT, Tree
from txfs.store.draft import Draft
from txfs.store.layout import (
    BLOB_COPIES,
    DATA_PREFIX,
    Pointer,
    blob_pages,
    file_key,
    key_file,
)
from txfs.store.records import Delete, Map, Prepare, Punch, Purge, Put, Ranges, WholePage
from txfs.store.runs import Run
from txfs.store.steps import Steps
from txfs.text import show

# A full node that gains a key splits, and each half can take as many pages as the whole did.
_PER_LEAF = 2 * blob_pages(MAX_WEIGHT)
_PER_BRANCH = 2 * (blob_pages(MAX_WEIGHT) + BLOB_COPIES)
# Once others have changed the rest of a page, it may need a place of its own and a whole record.
_PER_CHANGED_PAGE = 1 + BLOB_COPIES
# For a new top of the tree, and for what an `add` or `append` finds at the end of its file.
_SPARE_PAGES = 64
_LEAST_CHILDREN = 8
_RECORDS_PER_STEP = 512


class Promise(msgspec.Struct, frozen=True):
    pages: int
    spots: int

    def record(self, name: bytes, state: Pointer, runs: list[Run]) -> Prepare:
        return Prepare(name, state, runs, self.pages, self.spots)


def promise_for(trial: Draft, base: Tree) -> Steps[Promise]:
    """What a transaction needs, judging by a trial install of it on `base`."""
    spots = changed_pages = 0
    file, is_new, next_page = -1, False, -1
    for index, record in enumerate(trial.records, 1):
        if index % _RECORDS_PER_STEP == 0:
            yield
        if isinstance(record, Put | Delete):
            of_file = key_file(record.key)
        elif isinstance(record, Ranges | WholePage | Map | Punch | Purge):
            of_file = record.file
        else:
            continue
        if of_file != file:
            # Nobody else can put a key into a new file, or between two with consecutive numbers.
            follows = is_new and of_file == file + 1
            file, next_page = of_file, -1
            is_new = not base.floor(file_key(file) + b"\xff" * 9, file_key(file))
            spots += is_new and not follows
        if is_new:
            continue
        if isinstance(record, Ranges | WholePage | Map):
            # Pages in a row have two ends. What lies between is replaced by what is counted below.
            spots += 0 if record.page == next_page else 2
            next_page = record.page + (record.pages if isinstance(record, Map) else 1)
            changed_pages += not isinstance(record, Map)
        else:
            spots += 1 if isinstance(record, Put | Delete) else 2
    logged = sum(map(len, trial.encoded()))
    # Twice, since what fills nodes now may only half fill them later.
    pages = 2 * trial.tree.own_debt() + blob_pages(logged) + _PER_CHANGED_PAGE * changed_pages
    return Promise(pages + _SPARE_PAGES if trial.records else 0, spots)


def _spots(record: Prepare) -> int:
    # An older record does not count its spots. Each takes at least a key in its state.
    return record.state.length // DATA_PREFIX if record.spots is None else record.spots


def _new_leaves(promise: Promise) -> int:
    return max(promise.pages - _SPARE_PAGES, 0) // BLOB_COPIES


def _size(record: Prepare) -> Promise:
    return Promise(record.promised, _spots(record))


def _grown(widths: list[int], spots: int, new_leaves: int) -> list[int]:
    """The widest that commits can make each level. Nodes that they only touch may split too."""
    grown, more = list[int](), min(spots, widths[0]) + new_leaves
    while len(grown) < len(widths) or (more and grown[-1] > _LEAST_CHILDREN):
        width = widths[len(grown)] if len(grown) < len(widths) else 1
        if grown:
            more = min(more, width) + more // _LEAST_CHILDREN
        grown.append(width + more)
    return grown


def _owed(sizes: Counter[Promise], widths: list[int]) -> int:
    """This is asked at each prepare, and thousands can be prepared. Most have the same size."""
    all_spots = sum(count * one.spots for one, count in sizes.items())
    all_leaves = sum(count * _new_leaves(one) for one, count in sizes.items())
    pages = 0
    for one, count in sizes.items():
        leaves, *upper = _grown(widths, all_spots - one.spots, all_leaves - _new_leaves(one))
        branches = sum(min(one.spots, width) for width in upper)
        pages += count * (one.pages + _PER_LEAF * min(one.spots, leaves) + _PER_BRANCH * branches)
    return pages


def _catalog_bytes(record: Prepare) -> int:
    return 512 + 20 * (len(record.runs) + len(record.state.runs))


class Promises(Mapping[bytes, Prepare]):
    """By the transactions' names."""

    def __init__(self) -> None:
        self._records: dict[bytes, Prepare] = {}
        self._sizes: Counter[Promise] = Counter()
        self._widths: list[int] | None = None
        self.pages = 0
        """What is owed to all of them, in the tree that `follow` saw last."""
        self.catalog_bytes = 0

    def __getitem__(self, name: bytes) -> Prepare:
        return self._records[name]

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def add(self, record: Prepare) -> None:
        if record.name in self._records:
            raise DamageError(f"the transaction {show(record.name)} is prepared twice")
        self._records[record.name] = record
        self._sizes[_size(record)] += 1
        self.catalog_bytes += _catalog_bytes(record)
        self._widths = None

    def remove(self, name: bytes) -> Prepare:
        if name not in self._records:
            raise DamageError(f"the prepared transaction {show(name)} is missing")
        record = self._records.pop(name)
        self._sizes -= Counter([_size(record)])
        self.catalog_bytes -= _catalog_bytes(record)
        self._widths = None
        return record

    def move_state(self, name: bytes, state: Pointer) -> None:
        old = self._records[name]
        self._records[name] = msgspec.structs.replace(old, state=state)
        self.catalog_bytes += _catalog_bytes(self._records[name]) - _catalog_bytes(old)

    def follow(self, tree: Tree) -> None:
        """To be called with each new version of the tree."""
        if not self._records:
            self.pages = 0
        elif (widths := tree.widths()) != self._widths:
            self.pages, self._widths = _owed(self._sizes, widths), widths

    def pages_after(self, draft: Draft) -> int:
        """What will be owed once the draft is committed, the new records' entries included."""
        if not self._records and not draft.prepared:
            return 0
        widths = draft.tree.widths()
        if widths == self._widths and not (draft.resolved or draft.prepared):
            return self.pages
        leaving = (self._records[name] for name in draft.resolved if name in self._records)
        sizes = self._sizes - Counter(map(_size, leaving)) + Counter(map(_size, draft.prepared))
        entries = sum(2 * blob_pages(_catalog_bytes(record)) for record in draft.prepared)
        return _owed(sizes, widths) + entries
