"""The old versions that are kept for readers, and the memory that they take.

A version is a root of the store's tree. Its pages on the disk are pinned by its number. In memory
it holds the nodes that had not been written yet, once later commits have replaced them.
"""

from collections import Counter
from collections.abc import Iterable

from txfs.store.btree import Tree
from txfs.store.layout import PAGE, Loose
from txfs.store.node import Node
from txfs.store.runs import RunSet
from txfs.store.store import Store
from txfs.txn.locker import Locker

_MEMORY_PER_NODE = 300
_MEMORY_PER_ITEM = 90
_MEMORY_PER_SHARED_ITEM = 16
_MEMORY_PER_KEEPER = 1500
_MEMORY_PER_ORDER = 60
_MOST_PER_RECORD = 32 << 10
"""What one record of a commit can add to the old versions: the nodes that it replaces."""
_READERS_PER_MEASUREMENT = 4


def footprint(trees: Iterable[Tree], besides: Tree | None = None) -> int:
    """Estimates the memory of the nodes that these trees hold, and that `besides` does not."""
    shared = _nodes_in_memory([besides]) if besides else set()
    originals: set[int] = set()
    pages: set[int] = set()
    total = 0
    for node in _nodes_in_memory(trees) - shared:
        # Copies of a node share their keys, and so all but the first need no new ones.
        original = id(node.keys[len(node.keys) // 2]) if node.keys else 0
        per_item = _MEMORY_PER_SHARED_ITEM if original in originals else _MEMORY_PER_ITEM
        originals.add(original)
        total += _MEMORY_PER_NODE + node.weight + per_item * len(node.keys)
        if node.loose:
            pages.update(id(value) for value in node.values if type(value) is Loose)
    return total + PAGE * len(pages)


def _nodes_in_memory(trees: Iterable[Tree]) -> set[Node]:
    found = {tree.root for tree in trees}
    branches = [node for node in found if node.level]
    while branches:
        branch = branches.pop()
        children = {child for child in branch.values if type(child) is Node} - found
        found |= children
        if branch.level > 1:
            branches += children
    return found


def _cost(keeper: Locker) -> int:
    """The memory of its locks and of its place in the dependence graph."""
    orders = len(keeper.ahead) + 2 * len(keeper.predecessors)
    return _MEMORY_PER_KEEPER + keeper.memory + _MEMORY_PER_ORDER * orders


class Pin:
    """Keeps a version readable until `release`."""

    __slots__ = ("_pages", "_store", "files", "tree")

    def __init__(
        self, store: Store, tree: Tree, pages: RunSet | None = None, files: int = 0
    ) -> None:
        """A pin on only some `files` says how many they are, and names their `pages`."""
        self._store = store
        self._pages = pages
        self.tree = tree
        self.files = files
        if pages:
            store.space.keep_part(tree.number, pages)
        else:
            store.space.keep(tree.number)

    def release(self) -> None:
        if self._pages:
            self._store.space.let_go_of_part(self._pages)
        else:
            self._store.space.let_go(self.tree.number)


class KeptVersions:
    """The versions for transactions that come before a commit, and their share of the cache."""

    def __init__(self, store: Store, peers: "set[KeptVersions] | None" = None) -> None:
        """One user's branches divide a share. `peers` has those of them that keep anything."""
        self._store = store
        self._peers = set() if peers is None else peers
        self._pins: dict[Locker, Pin] = {}
        """By the commits that some open transaction must not see."""
        self._room = self._limit
        """The versions cannot be past their limit before they have grown by this much."""
        self._readers_crowd = False
        self._new_readers = 0

    @property
    def _limit(self) -> int:
        return self._store.options.cache_size // 4 // max(1, len(self._peers))

    def __len__(self) -> int:
        return len(self._pins)

    def keep(self, keeper: Locker, before: Tree, records: int) -> None:
        if not self._pins:
            self._peers.add(self)
            for peer in self._peers:
                peer._room = min(peer._room, self._limit)
        self._pins[keeper] = Pin(self._store, before)
        keeper.read_before_at(before)
        self._room -= _cost(keeper) + _MOST_PER_RECORD * records

    def share(self, earlier: Locker, later: Locker) -> None:
        """Whoever must not see the later commit must not see the earlier one either."""
        tree = self._pins[earlier].tree
        self._pins[later].release()
        self._pins[later] = Pin(self._store, tree)
        later.read_before_at(tree)

    def drop(self, keeper: Locker) -> None:
        self._pins.pop(keeper).release()
        keeper.read_before_at(None)
        if not self._pins:
            self._peers.remove(self)

    def excess(self) -> list[Locker]:
        """If the versions are past their limit: those they are kept for, the costliest first."""
        if self._room >= 0:
            return []
        nodes = footprint((pin.tree for pin in self._pins.values()), self._store.tree)
        total = nodes + sum(_cost(keeper) for keeper in self._pins)
        if total <= self._limit:
            self._room = max(self._limit - total, self._limit // 8)
            return []
        costs: Counter[Locker] = Counter()
        for keeper in self._pins:
            cost = nodes // len(self._pins) + _cost(keeper)
            for reader in keeper.ahead:
                assert isinstance(reader, Locker)
                costs[reader] += cost // len(keeper.ahead)
        by_user: Counter[int] = Counter()
        for reader, cost in costs.items():
            by_user[reader.uid] += cost
        return sorted(costs, key=lambda one: (-by_user[one.uid], -costs[one], one.age))

    def crowded_by(self, readers: Iterable[Pin]) -> bool:
        """Whether a new read-only transaction should take a version that needs no memory."""
        self._new_readers += 1
        if self._new_readers % _READERS_PER_MEASUREMENT == 0:
            memory = footprint((pin.tree for pin in readers), self._store.tree)
            self._readers_crowd = memory > self._limit // 2
        return self._readers_crowd
