"""Who sent a request, and whether a signal has come for them since."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from txfs.fs.access import Caller

# More than can be under way at once. Older interrupts were for requests that have been answered.
_REMEMBERED = 1 << 15


class Origin(Protocol):
    unique: int
    """The kernel's number for the request."""
    uid: int
    gid: int
    pid: int
    """The calling thread. It is 0 for a write-back, and outside the daemon's pid namespace."""
    flags: int
    """A write's open flags as they are now, a setxattr's flags, or the fields of a setattr."""
    direct: bool
    """A read or a write that bypasses the page cache."""
    write_back: bool
    """A write of pages that were changed through a mapping."""
    overtaken: bool
    """A cached write whose pages the kernel may have read again since it put the bytes there."""


def caller_of(origin: Origin, vouched: bool = True) -> Caller:
    return Caller(origin.uid, origin.gid, origin.pid, vouched=vouched)


class Interrupts:
    """The kernel says so, once, when any signal comes for a thread that waits for an answer."""

    def __init__(self) -> None:
        self._recent: OrderedDict[int, None] = OrderedDict()
        self._listeners: dict[int, Callable[[], None]] = {}

    def __contains__(self, origin: Origin) -> bool:
        return origin.unique in self._recent

    def add(self, unique: int) -> None:
        self._recent[unique] = None
        if len(self._recent) > _REMEMBERED:
            self._recent.popitem(last=False)
        if listener := self._listeners.get(unique):
            listener()

    @contextmanager
    def calling(self, origin: Origin, listener: Callable[[], None]) -> Iterator[None]:
        self._listeners[origin.unique] = listener
        try:
            yield
        finally:
            del self._listeners[origin.unique]


interrupts = Interrupts()
"""A process serves one mount."""
