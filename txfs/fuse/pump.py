"""Feeds requests to pyfuse3 without a task switch between one and the next.

pyfuse3's workers take a lock and wait for the device before each request. Under trio that is two
turns of the scheduler and a sleep, which cost more than most requests do. pyfuse3 reaches trio
through one module attribute, so that its asyncio support can stand in, and this does the same.
That is private to pyfuse3, which is why pyproject.toml bounds its version.
"""

import contextlib
import os
import select
import time
import types
from collections.abc import Awaitable, Callable

import pyfuse3
import trio

from txfs.fuse._companion import BUSY, FOUND, QUIET, count_requests, receive

# Background work and requests that were waiting get their turn this often.
_SLICE = 0.001
# A program's next call usually comes sooner than this, and waking from a sleep takes longer.
_LINGER = 0.00005
# After a long request, the program's core is fast asleep and its caches are cold.
_LONGEST_LINGER = 0.0004
_IDLE_WORKERS = 4


class _UnderWay:
    count = 0


under_way = _UnderWay()
"""The handlers that have begun and not ended. A process serves one mount."""


class Pump:
    def __init__(self, max_tasks: int) -> None:
        self._max_tasks = max_tasks
        self._nursery: trio.Nursery | None = None
        self._poller = select.poll()
        self._device: int | None = None
        self._sleeper = trio.Lock()
        self._closed = False
        self._worker: trio.lowlevel.Task | None = None
        self._slice_ends = self._found_at = 0.0
        self._unbegun = 0
        # With one processor, lingering would only keep the program from making its call.
        self._linger = _LINGER if len(os.sched_getaffinity(0)) > 1 else 0.0

    async def run(self) -> None:
        """Runs `pyfuse3.main`, until the filesystem is unmounted or `pyfuse3.terminate`."""
        lowlevel = types.SimpleNamespace(**vars(trio.lowlevel))
        lowlevel.wait_readable, lowlevel.notify_closing = self._wait_readable, self._notify_closing
        stand_in = {**vars(trio), "lowlevel": lowlevel, "Lock": contextlib.nullcontext}
        vars(pyfuse3)["trio"] = types.SimpleNamespace(**stand_in)
        async with trio.open_nursery() as self._nursery:
            await pyfuse3.main(_IDLE_WORKERS, self._max_tasks)
            self._closed = True
            self._nursery.cancel_scope.cancel()

    def start(self, handler: Callable[..., Awaitable[None]], *arguments: object) -> None:
        """Starts a handler that pyfuse3 does not run. It ends before the session does."""
        assert self._nursery
        self._unbegun += 1
        self._nursery.start_soon(self._begin, handler, arguments, name="request")

    async def _begin(
        self, handler: Callable[..., Awaitable[None]], arguments: tuple[object, ...]
    ) -> None:
        self._unbegun -= 1
        await handler(*arguments)

    async def drained(self) -> None:
        """Returns once every request that the kernel has queued by now has been read.

        On a busy mount the queue may never be empty, but it is in order and has a bound.
        """
        enough = count_requests() + self._max_tasks
        while not self._closed and count_requests() < enough and self.has_request():
            await trio.lowlevel.checkpoint()

    def has_request(self) -> bool:
        """A connection that has ended polls as ready for ever, but with an error."""
        return any(events & select.POLLIN for _, events in self._poller.poll(0))

    async def _wait_readable(self, device: int) -> None:
        """Returns once the companion has read a request, for pyfuse3 to take at once."""
        worker = trio.lowlevel.current_task()
        # Any other worker is new, or has had to wait: the loop has more to do than lingering.
        if worker is self._worker:
            took = time.monotonic() - self._found_at
            if await self._serve(worker, self._linger and min(took, _LONGEST_LINGER)):
                return self._note_found()
        if self._device is None:
            self._device = device
            self._poller.register(device, select.POLLIN)
            # The kernel can take a request back at any moment, and a read would then stop the loop.
            os.set_blocking(device, False)
        while True:
            async with self._sleeper:
                while not self._closed and (outcome := receive(self._linger, 0, False)) == QUIET:
                    await trio.lowlevel.wait_readable(device)
                if self._closed:
                    raise trio.ClosedResourceError
                self._worker, self._slice_ends = worker, time.monotonic() + _SLICE
                # With the lock, so that no other worker is woken for each of these requests.
                if outcome == FOUND or await self._serve(worker):
                    return self._note_found()

    def _note_found(self) -> None:
        self._found_at = time.monotonic()

    async def _serve(self, worker: trio.lowlevel.Task, patience: float = 0.0) -> bool:
        """Lets the companion answer requests. True if one is for pyfuse3, False if none come.

        At first, and if the loop is idle, it lingers for `patience` seconds.
        """
        while True:
            while self._unbegun or time.monotonic() > self._slice_ends:
                await trio.lowlevel.cancel_shielded_checkpoint()
                self._slice_ends = time.monotonic() + _SLICE
            if self._closed or worker is not self._worker:
                return False
            deadline = self._slice_ends + self._linger
            outcome = receive(self._linger, deadline, False)
            # Falling asleep in trio and waking there take several turns of the scheduler.
            if outcome == QUIET and _is_idle():
                outcome = receive(max(self._linger, patience), deadline, True)
            if outcome != BUSY:
                return outcome == FOUND
            patience = 0.0

    def _notify_closing(self, device: int) -> None:
        self._closed = True
        trio.lowlevel.notify_closing(device)


def _is_idle() -> bool:
    """Whether the loop may leave its tasks alone for the rest of a slice."""
    if under_way.count:
        return False
    tasks = trio.lowlevel.current_statistics()
    return not (tasks.tasks_runnable or tasks.run_sync_soon_queue_size)
