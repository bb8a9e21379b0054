"""Open files of the host. There may be more of them in use than a process can have open."""

import os
from collections import OrderedDict
from typing import Generic, TypeVar

K = TypeVar("K")

_MOST_OPEN = 128


class Descriptors(Generic[K]):
    """Keeps the recently used ones, and closes the others."""

    def __init__(self) -> None:
        self._open: OrderedDict[K, int] = OrderedDict()

    def get(self, key: K) -> int | None:
        if (descriptor := self._open.get(key)) is not None:
            self._open.move_to_end(key)
        return descriptor

    def put(self, key: K, descriptor: int) -> None:
        self.drop(key)
        self._open[key] = descriptor
        if len(self._open) > _MOST_OPEN:
            os.close(self._open.popitem(last=False)[1])

    def drop(self, key: K) -> None:
        if key in self._open:
            os.close(self._open.pop(key))

    def close(self) -> None:
        while self._open:
            os.close(self._open.popitem()[1])


def open_quietly(directory: int, name: bytes, flags: int = 0) -> int:
    """For reading. The access time stays as it is, which only the owner and root can ask for."""
    flags |= os.O_RDONLY | os.O_NOFOLLOW | os.O_NOCTTY
    try:
        return os.open(name, flags | os.O_NOATIME, dir_fd=directory)
    except PermissionError:
        return os.open(name, flags, dir_fd=directory)
