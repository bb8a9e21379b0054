"""Begins and ends transactions and snapshots on a mount, together with their views."""

import contextlib
import errno
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from functools import partial
from weakref import WeakKeyDictionary

import trio

from txfs.changes import merging, reverting
from txfs.changes.selection import EVERYTHING, Selection
from txfs.control.nesting import Nesting
from txfs.control.replies import may_see
from txfs.control.session import Session
from txfs.errors import ConflictError, TxfsError
from txfs.fs.access import Caller
from txfs.fs.bypath import Perform
from txfs.fs.volume import Volume
from txfs.text import show
from txfs.txn.transaction import Options, State, Transaction
from txfs.txn.waiting import POLL_INTERVAL
from txfs.views import unseen
from txfs.views.family import Family
from txfs.views.guard import Guard
from txfs.views.nodes import CONTROL, FILE_MASK
from txfs.views.recall import Recall

log = logging.getLogger(__name__)

Work = Callable[[Perform], Awaitable[None]]
Step = Callable[[Transaction, Callable[[], None]], Awaitable[None]]
_ATTEMPTS = 10


class _Unfenced(TxfsError):
    """A commit must first wait for the locks that programs outside hold."""


class _Commit:
    """How an attempt to commit a frozen transaction has ended, once it is `done`."""

    def __init__(self) -> None:
        self.done = trio.Event()
        self.installed = False
        self.failure: TxfsError | None = None

    async def follow(self, tx: Transaction, install: Awaitable[None]) -> None:
        try:
            await install
        except TxfsError as error:
            self.failure = TxfsError(error.errno, str(error))
            raise
        finally:
            self.installed = tx.state is State.ENDED and not tx.doomed
            self.done.set()


async def _wait(session: Session, event: trio.Event | None) -> None:
    while event is not None and not event.is_set():
        session.watch.check_signals()
        with trio.move_on_after(POLL_INTERVAL):
            await event.wait()


class Lifecycle:
    def __init__(self, volume: Volume, views: Family, recall: Recall, guard: Guard) -> None:
        self._volume = volume
        self._manager = volume.manager
        self._views = views
        self._recall = recall
        self._guard = guard
        self._nesting: WeakKeyDictionary[Transaction, Nesting] = WeakKeyDictionary()
        self._commits: WeakKeyDictionary[Transaction, _Commit] = WeakKeyDictionary()

    def find(self, caller: Caller, name: bytes) -> Transaction:
        tx = self._manager.transactions.get(name)
        if not tx:
            raise TxfsError(errno.ENOENT, f"there is no transaction {show(name)}")
        return self.owned(caller, tx)

    def owned(self, caller: Caller, tx: Transaction) -> Transaction:
        if not may_see(caller.uid, tx.locker.uid):
            raise TxfsError(errno.EACCES, "that transaction belongs to another user")
        return tx

    def begin(
        self,
        caller: Caller,
        name: bytes | None,
        options: Options,
        retrying: Transaction | None = None,
    ) -> Transaction:
        return self._manager.begin(name, options, caller.uid, retrying, caller.pid, caller.gid)

    def start(self, session: Session, tx: Transaction) -> Awaitable[None]:
        """The part of beginning that can wait."""
        return self._manager.start(tx, session.watch)

    async def abort(
        self, tx: Transaction, unlinked: bool = False, unless_lost: bool = False
    ) -> None:
        """`unless_lost` leaves it open if it is to be kept as a branch, and that fails."""
        try:
            await self._views.resumed(tx)
            await self._date_unseen(tx)
            with self._views.paused(tx) if tx.needs_rescue else contextlib.nullcontext():
                await self._manager.abort(tx, unless_lost=unless_lost)
        finally:
            if tx.state is State.ENDED:
                await self._views.retire(tx, unlinked)

    async def _date_unseen(self, tx: Transaction) -> None:
        if tx.kept and tx.state is State.ACTIVE:
            try:
                await unseen.date_anew(self._volume, self._views, tx)
            except TxfsError as error:
                # A backup must be possible on a full disk, of all things.
                log.warning("an incremental backup may miss the last commits: %s", error)

    async def flush(self, session: Session, tx: Transaction) -> None:
        """Brings in what has been stored through mappings, which can mean waiting for locks."""
        await _wait(session, self._views.flush(tx))
        await self._views.resumed(tx)

    async def sync(self) -> None:
        await self._volume.writer.sync(self._volume.store.number)

    async def flush_plain(self, session: Session) -> None:
        await _wait(session, self._views.flush(None))

    async def commit(
        self, session: Session, tx: Transaction, selection: Selection = EVERYTHING
    ) -> None:
        if session.locked and not session.tx and session.locked & FILE_MASK < CONTROL:
            raise TxfsError(
                errno.EINVAL, "set this xattr on .txfs or inside the transaction's view"
            )
        freeze: Step = self._manager.freeze
        if not selection.is_everything:
            freeze = partial(self._freeze_part, session, selection)
        try:
            await self._date_unseen(tx)
            await self._finalize(session, tx, freeze, preparing=False)
            self._commits[tx] = attempt = _Commit()
            await attempt.follow(tx, self._install(session, tx))
        except TxfsError:
            if tx.state is State.DOOMED:
                with contextlib.suppress(TxfsError):  # `kept_as` tells of that.
                    await self.abort(tx, unless_lost=True)
            raise

    def _install(self, session: Session, tx: Transaction) -> Awaitable[None]:
        """Commits a frozen transaction, and ends its view."""
        return self._recall.commit(tx, partial(self._views.retire, tx))

    async def _freeze_part(
        self, session: Session, selection: Selection, tx: Transaction, check: Callable[[], None]
    ) -> None:
        """Takes back what is not selected. If the commit is then refused, all of it returns."""
        tx.check_usable()
        self._require_no_part_open(tx, runs=True)
        with self._views.paused(tx):
            perform, branch = self.perform(session, tx), tx.keep
            if not (drop_rest := await reverting.unselected(perform, session.caller, selection)):
                return await self._manager.freeze(tx, check)
            await self._manager.keep_copy(tx)
            whole = tx.workspace.mark()
            try:
                with self._all_or_doomed(tx):
                    await drop_rest()
                    await self._record_as_merged(session, selection, tx)
                await self._manager.freeze(tx, check)
            except TxfsError:
                if tx.state is State.ACTIVE:
                    tx.workspace.return_to(whole)
                    tx.keep_as(branch)
                raise
            finally:
                tx.workspace.unmark(whole)

    async def _record_as_merged(
        self, session: Session, selection: Selection, tx: Transaction
    ) -> None:
        """The branch that keeps the rest has the selected part too, and must not bring it again."""
        name = await self._manager.kept_as(tx)
        if name and not self._volume.branch and (branch := self._volume.branches.get(name)):
            perform = self.perform(session, tx)
            await merging.record_as_merged(perform, branch, session.caller, selection)

    async def outcome(self, tx: Transaction) -> str:
        """Raises if a commit has been installed, but could not be made durable."""
        if commit := self._commits.get(tx):
            await commit.done.wait()
            if commit.installed and commit.failure:
                raise commit.failure.with_traceback(None)
            if commit.installed:
                return "committed"
        if tx.dismissed:
            tx.check_usable()
        return "aborted" if tx.state is State.ENDED else "open"

    async def prepare(self, session: Session, tx: Transaction) -> None:
        await self._finalize(session, tx, self._manager.prepare, preparing=True)

    async def _finalize(
        self, session: Session, tx: Transaction, step: Step, preparing: bool
    ) -> None:
        """Takes the step that makes the changes final, once they can harm no program outside."""
        points = self._views.mount_points
        elsewhere = await points.everywhere() if self._views.moves_directories(tx) else set()

        def check() -> None:
            self._require_no_part_open(tx, runs=True)
            points.require_untouched(tx, points.here() | elsewhere)
            if self._guard.unfenced(tx):
                raise _Unfenced(errno.EAGAIN)
            self._guard.close_doors(tx, preparing)

        while True:
            await self.flush(session, tx)
            try:
                if not self._guard.unfenced(tx):
                    return await step(tx, check)
            except _Unfenced:
                pass
            for file in self._guard.unfenced(tx):
                await self._guard.fence(tx, file, session.watch)

    def _require_no_part_open(self, tx: Transaction, runs: bool = False) -> None:
        nesting = self._nesting.get(tx)
        if nesting and tx.state is State.ACTIVE:
            running = runs and nesting.is_running(tx.savepoints)
            if running or nesting.commands:
                part = "a nested run" if running else "a command"
                raise TxfsError(
                    errno.EBUSY, f"{part} is only half done in {show(tx.name)}; wait for its end"
                )

    # Changes made by commands

    @contextlib.asynccontextmanager
    async def editing(
        self, session: Session, tx: Transaction, flush: bool = True
    ) -> AsyncIterator[None]:
        """Around changes that the kernel does not see go by."""
        if flush:
            await self.flush(session, tx)
        tx.check_usable()
        tx.check_writable()
        with tx.workspace.frozen() as before:
            try:
                yield
            finally:
                if tx.state is State.ACTIVE:
                    await self._views.refresh(tx, before, session.locked)

    def heeding_locks(self, work: Work) -> Work:
        """Work that, like a restore, must not change a file under a program that has it locked."""

        async def heeding(perform: Perform) -> None:
            tx, before = await perform(lambda tx: (tx, set(tx.touched)))
            await work(perform)
            await perform(lambda _: self._guard.heed(tx, tx.touched - before - tx.created))

        return heeding

    def perform(self, session: Session, tx: Transaction) -> Perform:
        return partial(self._manager.perform, tx, watch=session.watch)

    async def atomically(self, session: Session, options: Options, work: Work) -> None:
        """Does work of many steps in the session's transaction, or else in one of its own."""
        if session.tx:
            await self._join(session, self.owned(session.caller, session.tx), work)
            return
        tx = None
        for attempts_left in reversed(range(_ATTEMPTS)):
            tx = self.begin(session.caller, None, options, tx)
            started = trio.current_time()
            try:
                await self._manager.start(tx, session.watch)
                await work(self.perform(session, tx))
                return await self.commit(session, tx)
            except ConflictError:
                timed_out = trio.current_time() - started >= self._manager.limits.lock_wait
                if timed_out or not attempts_left:
                    raise
            finally:
                if tx.state in (State.ACTIVE, State.DOOMED):
                    await self.abort(tx)

    async def _join(self, session: Session, tx: Transaction, work: Work) -> None:
        async with self.editing(session, tx):
            nesting = self._nesting.setdefault(tx, Nesting())
            nesting.commands += 1
            try:
                with self._all_or_doomed(tx):
                    await work(self.perform(session, tx))
            finally:
                nesting.commands -= 1

    @contextlib.contextmanager
    def _all_or_doomed(self, tx: Transaction) -> Iterator[None]:
        """Half of a command's work must not be committed."""
        steps = tx.workspace.steps
        try:
            yield
        except TxfsError as error:
            if tx.workspace.steps != steps:
                self._manager.doom(tx, error)
            raise

    # Savepoints

    async def savepoint(
        self, session: Session, tx: Transaction, name: bytes, nested: bool, inside: bytes | None
    ) -> None:
        await self.flush(session, tx)
        tx.check_usable()
        if tx.prepared:
            tx.check_writable()
        self._require_no_part_open(tx)
        tx.savepoint(name)
        nesting = self._nesting.setdefault(tx, Nesting())
        nesting.keep_only(tx.savepoints.keys() - {name})
        if nested:
            nesting.enter(name, inside)

    async def rollback(
        self, session: Session, tx: Transaction, name: bytes, abandoned: bool = False
    ) -> None:
        """One that is `abandoned` cannot wait or be refused: its run's caller is going on."""
        tx.check_usable()
        tx.saved(name)
        if tx.kept:
            tx.rollback(name)
            return
        nesting = self._nesting.get(tx)
        if nesting and (nesting.overlapped(name) or (abandoned and nesting.commands)):
            reason = "a nested run failed beside another, and their changes cannot be told apart"
            self._manager.doom(tx, TxfsError(errno.ECANCELED, reason))
        async with self.editing(session, tx, flush=not abandoned):
            self._require_no_part_open(tx)
            tx.rollback(name)

    async def close(self, session: Session) -> None:
        """Undoes what was attached to a handle that has been closed."""
        session.close()
        for tx, name in reversed(session.savepoints):
            with contextlib.suppress(TxfsError):  # It was released, or the transaction has ended.
                await self.rollback(session, tx, name, abandoned=True)
                tx.release(name)
        for tx in session.attached:
            if tx.state in (State.ACTIVE, State.DOOMED):
                try:
                    await self.abort(tx, unless_lost=True)
                except TxfsError as error:
                    log.warning("%s", error)

    # Snapshots

    async def delete_snapshot(self, name: bytes, unlinked: bool = False) -> None:
        store = self._volume.store
        snapshot = store.snapshot(name)
        with store.space.keeping(snapshot.number):
            try:
                await self._volume.delete_snapshot(name)
            finally:
                if snapshot not in store.snapshots:
                    await self._views.retire(snapshot, unlinked)
