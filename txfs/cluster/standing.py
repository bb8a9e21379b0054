"""Whether this host may answer, and the waits that depend on that.

A host is *in touch* while its lease is sure to hold and its epoch is running. Out of touch, calls
wait, since that is usually over in a moment. Once it has lasted three leases, they fail at once.
"""

import errno
import math
from collections.abc import Callable

import trio
from trio.lowlevel import Task, current_task

from txfs.errors import TxfsError
from txfs.store.stalls.attempts import Stalled
from txfs.store.writer import Signal
from txfs.txn.waiting import Watch

_PATIENCE_IN_LEASES = 3
_LOOKS_PER_LEASE = 8
_LONGEST_WAIT = 300.0
_LONGEST_PAUSE = 0.5
_UNINTERRUPTED = 1.0
"""A shorter wait heeds no signal, as one for a disk does not."""


class Elsewhere(Stalled):
    """An attempt needs something from another host. It can run again once that has answered."""

    def __init__(self, standing: "Standing", arrived: Callable[[], bool]) -> None:
        self._standing = standing
        self._arrived = arrived
        self._epoch = standing.epoch

    async def wait(self) -> None:
        self.__traceback__ = None
        standing = self._standing
        await standing.until(lambda: standing.epoch != self._epoch or self._arrived())


class _Behalf:
    """Around a call that has had no effect whenever it waits, so that a signal may end it."""

    __slots__ = ("_task", "_watches")

    def __init__(self, watches: dict[Task, Watch | None], watch: Watch | None) -> None:
        self._watches, self._task = watches, current_task()
        watches[self._task] = watch

    def __enter__(self) -> None:
        return

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._watches.pop(self._task, None)


class Standing:
    def __init__(self, uptime: Callable[[], float], lease: float) -> None:
        self._uptime = uptime
        self.lease = lease
        self.epoch = 0
        """From the moment that the one before it is told to stop."""
        self.running = False
        self.life = 0
        """How often this process has been out of the cluster, and had to start over."""
        self.ousted: str | None = None
        """Why it is out of the cluster now."""
        self.lost_commits = 0
        """Those that were visible here but not durable when it was put out, and may be lost."""
        self.suspects: tuple[int, ...] = ()
        """Hosts that are out, but may still write. Their pages are not used again."""
        self.on_oust: Callable[[], None] = lambda: None
        self.obstacle: str | None = None
        """What keeps it from joining, if that is known."""
        self._leased_until = -math.inf
        self._leased_since = self._stopped_at = self._began = uptime()
        self._watches: dict[Task, Watch | None] = {}
        self.changes = Signal()
        self._regroupings = Signal()
        self.changed = self.changes.notify
        """To be called after anything that a waiter may be waiting for."""

    # What happens to the host

    def regrouped(self) -> None:
        """To be called instead of `changed` after anything that concerns members or epochs."""
        self._regroupings.notify()
        self.changed()

    def note_leased(self, until: float) -> None:
        if not self.is_leased:
            self._leased_since = self._uptime()
        self._leased_until = until
        self.changed()

    def stop(self, epoch: int) -> None:
        if self.running:
            self._stopped_at = self._uptime() - self._out_of_touch_for()
        self.epoch, self.running = epoch, False
        self.regrouped()

    def resume(self) -> None:
        self.running, self.obstacle = True, None
        self.changed()

    def oust(self, reason: str) -> None:
        if not self.ousted:
            self.stop(0)
            self.ousted, self._leased_until = reason, -math.inf
            self.life += 1
            self.on_oust()
            self.changed()

    def start_over(self) -> None:
        self.ousted = None

    # Questions

    @property
    def lease_left(self) -> float:
        return self._leased_until - self._uptime()

    @property
    def is_leased(self) -> bool:
        return self._uptime() < self._leased_until

    @property
    def leased_for(self) -> float:
        """How long the lease has been sure to hold without a break."""
        return self._uptime() - self._leased_since if self.is_leased else 0

    @property
    def in_touch(self) -> bool:
        return self.running and self._uptime() < self._leased_until

    def _out_of_touch_for(self) -> float:
        return max(0, self._uptime() - (self._leased_until if self.running else self._stopped_at))

    @property
    def has_given_up(self) -> bool:
        return self._out_of_touch_for() > _PATIENCE_IN_LEASES * self.lease

    @property
    def trouble(self) -> str | None:
        if self.in_touch:
            return None
        if self.ousted or self.obstacle:
            return self.ousted or self.obstacle
        return "the hosts are regrouping" if self.is_leased else "it cannot reach etcd"

    def refusal(self) -> TxfsError:
        return TxfsError(
            errno.EIO,
            f"this host is out of touch with its cluster: {self.trouble}; "
            "it goes on by itself once that is over, and `txfs status` shows when",
        )

    # Waiting

    def check(self) -> None:
        """For an attempt, before it reads or changes anything."""
        if not (self.running and self._uptime() < self._leased_until):
            if self.has_given_up:
                raise self.refusal()
            raise Elsewhere(self, lambda: self.in_touch)

    def on_behalf_of(self, watch: Watch | None) -> _Behalf:
        return _Behalf(self._watches, watch)

    async def until(self, condition: Callable[[], bool]) -> None:
        """For a call. It raises if the host stays out of touch."""
        began = self._uptime()
        while not condition():
            if self.has_given_up:
                raise self.refusal()
            waited = self._uptime() - began
            if waited > _UNINTERRUPTED and (watch := self._watches.get(current_task())):
                watch.check_signals()
            if waited > _LONGEST_WAIT:
                raise TxfsError(
                    errno.EIO,
                    f"another host has not answered for {_LONGEST_WAIT:g} s; check its disk",
                )
            await self.pause()

    async def for_ever_until(self, condition: Callable[[], bool]) -> None:
        """For the host's own work, which is cancelled when it has become pointless."""
        while not condition():
            await self.pause()

    async def until_regrouping(self, condition: Callable[[], bool]) -> None:
        """For tasks that wait all the time, and that each commit would otherwise wake."""
        while not condition():
            await self._regroupings.wait()

    async def pause(self) -> None:
        with trio.move_on_after(min(self.lease / _LOOKS_PER_LEASE, _LONGEST_PAUSE)):
            await self.changes.wait()

    async def confirm(self) -> None:
        """Returns once the lease is sure to have held until now.

        What was synced before is then read by every later recovery, since none may start before
        the lease has run out.
        """
        life = self.life
        await self.for_ever_until(lambda: self.is_leased or bool(self.ousted))
        if self.ousted or self.life != life:
            raise self.refusal()
