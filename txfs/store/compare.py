"""The differences between two versions of the tree, at the cost of what changed."""

from collections.abc import Iterator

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
        top = self.subtrees[-1][1]
        return (top.place or top) if isinstance(top, Node) else top

    def open(self) -> None:
        top = self.subtrees.pop()[1]
        node = top if isinstance(top, Node) else self._tree.nodes.load(top)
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
    """How much longer the keys and values have become. It may be negative."""
    return sum(
        (len(key) + len(value) if value else 0) - (len(key) + len(was) if was else 0)
        for key, was, value in differences(before, after)
    )
