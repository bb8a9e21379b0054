"""Forcing: shadow paging for everything that changed since the last force (Ylönen et al.).

`Force` gives every changed page and node a fresh place, in memory alone, so that commits can go on
while `run` writes. Placing changes how a node is held, never what it means, so versions that share
the node are not disturbed, and they can be read between the steps.

Commits have to wait while a version is laid out. So most leaves are placed *early*, between commits
and before the force has chosen its version. A commit that replaces such a leaf or page retires it
like any other.
"""

from collections.abc import Callable

from txfs.store.layout import (
    CHECKSUM_BYTES,
    EXTENT_PAGES,
    PAGE,
    Extent,
    Loose,
    Pointer,
    blob_pages,
    encode,
    page_checksums,
)
from txfs.store.node import Node, Nodes
from txfs.store.pagefile import Write, lay_out, lay_out_blob
from txfs.store.records import Prepare
from txfs.store.root import Catalog, Root, Snapshot, StoredBranch, with_generation
from txfs.store.runs import Run
from txfs.store.space.ledger import Retired, Space
from txfs.store.steps import Steps

_MAX_WRITE = 1 << 20
# The catalog's pointer has to fit in a root.
_MAX_CATALOG_RUNS = 256


class Force:
    root: Root

    def __init__(self, nodes: Nodes, space: Space, write_root: Callable[[int, Root], None]) -> None:
        self._nodes = nodes
        self._pages = nodes.pages
        self._space = space
        self._write_root = write_root
        self.writes: list[Write] = []
        self._arena: list[Run] = []
        self.released: list[Retired] = []

    def draw_from(self, arena: list[Run]) -> None:
        """Private pages to use first. What is left of them is freed."""
        self._arena = arena[::-1]

    def _take(self, count: int) -> list[Run]:
        """The budget has kept these pages free, unless the store has just been recovered."""
        self._space.release_until(count)
        if (missing := count - self._space.free.pages) > 0:
            self._space.pool.grow(missing, 0)
        return self._space.pool.take(count)[::-1]

    def _allocate(self, count: int) -> list[Run]:
        runs = []
        while count:
            if not self._arena:
                self._arena = self._take(count)
            start, size = self._arena.pop()
            if size > count:
                self._arena.append((start + count, size - count))
            runs.append((start, min(size, count)))
            count -= min(size, count)
        return runs

    def _stage(self, writes: list[Write]) -> None:
        self.writes += writes
        self._pages.stage(writes)

    def _place_blob(self, data: bytes, born: int = 0) -> Pointer:
        pointer, writes = lay_out_blob(data, self._allocate(blob_pages(len(data))), born)
        self._stage(writes)
        return pointer

    def place(self, node: Node) -> Steps[Pointer]:
        """Gives a place to the node and to all below it that has none."""
        if node.place:
            return node.place
        if node.level:
            children = []
            for child in node.values:
                children.append((yield from self.place(child)) if type(child) is Node else child)
            node.hold_as(node.keys, children)
        pointer = self.place_node(node)
        yield
        return pointer

    def place_node(self, node: Node) -> Pointer:
        """For a leaf, or a branch that holds only pointers."""
        if node.loose:
            self.place_loose_pages(node)
        pointer = self._place_blob(node.encode(), node.born)
        self._space.own(pointer.runs)
        self._nodes.keep(node, pointer)
        return pointer

    def place_loose_pages(self, leaf: Node) -> None:
        """Pages that are neighbours both in their file and on the disk become one extent."""
        loose = [index for index, value in enumerate(leaf.values) if type(value) is Loose]
        data = b"".join([leaf.values[index][1:].ljust(PAGE, b"\0") for index in loose])
        checksums, runs = page_checksums(data), self._allocate(len(loose))
        self._space.own(runs)
        self._stage(lay_out(data, runs))
        places = [page for start, count in runs for page in range(start, start + count)]
        keys, values, end = leaf.keys[:], leaf.values[:], len(loose)
        for first in reversed(range(len(loose))):
            index = loose[first]
            if first and places[first - 1] == places[first] - 1:
                previous = int.from_bytes(keys[loose[first - 1]])
                if previous + 1 == int.from_bytes(keys[index]) and end - first < EXTENT_PAGES:
                    continue
            sums = checksums[first * CHECKSUM_BYTES : end * CHECKSUM_BYTES]
            values[index : index + end - first] = [Extent(places[first], leaf.born, sums).pack()]
            del keys[index + 1 : index + end - first]
            end = first
        leaf.hold_as(keys, values)

    def place_catalog(
        self, snapshots: list[Snapshot], prepared: list[Prepare], branches: list[StoredBranch]
    ) -> Pointer:
        bitmap = self._space.bitmap
        for old in bitmap.save(self._place_blob):
            self._space.retire(old.runs)
        catalog = encode(Catalog(bitmap.places, snapshots, prepared, branches))
        if (pages := blob_pages(len(catalog))) > _MAX_CATALOG_RUNS:
            self._refill_arena(pages)
            if len(self._arena) > _MAX_CATALOG_RUNS:
                self._space.pool.extend(pages)
                self._refill_arena(pages)
        return self._place_blob(catalog)

    def _refill_arena(self, pages: int) -> None:
        for run in self._arena:
            self._space.pool.add(*run)
        self._arena = self._take(pages)

    def seal(self, root: Root) -> None:
        self.root = root
        self._space.give_back(self._arena)
        self.released = self._space.take_limbo()

    def run(self) -> None:
        """The blocking part, for any thread. The pages must be down before a root names them."""
        start, end = 0, 0
        parts: list[memoryview] = []
        for page, data in self.writes:
            if parts and (page != end or (end - start) * PAGE >= _MAX_WRITE):
                self._pages.write([(start, memoryview(b"".join(parts)))])
                parts = []
            if not parts:
                start = page
            parts.append(data)
            end = page + len(data) // PAGE
        self._pages.write([(start, memoryview(b"".join(parts)))])
        self._pages.sync()
        self._write_root(0, with_generation(self.root, self.root.generation - 1))
        self._write_root(1, self.root)
