"""One transaction: its locks, its private copies, and its savepoints.

An operation takes all of its locks before it changes anything. So when a lock is not to be had,
`Manager` can wait and run the whole operation again.
"""

import enum
import errno
from collections.abc import Callable
from typing import Literal

import msgspec

from txfs.errors import TxfsError
from txfs.store.btree import Tree
from txfs.store.difference import Range
from txfs.store.layout import PAGE, pages_for
from txfs.store.store import Store
from txfs.text import show
from txfs.txn.atoms import LENGTH, READ, WRITE, Span
from txfs.txn.erasures import END
from txfs.txn.locker import Claim, Locker
from txfs.txn.locks import LockManager
from txfs.txn.versions import Overlay
from txfs.txn.workspace import Changes, Workspace

MAX_SAVEPOINTS = 4096


class Options(msgspec.Struct, frozen=True):
    read_only: bool = False
    granularity: Literal["page", "byte"] = "page"
    durability: Literal["full", "relaxed"] = "full"
    timeout: float | None = None


class State(enum.Enum):
    ACTIVE = "active"
    ENDING = "ending"
    """On its way to a commit or a prepare. It takes no more operations and cannot be doomed."""
    PREPARED = "prepared"
    DOOMED = "doomed"
    ENDED = "ended"


class Transaction(Overlay):
    # Defaults that a plain operation never needs to set.
    pid = 0
    gid = -1
    began_at = 0.0
    began_ns = 0
    """The time of day at which it began."""
    doomed: TxfsError | None = None
    prepared = False
    anonymous = False
    """Its name was made up, and so will not be used again."""
    kept: Tree | None = None
    """The root that a read-only transaction sees."""
    grows = False
    """Whether it adds data or names. If not, it may commit on a full disk."""
    commutes = False
    """Whether it may have changes that wait to be applied at commit."""
    wanted: frozenset[Claim] = frozenset()
    """What it and its earlier attempts tried to write. A retry locks these first."""

    def __init__(self, store: Store, locks: LockManager, locker: Locker, options: Options) -> None:
        self.store = store
        self.locks = locks
        self.locker = locker
        self.options = options
        self.state = State.ACTIVE
        self.workspace = Workspace(store)
        self.created: set[int] = set()
        self.touched: set[int] = set()
        """At least every file that it has changed."""
        self.savepoints: dict[bytes, Changes] = {}

    @property
    def name(self) -> bytes:
        return self.locker.name or b""

    def tree(self) -> Tree:
        return self.kept or self.store.tree

    def changes(self) -> Changes:
        return self.workspace.changes

    def own(self, key: bytes) -> bytes | None:
        return self.workspace.changes.tree.get(key)

    def unlocked(self, changes: Callable[[], Changes] | None = None) -> Overlay:
        """Reads as this transaction does, or did at a savepoint, but without taking locks."""
        return Unlocked(self, changes or self.changes)

    def check_usable(self) -> None:
        if self.doomed:
            raise self.doomed.with_traceback(None)
        if self.state not in (State.ACTIVE, State.PREPARED):
            raise TxfsError(errno.ESTALE, f"the transaction {show(self.name)} has ended")

    def check_writable(self) -> None:
        if self.kept or self.prepared:
            why = "read-only" if self.kept else "prepared"
            raise TxfsError(errno.EROFS, f"the transaction {show(self.name)} is {why}")
        self.store.check_writable()

    def lock(self, file: int, span: Span, mode: int, entry: bytes | None = None) -> None:
        if mode != READ:
            self.check_writable()
        if not (self.kept or self.prepared or file in self.created):
            self.locks.acquire(self.locker, file, span[0], span[1], mode, entry)

    def holds(self, file: int, span: Span, mode: int) -> bool:
        """Whether `lock` would have nothing to do."""
        if self.kept or file in self.created:
            return True
        holding = self.locker.holdings.get(file)
        return holding is not None and holding.covers(*span, mode)

    def new_file(self) -> int:
        """A file that nobody else can reach, and that needs no locks."""
        file = self.store.new_file()
        self.created.add(file)
        self.workspace.changes.cuts.add(file, 0, END)
        self.grows = True
        return file

    def touch(self, file: int) -> None:
        """To be called for each file that the transaction changes."""
        self.touched.add(file)

    def note_growth(self) -> None:
        """To be called when it adds names or attributes, which a full disk has to refuse."""
        self.grows = True

    def drop_created(self, file: int) -> None:
        """Forgets a file that this transaction has made, and that nothing leads to any more."""
        self.workspace.drop(file)
        if not self.savepoints:
            self.touched.discard(file)
            self.created.discard(file)

    def read(self, file: int, offset: int, length: int) -> bytes:
        low, high = offset, offset + length
        if self.options.granularity == "page":
            low, high = low // PAGE * PAGE, pages_for(high) * PAGE
        self.lock(file, (low, high), READ)
        return super().read(file, offset, length)

    def write(self, file: int, offset: int, data: bytes, length: int) -> None:
        """The caller has locked the file's `length`: for writing, if this extends it."""
        end = offset + len(data)
        if self.workspace.patched > self.store.options.cache_size // 16 and end < length:
            # Too many parts of pages to keep in memory: escalate to whole pages, which can spill.
            low, high = offset // PAGE * PAGE, min(pages_for(end) * PAGE, length)
            self.lock(file, (low, high), WRITE)
            around = super().read(file, low, high - low)
            offset, data = low, around[: offset - low] + data + around[end - low :]
        elif offset < length:
            self.lock(file, (offset, min(end, length)), WRITE)
        self.workspace.write(file, offset, data, length)
        self.grows = True

    def write_ranges(self, file: int, ranges: list[Range], length: int) -> None:
        """Several writes in one operation, all within the file's `length`, which is locked."""
        for offset, data in ranges:
            self.lock(file, (offset, offset + len(data)), WRITE)
        for offset, data in ranges:
            self.workspace.write(file, offset, data, length)
        self.grows = True

    def punch(self, file: int, low: int, high: int, length: int) -> None:
        """Makes a hole. The caller has locked the file's `length`, which stays as it is."""
        if low >= min(high, length):
            return
        if high > length:
            # The last page goes too, so nobody else may extend the file into it.
            self.lock(file, LENGTH, WRITE)
        self.lock(file, (low, min(high, length)), WRITE)
        self.workspace.punch(file, low, END if high > length else high)

    def seek(self, file: int, offset: int, length: int, *, hole: bool) -> int:
        # A lock can put this transaction before a commit, which changes the version that it reads.
        locked = offset
        while True:
            found = super().seek(file, offset, length, hole=hole)
            if (needed := pages_for(min(found + 1, length)) * PAGE) <= locked:
                return found
            self.lock(file, (offset // PAGE * PAGE, locked := needed), READ)

    def savepoint(self, name: bytes) -> None:
        """A name in use moves to the present state."""
        if name in self.savepoints:
            self.release(name)
        if len(self.savepoints) >= MAX_SAVEPOINTS:
            raise TxfsError(errno.EMLINK, f"a transaction has at most {MAX_SAVEPOINTS} savepoints")
        self.savepoints[name] = self.workspace.mark()

    def saved(self, name: bytes) -> Changes:
        if name not in self.savepoints:
            raise TxfsError(errno.ENOENT, f"there is no savepoint {show(name)}")
        return self.savepoints[name]

    def rollback(self, name: bytes) -> None:
        """The locks stay: what was read since the savepoint may still shape what is written."""
        self.workspace.return_to(self.saved(name))
        while next(reversed(self.savepoints)) != name:
            self.release(next(reversed(self.savepoints)))

    def release(self, name: bytes) -> None:
        self.saved(name)
        del self.savepoints[name]
        self.workspace.marks -= 1


class Unlocked(Overlay):
    def __init__(self, tx: Transaction, changes: Callable[[], Changes]) -> None:
        self.locks = tx.locks
        self.locker = tx.locker
        self._tx = tx
        self._changes = changes

    def tree(self) -> Tree:
        return self._tx.tree()

    def changes(self) -> Changes:
        return self._changes()
