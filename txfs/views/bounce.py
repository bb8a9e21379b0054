"""Lets an operation on a directory wait without the kernel's lock on that directory.

While it holds that lock, nobody can list the directory or look up a new name in it, no commit can
recall its entries, and a view cannot be removed. So the operation is *bounced*: it gets ESTALE, on
which the kernel unlocks and starts the system call again. That begins with a permission check, for
which the kernel asks for the directory's attributes, and this request does the waiting.

The kernel starts again only once. An operation that is blocked a second time waits where it is.
"""

import errno
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NoReturn

import trio

from txfs.errors import TxfsError
from txfs.fs.volume import Volume
from txfs.txn.locker import Request
from txfs.txn.transaction import Transaction
from txfs.txn.waiting import Watch
from txfs.views.family import Family
from txfs.views.view import View

_MEMORY = 2.0


class _Free(TxfsError):
    """Ends a trial of a plain operation's lock without committing anything."""


@dataclass
class _Bounce:
    view: View
    uncached: ExitStack
    request: Request | None
    """None once the wait has begun."""
    forget_at: float


class Bounces:
    """The threads whose present system call may have been bounced."""

    def __init__(self, volume: Volume, views: Family) -> None:
        self._manager = volume.manager
        self._views = views
        self._by_pid: dict[int, _Bounce] = {}
        views.plain.bounced = self._by_pid

    def __bool__(self) -> bool:
        return bool(self._by_pid)

    def __contains__(self, pid: int) -> bool:
        return pid in self._by_pid

    def bounce(self, pid: int, directories: tuple[int, ...], request: Request) -> NoReturn:
        tx = self._manager.transactions.get(request.locker.name or b"")
        view = self._views.of(tx) if tx else self._views.plain
        uncached = ExitStack()
        uncached.enter_context(view.uncached(set(directories)))
        self._views.notifier.attributes_now(view.base | file for file in directories)
        bounce = _Bounce(view, uncached, request, trio.current_time() + _MEMORY)
        self._by_pid[pid] = bounce
        self._views.registry.start_soon(self._forget_in_time, pid, bounce)
        raise TxfsError(errno.ESTALE)

    async def _forget_in_time(self, pid: int, bounce: _Bounce) -> None:
        while trio.current_time() < bounce.forget_at:
            await trio.sleep_until(bounce.forget_at)
        _take_request(bounce)
        if self._by_pid.get(pid) is bounce:
            del self._by_pid[pid]

    def remember(self, pid: int) -> bool:
        """For a request that waits. Returns whether its system call may have been bounced."""
        if bounce := self._by_pid.get(pid):
            bounce.forget_at = trio.current_time() + _MEMORY
        return bounce is not None

    def finish(self, pid: int) -> bool:
        """The same for a change, which is the last request of its system call."""
        return self._by_pid.pop(pid, None) is not None

    async def hold_back(self, pid: int, watch: Watch) -> None:
        """Waits for the lock that a bounced operation wanted. A transaction then keeps it."""
        bounce = self._by_pid[pid]
        if not (request := _take_request(bounce)):
            return

        def lock(tx: Transaction) -> None:
            tx.lock(request.file, (request.low, request.high), request.mode, request.entry)
            if not bounce.view.tx:
                raise _Free(errno.EAGAIN)

        try:
            await bounce.view.write(lock, watch)
        except _Free:
            return
        except TxfsError:
            self.finish(pid)
            raise


def _take_request(bounce: _Bounce) -> Request | None:
    request, bounce.request = bounce.request, None
    if request:
        bounce.uncached.close()
    return request
