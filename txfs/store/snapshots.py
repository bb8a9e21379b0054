"""The snapshots, and which pages each of them alone holds.

A page belongs to every version from the commit that made it to the commit that dropped it. So a
snapshot is the only holder of its pages that were born after the snapshot before it and are gone
from the version after it. No node is older than anything below it, so both walks stop at whatever
did not change. The bases of branches are snapshots in all of this, but have no names.
"""

import errno
from bisect import insort
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from weakref import WeakValueDictionary

from txfs.errors import DamageError, TxfsError
from txfs.store.btree import Tree
from txfs.store.layout import PAGE, Pointer
from txfs.store.node import Node, Nodes
from txfs.store.root import Snapshot
from txfs.store.runs import RunSet
from txfs.store.space.ledger import Retired, Space
from txfs.store.steps import Steps
from txfs.text import show

MAX_SNAPSHOTS = 4096


class Snapshots(Sequence[Snapshot]):
    """Those with names, oldest first. A change to the list is durable with the next force."""

    def __init__(self, nodes: Nodes, space: Space) -> None:
        self._nodes = nodes
        self._space = space
        self._named: list[Snapshot] = []
        self._all: list[Snapshot] = []
        self._bases: dict[bytes, Snapshot] = {}
        self._readers_end = 0
        self._open: WeakValueDictionary[Snapshot, Tree] = WeakValueDictionary()

    def __getitem__(self, index: Any) -> Any:
        return self._named[index]

    def __iter__(self) -> Iterator[Snapshot]:
        return iter(self._named)

    def __len__(self) -> int:
        return len(self._named)

    def copy(self) -> list[Snapshot]:
        return self._named.copy()

    @property
    def with_bases(self) -> Sequence[Snapshot]:
        return self._all

    def catalog_entries(self) -> int:
        """A branch has an entry of its own beside that of its base."""
        return 2 * len(self._all) - len(self._named)

    @property
    def newest_number(self) -> int:
        """What was born up to this commit, and is still in the present tree, is in a snapshot."""
        return self._all[-1].number if self._all else -1

    def named(self, name: bytes) -> Snapshot:
        for snapshot in self._named:
            if snapshot.name == name:
                return snapshot
        raise _missing(name)

    def base_of(self, identity: bytes) -> Snapshot:
        if identity not in self._bases:
            raise DamageError("the catalog lacks the base of a branch")
        return self._bases[identity]

    def check_exists(self, snapshot: Snapshot) -> None:
        if snapshot not in self._all:
            raise _missing(snapshot.name)

    def tree(self, snapshot: Snapshot) -> Tree:
        """It stays readable while the snapshot exists, even if its pages are moved.

        An iteration over it that lets other tasks run has to keep the snapshot's version.
        """
        if (tree := self._open.get(snapshot)) is None:
            root = self._nodes.load(snapshot.tree)
            tree = self._open[snapshot] = Tree(self._nodes, root, snapshot.number)
        return tree

    def check_new(self, name: bytes) -> None:
        if any(snapshot.name == name for snapshot in self._named):
            raise TxfsError(
                errno.EEXIST,
                f"the snapshot {show(name)} exists already; delete it or choose another name",
            )
        if len(self._named) >= MAX_SNAPSHOTS:
            raise TxfsError(
                errno.EMLINK, f"a store holds at most {MAX_SNAPSHOTS} snapshots; delete one first"
            )

    def add(self, snapshots: Iterable[Snapshot]) -> None:
        """None of them is older than those that are there."""
        for snapshot in snapshots:
            self._all.append(snapshot)
            if snapshot.name:
                self._named.append(snapshot)
            else:
                self._bases[snapshot.identity] = snapshot

    def follow(self, listed: list[Snapshot]) -> None:
        """Another host has forced this list. Those that stay keep their objects."""
        known = {(one.name, one.identity): one for one in self._all}
        self._all, self._named, self._bases = [], [], {}
        self.add(known.get((one.name, one.identity), one) for one in listed)

    def add_base(self, base: Snapshot) -> None:
        """Of the present version, or of the version of any snapshot."""
        insort(self._all, base, key=lambda snapshot: snapshot.number)
        self._bases[base.identity] = base

    def note_readers_up_to(self, number: int) -> None:
        """Kept versions of a deleted branch go on reading old pages that any snapshot may hold."""
        self._readers_end = max(self._readers_end, number + 1)

    def move(self, snapshot: Snapshot, root: Node, place: Pointer) -> None:
        """The same contents are in other pages now."""
        snapshot.tree = place
        if tree := self._open.get(snapshot):
            tree.move_to(root)

    def bytes_held(self, snapshot: Snapshot, present: Tree) -> Steps[int]:
        """What deleting this snapshot would free. Anything may happen between the steps."""
        older, newer = self._neighbours(snapshot, present)
        with self._space.keeping(snapshot.number), self._space.keeping(newer.number):
            alone = yield from held_alone(self.tree(snapshot), older, newer)
        return PAGE * sum([retired.pages for retired in alone])

    def delete(self, snapshot: Snapshot, present: Tree) -> Steps[None]:
        """Nothing may be committed or forced between the steps. Only the last changes anything."""
        older, newer = self._neighbours(snapshot, present)
        alone = yield from held_alone(self.tree(snapshot), older, newer)
        self._all.remove(snapshot)
        if snapshot.name:
            self._named.remove(snapshot)
        else:
            del self._bases[snapshot.identity]
        died = max(newer.number, self._readers_end)
        self._space.disown(retired._replace(died=died) for retired in alone)

    def _neighbours(self, snapshot: Snapshot, present: Tree) -> tuple[int, Tree]:
        self.check_exists(snapshot)
        index = self._all.index(snapshot)
        later = self._all[index + 1 : index + 2]
        older = self._all[index - 1].number if index else -1
        return older, self.tree(later[0]) if later else present


def _missing(name: bytes) -> TxfsError:
    return TxfsError(errno.ENOENT, f"there is no snapshot {show(name)}")


def held_alone(snapshot: Tree, older: int, newer: Tree) -> Steps[list[Retired]]:
    """`older` is the number of the snapshot before, or -1, and `newer` is the version after."""
    shared_nodes: set[Pointer | None] = set()
    shared_pages = RunSet()
    places = [snapshot.root.place]
    pending: list[Node | Pointer] = [newer.root]
    while pending:
        subtree = pending.pop()
        if subtree.born <= snapshot.number:
            shared_nodes.add(subtree.place if isinstance(subtree, Node) else subtree)
            continue
        node = subtree if isinstance(subtree, Node) else newer.nodes.load(subtree)
        if node.level:
            pending += node.values
        for _, extent in node.extents():
            if older < extent.born <= snapshot.number:
                shared_pages.add(extent.start, extent.pages)
        yield

    alone: list[Retired] = []
    while places:
        place = places.pop()
        if place is None or place.born <= older or place in shared_nodes:
            continue
        alone += [Retired(*run, place.born, newer.number) for run in place.runs]
        node = snapshot.nodes.load(place)
        if node.level:
            places += node.values
        for _, extent in node.extents():
            if extent.born > older:
                unshared = shared_pages.without(extent.start, extent.pages)
                alone += [Retired(*run, extent.born, newer.number) for run in unshared]
        yield
    return alone
