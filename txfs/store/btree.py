"""A copy-on-write B+-tree from bytes to bytes.

A `Tree` is one version. `fork` makes the next in constant time, and the two share every node that
the fork has not changed. That one mechanism gives atomic installs, old versions for readers,
snapshots and savepoints.
"""

import bisect
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Final

from mypy_extensions import mypyc_attr

from txfs.errors import TxfsError
from txfs.store.layout import Loose, Pointer
from txfs.store.node import CHILD_WEIGHT, ENTRY_OVERHEAD, LOOSE_WEIGHT, NODE_OVERHEAD, Node, Nodes

MAX_WEIGHT = 8192
_MAX_CHILDREN = MAX_WEIGHT // (ENTRY_OVERHEAD + CHILD_WEIGHT)
ALL_KEYS: Final = b"", b"\xff" * 8
bisect_left: Final = bisect.bisect_left
bisect_right: Final = bisect.bisect_right
Item = tuple[bytes, bytes]
Path = list[tuple[Node, int]]


@mypyc_attr(allow_interpreted_subclasses=True, weakrefs=True)
class Tree:
    __slots__ = (
        "__weakref__",
        "_finger",
        "_finger_high",
        "_finger_low",
        "_inherited_debt",
        "_is_scanned",
        "_mine",
        "max_weight",
        "nodes",
        "number",
        "retired",
        "root",
    )

    def __init__(
        self, nodes: Nodes, root: Node | None = None, number: int = 0, max_weight: int = MAX_WEIGHT
    ) -> None:
        self.nodes = nodes
        self.number = number
        self.max_weight = max_weight
        self.retired: list[Pointer] = []
        """The places of forced nodes that this version has replaced."""
        self._mine: set[Node] = set()
        self._inherited_debt = 0
        self._finger: Node | None = None
        """The leaf of the last change. Changes come in order, or close together."""
        self._finger_low = self._finger_high = b""
        self._is_scanned = False
        self.root = root or self._new(0, [], [])

    def fork(self, number: int = 0) -> "Tree":
        """The next version, by default with the next number. This one must not change any more."""
        return Tree(self.nodes, self.root, number or self.number + 1, self.max_weight)

    def move_to(self, root: Node) -> None:
        """The same version is held by other nodes now."""
        self.root, self._finger = root, None

    def spare_scans(self) -> None:
        """Lets the scans that are under way go on, without the changes that follow.

        Only for a tree that is never forced, since it loses count of its debt.
        """
        if self._is_scanned:
            self._mine, self._finger, self._is_scanned = set(), None, False

    def widths(self) -> list[int]:
        """At most how many nodes each level has, from the leaves up. It reads very few of them."""
        widths, nodes = [1], [self.root]
        for level in range(self.root.level, 0, -1):
            unread = widths[-1] - len(nodes)
            widths.append(sum(len(node.keys) for node in nodes) + unread * _MAX_CHILDREN)
            try:
                parents = nodes if level > 2 else []
                nodes = [self.child(node, at) for node in parents for at in range(len(node.keys))]
            except TxfsError:
                nodes = []  # Damage must not stop commits elsewhere in the tree.
        return widths[::-1]

    def added_debt(self) -> int:
        """How many more pages a force needs for this version than for the one before."""
        return self.own_debt() - self._inherited_debt

    def own_debt(self) -> int:
        """The pages that a force needs for the nodes that this version has made."""
        return sum(node.debt() for node in self._mine)

    def child(self, node: Node, index: int) -> Node:
        child: Node | Pointer = node.values[index]
        return child if isinstance(child, Node) else self.nodes.load(child)

    def _leaf_for(self, key: bytes) -> Node:
        node = self._finger
        if node is not None and self._finger_low <= key < self._finger_high:
            return node
        node = self.root
        while node.level:
            child = node.values[bisect_right(node.keys, key, 1) - 1]
            node = child if type(child) is Node else self.nodes.load(child)
        return node

    def get(self, key: bytes) -> bytes | None:
        node = self._leaf_for(key)
        keys = node.keys
        index = bisect_left(keys, key)
        return node.values[index] if index < len(keys) and keys[index] == key else None

    def floor(self, key: bytes, low: bytes) -> Item | None:
        """The last item from `low` up to and including `key`."""
        node = self._leaf_for(key)
        if index := bisect_right(node.keys, key):
            found = node.keys[index - 1]
            return (found, node.values[index - 1]) if found >= low else None
        return self._floor(self.root, key, low) if node is not self.root else None

    def _floor(self, node: Node, key: bytes, low: bytes) -> Item | None:
        keys = node.keys
        if not node.level:
            index = bisect_right(keys, key) - 1
            return (keys[index], node.values[index]) if index >= 0 and keys[index] >= low else None
        for index in range(bisect_right(keys, key, 1) - 1, -1, -1):
            found = self._floor(self.child(node, index), key, low)
            if found or keys[index] <= low:
                return found
        return None

    def scan(self, low: bytes, high: bytes) -> Iterator[Item]:
        """The items from `low` up to but not including `high`. The tree must hold still."""
        return self._scan(self.root, low, high)

    def _scan(self, node: Node, low: bytes, high: bytes) -> Iterator[Item]:
        keys = node.keys
        if not node.level:
            first = bisect_left(keys, low)
            if first == len(keys) or keys[first] >= high:
                return iter(())
            last = bisect_left(keys, high, first)
            return zip(keys[first:last], node.values[first:last])  # noqa: B905
        first = bisect_right(keys, low, 1) - 1
        if first + 1 == len(keys) or keys[first + 1] >= high:
            return self._scan(self.child(node, first), low, high)
        self._is_scanned = True
        some = range(first, bisect_left(keys, high, 1))
        return chain.from_iterable(self._scans(node, some, low, high))

    def _scans(self, node: Node, some: range, low: bytes, high: bytes) -> Iterator[Iterator[Item]]:
        for index in some:
            yield self._scan(self.child(node, index), low, high)

    def put(self, key: bytes, value: bytes) -> None:
        leaf = self._descend(key, True)
        keys = leaf.keys
        index = bisect_left(keys, key)
        if index < len(keys) and keys[index] == key:
            _discount(leaf, leaf.values[index])
            leaf.values[index] = value
        else:
            leaf.own_keys().insert(index, key)
            leaf.values.insert(index, value)
            leaf.weight += ENTRY_OVERHEAD + len(key)
        if type(value) is Loose:
            leaf.weight += LOOSE_WEIGHT
            leaf.loose += 1
        else:
            leaf.weight += len(value)
        if leaf.weight > self.max_weight:
            self._split(self._path_to(key), leaf, index)

    def delete(self, key: bytes) -> None:
        leaf = self._descend(key, False)
        index = bisect_left(leaf.keys, key)
        if index < len(leaf.keys) and leaf.keys[index] == key:
            del leaf.own_keys()[index]
            leaf.weight -= ENTRY_OVERHEAD + len(key)
            _discount(leaf, leaf.values.pop(index))
            if leaf.weight < self.max_weight // 4 and leaf is not self.root:
                self._merge(self._path_to(key), leaf)

    def delete_range(self, low: bytes, high: bytes) -> list[Item]:
        """Removes what `scan` finds, a leaf at a time, and returns it."""
        removed: list[Item] = []
        while item := next(self.scan(low, high), None):
            leaf = self._descend(low := item[0], False)
            some = slice(bisect_left(leaf.keys, low), bisect_left(leaf.keys, high))
            was_last = some.stop < len(leaf.keys)
            removed += zip(leaf.keys[some], leaf.values[some], strict=True)
            del leaf.own_keys()[some], leaf.values[some]
            if leaf.reweigh().weight < self.max_weight // 4 and leaf is not self.root:
                self._merge(self._path_to(low), leaf)
            if was_last:
                break
        return removed

    def write_leaf(self, key: bytes, write: Callable[[Node], Pointer]) -> int:
        """Replaces the leaf for `key` with its place on the disk. Returns how many bytes that was.

        Only a leaf that this version has made can go, and not the root or one with loose pages.
        """
        parent, index, node = None, 0, self.root
        while node in self._mine and node.level:
            parent, index = node, bisect_right(node.keys, key, 1) - 1
            child: Node | Pointer = parent.values[index]
            if not isinstance(child, Node):
                return 0
            node = child
        if not parent or node not in self._mine or node.loose:
            return 0
        parent.values[index] = place = write(node)
        self._mine.remove(node)
        self._finger = None
        return place.length

    def _new(self, level: int, keys: list[bytes], values: list[object]) -> Node:
        node = Node(level, keys, values, self.number)
        self._mine.add(node)
        return node

    def _retire(self, node: Node) -> None:
        if node.place:
            self.retired.append(node.place)
        elif node in self._mine:
            self._mine.remove(node)
        else:
            self._inherited_debt += node.debt()

    def _copy(self, node: Node) -> Node:
        self._retire(node)
        copy = node.copy(self.number)
        self._mine.add(copy)
        return copy

    def _descend(self, key: bytes, putting: bool) -> Node:
        """Makes the nodes on the way to `key` this version's own. Returns the leaf."""
        node = self._finger
        if node is not None and self._finger_low <= key < self._finger_high:
            return node
        mine, node = self._mine, self.root
        low, high = ALL_KEYS
        if node not in mine:
            node = self.root = self._copy(node)
        while node.level:
            index = bisect_right(node.keys, key, 1) - 1
            child = node.values[index]
            if type(child) is not Node or child not in mine:
                child = self.child(node, index)
                if child.weight > self.max_weight and putting and _holds_only_other(child, key):
                    self._add_leaf_beside(self._path_to(key), child, key)
                    return self._descend(key, putting)
                child = node.values[index] = self._copy(child)
            low = node.keys[index] if index else low
            high = node.keys[index + 1] if index + 1 < len(node.keys) else high
            node = child
        if node is not self.root:
            self._finger, self._finger_low, self._finger_high = node, low, high
        return node

    def _path_to(self, key: bytes) -> Path:
        """The branches above a key, for reshaping them. They must be this version's own."""
        self._finger = None
        path: Path = []
        for _ in range(self.root.level):
            node = path[-1][0].values[path[-1][1]] if path else self.root
            path.append((node, bisect_right(node.keys, key, 1) - 1))
        return path

    def _add_leaf_beside(self, path: Path, large: Node, key: bytes) -> None:
        """So a new key never costs a copy of its neighbour's large value."""
        (parent, index), after = path.pop(), key > large.keys[0]
        bound = large.keys[0] + b"\0" if after else large.keys[0]
        parent.own_keys().insert(index + 1, bound)
        parent.values.insert(index + after, self._new(0, [], []))
        self._split(path, parent.reweigh(), index + 1)

    def _split(self, path: Path, node: Node, changed: int) -> None:
        """Afterwards only a leaf with a single item is heavier than `max_weight`."""
        while node.weight > self.max_weight and len(node.keys) > (3 if node.level else 1):
            pieces = []
            for at in reversed(self._cuts(node, changed)):
                pieces.append(self._new(node.level, node.keys[at:], node.values[at:]).reweigh())
                del node.own_keys()[at:], node.values[at:]
            node.reweigh()
            if not path:
                self.root = self._new(node.level + 1, [b""], [node]).reweigh()
                path.append((self.root, 0))
            node, index = path.pop()
            changed = index + 1
            for piece in pieces:
                node.own_keys().insert(changed, piece.keys[0])
                node.values.insert(changed, piece)
                node.weight += ENTRY_OVERHEAD + len(piece.keys[0]) + CHILD_WEIGHT

    def _cuts(self, node: Node, changed: int) -> list[int]:
        last, middle = len(node.keys) - 1, len(node.keys) // 2
        if changed == last:
            # New files get rising numbers: splitting at the end leaves full nodes behind them.
            return [last]
        if node.level:
            return [middle]
        left = Node(0, node.keys[:middle], node.values[:middle], 0).reweigh().weight
        if max(left, NODE_OVERHEAD + node.weight - left) <= self.max_weight:
            return [middle]
        return [changed, changed + 1] if changed else [1]

    def _merge(self, path: Path, node: Node) -> None:
        """Drops `node` if it is empty, or joins it to a neighbour, and so on upwards."""
        while path and node.weight < self.max_weight // 4:
            parent, index = path.pop()
            if not node.keys:
                self._retire(node)
                del parent.own_keys()[index], parent.values[index]
            elif len(parent.keys) > 1:
                index = max(index, 1)
                left, right = self.child(parent, index - 1), self.child(parent, index)
                if left.weight + right.weight > self.max_weight * 3 // 4:
                    break
                bound = parent.keys[index] if node.level else right.keys[0]
                keys = [*left.keys, bound, *right.keys[1:]]
                self._retire(left)
                self._retire(right)
                joined = self._new(node.level, keys, left.values + right.values).reweigh()
                parent.values[index - 1] = joined
                del parent.own_keys()[index], parent.values[index]
            node = parent.reweigh()
        while self.root.level and len(self.root.keys) < 2:
            self._retire(self.root)
            self.root = self.child(self.root, 0) if self.root.keys else self._new(0, [], [])


def let_go(nodes: list[Node]) -> Iterator[None]:
    """Holds on to the nodes in memory below these, and lets go of one in each step.

    Otherwise Python frees a large tree all at once, when its last user drops it.
    """
    while nodes:
        node = nodes.pop()
        if node.level:
            nodes += [child for child in node.values if type(child) is Node]
        yield None


def _holds_only_other(node: Node, key: bytes) -> bool:
    return not node.level and len(node.keys) == 1 and node.keys[0] != key


def _discount(leaf: Node, value: bytes) -> None:
    if type(value) is Loose:
        leaf.weight -= LOOSE_WEIGHT
        leaf.loose -= 1
    else:
        leaf.weight -= len(value)
