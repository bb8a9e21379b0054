"""A view: the whole filesystem under node ids of its own, and so with kernel caches of its own."""

import errno
import itertools
import stat
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Container, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Final, TypeVar

import trio
from mypy_extensions import mypyc_attr

from txfs.errors import TxfsError
from txfs.fs import clock, directories, inodes, keys, namespace
from txfs.fs.volume import Volume
from txfs.store.stalls.attempts import Attempts, Stalled, attempt
from txfs.txn.atoms import INODE, READ
from txfs.txn.transaction import State, Transaction
from txfs.txn.versions import Reader
from txfs.txn.waiting import NotNow, Watch
from txfs.views.fileindex import FileIndex
from txfs.views.nodes import FILE_BITS
from txfs.views.usage import Usage

T = TypeVar("T")

FOREVER: Final = 365 * 24 * 3600.0
_GATE_PATIENCE = 5.0
_NOTHING = nullcontext()


@mypyc_attr(allow_interpreted_subclasses=True)
class View(ABC):
    tx: Transaction | None = None
    cache_times = FOREVER, FOREVER
    """For how many seconds the kernel may keep attributes, and names, where it may at all."""

    def __init__(self, number: int, plain: "PlainView", way: tuple[bytes, ...]) -> None:
        self.number = number
        self.plain = plain
        """The view of the committed tree that this one belongs to."""
        self.way = way
        """The names that lead from the mount's root to this view's."""
        self.last_program_start = 0
        """When a process last listed its first directory here."""
        self._lister = 0
        self.base = number << FILE_BITS
        self.ended = False
        self.held: dict[int, int] = {}
        """The kernel's lookup count for each file."""
        self.usage = Usage()
        self._uncached: FileIndex[None] = FileIndex()
        self.gates: dict[int, trio.Event] = {}
        """Directories whose entries are being dropped. The kernel asks for attributes before it
        uses them, and gets no answer until then."""

    @abstractmethod
    def read(self, operation: Callable[[Reader], T], watch: Watch) -> Awaitable[T]: ...

    @abstractmethod
    def write(self, operation: Callable[[Transaction], T], watch: Watch) -> Awaitable[T]: ...

    def is_calm(self) -> bool:
        """Whether nothing is under way that holds answers back, or keeps them from the cache."""
        return not (self.ended or self.gates or self._uncached)

    @abstractmethod
    def read_now(self, operation: Callable[[Reader], T]) -> T:
        """For a calm view. Raises `NotNow` where `read` would wait."""

    @abstractmethod
    def write_now(self, operation: Callable[[Transaction], T]) -> T: ...

    def _read_unless_ended(self, operation: Callable[[Reader], T], reader: Reader) -> T:
        if self.ended:
            raise TxfsError(errno.ESTALE)
        return operation(reader)

    def write_data(self, operation: Callable[[Transaction], T], watch: Watch) -> Awaitable[T]:
        """For a request that may have pages locked, and so must not wait for the notifier."""
        return self.write(operation, watch)

    def note_listing(self, pid: int) -> None:
        if pid != self._lister or not pid:
            self._lister, self.last_program_start = pid, clock.now()

    def entries(self) -> Iterator[tuple[int, bytes]]:
        """Those that dropping the entry of an ended view's root can leave behind."""
        return iter(())

    def end(self) -> None:
        self.ended = True

    def check_open(self, writing: bool) -> None:
        if writing:
            raise TxfsError(errno.EROFS)

    def note_opening(self, file: int) -> None:
        """Within the operation that opens a file which exists already."""
        return

    def may_cache(self, file: int) -> bool:
        """Whether the kernel may keep this file's attributes, or this directory's entries."""
        return file not in self._uncached

    def uncached(self, files: Collection[int]) -> AbstractContextManager[None]:
        """Meanwhile the kernel may keep nothing that it is told about these files."""
        return self._uncached.holding(files, None)

    def only_leads_to_control(self, file: int) -> bool:
        """Whether this is the root of a view that takes no operations, but has control files."""
        return file == keys.ROOT and bool(self.tx and self.tx.state in (State.DOOMED, State.ENDING))

    def is_behind(self) -> bool:
        """Whether other hosts may have made or ended snapshots, branches or transactions unseen."""
        return False

    async def until_current(self, watch: Watch) -> None:
        return

    def generation(self, file: int) -> int:
        return 0

    def removing(
        self, tx: Transaction, directory: int, name: bytes
    ) -> AbstractContextManager[None]:
        """Around an operation that may remove a directory of this name."""
        return _NOTHING

    def may_cache_listed(self, file: int) -> bool:
        """The same for the attributes that come with a listing."""
        return self.may_cache(file)

    def has_entry(self, file: int, directory: int, name: bytes) -> bool:
        """Whether a listing would probably tell the kernel nothing new about this name."""
        return False

    def hold(self, file: int, directory: int, name: bytes) -> None:
        """The kernel has been given an entry."""
        self.held[file] = self.held.get(file, 0) + 1

    def forget(self, file: int, count: int) -> None:
        left = self.held.get(file, 0) - count
        if left > 0:
            self.held[file] = left
        elif self.held.pop(file, None):
            self.usage.forget(file)
            self._forgotten(file)

    @abstractmethod
    def _forgotten(self, file: int) -> None: ...

    async def pass_gate(self, file: int) -> None:
        # Bounded, since the asker may hold the very lock that the invalidation needs.
        with trio.move_on_after(_GATE_PATIENCE):
            while (gate := self.gates.get(file)) is not None:
                await gate.wait()

    def close_gate(self, file: int) -> trio.Event:
        gate = self.gates[file] = trio.Event()
        return gate

    def open_gate(self, file: int, gate: trio.Event) -> None:
        if self.gates.get(file) is gate:
            del self.gates[file]
        gate.set()


@mypyc_attr(allow_interpreted_subclasses=True)
class PlainView(View):
    """The mount itself, or a branch. Each operation is a transaction, and reads take no locks."""

    def __init__(self, number: int, volume: Volume, way: tuple[bytes, ...]) -> None:
        super().__init__(number, self, way)
        self._volume = volume
        self.latest = volume.latest
        if not way:
            self.held[keys.ROOT] = 1  # The kernel never looks the mount's root up.
        self._lengthening: set[trio.Event] = set()
        self.bounced: Container[int] = ()
        """The threads whose present system call may have been bounced, in any of its views."""
        volume.orphans.in_use = self.held.__contains__

    def read(self, operation: Callable[[Reader], T], watch: Watch) -> Awaitable[T]:
        return attempt(self._read_unless_ended, operation, self._volume.latest)

    def is_calm(self) -> bool:
        return super().is_calm() and not self._lengthening

    def read_now(self, operation: Callable[[Reader], T]) -> T:
        return _attempt_once(operation, self.latest)

    def write_now(self, operation: Callable[[Transaction], T]) -> T:
        return self._volume.manager.perform_plain_now(operation)

    def has_transaction(self, name: bytes) -> bool:
        return name in self._volume.manager.transactions

    def write(self, operation: Callable[[Transaction], T], watch: Watch) -> Awaitable[T]:
        if self._lengthening:
            return self._write_later(operation, watch)
        return self._volume.manager.perform_plain(operation, watch)

    def write_data(self, operation: Callable[[Transaction], T], watch: Watch) -> Awaitable[T]:
        return self._volume.manager.perform_plain(operation, watch)

    @contextmanager
    def lengthening(self) -> Iterator[None]:
        """While the kernel is told new lengths. They must not overtake a truncation."""
        done = trio.Event()
        self._lengthening.add(done)
        try:
            yield
        finally:
            self._lengthening.remove(done)
            done.set()

    async def _write_later(self, operation: Callable[[Transaction], T], watch: Watch) -> T:
        while self._lengthening:
            await next(iter(self._lengthening)).wait()
        return await self._volume.manager.perform_plain(operation, watch)

    def check_open(self, writing: bool) -> None:
        if writing:
            self._volume.store.check_writable()

    def forget_all(self) -> None:
        """After the unmount."""
        for file, count in list(self.held.items()):
            self.forget(file, count)

    def _forgotten(self, file: int) -> None:
        self._volume.orphans.released(file)


class PassingView(View):
    """A view that ends. It remembers its names, so that the kernel can be made to drop them all."""

    def __init__(self, number: int, plain: PlainView, way: tuple[bytes, ...] = ()) -> None:
        super().__init__(number, plain, way)
        self.names: dict[int, tuple[int, bytes]] = {}
        self.moved: set[int] = set()
        self.other_names: dict[int, set[tuple[int, bytes]]] = {}

    def hold(self, file: int, directory: int, name: bytes) -> None:
        super().hold(file, directory, name)
        if self.names.setdefault(file, (directory, name)) != (directory, name):
            self.other_names.setdefault(file, set()).add((directory, name))

    def renamed(self, old: tuple[int, bytes], new: tuple[int, bytes], moved: int) -> None:
        if self.tx and moved not in self.tx.created:
            self.moved.add(moved)
        if moved in self.names:
            # After an exchange the old name is in use as well.
            self.other_names.setdefault(moved, set()).update((old, new))

    def entries(self) -> Iterator[tuple[int, bytes]]:
        """At least every entry below the root that the kernel has now, for any thread to read."""
        first = self.names.copy()
        first.pop(keys.ROOT, None)
        places = itertools.chain(first.values(), *map(tuple, self.other_names.values()))
        return map(lambda place: (self.base | place[0], place[1]), places)

    def _forgotten(self, file: int) -> None:
        self.names.pop(file, None)
        self.other_names.pop(file, None)


class TransactionView(PassingView):
    """Whatever the kernel may cache here has been read under a lock."""

    def __init__(self, plain: PlainView, volume: Volume, tx: Transaction, number: int) -> None:
        super().__init__(number, plain, (*plain.way, keys.RESERVED_NAME, b"tx", tx.name))
        self.tx = self._tx = tx
        self._manager = volume.manager
        self._perform_now = volume.manager.perform_now
        self._removals: Counter[int] = Counter()
        self._pauses: set[trio.Event] = set()
        self._forgotten_in_pause: set[int] = set()

    def read(self, operation: Callable[[Reader], T], watch: Watch) -> Awaitable[T]:
        return self.write(operation, watch)

    def write(self, operation: Callable[[Transaction], T], watch: Watch) -> Awaitable[T]:
        if self._pauses:
            return self._perform_later(operation, watch)
        return self._manager.perform(self._tx, operation, watch)

    def is_calm(self) -> bool:
        return self._tx.state is State.ACTIVE and super().is_calm() and not self._pauses

    def read_now(self, operation: Callable[[Reader], T]) -> T:
        return self._perform_now(self._tx, operation)

    def write_now(self, operation: Callable[[Transaction], T]) -> T:
        return self._perform_now(self._tx, operation)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Holds back the programs in it. The block must not wait for the kernel."""
        done = trio.Event()
        self._pauses.add(done)
        try:
            yield
        finally:
            self._pauses.remove(done)
            done.set()
            while self._forgotten_in_pause and not self._pauses:
                if (file := self._forgotten_in_pause.pop()) not in self.held:
                    self._forgotten(file)

    async def resumed(self) -> None:
        while self._pauses:
            await next(iter(self._pauses)).wait()

    async def _perform_later(self, operation: Callable[[Transaction], T], watch: Watch) -> T:
        await self.resumed()
        return await self._manager.perform(self._tx, operation, watch)

    def check_open(self, writing: bool) -> None:
        self._tx.check_usable()
        if writing:
            self._tx.check_writable()

    def may_cache(self, file: int) -> bool:
        return self._tx.state is State.ACTIVE and file not in self._uncached

    def has_entry(self, file: int, directory: int, name: bytes) -> bool:
        # A write makes the kernel drop the attributes, and a listing brings them back.
        return self.names.get(file) == (directory, name) and file not in self._tx.touched

    def may_cache_listed(self, file: int) -> bool:
        # Otherwise listing a directory would conflict with everyone who writes a file in it.
        if not self._tx.holds(file, INODE, READ):
            return False
        # A rollback can bring back an `add` or `append`, which the listed size leaves out.
        delta = inodes.delta_of(self._tx, file) if self._tx.commutes else None
        return not (delta and delta.pending)

    def generation(self, file: int) -> int:
        """Lets a rollback bring back a directory that the kernel has seen removed.

        The kernel marks such an inode dead for as long as anything holds it, and would show it as
        empty. A new generation number makes it start another inode under the same node id.
        """
        return self._removals.get(file, 0)

    def removing(
        self, tx: Transaction, directory: int, name: bytes
    ) -> AbstractContextManager[None]:
        return self._counting_removal(directory, name) if tx.savepoints else _NOTHING

    @contextmanager
    def _counting_removal(self, directory: int, name: bytes) -> Iterator[None]:
        entry = directories.lookup(self._tx, directory, name)
        yield
        if entry and stat.S_ISDIR(entry.type) and not inodes.peek(self._tx, entry.file).links:
            self._removals[entry.file] += 1

    def _forgotten(self, file: int) -> None:
        super()._forgotten(file)
        if self._pauses:  # The kernel forgets when it likes, and nothing may change now.
            self._forgotten_in_pause.add(file)
        elif self._tx.state is State.ACTIVE and file in self._tx.touched:
            namespace.drop_copies(self._tx, file)


class SnapshotView(PassingView):
    def __init__(self, plain: PlainView, reader: Reader, number: int) -> None:
        super().__init__(number, plain)
        self._reader = reader

    def read(self, operation: Callable[[Reader], T], watch: Watch) -> Awaitable[T]:
        return attempt(self._read_unless_ended, operation, self._reader)

    async def write(self, operation: Callable[[Transaction], T], watch: Watch) -> T:
        raise TxfsError(errno.EROFS)

    def read_now(self, operation: Callable[[Reader], T]) -> T:
        return _attempt_once(operation, self._reader)

    def write_now(self, operation: Callable[[Transaction], T]) -> T:
        raise TxfsError(errno.EROFS)


def _attempt_once(operation: Callable[[Reader], T], reader: Reader) -> T:
    try:
        with Attempts():
            return operation(reader)
    except Stalled:
        raise NotNow from None
