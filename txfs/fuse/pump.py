"""Feeds requests to pyfuse3 without a task switch between one and the next.

pyfuse3's workers take a lock and wait for the device before each request. Under trio that is two
turns of the scheduler and a sleep, which cost more than most requests do. pyfuse3 reaches trio
through one module attribute, so that its asyncio support can stand in, and this does the same.
That is private to pyfuse3, which is why pyproject.toml bounds its version.
"""

import contextlib
import os
import select
import signal
import time
import types
from collections.abc import Awaitable, Callable, Iterator

import pyfuse3
import trio

# Background work and requests that were waiting get their turn this often.
_SLICE = 0.001
# A program's next call usually comes sooner than this, and waking from a sleep takes longer.
_LINGER = 0.00005
_IDLE_WORKERS = 4
_NUDGE_INTERVAL = 0.25


class Pump:
    def __init__(self, max_tasks: int) -> None:
        self._max_tasks = max_tasks
        self._nursery: trio.Nursery | None = None
        self._requests = 0
        self._poller = select.poll()
        self._device: int | None = None
        self._sleeper = trio.Lock()
        self._closed = False
        self._worker: trio.lowlevel.Task | None = None
        self._slice_ends = 0.0
        # With one processor, lingering would only keep the program from making its call.
        self._linger = _LINGER if len(os.sched_getaffinity(0)) > 1 else 0.0

    async def run(self) -> None:
        """Runs `pyfuse3.main`, until the filesystem is unmounted or `pyfuse3.terminate`."""
        lowlevel = types.SimpleNamespace(**vars(trio.lowlevel))
        lowlevel.wait_readable, lowlevel.notify_closing = self._wait_readable, self._notify_closing
        stand_in = {**vars(trio), "lowlevel": lowlevel, "Lock": contextlib.nullcontext}
        vars(pyfuse3)["trio"] = types.SimpleNamespace(**stand_in)
        with _never_stuck_reading():
            async with trio.open_nursery() as self._nursery:
                await pyfuse3.main(_IDLE_WORKERS, self._max_tasks)
                self._closed = True
                self._nursery.cancel_scope.cancel()

    def start(self, handler: Callable[..., Awaitable[None]], *arguments: object) -> None:
        """Starts a handler that pyfuse3 does not run. It ends before the session does."""
        assert self._nursery
        self._nursery.start_soon(handler, *arguments)
        self._slice_ends = 0.0

    async def drained(self) -> None:
        """Returns once every request that the kernel has queued by now has been read.

        On a busy mount the queue may never be empty, but it is in order and has a bound.
        """
        enough = self._requests + self._max_tasks
        while not self._closed and self._requests < enough and self._poller.poll(0):
            await trio.lowlevel.checkpoint()

    async def _wait_readable(self, device: int) -> None:
        self._requests += 1
        if self._device is None:
            self._device = device
            self._poller.register(device, select.POLLIN)
        poll, now, worker = self._poller.poll, time.monotonic(), trio.lowlevel.current_task()
        # Any other worker is new, or has had to wait: the loop has more to do than lingering.
        if worker is self._worker:
            if now > self._slice_ends:
                await trio.lowlevel.cancel_shielded_checkpoint()
                now = time.monotonic()
                self._slice_ends = now + _SLICE
            give_up = now + self._linger
            while not self._closed:
                if poll(0):
                    return
                if time.monotonic() > give_up:
                    break
        async with self._sleeper:
            # The read that follows blocks, and another worker may have taken the request.
            while not self._closed and not poll(0):
                await trio.lowlevel.wait_readable(device)
        if self._closed:
            raise trio.ClosedResourceError
        self._worker, self._slice_ends = worker, time.monotonic() + _SLICE

    def _notify_closing(self, device: int) -> None:
        self._closed = True
        trio.lowlevel.notify_closing(device)


@contextlib.contextmanager
def _never_stuck_reading() -> Iterator[None]:
    """Interrupts the loop now and then.

    pyfuse3 polls for a request and then reads it, blocking. If its process is killed in between,
    the kernel takes the request back, and no timer would fire until the next one came.
    """
    previous = signal.signal(signal.SIGALRM, lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, _NUDGE_INTERVAL, _NUDGE_INTERVAL)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
