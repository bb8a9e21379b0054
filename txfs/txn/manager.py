"""The lifecycle of transactions: begin, operations, doom, abort, prepare and commit.

A commit installs the copies as the store's next version and releases its locks at once. Only then
does it wait for the sync, which it shares with others (Ylönen et al.). Whoever reads the new state
commits later in the same order, so nothing durable can depend on something that is not.
"""

import contextlib
import errno
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

import trio

from txfs.errors import ConflictError, TxfsError
from txfs.store.draft import Draft
from txfs.store.writer import Writer
from txfs.text import show
from txfs.txn import prepared
from txfs.txn.atoms import EXCLUDING, READ, UPDATE
from txfs.txn.conflicts import as_wanted, conflict, in_locking_order
from txfs.txn.kept import KeptVersions
from txfs.txn.locker import Blocked, Cycle, Locker, Request
from txfs.txn.locks import LockManager
from txfs.txn.transaction import Options, State, Transaction
from txfs.txn.waiting import MAX_WAITERS, Wait, WaitLimits, Watch

log = logging.getLogger(__name__)
T = TypeVar("T")

MAX_TRANSACTIONS = 4096
_SLICE_STEPS = 512
_SPILL_BYTES = 4 << 20
_SPILL_AT_COMMIT = 256 << 10
_MOST_WANTED = 4096
_DOOMING = (errno.ENOSPC, errno.EIO)
_PLAIN = Options()


class Meaning(Protocol):
    """What the layer above knows about the items in the store."""

    def install(self, tx: Transaction, draft: Draft) -> Iterator[object]:
        """Installs the changes of `tx` in small steps."""

    def describe(self, tx: Transaction, request: Request) -> bytes | None:
        """The path that a request is about, if the owner of `tx` may know it."""

    async def reclaim(self) -> None:
        """Drops whatever takes space and is no longer needed."""


class Manager:
    def __init__(
        self, writer: Writer, meaning: Meaning, limits: WaitLimits, versions: bool
    ) -> None:
        self.writer = writer
        self.store = store = writer.store
        self.limits = limits
        self._meaning = meaning
        self.kept = KeptVersions(store)
        self.locks = LockManager(
            versions=versions, patient_reads=limits.read_wait > 0, dropped=self.kept.drop
        )
        self.transactions = {
            name: prepared.restore(store, self.locks, record)
            for name, record in store.prepared.items()
        }
        for tx in self.transactions.values():
            tx.began_at = trio.current_time()
        self.counters: Counter[str] = Counter()
        self.awaited = 0
        """The last commit whose committer is waiting for its sync."""
        self.on_doom: Callable[[Transaction], None] = lambda _: None
        self._next_timeout = trio.CancelScope()

    async def run(self) -> None:
        """Dooms the transactions that outstay their time-outs."""
        while True:
            soonest = math.inf
            for tx in list(self.transactions.values()):
                if tx.options.timeout is None or tx.state is not State.ACTIVE:
                    continue
                if (deadline := tx.began_at + tx.options.timeout) > trio.current_time():
                    soonest = min(soonest, deadline)
                else:
                    reason = f"the transaction timed out after {tx.options.timeout:g} s"
                    self.doom(tx, TxfsError(errno.ETIMEDOUT, reason))
            with trio.CancelScope(deadline=soonest) as self._next_timeout:
                await trio.sleep_forever()

    def begin(
        self,
        name: bytes | None = None,
        options: Options = _PLAIN,
        uid: int = 0,
        retrying: Transaction | None = None,
    ) -> Transaction:
        if name in self.transactions:
            raise TxfsError(errno.EEXIST, f"the transaction {show(name or b'')} exists already")
        if len(self.transactions) >= MAX_TRANSACTIONS:
            raise TxfsError(errno.ENFILE, f"{MAX_TRANSACTIONS} transactions are open, the limit")
        anonymous = not name
        while not name or name in self.transactions:
            self.counters["named"] += 1
            name = b"tx-%d" % self.counters["named"]
        tx = self.transactions[name] = Transaction(
            self.store, self.locks, Locker(name, uid), options
        )
        tx.began_at, tx.anonymous = trio.current_time(), anonymous
        tx.began_ns = time.time_ns()
        if options.read_only or self.store.options.read_only:
            tx.kept = self.store.tree
            self.store.space.keep(tx.kept.number)
        else:
            if retrying:
                tx.locker.age, tx.locker.seasoned = retrying.locker.age, True
                tx.wanted = retrying.wanted
            self.locks.begin(tx.locker)
        if options.timeout is not None:
            deadline = tx.began_at + options.timeout
            self._next_timeout.deadline = min(self._next_timeout.deadline, deadline)
        return tx

    async def lock_wanted(self, tx: Transaction, watch: Watch | None = None) -> None:
        """Starts a retry. Retries lock in one order, so they queue and never meet in a cycle."""

        def lock_all(tx: Transaction) -> None:
            for file, low, high, mode in in_locking_order(tx.wanted):
                tx.lock(file, (low, high), mode)

        await self.perform(tx, lock_all, watch)

    # Operations

    async def perform(
        self, tx: Transaction, operation: Callable[[Transaction], T], watch: Watch | None = None
    ) -> T:
        """Runs an operation until it has its locks. There is no task switch unless it waits."""
        wait, reclaimed = None, False
        try:
            while True:
                tx.check_usable()
                steps = tx.workspace.steps
                try:
                    result = operation(tx)
                    break
                except Exception as error:
                    refusal = self._refusal(tx, error, tx.workspace.steps == steps, reclaimed)
                if isinstance(refusal, Cycle):
                    self._break_cycle(tx, refusal)
                elif isinstance(refusal, Blocked):
                    wait = wait or Wait(self.locks, self.limits, watch)
                    if not await wait.sleep(refusal.request):
                        self._lose(tx, refusal.request, refusal.request.blockers[0], self._waited())
                else:
                    reclaimed = True
                    await self._reclaim()
        finally:
            if wait:
                wait.end()
        loose = tx.workspace.loose_bytes
        if loose and loose > self._spill_limit() and not tx.prepared:
            await self.perform(tx, lambda tx: tx.workspace.spill())
        return result

    def _spill_limit(self) -> int:
        share = self.store.options.cache_size // 8 // max(1, len(self.transactions))
        return min(_SPILL_BYTES, share)

    def _refusal(
        self, tx: Transaction, error: Exception, clean: bool, reclaimed: bool
    ) -> Exception:
        """Returns an error after which the operation can run again. Raises all others."""
        if isinstance(error, TxfsError):
            if error.errno == errno.ENOSPC and clean and not reclaimed:
                return error
            if (error.errno in _DOOMING and not tx.kept) or not clean:
                self.doom(tx, error)
            raise error
        if isinstance(error, Blocked | Cycle) and clean:
            return error
        failure = internal_error(error)
        self.doom(tx, failure)
        raise failure from error

    async def perform_plain(
        self, operation: Callable[[Transaction], T], watch: Watch | None = None
    ) -> T:
        """Runs an operation as a transaction of its own. While it waits, it holds no locks."""
        wait, reclaimed = None, False
        try:
            while True:
                if not self.writer.ready:
                    await self.writer.wait_ready()
                tx = Transaction(self.store, self.locks, self.locks.begin(Locker(None)), _PLAIN)
                try:
                    result = operation(tx)
                    draft = self.store.draft()
                    for _ in self._meaning.install(tx, draft):
                        pass
                    self._adopt(tx, draft)
                    self.counters["plain_commits"] += 1
                    return result
                except Exception as error:
                    self._let_go(tx)
                    refusal = self._refusal(tx, error, True, reclaimed)
                if isinstance(refusal, Blocked):
                    wait = wait or Wait(self.locks, self.limits, watch)
                    if not await wait.sleep(refusal.request):
                        raise TxfsError(errno.EBUSY, "a transaction has locked this file")
                else:
                    reclaimed = True
                    await self._reclaim()
        finally:
            if wait:
                wait.end()

    async def _reclaim(self) -> None:
        """If this fails, the next try meets the error itself and is judged by that."""
        with contextlib.suppress(TxfsError):
            await self._meaning.reclaim()
        with contextlib.suppress(TxfsError):
            await self.writer.force()

    # Conflicts

    def _waited(self) -> str:
        if len(self.locks.queue) >= MAX_WAITERS:
            return f"{MAX_WAITERS} operations are waiting already, the limit"
        return "timed out waiting for its lock"

    def _break_cycle(self, tx: Transaction, cycle: Cycle) -> None:
        other = self.transactions.get(cycle.other.name or b"")
        beatable = other and other.locker is cycle.other and other.state is State.ACTIVE
        if other and beatable and tx.locker.seasoned and tx.locker.age < cycle.other.age:
            self._lose(other, cycle.request, tx.locker, "it is older and has been retried")
        elif cycle.other.committed:
            self._lose(tx, cycle.request, cycle.other, "it committed, but had to come later")
        else:
            self._lose(
                tx, cycle.request, cycle.other, "deadlock, each has to come before the other"
            )

    def _lose(self, tx: Transaction, request: Request, winner: Locker, why: str) -> None:
        if tx.state is not State.ACTIVE:
            return
        mode = UPDATE if request.mode == READ else request.mode
        tx.wanted |= as_wanted([(request.file, request.low, request.high, mode)])
        self.doom(tx, conflict(tx.locker, winner, self._meaning.describe(tx, request), why))

    def doom(self, tx: Transaction, reason: TxfsError) -> None:
        """The transaction can no longer commit. Its locks and copies go at once."""
        if tx.state is not State.ACTIVE:
            return
        if isinstance(reason, ConflictError):
            self.counters["conflicts"] += 1
            tx.wanted |= as_wanted(self.locks.held(tx.locker, EXCLUDING)[:_MOST_WANTED])
        self._let_go(tx)
        tx.state, tx.doomed = State.DOOMED, reason
        self.on_doom(tx)

    def _let_go(self, tx: Transaction) -> None:
        if tx.kept:
            self.store.space.let_go(tx.kept.number)
            tx.kept = None
        if not tx.locker.committed:
            self.locks.abort(tx.locker)
        tx.workspace.discard()
        tx.savepoints.clear()
        tx.created.clear()
        tx.touched.clear()
        self._stop(tx, State.ENDED)

    def _stop(self, tx: Transaction, state: State) -> None:
        tx.state = state
        for request in self.locks.queue:
            if request.locker is tx.locker:
                request.wake()

    # Endings

    def _forget(self, tx: Transaction, counter: str) -> None:
        self._let_go(tx)
        if self.transactions.get(tx.name) is tx:
            del self.transactions[tx.name]
            self.counters[counter] += 1

    async def abort(self, tx: Transaction) -> None:
        """Waits only if the transaction is prepared."""
        if not tx.prepared:
            if not tx.doomed:
                tx.check_usable()
            self._forget(tx, "aborts")
            return
        await self.writer.wait_ready()
        tx.check_usable()
        draft = self.store.draft()
        draft.resolve(tx.name)
        number = self.store.commit(draft)
        self.writer.committed()
        self._forget(tx, "aborts")
        await self.writer.sync(number)

    async def freeze(self, tx: Transaction, check: Callable[[], None] = lambda: None) -> None:
        """The first step of a commit or a prepare. Its changes are final once `check` passes."""
        if tx.state is State.ACTIVE and tx.workspace.loose_bytes > _SPILL_AT_COMMIT:
            await self.perform(tx, lambda tx: tx.workspace.spill())
        tx.check_usable()
        check()
        self._stop(tx, State.ENDING)

    def thaw(self, tx: Transaction, reason: TxfsError) -> None:
        """A frozen transaction has failed. A prepared one has promised, and stays as it was."""
        if tx.state is State.ENDING:
            tx.state = State.PREPARED if tx.prepared else State.ACTIVE
            self.doom(tx, reason)

    async def install(self, tx: Transaction) -> int:
        """Makes a frozen transaction's changes visible. Returns the commit to wait for."""
        if tx.changes().tree.root.keys or tx.prepared:
            await self._with_draft(tx, self._adopt)
        else:
            self._adopt(tx, None)
        self._forget(tx, "commits")
        if tx.options.durability == "relaxed" and not tx.prepared:
            return 0
        self.awaited = self.store.tree.number
        self.writer.urge(self.awaited)
        return self.awaited

    async def commit(self, tx: Transaction) -> None:
        """A whole commit. A transaction that fails here is doomed, and still has to be aborted."""
        await self.freeze(tx)
        await self.writer.sync(await self.install(tx))

    async def prepare(self, tx: Transaction, check: Callable[[], None] = lambda: None) -> None:
        if not tx.prepared:
            tx.check_usable()
            tx.check_writable()
            await self.freeze(tx, check)
            await self._with_draft(tx, self._prepare)
        await self.writer.sync(self.store.tree.number)

    def _prepare(self, tx: Transaction, trial: Draft) -> None:
        prepared.save(tx, trial)
        self.writer.committed()
        tx.state, tx.prepared = State.PREPARED, True
        tx.savepoints.clear()
        self.locks.prepare(tx.locker)

    async def _with_draft(self, tx: Transaction, use: Callable[[Transaction, Draft], None]) -> None:
        """Installs `tx` in a draft. A long install goes in slices, so that readers are served."""
        try:
            for last_try in (False, True):
                await self.writer.wait_ready()
                try:
                    async with self.writer.drafting():
                        draft = self.store.draft()
                        for step, _ in enumerate(self._meaning.install(tx, draft), 1):
                            if step % _SLICE_STEPS == 0:
                                await trio.lowlevel.checkpoint()
                        return use(tx, draft)
                except TxfsError as error:
                    if error.errno != errno.ENOSPC or last_try:
                        raise
                await self._reclaim()
        except Exception as error:
            failure = error if isinstance(error, TxfsError) else internal_error(error)
            self.thaw(tx, failure)
            raise failure from None

    def _adopt(self, tx: Transaction, draft: Draft | None) -> None:
        """The commit point: from here on everyone reads the draft."""
        before, logged = self.store.tree, self.store.logged_bytes
        if draft and tx.prepared:
            draft.resolve(tx.name)
        if draft and draft.records:
            self.store.commit(draft, shrinks=not tx.grows)
            if draft.mapped:
                tx.workspace.hand_over([extent.run() for extent in draft.mapped])
            self.writer.committed()
        if keeper := self.locks.commit(tx.locker):
            locked = len(tx.locker.claims or tx.locker.holdings)
            self.kept.keep(keeper, before, locked, self.store.logged_bytes - logged)
            self._bound_versions()

    def _bound_versions(self) -> None:
        """Past the limit, the oldest transaction that pins old versions has to go."""
        while oldest := self.kept.excess():
            pinning = [
                tx
                for tx in self.transactions.values()
                if tx.state is State.ACTIVE and tx.locker.precedes(oldest)
            ]
            if not pinning:
                return
            self.doom(
                min(pinning, key=lambda tx: tx.locker.age),
                ConflictError(
                    "conflict: too many old versions were kept for this transaction; "
                    "use --read-only or a larger cache_size"
                ),
            )


def internal_error(error: Exception) -> TxfsError:
    log.error("internal error", exc_info=error)
    return TxfsError(errno.EIO, f"internal error ({type(error).__name__}); see the daemon's log")
