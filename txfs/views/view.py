"""A view: the whole filesystem under node ids of its own, and so with kernel caches of its own.

A node id is the view's number above the file's. Git compares only the low 32 bits of an inode
number, so its index stays valid from one view to the next.
"""

import errno
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

import trio

from txfs.errors import TxfsError
from txfs.fs import keys, namespace
from txfs.fs.volume import Volume
from txfs.txn.atoms import INODE, READ
from txfs.txn.transaction import State, Transaction
from txfs.txn.versions import Reader
from txfs.txn.waiting import Watch

T = TypeVar("T")

FILE_BITS = 40
FILE_MASK = (1 << FILE_BITS) - 1
VIEW_NUMBERS = 1 << 23
CONTROL = 1 << FILE_BITS - 1
"""Numbers from here up are control files. This one is the directory `.txfs`."""
_GATE_PATIENCE = 5.0
_ANNOUNCEMENT_LASTS = 0.25


def count_down(counts: Counter[int], files: Iterable[int]) -> None:
    for file in files:
        counts[file] -= 1
        if not counts[file]:
            del counts[file]


class View(ABC):
    tx: Transaction | None = None

    def __init__(self, number: int) -> None:
        self.number = number
        self.base = number << FILE_BITS
        self.ended = False
        self.held: dict[int, int] = {}
        """The kernel's lookup count for each file."""
        self.paged: set[int] = set()
        """Files of which the kernel may have pages."""
        self.open_for_reading: Counter[int] = Counter()
        """Open handles that read through the page cache."""
        self.open_for_writing: Counter[int] = Counter()
        """Open handles that only write, past the page cache."""
        self.idle: set[int] = set()
        """Files that are open like that, but that nobody has been reading."""
        self.mappable: Counter[int] = Counter()
        """Open handles through which pages can be dirtied."""
        self.resized: set[int] = set()
        """Files that changed behind the kernel's back. It may be wrong about where they end."""
        self._announced: dict[int, tuple[int, int | None, float]] = {}
        self.recalled: Counter[int] = Counter()
        """Files about which nothing may be cached for now."""
        self.gates: dict[int, trio.Event] = {}
        """Directories whose entries are being dropped. The kernel asks for attributes before it
        uses them, and gets no answer until then."""

    @abstractmethod
    def read(self, operation: Callable[[Reader], T], watch: Watch) -> Awaitable[T]: ...

    @abstractmethod
    def write(self, operation: Callable[[Transaction], T], watch: Watch) -> Awaitable[T]: ...

    def write_data(self, operation: Callable[[Transaction], T], watch: Watch) -> Awaitable[T]:
        """For a request that may have pages locked, and so must not wait for the notifier."""
        return self.write(operation, watch)

    def check_open(self, writing: bool) -> None:
        if writing:
            raise TxfsError(errno.EROFS)

    def may_cache(self, file: int) -> bool:
        """Whether the kernel may keep this file's attributes, or this directory's entries."""
        return file not in self.recalled

    def kernel_uses(self, file: int) -> bool:
        """Whether the kernel may go by the file's pages or length without asking first.

        It does for an append, and `fcntl` can make any handle append without telling the daemon.
        """
        return file in self.paged or file in self.open_for_writing

    def resume_caching(self, files: Iterable[int]) -> None:
        count_down(self.recalled, files)

    def announce(self, file: int, pid: int, offset: int | None = None) -> None:
        """A process may be about to `write` to the file, if it has not just been looking."""
        self._announced[file] = pid, offset, time.monotonic()

    def announced_writer(self, file: int, offset: int | None = None) -> int | None:
        """Takes the announcement. Returns its pid if it fits a write at this offset."""
        if file not in self._announced:
            return None
        pid, expected, when = self._announced.pop(file)
        fits = expected in (None, offset) and time.monotonic() < when + _ANNOUNCEMENT_LASTS
        return pid if fits else None

    def may_cache_listed(self, file: int) -> bool:
        """The same for the attributes that come with a listing."""
        return self.may_cache(file)

    def hold(self, file: int, directory: int, name: bytes) -> None:
        """The kernel has been given an entry."""
        self.held[file] = self.held.get(file, 0) + 1

    def forget(self, file: int, count: int) -> None:
        left = self.held.get(file, 0) - count
        if left > 0:
            self.held[file] = left
        elif self.held.pop(file, None):
            self.paged.discard(file)
            self.idle.discard(file)
            self.resized.discard(file)
            self._announced.pop(file, None)
            self._forgotten(file)

    @abstractmethod
    def _forgotten(self, file: int) -> None: ...

    async def pass_gate(self, file: int) -> None:
        # Bounded, since the asker may hold the very lock that the invalidation needs.
        with trio.move_on_after(_GATE_PATIENCE):
            while (gate := self.gates.get(file)) is not None:
                await gate.wait()

    def open_gates(self, files: list[int], gate: trio.Event) -> None:
        for file in files:
            if self.gates.get(file) is gate:
                del self.gates[file]
        gate.set()


class PlainView(View):
    """The mount's own root. Each operation is a transaction, and reads take no locks."""

    def __init__(self, volume: Volume) -> None:
        super().__init__(0)
        self._volume = volume
        self.held[keys.ROOT] = 1
        self.unsynced: dict[int, int] = {}
        """Recalled files whose commit is installed, with its number."""
        self.lengthening: set[trio.Event] = set()
        """The kernel is being told new lengths, which must not overtake a truncation."""
        volume.orphans.in_use = self.held.__contains__

    async def read(self, operation: Callable[[Reader], T], watch: Watch) -> T:
        return operation(self._volume.latest)

    def write(self, operation: Callable[[Transaction], T], watch: Watch) -> Awaitable[T]:
        if self.lengthening:
            return self._write_later(operation, watch)
        return self._volume.manager.perform_plain(operation, watch)

    def write_data(self, operation: Callable[[Transaction], T], watch: Watch) -> Awaitable[T]:
        return self._volume.manager.perform_plain(operation, watch)

    async def _write_later(self, operation: Callable[[Transaction], T], watch: Watch) -> T:
        while self.lengthening:
            await next(iter(self.lengthening)).wait()
        return await self._volume.manager.perform_plain(operation, watch)

    def check_open(self, writing: bool) -> None:
        if writing:
            self._volume.store.check_writable()

    def _forgotten(self, file: int) -> None:
        self._volume.orphans.released(file)


class PassingView(View):
    """A view that ends. It remembers its names, so that the kernel can be made to drop them all."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.names: dict[int, tuple[int, bytes]] = {}
        self.other_names: dict[int, set[tuple[int, bytes]]] = {}

    def hold(self, file: int, directory: int, name: bytes) -> None:
        super().hold(file, directory, name)
        if self.names.setdefault(file, (directory, name)) != (directory, name):
            self.other_names.setdefault(file, set()).add((directory, name))

    def renamed(self, old: tuple[int, bytes], new: tuple[int, bytes], moved: int) -> None:
        if moved in self.names:
            # After an exchange the old name is in use as well.
            self.other_names.setdefault(moved, set()).update((old, new))

    def places(self) -> list[tuple[int, bytes]]:
        """At least every entry below the root that the kernel has."""
        first = (place for file, place in self.names.items() if file != keys.ROOT)
        return [*first, *(place for places in self.other_names.values() for place in places)]

    def _forgotten(self, file: int) -> None:
        self.names.pop(file, None)
        self.other_names.pop(file, None)


class TransactionView(PassingView):
    """Whatever the kernel may cache here has been read under a lock."""

    tx: Transaction

    def __init__(self, number: int, volume: Volume, tx: Transaction) -> None:
        super().__init__(number)
        self.tx = tx
        self._manager = volume.manager

    def read(self, operation: Callable[[Reader], T], watch: Watch) -> Awaitable[T]:
        return self._manager.perform(self.tx, operation, watch)

    def write(self, operation: Callable[[Transaction], T], watch: Watch) -> Awaitable[T]:
        return self._manager.perform(self.tx, operation, watch)

    def check_open(self, writing: bool) -> None:
        self.tx.check_usable()
        if writing:
            self.tx.check_writable()

    def may_cache(self, file: int) -> bool:
        return self.tx.state is State.ACTIVE and file not in self.recalled

    def may_cache_listed(self, file: int) -> bool:
        # Otherwise listing a directory would conflict with everyone who writes a file in it.
        return self.tx.holds(file, INODE, READ)

    def _forgotten(self, file: int) -> None:
        super()._forgotten(file)
        if self.tx.state is State.ACTIVE and file in self.tx.touched:
            namespace.drop_copies(self.tx, file)


class SnapshotView(PassingView):
    def __init__(self, number: int, reader: Reader) -> None:
        super().__init__(number)
        self._reader = reader

    async def read(self, operation: Callable[[Reader], T], watch: Watch) -> T:
        if self.ended:
            raise TxfsError(errno.ESTALE)
        return operation(self._reader)

    async def write(self, operation: Callable[[Transaction], T], watch: Watch) -> T:
        raise TxfsError(errno.EROFS)
