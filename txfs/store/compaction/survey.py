"""What all trees together hold in one range of keys.

Every tree that holds a page holds it for the same page of the same file. So a range of keys finds
all the holders of its pages, and those pages can be moved without a look at the rest of the store.
"""

import heapq
import itertools
from bisect import bisect_right
from typing import NamedTuple

from txfs.store.btree import ALL_KEYS, Tree
from txfs.store.layout import (
    EXTENT,
    EXTENT_PAGES,
    Extent,
    Pointer,
    is_page_key,
    key_file,
    key_page,
    page_key,
)
from txfs.store.node import Node, Nodes
from txfs.store.runs import RunSet
from txfs.store.steps import Steps

END = ALL_KEYS[1]
_PAGES_PER_LEAF = 16
_EXTENTS_PER_STEP = 128
Keyed = tuple[bytes, Extent]


class Window(NamedTuple):
    """Each page with a key from `low` up to `high` is in one of the extents, once."""

    low: bytes
    high: bytes
    present: list[list[Extent]]
    """For each file of the present tree, in the order of its pages."""
    older: list[Extent]
    """What only snapshots and branches hold."""
    places: list[Pointer]
    """Of the nodes on the way."""


def reach(low: bytes) -> bytes:
    """The first key whose extent can reach into a range that begins at `low`."""
    if not is_page_key(low):
        return low
    return page_key(key_file(low), max(0, key_page(low) - EXTENT_PAGES + 1))


def survey(present: Tree, others: list[Node | Pointer], low: bytes, pages: int) -> Steps[Window]:
    """The window from `low` on that holds about so many pages."""
    walk = _Walk(present.nodes, [present.root, *others], low)
    high = yield from walk.collect(pages)
    found = sorted(walk.found)
    yield
    high = min(high, _end_of(found, pages))
    files: dict[int, list[Extent]] = {}
    for index, (key, value) in enumerate(present.scan(reach(low), high), 1):
        if is_page_key(key) and value[0] == EXTENT:
            for _, extent in _clipped(key, Extent.unpack(value), low, high):
                files.setdefault(key_file(key), []).append(extent)
        if index % _EXTENTS_PER_STEP == 0:
            yield
    current = list(itertools.chain.from_iterable(files.values()))
    known, rest = set(current), list[Extent]()
    for index, keyed in enumerate(found, 1):
        rest += [extent for _, extent in _clipped(*keyed, low, high) if extent not in known]
        if index % _EXTENTS_PER_STEP == 0:
            yield
    older = yield from _beyond(current, rest)
    return Window(low, high, list(files.values()), older, walk.places)


class _Walk:
    """Visits the leaves of all trees together, in the order of their keys, and each only once."""

    def __init__(self, nodes: Nodes, roots: list[Node | Pointer], low: bytes) -> None:
        self._nodes = nodes
        self._low = low
        self._pending: list[tuple[bytes, int, Node | Pointer]] = []
        self._seen: set[Node | Pointer] = set()
        self.found: set[Keyed] = set()
        self.places: list[Pointer] = []
        for root in roots:
            self._add(b"", root)

    def _add(self, bound: bytes, subtree: Node | Pointer) -> None:
        identity = (subtree.place or subtree) if isinstance(subtree, Node) else subtree
        if identity not in self._seen:
            self._seen.add(identity)
            heapq.heappush(self._pending, (bound, len(self._seen), subtree))

    def collect(self, pages: int) -> Steps[bytes]:
        """Returns the key up to which nothing is missing from `found`."""
        leaves = pages // _PAGES_PER_LEAF
        while self._pending:
            bound, _, subtree = heapq.heappop(self._pending)
            if bound > self._low and (pages <= 0 or leaves <= 0):
                return bound
            node = subtree if isinstance(subtree, Node) else self._nodes.load(subtree)
            self.places += [node.place] if node.place else []
            if node.level:
                first = bisect_right(node.keys, reach(self._low), 1) - 1
                for index in range(first, len(node.keys)):
                    self._add(node.keys[index] if index else bound, node.values[index])
            else:
                leaves -= 1
            for key, extent in node.extents():
                for keyed in _clipped(key, extent, self._low, END):
                    pages -= 0 if keyed in self.found else keyed[1].pages
                    self.found.add(keyed)
            yield
        return END


def _clipped(key: bytes, extent: Extent, low: bytes, high: bytes) -> list[Keyed]:
    """The part of an extent, if any, whose pages have keys from `low` up to `high`."""
    file, page = key_file(key), key_page(key)
    last = page_key(file, page + extent.pages - 1)
    if last < low or key >= high:
        return []
    first = key_page(low) - page if key < low else 0
    end = key_page(high) - page if last >= high else extent.pages
    return [(max(key, low), extent.part(first, end))]


def _end_of(found: list[Keyed], pages: int) -> bytes:
    """A key before which these extents have about so many pages, and at least one."""
    for key, extent in found:
        if extent.pages > pages:
            if key > found[0][0]:
                return key
            return page_key(key_file(key), key_page(key) + max(pages, 1))
        pages -= extent.pages
    return END


def _beyond(current: list[Extent], others: list[Extent]) -> Steps[list[Extent]]:
    """The parts of `others` that lie outside `current` and each other."""
    seen, parts = RunSet(), []
    for index, extent in enumerate([*current, *others] if others else []):
        for start, count in seen.without(extent.start, extent.pages):
            seen.add(start, count)
            if index >= len(current):
                parts.append(extent.part(start - extent.start, start - extent.start + count))
        if index % _EXTENTS_PER_STEP == 0:
            yield
    return parts
