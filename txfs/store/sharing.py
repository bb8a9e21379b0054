"""Which pages a snapshot alone holds.

A page belongs to every version from the commit that made it to the commit that dropped it. So a
snapshot is the only holder of its pages that were born after the snapshot before it and are gone
from the version after it. No node is older than anything below it, so both walks stop at whatever
did not change.
"""

from collections.abc import Iterator

from txfs.store.btree import Tree
from txfs.store.layout import EXTENT, Extent, Pointer, is_page_key
from txfs.store.node import Node
from txfs.store.runs import Run, RunSet


def extents_in(leaf: Node) -> Iterator[Extent]:
    for key, value in zip(leaf.keys, leaf.values, strict=True):
        if is_page_key(key) and value[0] == EXTENT:
            yield Extent.unpack(value)


def held_alone(snapshot: Tree, older: int, newer: Tree) -> list[tuple[Run, int]]:
    """Runs with their births. `older` is the number of the snapshot before, or -1."""
    shared_nodes: set[Pointer | None] = set()
    shared_pages = RunSet()
    pending: list[Node | Pointer] = [newer.root]
    while pending:
        subtree = pending.pop()
        if subtree.born <= snapshot.number:
            shared_nodes.add(subtree.place if isinstance(subtree, Node) else subtree)
            continue
        node = subtree if isinstance(subtree, Node) else newer.nodes.load(subtree)
        if node.level:
            pending += node.values
            continue
        for extent in extents_in(node):
            if older < extent.born <= snapshot.number:
                shared_pages.add(extent.start, extent.pages)

    alone: list[tuple[Run, int]] = []
    places = [snapshot.root.place]
    while places:
        place = places.pop()
        if place is None or place.born <= older or place in shared_nodes:
            continue
        alone += [(run, place.born) for run in place.runs]
        node = snapshot.nodes.load(place)
        if node.level:
            places += node.values
            continue
        for extent in extents_in(node):
            if extent.born > older:
                unshared = _outside(shared_pages, extent.start, extent.start + extent.pages)
                alone += [(run, extent.born) for run in unshared]
    return alone


def _outside(pages: RunSet, start: int, end: int) -> Iterator[Run]:
    for other, count in pages.overlapping(start, end - start):
        if other + count < end:
            yield other + count, end - other - count
        end = other
    if start < end:
        yield start, end - start
