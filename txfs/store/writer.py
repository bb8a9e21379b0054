"""Runs a store's batches and forces in the background, and lets committers wait for them.

Commit batching needs no timer: whatever is committed during one sync shares the next.
"""

import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import trio

from txfs.store.store import BatchWrite, NewSnapshot, Store

# Plain and relaxed commits are durable within a second: this delay, then one sync.
LAZY_SYNC_DELAY = 0.4
_GATHER_ROUNDS = 8
_QUICK = 0.0005
_QUICK_IN_A_ROW = 3

RunBlocking = Callable[[Callable[[], None]], Awaitable[None]]


class _Signal:
    """Wakes whoever is waiting now."""

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()

    def notify(self) -> None:
        if self._lot:
            self._lot.unpark_all()

    async def wait(self) -> None:
        await self._lot.park()


class Writer:
    def __init__(self, store: Store, run_blocking: RunBlocking | None = None) -> None:
        self.store = store
        # Not trio's shared limiter: threads stuck in the kernel must not hold up a sync.
        limiter = trio.CapacityLimiter(2)
        self._run_blocking = run_blocking or (
            lambda work: trio.to_thread.run_sync(work, limiter=limiter)
        )
        self._may_block = run_blocking is None
        self._quick_syncs = 0
        self._wanted = 0
        self._drafting = False
        self._forcing = trio.Lock()
        self._queued = _Signal()
        self._urged = _Signal()
        self._filled = _Signal()
        self._progress = _Signal()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._write_batches)
            nursery.start_soon(self._force_when_full)

    @property
    def ready(self) -> bool:
        """Whether a draft may be started now."""
        store = self.store
        # A store that cannot be forced stays crowded. It refuses the draft instead.
        return not self._drafting and (
            not store.crowded or store.failure is not None or store.options.read_only
        )

    async def wait_ready(self) -> None:
        while not self.ready:
            self._filled.notify()
            await self._progress.wait()

    @asynccontextmanager
    async def drafting(self) -> AsyncIterator[None]:
        """Holds off other commits and forces while a large draft is built in slices."""
        self._drafting = True
        try:
            yield
        finally:
            self._drafting = False
            self._progress.notify()

    def committed(self) -> None:
        """To be called after each `Store.commit`."""
        self._queued.notify()
        if self.store.wants_batch:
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
        while store.durable < number:
            store.check_writable()
            self.urge(number)
            await self._progress.wait()

    async def force(self, snapshot: NewSnapshot | None = None) -> None:
        """Forces the present version, which also frees what has been retired."""
        store = self.store
        async with self._forcing:
            while self._drafting:
                await self._progress.wait()
            store.check_writable()
            if snapshot:
                store.check_new_snapshot(snapshot.name)
            try:
                force = store.start_force(snapshot)
                self._progress.notify()
                with trio.CancelScope(shield=True):
                    await self._run_blocking(force.run)
                store.finish_force(force)
            except Exception as error:
                raise store.fail(error) from error
            finally:
                self._progress.notify()

    async def _force_when_full(self) -> None:
        while not self.store.failure:
            if not self.store.wants_force:
                await self._filled.wait()
                continue
            try:
                await self.force()
            except OSError:
                return

    async def _write_batches(self) -> None:
        store = self.store
        while not store.failure:
            if not store.queued:
                await self._queued.wait()
                continue
            if self._wanted <= store.durable and not store.wants_batch:
                with trio.move_on_after(LAZY_SYNC_DELAY):
                    await self._urged.wait()
            write = store.start_batch()
            if write is None:
                if store.queued:
                    self._filled.notify()
                    await self._progress.wait()
                continue
            try:
                with trio.CancelScope(shield=True):
                    await self._write(write)
                store.finish_batch(write)
            except Exception as error:
                store.fail(error)
            if store.wants_force:
                self._filled.notify()
            self._progress.notify()
            await self._gather()

    async def _write(self, write: BatchWrite) -> None:
        """On a disk that syncs sooner than a thread wakes and reports back, the loop does it."""

        def timed() -> None:
            started = time.monotonic()
            write.run()
            self._quick_syncs = self._quick_syncs + 1 if time.monotonic() < started + _QUICK else 0

        light = (
            not (write.names_pages or self._forcing.locked()) and len(write.batch.data) < 1 << 16
        )
        if light and self._may_block and self._quick_syncs >= _QUICK_IN_A_ROW:
            timed()
        else:
            await self._run_blocking(timed)

    async def _gather(self) -> None:
        """Lets the committers that were just answered join the next batch, if they are quick."""
        for _ in range(_GATHER_ROUNDS):
            queued = self.store.queued
            if not queued:
                return
            await trio.lowlevel.checkpoint()
            await trio.lowlevel.checkpoint()
            if self.store.queued == queued:
                return
