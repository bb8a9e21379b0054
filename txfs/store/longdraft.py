"""A draft of any size in bounded memory, for a store that nobody else is using.

As it grows, it writes its data and its tree's nodes to private pages, which no root names. One
force then makes all of it the present version. A crash before that force's root leaves the store
as it was, with those pages free.
"""

import contextlib
import itertools
from collections.abc import Iterator

import msgspec

from txfs.store import pagetable
from txfs.store.btree import Tree
from txfs.store.draft import Draft
from txfs.store.layout import (
    EXTENT,
    MAX_PAGES,
    PAGE,
    Extent,
    Pointer,
    file_key,
    is_page_key,
    pages_for,
)
from txfs.store.node import Node
from txfs.store.records import Record
from txfs.store.runs import Run, RunSet
from txfs.store.store import NewSnapshot, Store

CHANGES_BETWEEN_LOOKS = 256
MOST_UNWRITTEN_PAGES = 2048


@contextlib.contextmanager
def long_draft(store: Store, snapshot: NewSnapshot | None = None) -> Iterator["LongDraft"]:
    """Commits durably when the block ends, and takes the snapshot in the same step.

    If the block raises, the store stays as it was, and gives up the space that it grew by.
    """
    if not store.tree.root.place:
        store.force()  # The draft must find no unwritten node that is not its own.
    before, size, draft = store.tree, store.space.total, LongDraft(store)
    try:
        yield draft
        draft.finish()
        store.commit(draft, logged=False)
    except BaseException:
        if store.tree is before:
            draft.abandon()
            with contextlib.suppress(OSError):
                store.space.shrink(size)
        raise
    store.force(snapshot)


class LongDraft(Draft):
    """Any change may replace `tree`, so no scan of it may be under way."""

    def __init__(self, store: Store) -> None:
        super().__init__(store.draft().tree)
        self._store = store
        self._private = RunSet()
        self._changes = 0
        self._older_nodes: list[Pointer] = []
        """Nodes of the present version that the draft has replaced."""
        self._older_extents: list[Extent] = []
        """Data of the present version that the commit will free."""

    def _note(self, record: Record) -> None:
        """Nothing of it goes to the safe."""

    def put(self, key: bytes, value: bytes) -> None:
        self.tree.put(key, value)
        self._count()

    def delete(self, key: bytes) -> None:
        self.tree.delete(key)
        self._count()

    def write_pages(self, file: int, page: int, data: bytes) -> None:
        """Replaces whole pages. Zeros fill the rest of the last one."""
        if len(data) <= pagetable.INLINE_BYTES:
            self.write_page(file, page, data)
        else:
            extents = self._store.write_bulk(data.ljust(pages_for(len(data)) * PAGE, b"\0"))
            for extent in extents:
                self._private.add(*extent.run())
            for extent in extents:
                self.map(file, page, extent.start, extent.checksums)
                page += extent.pages
        self._count()

    def punch(self, file: int, first: int, last: int = MAX_PAGES) -> int:
        gained = super().punch(file, first, last)
        self._count()
        return gained

    def purge(self, file: int) -> None:
        span = file_key(file), file_key(file + 1)
        while items := list(itertools.islice(self.tree.scan(*span), CHANGES_BETWEEN_LOOKS)):
            for key, value in items:
                if is_page_key(key) and value[0] == EXTENT:
                    self.dropped.append(Extent.unpack(value))
                self.delete(key)

    def finish(self) -> None:
        """Tells the commit which pages it gains and loses. No change may follow."""
        self._sort_out_replaced()
        self.tree.retired += self._older_nodes
        self.dropped = self._older_extents
        self.placed = list(self._private)

    def abandon(self) -> None:
        self._store.space.give_back(self._private)
        self._private = RunSet()

    def _count(self) -> None:
        self._changes += 1
        if self._changes % CHANGES_BETWEEN_LOOKS == 0:
            self._sort_out_replaced()
            if self.tree.own_debt() > MOST_UNWRITTEN_PAGES:
                self._write_node(self.tree.root)
                self.tree = Tree(self.tree.nodes, self.tree.root, self.tree.number)

    def _sort_out_replaced(self) -> None:
        """What the draft itself had written is free at once. The rest waits for the commit."""
        newest_snapshot, number = self._store.snapshots.newest_number, self.tree.number
        for extent in self.dropped:
            if extent.born == number:
                self._free(extent.run())
            elif extent.born > newest_snapshot:
                self._older_extents.append(extent)
        for place in self.tree.retired:
            if place.born == number:
                self.tree.nodes.forget(place)
                self._free(*place.runs)
            else:
                self._older_nodes.append(place)
        for noted in (self.mapped, self.dropped, self.tree.retired):
            noted.clear()

    def _free(self, *runs: Run) -> None:
        for run in runs:
            self._private.discard(*run)
        self._store.space.give_back(runs)

    def _write_node(self, node: Node) -> Pointer:
        if node.place:
            return node.place
        if node.level:
            node.values = [
                self._write_node(child) if isinstance(child, Node) else child
                for child in node.values
            ]
        place = msgspec.structs.replace(self._store.write_blob(node.encode()), born=node.born)
        for run in place.runs:
            self._private.add(*run)
        self.tree.nodes.keep(node, place)
        return place
