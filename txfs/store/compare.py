"""The differences between two versions of the tree, at the cost of what changed."""

from collections.abc import Iterable, Iterator
from functools import partial

from txfs.store.btree import Tree
from txfs.store.layout import Pointer
from txfs.store.node import Node

Difference = tuple[bytes, bytes | None, bytes | None]
"""A key with its old and new values."""

_ITEM = -1
_END = -2


class _Cursor:
    """Walks a tree in key order. The top of its stack is a whole subtree or one item."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self.subtrees: list[tuple[int, Node | Pointer]] = [(tree.root.level, tree.root)]
        self.items: list[tuple[bytes, bytes]] = []

    @property
    def level(self) -> int:
        if self.items:
            return _ITEM
        return self.subtrees[-1][0] if self.subtrees else _END

    @property
    def identity(self) -> Node | Pointer:
        return _identity(self.subtrees[-1][1])

    def open(self) -> None:
        node = _node(self._tree, self.subtrees.pop()[1])
        if node.level:
            self.subtrees.extend((node.level - 1, child) for child in reversed(node.values))
        else:
            self.items.extend(zip(reversed(node.keys), reversed(node.values), strict=True))


def differences(before: Tree, after: Tree) -> Iterator[Difference]:
    """Every key whose value differs, in order. Shared subtrees are not read."""
    old, new = _Cursor(before), _Cursor(after)
    while (level := max(old.level, new.level)) != _END:
        if level == _ITEM:
            if not new.items or (old.items and old.items[-1][0] < new.items[-1][0]):
                yield *old.items.pop(), None
            elif not old.items or new.items[-1][0] < old.items[-1][0]:
                key, value = new.items.pop()
                yield key, None, value
            else:
                (key, was), (_, value) = old.items.pop(), new.items.pop()
                if was != value:
                    yield key, was, value
        elif old.level == new.level and old.identity == new.identity:
            old.subtrees.pop()
            new.subtrees.pop()
        else:
            for cursor in (old, new):
                if cursor.level == level:
                    cursor.open()


def added_bytes(before: Tree, after: Tree) -> int:
    """How much longer the keys and values have become. It may be negative.

    It adds up whole leaves, so that it is short also after very many changes.
    """
    old: Iterable[Node] = [before.root]
    new: Iterable[Node] = [after.root]
    for level in range(max(before.root.level, after.root.level), 0, -1):
        was, now = _children(old, level), _children(new, level)
        old = map(partial(_node, before), [was[one] for one in was.keys() - now.keys()])
        new = map(partial(_node, after), [now[one] for one in now.keys() - was.keys()])
    return sum(map(_length, new)) - sum(map(_length, old))


def _children(nodes: Iterable[Node], level: int) -> dict[Node | Pointer, Node | Pointer]:
    """By their identities. The root of a lower tree stands for itself until its level comes."""
    found = (child for node in nodes for child in (node.values if node.level == level else [node]))
    return {_identity(child): child for child in found}


def _identity(subtree: Node | Pointer) -> Node | Pointer:
    return (subtree.place or subtree) if isinstance(subtree, Node) else subtree


def _node(tree: Tree, subtree: Node | Pointer) -> Node:
    return subtree if isinstance(subtree, Node) else tree.nodes.load(subtree)


def _length(leaf: Node) -> int:
    return sum(map(len, leaf.keys)) + sum(map(len, leaf.values))
