"""The writer of a host. It commits and forces only while it has the paper's P lock, its *turn*.

A batch or a force counts only if the lease is confirmed after its sync. Until then nobody is told
of it, and no page that it frees is used again.
"""

import errno
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

import trio

from txfs.cluster.replica.store import SharedStore
from txfs.cluster.standing import Elsewhere, Standing
from txfs.errors import TxfsError
from txfs.store.durability.force import Force
from txfs.store.durability.forces import NewSnapshot, Relocation
from txfs.store.space.ledger import Retired
from txfs.store.steps import Steps
from txfs.store.writer import BegunBatch, RunBlocking, Writer

_ROOM_PAUSE = 0.1


async def _at_once() -> None:
    return


class _NoTurn(Elsewhere):
    def __init__(self, writer: "SharedWriter") -> None:
        self._writer = writer

    async def wait(self) -> None:
        self.__traceback__ = None
        await self._writer.wait_for_turn()


class SharedWriter(Writer):
    store: SharedStore

    def __init__(
        self, store: SharedStore, standing: Standing, run_blocking: RunBlocking | None
    ) -> None:
        super().__init__(store, run_blocking)
        self._standing = standing
        self._progress = standing.changes
        self.has_turn = False
        self.ask_for_turn: Callable[[], None] = lambda: None
        self.on_commit: Callable[[], None] = lambda: None
        self.before_force: Callable[[], Awaitable[None]] = _at_once
        self.on_force: Callable[[Force, list[Retired]], None] = lambda force, freed: None
        self.all_adopted: Callable[[], Awaitable[None]] = _at_once
        self.ask_for_room: Callable[[], Awaitable[object]] = _at_once
        self.callers = 0
        """Those that wait for a force which they have asked for."""
        self._waiting = self._holding = self._closing = 0
        self._has_gap = False

    async def run(self) -> None:
        """Each life of the host runs `run_for_a_life` instead."""

    async def run_for_a_life(self) -> None:
        self._has_gap, self._wanted = False, 0
        await super().run()

    # The turn

    @property
    def ready(self) -> bool:
        return not (self._closing and not self._holding) and super().ready

    async def wait_ready(self) -> None:
        def is_ready() -> bool:
            if not (ready := self.ready):
                self._filled.notify()
            return ready

        await self._standing.until(is_ready)

    def require_turn(self) -> None:
        if not (self.has_turn and self._standing.in_touch):
            self.store.check_writable()
            self._standing.check()
            raise _NoTurn(self)

    def _gets_turn(self) -> bool:
        if not self.has_turn:
            self.ask_for_turn()
        return self.has_turn and self._standing.in_touch

    @contextmanager
    def wanting_turn(self) -> Iterator[None]:
        """Meanwhile the turn is not passed on, unless that has begun already or the epoch ends."""
        self._waiting += 1
        try:
            yield
        finally:
            self._waiting -= 1
            self._standing.changed()

    async def _take_turn(self) -> None:
        with self.wanting_turn():
            await self._standing.until(lambda: self._gets_turn() or bool(self.store.failure))
        self.store.check_writable()

    async def wait_for_turn(self) -> None:
        while not (self.ready and self._gets_turn()):
            await self.wait_ready()
            await self._take_turn()

    async def let_waiters_run(self) -> None:
        """Those who asked for the turn get to use it before it goes on."""
        await self._standing.for_ever_until(lambda: not self._waiting)

    @asynccontextmanager
    async def at_rest(self) -> AsyncIterator[None]:
        """Waits for the drafts and forces under way, and lets no new draft begin."""
        self._closing += 1
        try:
            await self.until_idle()
            yield
        finally:
            self._closing -= 1
            self._standing.changed()

    @property
    def is_idle(self) -> bool:
        return not (self._holding or self._drafting)

    async def until_idle(self) -> None:
        await self._standing.for_ever_until(lambda: self.is_idle)

    @property
    def unsynced(self) -> int:
        """How many commits are visible here, but not durable."""
        return 0 if self.store.is_blank else self.store.number - self.store.durable

    async def drain(self) -> None:
        """While `at_rest`: makes all commits durable, and waits for whatever is being written."""
        store = self.store
        while self.unsynced or self._batch or not self.is_idle:
            store.check_writable()
            self.urge(store.number)
            await self._standing.pause()

    # Batches

    def committed(self) -> None:
        super().committed()
        self.on_commit()

    def followed(self) -> None:
        """To be called after other hosts' commits have been applied."""
        self._queued.notify()
        self._standing.changed()

    async def sync(self, number: int) -> None:
        store, standing, life = self.store, self._standing, self._standing.life

        def is_durable() -> bool:
            if standing.life != life or standing.ousted or store.is_blank:
                raise standing.refusal()
            if store.durable < number:
                store.check_writable()
                self.urge(number)
            return store.durable >= number

        if standing.in_touch and not store.is_blank:
            self._sync_at_once(number)
        try:
            await standing.until(is_durable)
        except TxfsError as error:
            doubt = "the last changes may or may not have taken effect"
            raise TxfsError(error.errno, f"{doubt}, since {error}") from None

    def _counts_at_once(self) -> bool:
        return self._standing.is_leased

    async def _write(self, batch: BegunBatch) -> None:
        self._has_gap = True
        await super()._write(batch)
        self._has_gap = False
        if not self._standing.is_leased:
            await self._standing.confirm()

    async def write_last_batch(self) -> None:
        """For a host that is out. Nobody is promised these commits, but recovery may find them."""
        await self._standing.for_ever_until(lambda: not self._batch)
        if not self._has_gap and (write := self.store.commits.start_batch()):
            with suppress(OSError), trio.CancelScope(shield=True):
                await self.run_blocking(write.run)

    # Forces

    @asynccontextmanager
    async def between_forces(self) -> AsyncIterator[None]:
        await self._take_turn()
        self.callers += 1
        try:
            async with self._keeping_turn():
                await self._provide_for_force()
                yield
        finally:
            self.callers -= 1
        with suppress(TxfsError):  # The force stands, and the others get it with the next epoch.
            await self.all_adopted()

    @asynccontextmanager
    async def _keeping_turn(self) -> AsyncIterator[None]:
        self._holding += 1
        try:
            async with self._forcing:
                yield
        finally:
            self._holding -= 1
            self._standing.changed()

    async def force(self, snapshot: NewSnapshot | None = None) -> None:
        """A writer that finds the disk full calls this. What was freed may be with any host."""
        await super().force(snapshot)
        if self.store.budget.is_tight:
            with suppress(TxfsError):
                await self.ask_for_room()

    async def force_here(self) -> None:
        """For a host that has the turn. It does not wait for the others to adopt the root."""
        assert self.has_turn
        async with self._keeping_turn():
            await self._force(None, None)

    async def _provide_for_force(self) -> None:
        """What other hosts have committed was admitted against their pages, and not these."""
        await self.before_force()
        self.store.check_writable()
        self.store.budget.provide_for_force()

    async def force_if_possible(self) -> bool:
        """As `force_here`. A host that lacks the room leaves the force to one that has it."""
        async with self._keeping_turn():
            try:
                await self._provide_for_force()
            except TxfsError as error:
                if error.errno != errno.ENOSPC:
                    raise
                return False
            await self._force(None, None)
        return True

    async def force_if_tight(self) -> None:
        """Before it gives up the turn: on a full disk, nobody else may get the pages for that."""
        store = self.store
        if self.has_turn and store.budget.is_tight and store.number > store.root.number:
            await self.force_if_possible()

    async def _force(
        self, snapshot: NewSnapshot | None, rewrite: Steps[Relocation | None] | None
    ) -> None:
        await self.before_force()
        await super()._force(snapshot, rewrite)

    async def _complete(self, force: Force) -> None:
        await self.run_blocking(force.run)
        await self._standing.confirm()
        freed, force.released = force.released, []
        self.store.roots.finish(force)
        self.store.note_forced()
        self.on_force(force, freed)

    async def _force_while_idle(self) -> None:
        if self._standing.in_touch and (self.has_turn or self.store.space.has_own_limbo):
            await self._take_turn()
            await self.force_if_possible()

    async def _force_when_full(self) -> None:
        store = self.store

        def is_decided() -> bool:
            may_force = self._gets_turn() or (self.has_turn and bool(self._closing))
            return may_force or not store.wants_force

        while not store.failure:
            await self._filled.wait()
            with suppress(TxfsError):  # The store has failed, and the host will start over.
                while store.wants_force and not store.is_blank:
                    with self.wanting_turn():
                        await self._standing.for_ever_until(is_decided)
                    if store.wants_force and not await self.force_if_possible():
                        await self._wait_for_room()

    async def _wait_for_room(self) -> None:
        if self.has_turn and self._closing and not self._standing.running:
            await self.force_here()  # The next epoch waits for this host. A failure puts it out.
        else:
            await trio.sleep(_ROOM_PAUSE)
