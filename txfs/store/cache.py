"""Unchanged originals, least recently used first. Changed ones hang in the tree until a force."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

V = TypeVar("V")


class Cache(Generic[V]):
    """Keys include a checksum, so an entry never goes stale when its pages are used again."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._used = 0
        self._entries: OrderedDict[Hashable, tuple[V, int]] = OrderedDict()
        self._note_use = self._entries.move_to_end

    def get(self, key: Hashable) -> V | None:
        entry = self._entries.get(key)
        if entry is None:
            return None
        self._note_use(key)
        return entry[0]

    def put(self, key: Hashable, value: V, cost: int) -> None:
        self.drop(key)
        self._entries[key] = value, cost
        self._used += cost
        while self._used > self._budget:
            self._used -= self._entries.popitem(last=False)[1][1]

    def drop(self, key: Hashable) -> None:
        if entry := self._entries.pop(key, None):
            self._used -= entry[1]
