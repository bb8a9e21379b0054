"""A node of the B+-tree, in memory and on disk."""

from collections.abc import Iterator
from typing import Any, Final

import msgspec

from txfs.errors import DamageError
from txfs.store.cache import Cache
from txfs.store.layout import (
    BLOB_COPIES,
    EXTENT,
    PAGE,
    Extent,
    Loose,
    Pointer,
    StoredLeaf,
    StoredParent,
    decode,
    encode,
    is_page_key,
)
from txfs.store.pagefile import PageFile

# Weights are upper bounds on encoded sizes, so that a force's need for space is known beforehand.
NODE_OVERHEAD: Final = 16
ENTRY_OVERHEAD: Final = 8
CHILD_WEIGHT: Final = 64
LOOSE_WEIGHT: Final = 25
_MEMORY_PER_ENTRY: Final = 120
_MEMORY_PER_CHILD: Final = 360


class Node:
    """A leaf (level 0) maps keys to bytes. A branch maps lower bounds to nodes or their pointers.

    `place` is None until a force writes the node. The commit `born` edits the node while it is a
    draft. Later versions share the node, so a later commit edits a copy of it instead.
    """

    __slots__ = ("_shares_keys", "born", "keys", "level", "loose", "place", "values", "weight")

    def __init__(self, level: int, keys: list[bytes], values: list[Any], born: int) -> None:
        self.level = level
        self.keys = keys
        self.values = values
        self.born = born
        self.place: Pointer | None = None
        self.weight = NODE_OVERHEAD
        self.loose = 0
        self._shares_keys = False

    def copy(self, born: int) -> "Node":
        """Most copies only get other values, so the list of keys is shared until `own_keys`."""
        copy = Node(self.level, self.keys, self.values.copy(), born)
        copy.weight, copy.loose, copy._shares_keys = self.weight, self.loose, True
        return copy

    def own_keys(self) -> list[bytes]:
        """The keys, for changing them."""
        if self._shares_keys:
            self.keys, self._shares_keys = self.keys.copy(), False
        return self.keys

    def reweigh(self) -> "Node":
        weight = NODE_OVERHEAD + ENTRY_OVERHEAD * len(self.keys) + sum(map(len, self.keys))
        if self.level:
            self.weight = weight + CHILD_WEIGHT * len(self.keys)
        else:
            loose = []
            if Loose in set(map(type, self.values)):
                loose = [value for value in self.values if type(value) is Loose]
            self.loose = len(loose)
            self.weight = weight + sum(map(len, self.values))
            self.weight += LOOSE_WEIGHT * len(loose) - sum(map(len, loose))
        return self

    def hold_as(self, keys: list[bytes], values: list[Any]) -> None:
        """The same contents in another form: pointers for children, or extents for loose pages."""
        self.keys, self.values = keys, values
        self.reweigh()

    def extents(self) -> Iterator[tuple[bytes, Extent]]:
        """With their keys. A branch has none."""
        if not self.level:
            for key, value in zip(self.keys, self.values, strict=True):
                if is_page_key(key) and value[0] == EXTENT:
                    yield key, Extent.unpack(value)

    def debt(self) -> int:
        """The most pages that forcing this node takes."""
        # In a fragmented file, pointers outgrow CHILD_WEIGHT: a branch gets a page to spare.
        return BLOB_COPIES * -(-self.weight // PAGE) + (BLOB_COPIES if self.level else self.loose)

    def encode(self) -> bytes:
        return encode([int(self.level > 0), self.level, self.keys, self.values])


_Stored = StoredLeaf | StoredParent
_DECODER: msgspec.msgpack.Decoder[_Stored] = msgspec.msgpack.Decoder(_Stored)


def decode_node(data: bytes, pointer: Pointer) -> Node:
    stored = decode(_DECODER, data, "a tree node")
    branch = isinstance(stored, StoredParent)
    if len(stored.keys) != len(stored.values) or branch != (stored.level > 0):
        raise DamageError(f"the tree node at page {pointer.runs[0][0]} is malformed")
    return Node(stored.level, stored.keys, stored.values, pointer.born)


class Nodes:
    """Loads nodes on demand, and keeps the recently used ones."""

    def __init__(self, pages: PageFile, cache_size: int) -> None:
        self.pages = pages
        self._cache: Cache[Node] = Cache(cache_size)

    def load(self, pointer: Pointer) -> Node:
        node = self._cache.get(pointer)
        if node is None:
            node = decode_node(self.pages.read_blob(pointer), pointer).reweigh()
            self.keep(node, pointer)
        return node

    def keep(self, node: Node, place: Pointer) -> None:
        node.place = place
        per_entry = _MEMORY_PER_CHILD if node.level else _MEMORY_PER_ENTRY
        self._cache.put(place, node, place.length + per_entry * (len(node.keys) + 4))

    def forget(self, place: Pointer) -> None:
        self._cache.drop(place)
