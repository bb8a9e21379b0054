"""Runs one operation until it has its locks, space and pages, or until it has lost a conflict."""

import errno
import logging
from collections.abc import Callable, Mapping
from typing import TypeVar

from txfs.errors import TxfsError
from txfs.store.draft import Draft
from txfs.store.stalls.attempts import Attempts, Stalled
from txfs.store.writer import Writer
from txfs.text import show
from txfs.txn import conflicts
from txfs.txn.atoms import READ, UPDATE
from txfs.txn.chores import Chores, take_slice
from txfs.txn.commits import Committer, Meaning
from txfs.txn.locker import Blocked, Cycle, Locker, Request
from txfs.txn.locks import LockManager
from txfs.txn.shares import Shares
from txfs.txn.transaction import Options, State, Transaction
from txfs.txn.waiting import NotNow, Wait, WaitLimits, Watch

log = logging.getLogger(__name__)
T = TypeVar("T")

_DOOMING = (errno.ENOSPC, errno.EIO)
_PLAIN = Options()
_PLAIN_STEPS = 300
"""Enough for the longest write that the kernel sends."""


class Operations:
    """Each way to run an operation has a twin that never waits, and raises `NotNow` instead."""

    def __init__(
        self,
        writer: Writer,
        meaning: Meaning,
        locks: LockManager,
        limits: WaitLimits,
        shares: Shares,
        chores: Chores,
        committer: Committer,
        transactions: Mapping[bytes, Transaction],
        doom: Callable[[Transaction, TxfsError], None],
    ) -> None:
        self._writer = writer
        self._store = committer.store
        self._meaning = meaning
        self._locks = locks
        self._limits = limits
        self._shares = shares
        self._chores = chores
        self._committer = committer
        self._transactions = transactions
        self._doom = doom
        self.plain_commits = 0

    async def perform(
        self, tx: Transaction, operation: Callable[[Transaction], T], watch: Watch | None = None
    ) -> T:
        """Runs an operation in a transaction. There is no task switch unless it waits."""
        wait, reclaimed = None, False
        attempts = Attempts(lambda: tx.workspace.steps == steps)
        try:
            while True:
                tx.check_usable()
                steps = tx.workspace.steps
                try:
                    with attempts:
                        result = operation(tx)
                    break
                except Exception as error:
                    refusal = self._refusal(tx, error, tx.workspace.steps == steps, reclaimed)
                if isinstance(refusal, Cycle):
                    self._break_cycle(tx, refusal)
                elif isinstance(refusal, Blocked):
                    wait, request = wait or self._wait(watch), refusal.request
                    if not await wait.sleep(request):
                        why = wait.refusal or conflicts.timed_out(wait.waited())
                        self._lose(tx, request, request.blockers[0], why)
                elif isinstance(refusal, Stalled):
                    await refusal.wait()
                else:
                    reclaimed = True
                    await self._committer.reclaim()
        finally:
            if wait:
                wait.end()
            self._count_memory(tx)
        if tx.doomed:
            tx.check_usable()
        if self._must_spill(tx):
            await self.perform(tx, lambda tx: tx.workspace.spill())
        return result

    def perform_now(self, tx: Transaction, operation: Callable[[Transaction], T]) -> T:
        """If this leaves too much in memory, the next operation has to go through `perform`."""
        tx.check_usable()
        if self._must_spill(tx):
            raise NotNow
        steps = tx.workspace.steps
        try:
            with Attempts(lambda: tx.workspace.steps == steps):
                result = operation(tx)
        except Exception as error:
            self._refusal(tx, error, tx.workspace.steps == steps, False)
            raise NotNow from None
        finally:
            self._count_memory(tx)
        if tx.doomed:
            tx.check_usable()
        return result

    def _count_memory(self, tx: Transaction) -> None:
        """Also after a failure: looking up a name that is missing takes a lock."""
        if tx.state is State.ACTIVE and not tx.count_memory():
            self._doom(tx, self._shares.memory.refusal(tx.locker.uid))

    def _must_spill(self, tx: Transaction) -> bool:
        loose = tx.workspace.loose_bytes
        if not loose or tx.prepared:
            return False
        return loose > tx.spill_limit(len(self._transactions) or 1)

    async def perform_plain(
        self, operation: Callable[[Transaction], T], watch: Watch | None = None
    ) -> T:
        """Runs an operation as a transaction of its own. While it waits, it holds no locks."""
        wait, reclaimed, attempts = None, False, Attempts()
        try:
            while True:
                if not self._writer.ready:
                    await self._writer.wait_ready()
                tx = self._begin_plain()
                try:
                    with attempts:
                        result = operation(tx)
                        draft = self._store.draft()
                        steps = self._meaning.install(tx, draft)
                        is_long = take_slice(steps, _PLAIN_STEPS)
                    if is_long:
                        await self._committer.finish_plain(tx, draft, steps)
                    else:
                        self._committer.adopt(tx, draft)
                    self._end_plain(tx, draft)
                    return result
                except Exception as error:
                    self._chores.add(tx.end())
                    refusal = self._refusal(tx, error, True, reclaimed)
                if isinstance(refusal, Blocked):
                    wait = wait or self._wait(watch)
                    if not await wait.sleep(refusal.request):
                        raise self._busy(tx, refusal.request)
                elif isinstance(refusal, Stalled):
                    await refusal.wait()
                else:
                    reclaimed = True
                    await self._committer.reclaim()
        finally:
            if wait:
                wait.end()

    def perform_plain_now(self, operation: Callable[[Transaction], T]) -> T:
        if not self._writer.ready:
            raise NotNow
        tx = self._begin_plain()
        try:
            with Attempts():
                result = operation(tx)
                draft = self._store.draft()
                if take_slice(self._meaning.install(tx, draft), _PLAIN_STEPS):
                    raise NotNow
            self._committer.adopt(tx, draft)
        except Exception as error:
            self._chores.add(tx.end())
            self._refusal(tx, error, True, False)
            raise NotNow from None
        self._end_plain(tx, draft)
        return result

    def _begin_plain(self) -> Transaction:
        locker = self._locks.begin(Locker(None))
        return Transaction(self._store, self._locks, self._shares, locker, _PLAIN)

    def _end_plain(self, tx: Transaction, draft: Draft) -> None:
        if tx.workspace.has_private_pages:
            self._chores.add(tx.workspace.discard(draft.mapped))
        self.plain_commits += 1

    def _wait(self, watch: Watch | None) -> Wait:
        return Wait(self._locks, self._limits, self._shares.waiters, watch)

    def _refusal(
        self, tx: Transaction, error: Exception, clean: bool, reclaimed: bool
    ) -> Exception:
        """Returns an error after which the operation can run again. Raises all others."""
        if not clean:
            tx.note_half_done()
        if isinstance(error, TxfsError):
            if error.errno == errno.ENOSPC and clean and not reclaimed:
                return error
            if (error.errno in _DOOMING and not tx.kept) or not clean:
                self._doom(tx, error)
            raise error
        if isinstance(error, Blocked | Cycle | Stalled | NotNow) and clean:
            return error
        failure = internal_error(error)
        self._doom(tx, failure)
        raise failure from error

    def _busy(self, tx: Transaction, request: Request) -> TxfsError:
        path = self._meaning.describe(tx, request)
        return TxfsError(
            errno.EBUSY,
            f"a transaction has locked {show(path) if path else 'this file'}; "
            "try again once it has ended",
        )

    def _break_cycle(self, tx: Transaction, cycle: Cycle) -> None:
        other = self._transactions.get(cycle.other.name or b"")
        beatable = other and other.locker is cycle.other and other.state is State.ACTIVE
        if other and beatable and tx.locker.seasoned and tx.locker.age < cycle.other.age:
            self._lose(other, cycle.request, tx.locker, conflicts.OUTRANKED)
        else:
            why = conflicts.OVERTAKEN if cycle.other.committed else conflicts.DEADLOCK
            self._lose(tx, cycle.request, cycle.other, why)

    def _lose(self, tx: Transaction, request: Request, winner: Locker, why: str) -> None:
        if tx.state is not State.ACTIVE:
            return
        mode = UPDATE if request.mode == READ else request.mode
        tx.want([(request.file, request.low, request.high, mode)])
        path = self._meaning.describe(tx, request)
        self._doom(tx, conflicts.conflict(tx.locker, winner, request.file, path, why))


def internal_error(error: Exception) -> TxfsError:
    log.error("internal error", exc_info=error)
    return TxfsError(errno.EIO, f"internal error ({type(error).__name__}); see the daemon's log")
