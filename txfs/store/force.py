"""Forcing: shadow paging for everything that changed since the last force (Ylönen et al.).

`Force` gives every changed page and node a fresh place, at once and in memory, so that commits can
go on while `run` writes. Placing changes how a node is held, never what it means, so versions that
share the node are not disturbed.
"""

from txfs.store.btree import Tree
from txfs.store.layout import PAGE, Loose, Pointer, blob_pages, encode, key_file, key_page, page_key
from txfs.store.node import Node
from txfs.store.pagefile import PageFile, Write, extents_of, lay_out, lay_out_blob
from txfs.store.records import Prepare
from txfs.store.root import Catalog, Root, Snapshot, with_generation, write_root
from txfs.store.runs import Run
from txfs.store.space import Retired, Space

_MAX_WRITE = 1 << 20
# The catalog's pointer has to fit in a root.
_MAX_CATALOG_RUNS = 256


class Force:
    root: Root

    def __init__(self, pages: PageFile, space: Space, expected_pages: int) -> None:
        self._pages = pages
        self._space = space
        self._writes: list[Write] = []
        # One allocation for the whole force keeps its writes contiguous where the file allows.
        self._arena = space.free.take(min(expected_pages, space.free.pages))[::-1]
        self._owned: list[Run] = []
        self.released: list[Retired] = []

    def _allocate(self, count: int) -> list[Run]:
        runs = []
        while count:
            if not self._arena:
                self._space.ensure(count)
                self._arena = self._space.free.take(count)[::-1]
            start, size = self._arena.pop()
            if size > count:
                self._arena.append((start + count, size - count))
            runs.append((start, min(size, count)))
            count -= min(size, count)
        return runs

    def _place_blob(self, data: bytes, born: int = 0) -> Pointer:
        pointer, writes = lay_out_blob(data, self._allocate(blob_pages(len(data))), born)
        self._writes += writes
        return pointer

    def place_tree(self, tree: Tree) -> Pointer:
        pointer = self._place_node(tree, tree.root)
        for start, count in _joined(self._owned):
            self._space.bitmap.mark(start, count, owned=True)
        return pointer

    def _place_node(self, tree: Tree, node: Node) -> Pointer:
        if node.place:
            return node.place
        if node.level:
            node.values = [
                self._place_node(tree, child) if isinstance(child, Node) else child
                for child in node.values
            ]
        elif node.loose:
            self._place_loose_pages(node)
        pointer = self._place_blob(node.encode(), node.born)
        self._owned += pointer.runs
        tree.nodes.keep(node, pointer)
        return pointer

    def _place_loose_pages(self, leaf: Node) -> None:
        keys: list[bytes] = []
        values: list[bytes] = []
        index = 0
        while index < len(leaf.keys):
            key, first = leaf.keys[index], index
            index += 1
            if type(leaf.values[first]) is not Loose:
                keys.append(key)
                values.append(leaf.values[first])
                continue
            file, page = key_file(key), key_page(key)
            while (
                index < len(leaf.keys)
                and type(leaf.values[index]) is Loose
                and leaf.keys[index] == page_key(file, page + index - first)
            ):
                index += 1
            data = b"".join(value[1:].ljust(PAGE, b"\0") for value in leaf.values[first:index])
            runs = self._allocate(index - first)
            writes = lay_out(data, runs)
            self._owned += runs
            self._writes += writes
            for extent in extents_of(writes, leaf.born):
                keys.append(page_key(file, page))
                values.append(extent.pack())
                page += extent.pages
        leaf.keys, leaf.values = keys, values
        leaf.reweigh()

    def place_catalog(self, snapshots: list[Snapshot], prepared: list[Prepare]) -> Pointer:
        bitmap = self._space.bitmap
        for chunk in sorted(bitmap.changed):
            if old := bitmap.places.pop(chunk, None):
                self._space.retire(old.runs)
            if bits := bitmap.chunks[chunk]:
                bitmap.places[chunk] = self._place_blob(bits.to_bytes(PAGE, "little"))
        bitmap.changed.clear()
        catalog = encode(Catalog(bitmap.places, snapshots, prepared))
        if (pages := blob_pages(len(catalog))) > _MAX_CATALOG_RUNS:
            self._space.give_back(self._arena)
            self._arena = self._space.take_few_runs(pages, _MAX_CATALOG_RUNS)[::-1]
        return self._place_blob(catalog)

    def seal(self, root: Root) -> None:
        self.root = root
        self._space.give_back(self._arena)
        self.released = self._space.take_limbo()
        self._pages.stage(self._writes)

    def run(self) -> None:
        """The blocking part, for any thread. The pages must be down before a root names them."""
        start, end = 0, 0
        parts: list[memoryview] = []
        for page, data in self._writes:
            if parts and (page != end or (end - start) * PAGE >= _MAX_WRITE):
                self._pages.write([(start, memoryview(b"".join(parts)))])
                parts = []
            if not parts:
                start = page
            parts.append(data)
            end = page + len(data) // PAGE
        self._pages.write([(start, memoryview(b"".join(parts)))])
        self._pages.sync()
        write_root(self._pages, 0, with_generation(self.root, self.root.generation - 1))
        write_root(self._pages, 1, self.root)


def _joined(runs: list[Run]) -> list[Run]:
    joined: list[Run] = []
    for start, count in runs:
        if joined and sum(joined[-1]) == start:
            joined[-1] = joined[-1][0], joined[-1][1] + count
        else:
            joined.append((start, count))
    return joined
