"""Grants programs their `flock` and `fcntl` locks, across the mount and its transactions.

The mount and all read-write transactions share one set of locks. A read-only view has a set of its
own: nothing done there can harm anyone, and it must never wait for anyone outside.

A wait ends on any signal, as on other filesystems. A transaction's wait for someone outside it also
has a place in the dependence graph, and lasts `lock_wait` at most.
"""

import errno
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import trio

from txfs.errors import ConflictError, TxfsError
from txfs.fs.volume import Volume
from txfs.text import decode, show
from txfs.txn.locker import Request
from txfs.txn.transaction import State, Transaction
from txfs.txn.waiting import POLL_INTERVAL
from txfs.views import processes
from txfs.views.advisory import END, AdvisoryLock, AdvisoryLocks
from txfs.views.opening import Handle
from txfs.views.origin import Origin, interrupts
from txfs.views.view import View

# For each user. Every request on a file goes through its list of locks.
MAX_LOCKS = 16384
MAX_LOCK_WAITS = 1024

SHARED = -1
Place = tuple[int, int]
"""`SHARED` or a view's number, and a file."""


@dataclass(eq=False)
class Waiter:
    place: Place
    wanted: AdvisoryLock
    attempt: Callable[[], list[AdvisoryLock]]
    """Takes what is wanted and returns nothing, or returns the locks that are in the way."""
    reason: str
    """Why a transaction has a conflict if it waits in vain."""
    blockers: list[AdvisoryLock] = field(default_factory=list)
    refusal: TxfsError | None = None
    woken: trio.Event = field(default_factory=trio.Event)

    @property
    def outsiders(self) -> list[AdvisoryLock]:
        return [lock for lock in self.blockers if lock.tx is not self.wanted.tx]


class Arbiter:
    def __init__(
        self,
        volume: Volume,
        senders: Mapping[Request, int],
        changed: Callable[[int, AdvisoryLocks], None],
    ) -> None:
        """`changed` hears of each change to a file's shared locks."""
        self._changed = changed
        self._senders = senders
        self._volume = volume
        self._manager = volume.manager
        self._files: dict[Place, AdvisoryLocks] = {}
        self._kept: dict[Transaction, set[int]] = {}
        self._barred: dict[Transaction, set[int]] = {}
        self._counts: Counter[int] = Counter()
        self._payers: dict[Place, Counter[int]] = {}
        self.waiters: list[Waiter] = []
        """Oldest first."""

    def locks_on(self, file: int) -> AdvisoryLocks:
        return self._files.get((SHARED, file)) or AdvisoryLocks()

    def locked_files(self) -> Iterator[int]:
        return (file for table, file in self._files if table == SHARED)

    def kept_by(self, tx: Transaction) -> set[int]:
        return self._kept.get(tx, set())

    # Requests of programs

    def test(self, handle: Handle, wanted: AdvisoryLock) -> AdvisoryLock | None:
        """A lock that is in the way."""
        handle.view.check_open(False)
        return next(iter(self._against(place_of(handle), wanted)), None)

    async def acquire(
        self, handle: Handle, wanted: AdvisoryLock, origin: Origin, wait: bool
    ) -> bool:
        """Returns whether a transaction now keeps more than before."""
        handle.view.check_open(False)
        place, keeps_more = place_of(handle), False
        if self._counts[wanted.uid] >= MAX_LOCKS:
            raise TxfsError(errno.ENOLCK)

        def attempt() -> list[AdvisoryLock]:
            nonlocal keeps_more
            if not (blockers := self._against(place, wanted)):
                with self._changing(place) as locks:
                    locks.set(wanted)
                    keeps_more = place[0] == SHARED and self._keep(locks, place[1], wanted)
            return blockers

        if blockers := attempt():
            if wanted.kind == "flock":
                self.unlock(handle, wanted)  # A change of mode gives up the old lock first.
                blockers = attempt()
            if blockers and not wait:
                raise TxfsError(errno.EAGAIN)
        if blockers:

            def check_signals(_: float) -> None:
                if origin in interrupts:
                    raise TxfsError(errno.EINTR)

            waiter = Waiter(place, wanted, attempt, f"it holds a {wanted.kind} lock on that file")
            with interrupts.calling(origin, lambda: waiter.woken.set()):
                await self.wait(waiter, check_signals)
        self._hand_on(place)  # It may have given up part of an exclusive lock.
        return keeps_more

    def unlock(self, handle: Handle, span: AdvisoryLock) -> None:
        place = place_of(handle)
        if place in self._files:
            with self._changing(place) as locks:
                locks.unlock(span)
            self._hand_on(place)

    def closed(self, handle: Handle, owner: int) -> None:
        """A process loses its `fcntl` locks on a file when it closes any descriptor of it."""
        if self._files:
            tx = handle.view.tx
            self._drop(place_of(handle), lambda lock: lock.owner == owner and lock.tx is tx)

    def released(self, handle: Handle, number: int) -> None:
        """The last descriptor of an open file has gone, and with it the locks that it owned."""
        if self._files:
            for table in {SHARED, handle.view.number}:
                self._drop((table, handle.file), lambda lock: lock.handle == number)

    # Transactions

    def keep(self, file: int, lock: AdvisoryLock) -> None:
        """For a lock of a transaction itself, which nothing is in the way of."""
        with self._changing((SHARED, file)) as locks:
            self._keep(locks, file, lock)

    def bar(self, tx: Transaction, files: set[int]) -> None:
        """Keeps all others from locking these files, which may be too many for a lock each."""
        self._barred[tx] = files

    def barred_by(self, tx: Transaction) -> set[int]:
        return self._barred.get(tx, set())

    def _against(self, place: Place, wanted: AdvisoryLock) -> list[AdvisoryLock]:
        blockers = self._files[place].against(wanted) if place in self._files else []
        for tx, files in self._barred.items():
            if place[0] == SHARED and place[1] in files and tx is not wanted.tx:
                blockers.append(AdvisoryLock(wanted.kind, 0, END, True, tx, None, pid=tx.pid))
        return blockers

    def outside(self, file: int, tx: Transaction) -> list[AdvisoryLock]:
        return self.locks_on(file).outside(tx)

    def _keep(self, locks: AdvisoryLocks, file: int, lock: AdvisoryLock) -> bool:
        if not lock.tx:
            return False
        self._kept.setdefault(lock.tx, set()).add(file)
        return locks.keep(lock)

    def end(self, tx: Transaction) -> None:
        """The transaction is doomed, or over, with all of its changes visible."""
        for waiter in [waiter for waiter in self.waiters if waiter.wanted.tx is tx]:
            self._dismiss(waiter, tx.doomed or TxfsError(errno.ESTALE))
        barred = self._barred.pop(tx, None)
        for file in self._kept.pop(tx, ()):
            self._drop((SHARED, file), lambda lock: lock.tx is tx)
        for place in {waiter.place for waiter in self.waiters} if barred else ():
            self._hand_on(place)

    def conflict(self, tx: Transaction, file: int, rival: AdvisoryLock, why: str) -> TxfsError:
        """Dooms a transaction, and returns the reason."""
        path, name = self._volume.path_of(tx, file), None
        if rival.tx and tx.locker.uid in (0, rival.tx.locker.uid):
            name = decode(rival.tx.name)
        who = f"transaction {show(name)}" if name else "another user's transaction"
        where = f" on {show(path)}" if path else ""
        program = f"a program on host {rival.host}" if rival.host else processes.describe(rival.pid)
        error = ConflictError(
            f"conflict{where} with {who if rival.tx else program}: {why}; "
            "run this again once that has finished with the file",
            decode(path) if path else None,
            name,
        )
        self._manager.doom(tx, error)
        return tx.doomed or error

    # The table

    @contextmanager
    def _changing(self, place: Place) -> Iterator[AdvisoryLocks]:
        locks = self._files.get(place) or AdvisoryLocks()
        yield locks
        self._counts.subtract(self._payers.pop(place, ()))
        if locks:
            self._files[place], self._payers[place] = locks, locks.by_user()
            self._counts.update(self._payers[place])
        else:
            self._files.pop(place, None)
        if place[0] == SHARED:
            self._changed(place[1], locks)

    def _drop(self, place: Place, which: Callable[[AdvisoryLock], bool]) -> None:
        if place in self._files:
            with self._changing(place) as locks:
                locks.drop(which)
            self._hand_on(place)

    # Waiting

    async def wait(self, waiter: Waiter, check: Callable[[float], None]) -> None:
        """Returns once the waiter's attempt has succeeded. `check` gets the seconds waited."""
        if sum(one.wanted.uid == waiter.wanted.uid for one in self.waiters) >= MAX_LOCK_WAITS:
            raise TxfsError(errno.ENOLCK, f"{MAX_LOCK_WAITS} of your processes wait for locks")
        tx, started, kept_out_since = waiter.wanted.tx, trio.current_time(), math.inf
        self.waiters.append(waiter)
        try:
            self._retry(waiter)
            while waiter in self.waiters:
                now = trio.current_time()
                check(now - started)
                kept_out_since = min(kept_out_since, now) if waiter.outsiders else math.inf
                limit = self._manager.limits.lock_wait if tx else math.inf
                if tx and now >= kept_out_since + limit:
                    why = f"{waiter.reason}, and did not let go within {limit:g} s"
                    raise self.conflict(tx, waiter.place[1], waiter.outsiders[0], why)
                if tx and (holder := self._held_up_holder(tx, waiter)):
                    why = f"{waiter.reason}, and is waiting to write what this transaction has"
                    raise self.conflict(tx, waiter.place[1], holder, why)
                waiter.woken = trio.Event()
                with trio.move_on_after(POLL_INTERVAL if tx else math.inf):
                    await waiter.woken.wait()
        finally:
            self._dismiss(waiter, waiter.refusal)
        if waiter.refusal:
            raise waiter.refusal.with_traceback(None)

    def _held_up_holder(self, tx: Transaction, waiter: Waiter) -> AdvisoryLock | None:
        """Else that program's write would fail with EBUSY, and only that would end the wait."""
        threads = [
            self._senders[request]
            for request in self._manager.locks.queue
            if not request.locker.name
            and tx.locker in request.blockers
            and request in self._senders
        ]
        held_up = {*threads, *map(processes.process_of, threads)} - {0}
        return next(
            (lock for lock in waiter.outsiders if not lock.tx and lock.pid in held_up), None
        )

    def _dismiss(self, waiter: Waiter, refusal: TxfsError | None) -> None:
        if waiter in self.waiters:
            self.waiters.remove(waiter)
            waiter.refusal = refusal
            waiter.woken.set()

    def _hand_on(self, place: Place) -> None:
        """At once and in order, so that whoever unlocks and locks again starves nobody."""
        for waiter in [waiter for waiter in self.waiters if waiter.place == place]:
            if waiter in self.waiters:
                self._retry(waiter)

    def _retry(self, waiter: Waiter) -> None:
        before, waiter.blockers = waiter.blockers, waiter.attempt()
        if not waiter.blockers:
            self._dismiss(waiter, None)
        elif waiter.blockers != before:
            self._break_deadlock(waiter)

    def _break_deadlock(self, waiter: Waiter) -> None:
        why = "each waits for the other, or would have to come before it"
        if (tx := waiter.wanted.tx) and tx.state is State.ACTIVE:
            for lock in waiter.outsiders:
                uncommitted = lock.tx and lock.tx.state is not State.ENDED
                if (
                    lock.tx
                    and uncommitted
                    and not self._manager.locks.wait_behind(tx.locker, lock.tx.locker)
                ):
                    self.conflict(tx, waiter.place[1], lock, f"{waiter.reason}, and {why}")
                    return
        # The graph does not know of the programs outside any transaction.
        for one in self._cycle(waiter, lambda lock: lock.tx or lock.pid or (lock.owner,)):
            if one.wanted.tx and one.outsiders:
                self.conflict(
                    one.wanted.tx, one.place[1], one.outsiders[0], f"{one.reason}, and {why}"
                )
                return
        if waiter.wanted.kind == "fcntl" and self._cycle(
            waiter, lambda lock: (lock.tx, lock.owner)
        ):
            self._dismiss(waiter, TxfsError(errno.EDEADLK))

    def _cycle(self, first: Waiter, party: Callable[[AdvisoryLock], Hashable]) -> list[Waiter]:
        """The waiters through which the party of `first` waits for itself, if it does."""
        waits: dict[Hashable, list[Waiter]] = {}
        for waiter in self.waiters:
            waits.setdefault(party(waiter.wanted), []).append(waiter)
        start, chains = party(first.wanted), [[first]]
        for chain in chains:
            for holder in {party(lock) for lock in chain[-1].blockers} - {party(chain[-1].wanted)}:
                if holder == start:
                    return chain
                chains += [[*chain, waiter] for waiter in waits.pop(holder, ())]
        return []


def place_of(handle: Handle) -> Place:
    return SHARED if _shares(handle.view) else handle.view.number, handle.file


def _shares(view: View) -> bool:
    """A prepared transaction keeps what it had. Its programs can only read from then on."""
    return view is view.plain or bool(view.tx and not view.tx.kept and not view.tx.prepared)
