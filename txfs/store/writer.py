"""Runs a store's blocking work in the background, and lets committers wait for it.

Commit batching needs no timer: whatever is committed during one sync shares the next.
"""

import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import NamedTuple

import trio

from txfs.errors import TxfsError
from txfs.store.durability.commits import BatchWrite, write_records
from txfs.store.durability.force import Force
from txfs.store.durability.forces import NewSnapshot, Relocation
from txfs.store.durability.streaming import StreamingDraft
from txfs.store.pagefile import pointer_to
from txfs.store.root import Snapshot
from txfs.store.stalls.attempts import GrowthAttempts, attempt, repeating
from txfs.store.stalls.calls import Call, Threads
from txfs.store.steps import Steps, in_turns
from txfs.store.store import Store

# Plain and relaxed commits are durable within a second: this delay, then one sync.
LAZY_SYNC_DELAY = 0.4
# Pages go back to the host once they have been free for one whole period of so many seconds.
GIVE_BACK_PERIOD = 1.5
_IDLE_LIMBO_PAGES = 256
_GATHER_ROUNDS = 8
_LEAVES_PER_TURN = 8
_BRIEF_TURN = 0.00025
"""For the work around a force. A durable commit waits for about five turns of others."""
_LONGEST_WAY_GIVEN = 0.001
_QUICK = 0.001
"""For a batch. It leaves room for a mirror's two sides."""
_ENOUGH_QUICK, _MOST_QUICK = 3, 12
_QUICK_PATIENCE = 0.002

RunBlocking = Callable[[Callable[[], None]], Awaitable[None]]


class Signal:
    """Wakes whoever is waiting now."""

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()

    def notify(self) -> None:
        if self._lot:
            self._lot.unpark_all()

    async def wait(self) -> None:
        await self._lot.park()


class BegunBatch(NamedTuple):
    write: BatchWrite
    call: Call[None] | None
    """Set if the loop has stood by for it. Otherwise no thread has it yet."""


class Writer:
    def __init__(self, store: Store, run_blocking: RunBlocking | None = None) -> None:
        self.store = store
        # Not trio's shared limiter: threads stuck in the kernel must not hold up a sync.
        limiter = trio.CapacityLimiter(2)
        self.run_blocking = run_blocking or (
            lambda work: trio.to_thread.run_sync(work, limiter=limiter)
        )
        self._may_block = run_blocking is None
        self._quick_syncs = 0
        self._quick_thread = Threads(1, "batch")
        self._wanted = 0
        self._drafting = False
        self._batch: BegunBatch | None = None
        self._takes_batches = False
        self.is_alone: Callable[[], bool] = lambda: False
        """Whether no other request is at the door, which might bring a commit to share a sync."""
        self._forcing = trio.Lock()
        self._queued = Signal()
        self._urged = Signal()
        self._filled = Signal()
        self._progress = Signal()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._write_batches)
            nursery.start_soon(self._force_when_full)
            nursery.start_soon(self._give_back_idle_pages)

    @property
    def ready(self) -> bool:
        """Whether a draft may be started now."""
        store = self.store
        # A store that cannot be forced stays crowded. It refuses the draft instead.
        return not self._drafting and not (store.crowded and store.writable)

    @property
    def is_forcing(self) -> bool:
        """Whether a force is at any stage, or other work that excludes one is under way."""
        return self._forcing.locked()

    async def wait_ready(self) -> None:
        while not self.ready:
            self._filled.notify()
            await self._progress.wait()

    async def wait_for_turn(self) -> None:
        """For a draft that must not stall. Only a host among others has more to wait for."""
        await self.wait_ready()

    @asynccontextmanager
    async def drafting(self) -> AsyncIterator[None]:
        """Holds off other commits and forces while a large draft is built in slices."""
        self._drafting = True
        try:
            yield
        finally:
            self._drafting = False
            self._progress.notify()

    async def write_ahead(self, draft: StreamingDraft) -> None:
        """While `drafting`: puts the records of a very long draft on the disk before its commit.

        Readers of what a commit has changed wait until it is durable. Now they still see the old.
        """
        store, records = self.store, draft.encoded()
        if not (pages := store.commits.pages_ahead(records)):
            return
        try:
            place = pointer_to(records, await attempt(store.budget.allocate, pages))
        except TxfsError:
            return  # The commit itself may take more, such as the reserve or what it was promised.
        draft.note_ahead(place)
        store.check_writable()
        with trio.CancelScope(shield=True), self._failing_the_store():
            await self.run_blocking(lambda: write_records(store.pages, [(place, records)]))

    def committed(self) -> None:
        """To be called after each `Store.commit`."""
        self._queued.notify()
        if self.store.commits.wants_batch:
            self._urged.notify()
        if self.store.wants_force:
            self._filled.notify()

    def urge(self, number: int) -> None:
        """Starts making commit `number` durable."""
        self._wanted = max(self._wanted, number)
        self._queued.notify()
        self._urged.notify()

    async def sync(self, number: int) -> None:
        """Returns once commit `number` and all before it are durable."""
        store = self.store
        self._sync_at_once(number)
        while store.durable < number:
            store.check_writable()
            self.urge(number)
            await self._progress.wait()

    @asynccontextmanager
    async def between_forces(self) -> AsyncIterator[None]:
        """Holds off forces. Commits go on, but no page that they drop is used again."""
        async with self._forcing:
            yield

    @asynccontextmanager
    async def _between_commits(self) -> AsyncIterator[None]:
        while self._drafting:
            await self._progress.wait()
        self.store.check_writable()
        async with self.drafting():
            yield

    async def force(self, snapshot: NewSnapshot | None = None) -> None:
        """Forces the present version, which also frees what has been retired."""
        async with self.between_forces():
            await self._force(snapshot, None)

    async def force_after(self, change: Steps[Relocation | None]) -> None:
        """Forces a change that is not logged, and is made between commits.

        For use `between_forces`.
        """
        await self._force(None, change)

    async def _force(
        self, snapshot: NewSnapshot | None, rewrite: Steps[Relocation | None] | None
    ) -> None:
        store = self.store
        await self._catch_up()
        with trio.CancelScope() as whole:
            async with self._between_commits():
                if snapshot:
                    store.check_new_snapshot(snapshot.name)
                whole.shield = True
                relocation = await in_turns(rewrite) if rewrite else None
                with self._failing_the_store():
                    force = await in_turns(store.start_force(snapshot, relocation))
            with self._failing_the_store():
                await self._complete(force)
        await self._catch_up()

    async def _complete(self, force: Force) -> None:
        await self.run_blocking(force.run)
        self.store.roots.finish(force)

    async def _catch_up(self) -> None:
        with self._failing_the_store():
            await in_turns(self.store.space.catch_up(), _BRIEF_TURN, self._give_way)

    @contextmanager
    def _failing_the_store(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise self.store.fail(error) from error
        finally:
            self._progress.notify()

    async def delete_snapshot(self, snapshot: Snapshot) -> None:
        async def delete() -> None:
            async with self._between_commits():
                await in_turns(self.store.snapshots.delete(snapshot, self.store.tree))

        async with self.between_forces():
            await repeating(delete)
            await self._force(None, None)

    async def snapshot_bytes(self, snapshot: Snapshot) -> int:
        """What deleting this snapshot would free."""
        store = self.store
        return await repeating(lambda: in_turns(store.snapshots.bytes_held(snapshot, store.tree)))

    async def give_back(self, free_pages: int, *, keep_slack: bool = True) -> None:
        """Gives the host the surplus among so many of the free pages."""
        store, going_on = self.store, True
        while going_on and store.budget.surplus(free_pages, keep_slack=keep_slack) > 0:
            # A writer that finds the disk full waits for a force, and so for these pages too.
            async with self._forcing:
                if not store.writable:
                    return
                surplus = store.budget.surplus(free_pages, keep_slack=keep_slack)
                punching = store.space.pool.start_punching(surplus)
                with trio.CancelScope(shield=True):
                    await self.run_blocking(punching.run)
                with GrowthAttempts():
                    going_on = store.space.pool.finish_punching(punching)
                await attempt(store.space.pool.settle)
                free_pages -= punching.pages

    async def _give_back_idle_pages(self) -> None:
        """Pages that steady work frees and takes again stay: the host would only be asked twice."""
        store = self.store
        while store.writable:
            number = store.number
            await trio.sleep(GIVE_BACK_PERIOD)
            with suppress(TxfsError):  # The store has failed, and has logged why.
                await self._catch_up()
                if store.number == number and store.space.limbo_pages > _IDLE_LIMBO_PAGES:
                    await self._force_while_idle()
            await self.give_back(store.space.pool.idle_pages())

    async def _force_while_idle(self) -> None:
        await self.force()

    async def _force_when_full(self) -> None:
        while not self.store.failure:
            if not self.store.wants_force:
                await self._filled.wait()
                continue
            try:
                async with self.between_forces():
                    await self._place_early()
                    await self._force(None, None)
            except OSError:
                return

    async def _place_early(self) -> None:
        """Commits have to wait for a force only while it lays out what this leaves over."""
        store = self.store
        key: bytes | None = b""
        while key is not None:
            while self._drafting:
                await self._progress.wait()
            store.check_writable()
            turn_ends = trio.current_time() + _BRIEF_TURN
            with self._failing_the_store():
                for _ in range(_LEAVES_PER_TURN):
                    key = store.roots.place_early(store.tree, key)
                    if key is None or trio.current_time() > turn_ends:
                        break
            await self._give_way()

    async def _give_way(self) -> None:
        """A loop that only takes turns keeps the interpreter from a batch's thread."""
        if self._batch and self._wanted > self.store.durable:
            with trio.move_on_after(_LONGEST_WAY_GIVEN):
                await self._progress.wait()
        else:
            await trio.lowlevel.checkpoint()

    # Batches. One is written at a time.

    async def _write_batches(self) -> None:
        store, self._takes_batches = self.store, True
        try:
            while not store.failure:
                if self._batch:
                    await self._see_batch_through(self._batch)
                    await self._gather()
                elif not store.commits:
                    await self._queued.wait()
                else:
                    await self._begin_batch_when_due()
        finally:
            self._takes_batches = False
            if self._batch:
                await self._see_batch_through(self._batch)

    async def _begin_batch_when_due(self) -> None:
        store = self.store
        if self._wanted <= store.durable and not store.commits.wants_batch:
            with trio.move_on_after(LAZY_SYNC_DELAY):
                await self._urged.wait()
        if not (store.failure or self._batch or self._begin_batch()) and store.commits:
            self._filled.notify()
            await self._progress.wait()

    def _sync_at_once(self, number: int) -> None:
        """Spares a lone committer on a quick disk the turns to and from `_write_batches`."""
        store = self.store
        if store.durable >= number or self._batch or store.failure or not self._takes_batches:
            return
        if not (self._is_quick and self.is_alone() and (batch := self._begin_batch())):
            return
        if batch.call and batch.call.done and not batch.call.error() and self._counts_at_once():
            self._end_batch(batch, None)
        else:
            self.urge(number)

    def _counts_at_once(self) -> bool:
        """Whether a batch that has just been synced needs nothing more."""
        return True

    @property
    def _is_quick(self) -> bool:
        return self._may_block and self._quick_syncs >= _ENOUGH_QUICK and not self.is_forcing

    def _begin_batch(self) -> BegunBatch | None:
        """While syncs are quick, the loop stands by for a moment: that is sooner than a wake-up."""
        if (write := self.store.commits.start_batch()) is None:
            return None
        call = None
        if self._is_quick and not write.names_pages and len(write.batch.data) < 1 << 16:
            with suppress(RuntimeError):  # There is no thread to be had. `_write` tries again.
                call = self._quick_thread.start(self._timed, write)
                call.finishes_within(_QUICK_PATIENCE)
        self._batch = BegunBatch(write, call)
        return self._batch

    def _timed(self, write: BatchWrite) -> None:
        started = time.monotonic()
        write.run()
        if (seconds := time.monotonic() - started) < _QUICK:
            self._quick_syncs = min(self._quick_syncs + 1, _MOST_QUICK)
        else:  # One that was merely not quick is forgiven, if enough before it were.
            self._quick_syncs = self._quick_syncs // 2 if seconds < _QUICK_PATIENCE else 0

    async def _see_batch_through(self, batch: BegunBatch) -> None:
        try:
            with trio.CancelScope(shield=True):
                await self._write(batch)
        except Exception as error:
            self._end_batch(batch, error)
        else:
            self._end_batch(batch, None)

    async def _write(self, batch: BegunBatch) -> None:
        if batch.call is None:
            return await self.run_blocking(partial(self._timed, batch.write))
        if not batch.call.done:
            await batch.call.finished()
        batch.call.result()

    def _end_batch(self, batch: BegunBatch, failure: Exception | None) -> None:
        store, self._batch = self.store, None
        try:
            if failure:
                raise failure
            store.commits.finish_batch(batch.write)
        except Exception as error:
            store.fail(error)
        if store.wants_force:
            self._filled.notify()
        self._progress.notify()

    async def _gather(self) -> None:
        """Lets the committers that were just answered join the next batch, if they are quick."""
        for _ in range(_GATHER_ROUNDS):
            queued = len(self.store.commits)
            if not queued:
                return
            await trio.lowlevel.checkpoint()
            await trio.lowlevel.checkpoint()
            if len(self.store.commits) == queued:
                return
