"""Bounded waits for locks."""

import math
from dataclasses import dataclass

import trio
from mypy_extensions import mypyc_attr

from txfs.txn.locker import Request
from txfs.txn.locks import LockManager
from txfs.txn.shares import Limit

POLL_INTERVAL = 0.2


class NotNow(Exception):
    """An operation that may not wait would have to. It has changed nothing."""


@dataclass(frozen=True)
class WaitLimits:
    lock_wait: float = 60.0
    read_wait: float = 1.0
    plain_wait: float = 5.0


@mypyc_attr(allow_interpreted_subclasses=True)
class Watch:
    """What the origin of an operation has to say about its waits. This one says nothing."""

    def user(self) -> int | None:
        """Who makes a plain call. Its wait counts against that user's share."""
        return None

    def check_signals(self) -> None:
        """Raises if the caller has been told to stop."""

    def check(self, request: Request, waited: float) -> float:
        """Called before a wait and often during it. Returns a limit in seconds, or raises."""
        return math.inf


class Wait:
    """The waits of one operation. It keeps its turn in the queue while it runs again."""

    def __init__(
        self, locks: LockManager, limits: WaitLimits, waiters: Limit, watch: Watch | None
    ) -> None:
        self._locks = locks
        self._limits = limits
        self._waiters = waiters
        self._watch = watch or Watch()
        self._started = trio.current_time()
        self._request: Request | None = None
        self._uid = 0
        self.refusal: str | None = None
        """Why it was not allowed to wait at all."""

    def waited(self) -> float:
        return trio.current_time() - self._started

    async def sleep(self, request: Request) -> bool:
        """Returns True when it is worth asking again, and False when time is up."""
        locker = request.locker
        limit = self._limits.lock_wait if locker.name else self._limits.plain_wait
        if request.optional:
            limit = min(limit, self._limits.read_wait)
        if not self._request:
            self._uid = locker.uid if locker.name else self._watch.user() or 0
            if not self._waiters.allows(self._uid):
                self.refusal = None if request.optional else str(self._waiters.refusal(self._uid))
                return self._give_up(request)
            self._waiters.count(self._uid, 1)
        woken = trio.Event()
        request.wake = woken.set
        self._locks.enqueue(request, self._request)
        self._request = request
        while not woken.is_set():
            now = trio.current_time()
            deadline = self._started + min(limit, self._watch.check(request, now - self._started))
            if deadline <= now:
                return self._give_up(request)
            with trio.move_on_at(min(deadline, now + POLL_INTERVAL)):
                await woken.wait()
        return True

    def _give_up(self, request: Request) -> bool:
        if request.optional:
            request.locker.stop_waiting_for(request.blockers)
        return request.optional

    def end(self) -> None:
        if self._request:
            self._waiters.count(self._uid, -1)
            self._locks.dequeue(self._request)
