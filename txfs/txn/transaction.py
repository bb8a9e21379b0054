"""One transaction: its state, its locks, its private copies, and its savepoints.

An operation takes all of its locks before it changes anything. So when a lock is not to be had,
the whole operation can wait and run again.
"""

import enum
import errno
import itertools
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Final, Literal, NamedTuple

import trio
from mypy_extensions import mypyc_attr

from txfs.errors import TxfsError
from txfs.store.btree import Tree
from txfs.store.difference import Range, patch
from txfs.store.layout import PAGE, Extent, pages_for
from txfs.store.store import Store
from txfs.text import show
from txfs.txn.atoms import LENGTH, READ, WRITE, Span
from txfs.txn.changes import Changes
from txfs.txn.chores import SmallSteps
from txfs.txn.conflicts import as_wanted
from txfs.txn.copies.erasures import END
from txfs.txn.kept import Pin, footprint
from txfs.txn.locker import Claim, Locker
from txfs.txn.locks import LockManager
from txfs.txn.shares import MAX_SAVEPOINTS, Shares
from txfs.txn.versions import Overlay
from txfs.txn.workspace import Mark, Workspace

_SPILL_BYTES: Final = 4 << 20
_MOST_WANTED = 4096
_MOST_RANGES = 256
"""In one operation. Locking each of more would keep everyone else waiting."""
_MEMORY_PER_NOTE = 120
_NO_CLAIMS: Final[frozenset[Claim]] = frozenset()


class Options(NamedTuple):
    read_only: bool = False
    granularity: Literal["page", "byte"] = "page"
    durability: Literal["full", "relaxed"] = "full"
    timeout: float | None = None
    within: bytes | None = None
    """The only path below which a read-only transaction reads."""


class State(enum.Enum):
    ACTIVE = "active"
    ENDING = "ending"
    """On its way to a commit or a prepare. It takes no more operations and cannot be doomed."""
    PREPARED = "prepared"
    DOOMED = "doomed"
    ENDED = "ended"


class _Savepoint(NamedTuple):
    mark: Mark
    next_file: int


class Rescue:
    """How the making of a branch from a transaction's changes has ended, once it is `done`."""

    def __init__(self) -> None:
        self.done = trio.Event()
        self.branch: bytes | None = None
        self.failure: TxfsError | None = None

    def succeed(self, branch: bytes | None) -> None:
        self.branch = branch
        self.done.set()

    def fail(self, failure: TxfsError) -> None:
        self.failure = failure
        self.done.set()


@mypyc_attr(weakrefs=True)
class Transaction(Overlay):
    """Anyone may read its attributes. Only its methods change them."""

    # Defaults that a plain operation never needs to set.
    pid = 0
    gid = -1
    began_at = 0.0
    began_ns = 0
    """The time of day at which it began."""
    doomed: TxfsError | None = None
    prepared = False
    dismissed = False
    preparing = False
    """Its install is only the trial that `prepare` makes."""
    memo = b""
    """What the filesystem noted in that trial for the real install. It is stored with the rest."""
    bumped: Sequence[int] = ()
    """Files that it did not change, but whose times its install moved on."""
    anonymous = False
    """Its name was made up, and so will not be used again."""
    is_alone = False
    """Nothing else can change its tree, or wait for it. It counts as holding every lock."""
    kept: Pin | None = None
    """The version that a read-only transaction sees."""
    used = False
    """Whether a read-only transaction has looked at that version."""
    grows = False
    """Whether it adds data or names. If not, it may commit on a full disk."""
    commutes = False
    """Whether it may have changes that wait to be applied at commit."""
    half_done = False
    """An operation has failed halfway, so its changes may not fit together."""
    keep: bytes | None = None
    """The branch that is to get whatever it does not commit."""
    rescue: Rescue | None = None
    _bequeathed = False
    wanted: frozenset[Claim] = _NO_CLAIMS
    """What it and its earlier attempts tried to write. A retry locks these first."""
    _counted_fragments = 0
    _counted_memory = 0
    _measured_copies = 0
    _measure_at_step = 0

    def __init__(
        self, store: Store, locks: LockManager, shares: Shares, locker: Locker, options: Options
    ) -> None:
        self.store = store
        self.locks = locks
        self.locker = locker
        self.options = options
        self.state = State.ACTIVE
        self.created: set[int] = set()
        self.workspace = Workspace(store, self.created)
        self.touched: set[int] = set()
        """At least every file that it has changed."""
        self.savepoints: dict[bytes, _Savepoint] = {}
        self._shares = shares

    @property
    def name(self) -> bytes:
        return self.locker.name or b""

    # From its beginning to its end

    def note_begin(self, pid: int = 0, gid: int = -1, anonymous: bool = False) -> None:
        self.pid, self.gid, self.anonymous = pid, gid, anonymous
        self.began_at, self.began_ns = trio.current_time(), time.time_ns()

    def note_alone(self) -> None:
        self.is_alone = True

    def read_only_at(self, version: Pin) -> None:
        if self.kept:
            self.kept.release()
        self.kept = version

    def want(self, claims: Iterable[Claim]) -> None:
        room = max(1, _MOST_WANTED - len(self.wanted))
        self.wanted |= as_wanted(itertools.islice(claims, room))

    def follow(self, attempt: "Transaction") -> None:
        """Makes this a retry of an earlier attempt."""
        self.locker.inherit_age(attempt.locker)
        self.wanted = attempt.wanted

    def freeze(self) -> None:
        self.state = State.ENDING
        self.locks.wake(self.locker)

    def thaw(self) -> None:
        self.state = State.PREPARED if self.prepared else State.ACTIVE

    def restore(self, changes: Changes, files: set[int]) -> None:
        """Gives it the changes that it had when it was prepared."""
        self.workspace, self.touched = Workspace(self.store, self.created, changes), files

    def remember(self, memo: bytes) -> None:
        self.memo = memo

    def note_bumped(self, files: Sequence[int]) -> None:
        self.bumped = files

    def note_half_done(self) -> None:
        self.half_done = True

    def note_preparing(self) -> None:
        self.preparing = True

    def note_prepared(self) -> None:
        for name in reversed(list(self.savepoints)):
            self.release(name)
        self.state, self.prepared, self.preparing = State.PREPARED, True, False
        self._shares.prepared.count(self.locker.uid, 1)
        self.locks.prepare(self.locker)

    def note_dismissed(self) -> None:
        """It has ended already. What became of it is known elsewhere."""
        self.prepared, self.dismissed = False, True

    def keep_as(self, branch: bytes | None) -> None:
        self.keep = branch

    @property
    def has_changes(self) -> bool:
        return not self.workspace.is_empty

    @property
    def needs_rescue(self) -> bool:
        return self.keep is not None and self.has_changes

    def start_rescue(self) -> Rescue:
        self.keep, self.rescue = None, Rescue()
        return self.rescue

    def twin(self) -> "Transaction":
        """A frozen transaction that knows what this one does, but has no copies and no locks."""
        locker = Locker(self.name, self.locker.uid)
        twin = Transaction(self.store, self.locks, self._shares, locker, self.options)
        twin.state, twin.keep, twin.half_done = State.ENDING, self.keep, self.half_done
        twin.touched = self.touched
        return twin

    def bequeath(self) -> "Transaction":
        """A twin that has taken the copies and the locks. This one has to `end` at once."""
        heir = self.twin()
        heir.workspace, self.workspace = self.workspace, heir.workspace
        heir.locker, self._bequeathed = self.locker, True
        self.locks.leave(self.locker)
        return heir

    def end(self, doomed: TxfsError | None = None, installed: Iterable[Extent] = ()) -> SmallSteps:
        """Lets go of all that it holds. The steps free its private pages, but those `installed`."""
        uid, shares = self.locker.uid, self._shares
        if self.kept:
            self.kept.release()
            self.kept = None
        if not (self.locker.committed or self._bequeathed):
            self.locks.abort(self.locker)
        if self.prepared and self.state is not State.ENDED:
            shares.prepared.count(uid, -1)
        if self.savepoints:
            shares.savepoints.count(uid, -len(self.savepoints))
        # A doomed one stays until it is aborted, with its list for a retry.
        memory = _MEMORY_PER_NOTE * len(self.wanted) if doomed else 0
        if memory != self._counted_memory:
            shares.memory.count(uid, memory - self._counted_memory)
        shares.count_fragments(-self._counted_fragments)
        self._counted_memory, self._counted_fragments = memory, 0
        self.savepoints, self.created, self.touched = {}, set(), set()
        self.state, self.doomed = State.DOOMED if doomed else State.ENDED, doomed or self.doomed
        self.locks.wake(self.locker)
        return self.workspace.discard(installed)

    def check_usable(self) -> None:
        if self.doomed:
            raise self.doomed.with_traceback(None)
        if self.state not in (State.ACTIVE, State.PREPARED):
            raise TxfsError(
                errno.ESTALE, f"the transaction {show(self.name)} has ended; begin a new one"
            )

    def check_writable(self) -> None:
        if self.kept or self.prepared:
            why = "prepared; commit or abort it"
            why = "read-only; make changes in another one" if self.kept else why
            raise TxfsError(errno.EROFS, f"the transaction {show(self.name)} is {why}")
        self.store.check_writable()

    # Budgets

    def spill_limit(self, sharers: int = 1) -> int:
        return min(_SPILL_BYTES, self.store.options.cache_size // 8 // sharers)

    def may_hold_fragments(self) -> bool:
        return self._shares.allows_fragments(self.workspace.fragment_bytes)

    def count_memory(self, exactly: bool = False) -> bool:
        """Brings the mount's counts up to date. Returns False if it grew past its user's share."""
        workspace, memory, uid = self.workspace, self._shares.memory, self.locker.uid
        if workspace.fragment_bytes != self._counted_fragments:
            self._shares.count_fragments(workspace.fragment_bytes - self._counted_fragments)
            self._counted_fragments = workspace.fragment_bytes
        if not memory.is_shared_by(uid):
            return True
        if exactly or workspace.steps >= self._measure_at_step:
            # Measuring costs in proportion to the size, so a large one is measured less often.
            self._measured_copies = footprint(workspace.trees()) + workspace.held_bytes()
            self._measure_at_step = workspace.steps + 16 + (self._measured_copies >> 16)
        notes = len(self.touched) + len(self.created) + (self.kept.files if self.kept else 0)
        total = self._measured_copies + self.locker.memory + _MEMORY_PER_NOTE * notes
        growth, self._counted_memory = total - self._counted_memory, total
        memory.count(uid, growth)
        return growth <= 0 or memory.allows(uid, 0)

    # Reading and writing

    def tree(self) -> Tree:
        if self.kept:
            self.used = True
            return self.kept.tree
        return self.store.tree

    def changes(self) -> Changes:
        return self.workspace.changes

    def changes_to(self, file: int) -> Changes:
        return self.workspace.changes_to(file)

    def is_new(self, file: int) -> bool:
        return file in self.created

    def own(self, key: bytes) -> bytes | None:
        return self.workspace.get(key)

    def unlocked(self, changes: Callable[[], Changes] | None = None) -> Overlay:
        """Reads as this transaction does, or did at a savepoint, but without taking locks."""
        return Unlocked(self, changes or self.changes)

    def lock(self, file: int, span: Span, mode: int, entry: bytes | None = None) -> None:
        if mode != READ:
            self.check_writable()
        if not (self.kept or self.prepared or self.is_alone or file in self.created):
            self.locks.acquire(self.locker, file, span[0], span[1], mode, entry)

    def holds(self, file: int, span: Span, mode: int) -> bool:
        """Whether `lock` would have nothing to do."""
        if self.kept or self.is_alone or file in self.created:
            return True
        return self.locks.holds(self.locker, file, span[0], span[1], mode)

    def new_file(self) -> int:
        """A file that nobody else can reach, and that needs no locks."""
        file = self.store.new_file()
        self.created.add(file)
        self.grows = True
        return file

    def touch(self, file: int) -> None:
        """To be called for each file that the transaction changes."""
        self.touched.add(file)

    def note_growth(self) -> None:
        """To be called when it adds names or attributes, which a full disk has to refuse."""
        self.grows = True

    def note_pending(self) -> None:
        """To be called when it records an `add` or an `append`."""
        self.grows = self.commutes = True

    def drop_created(self, file: int) -> None:
        """Forgets a file that this transaction has made, and that nothing leads to any more."""
        self.workspace.drop(file)
        newest = next(reversed(self.savepoints.values()), None)
        if not newest or file >= newest.next_file:  # Otherwise a rollback can bring it back.
            self.touched.discard(file)
            self.created.discard(file)

    def read(self, file: int, offset: int, length: int) -> bytes:
        low, high = offset, offset + length
        if self.options.granularity == "page":
            low, high = low // PAGE * PAGE, pages_for(high) * PAGE
        self.lock(file, (low, high), READ)
        return super().read(file, offset, length)

    def seek(self, file: int, offset: int, length: int, *, hole: bool) -> int:
        # A lock can put this transaction before a commit, which changes the version that it reads.
        locked = offset
        while True:
            found = super().seek(file, offset, length, hole=hole)
            if (needed := pages_for(min(found + 1, length)) * PAGE) <= locked:
                return found
            self.lock(file, (offset // PAGE * PAGE, locked := needed), READ)

    def write(self, file: int, offset: int, data: bytes, length: int) -> None:
        """The caller has locked the file's `length`: for writing, if this extends it."""
        end = offset + len(data)
        if length and (offset % PAGE or end % PAGE) and self._needs_whole_pages(file):
            self._write_whole_pages(file, [(offset, data)], length)
        else:
            if offset < length:
                self.lock(file, (offset, min(end, length)), WRITE)
            self.workspace.write(file, offset, data, length)
        self.grows = True

    def write_ranges(self, file: int, ranges: list[Range], length: int) -> None:
        """Several writes in one operation, in order and within the file's locked `length`."""
        if self._needs_whole_pages(file, len(ranges)):
            runs = _runs_of_pages(ranges)
            for run in runs:
                self._lock_whole_pages(file, run, length)
            for run in runs:
                self._write_whole_pages(file, run, length)
        else:
            for offset, data in ranges:
                self.lock(file, (offset, offset + len(data)), WRITE)
            for offset, data in ranges:
                self.workspace.write(file, offset, data, length)
        self.grows = True

    def _needs_whole_pages(self, file: int, ranges: int = 1) -> bool:
        """Parts of pages and their locks stay in memory. Whole pages can spill."""
        if file in self.created or not self.locker.name:
            return False
        if ranges > _MOST_RANGES or not self.may_hold_fragments():
            return True
        holding = self.locker.holdings.get(file)
        return holding is not None and holding.is_fragmented

    def _lock_whole_pages(self, file: int, ranges: list[Range], length: int) -> Span:
        low, end = ranges[0][0] // PAGE * PAGE, ranges[-1][0] + len(ranges[-1][1])
        high = pages_for(end) * PAGE
        if high > length:
            self.lock(file, LENGTH, WRITE)
        if low < length:
            self.lock(file, (low, min(high, length)), WRITE)
        return low, high

    def _write_whole_pages(self, file: int, ranges: list[Range], length: int) -> None:
        low, high = self._lock_whole_pages(file, ranges, length)
        around = super().read(file, low, min(high, length) - low) if low < length else b""
        pages = patch(around, [(offset - low, data) for offset, data in ranges])
        self.workspace.write(file, low, pages.ljust(high - low, b"\0"), length)

    def punch(self, file: int, low: int, high: int, length: int) -> None:
        """Makes a hole. The caller has locked the file's `length`, which stays as it is."""
        if low >= min(high, length):
            return
        if high > length:
            # The last page goes too, so nobody else may extend the file into it.
            self.lock(file, LENGTH, WRITE)
        self.lock(file, (low, min(high, length)), WRITE)
        self.workspace.punch(file, low, END if high > length else high)

    # Savepoints

    def savepoint(self, name: bytes) -> None:
        """A name in use moves to the present state."""
        workspace, uid = self.workspace, self.locker.uid
        if name not in self.savepoints and len(self.savepoints) >= MAX_SAVEPOINTS:
            raise TxfsError(
                errno.EMLINK,
                f"the transaction {show(self.name)} has reached the limit of {MAX_SAVEPOINTS} "
                "savepoints; release one first",
            )
        if workspace.loose_bytes + workspace.marked_loose_bytes > self.spill_limit() // 16:
            workspace.spill()  # What a savepoint has caught in memory stays there.
        if name in self.savepoints:
            self.release(name)
            self._shares.savepoints.count(uid, 1)
        else:
            self._shares.savepoints.take(uid)
        self.savepoints[name] = _Savepoint(workspace.mark(), self.store.next_file)

    def _savepoint(self, name: bytes) -> _Savepoint:
        if name not in self.savepoints:
            raise TxfsError(
                errno.ENOENT,
                f"there is no savepoint {show(name)} in the transaction {show(self.name)}; "
                "its status lists them",
            )
        return self.savepoints[name]

    def saved(self, name: bytes) -> Changes:
        return self._savepoint(name).mark.changes

    def rollback(self, name: bytes) -> None:
        """The locks stay: what was read since the savepoint may still shape what is written."""
        self.workspace.return_to(self._savepoint(name).mark)
        while next(reversed(self.savepoints)) != name:
            self.release(next(reversed(self.savepoints)))

    def release(self, name: bytes) -> None:
        self.workspace.unmark(self._savepoint(name).mark)
        del self.savepoints[name]
        self._shares.savepoints.count(self.locker.uid, -1)


def _runs_of_pages(ranges: list[Range]) -> list[list[Range]]:
    """Groups ranges in order, so that no two groups touch the same page."""
    runs: list[list[Range]] = []
    pages = 0
    for offset, data in ranges:
        if offset // PAGE >= pages:
            runs.append([])
        runs[-1].append((offset, data))
        pages = pages_for(offset + len(data))
    return runs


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
