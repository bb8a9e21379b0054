"""Calls that another thread makes, and that the loop can either stand by for or await.

`concurrent.futures` does this too, but takes several times as long as a quick disk call does.
"""

import contextlib
import copy
import threading
import weakref
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import trio

T = TypeVar("T")


class Call(Generic[T]):
    _value: T

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self.done = False
        self._error: Exception | None = None
        self._wakers: list[Callable[[], None]] = []
        self._running = threading.Lock()
        self._running.acquire()

    def run(self) -> None:
        try:
            self._value = self._work()
        except Exception as error:
            self._error = error.with_traceback(None)
        self.done = True
        self._running.release()
        for wake in self._wakers:
            with contextlib.suppress(trio.RunFinishedError):
                wake()

    def finishes_within(self, seconds: float) -> bool:
        """Blocks the calling thread."""
        if not self.done and self._running.acquire(timeout=max(seconds, 0)):
            self._running.release()
        return self.done

    async def finished(self) -> None:
        woken = trio.Event()
        self._wakers.append(partial(trio.lowlevel.current_trio_token().run_sync_soon, woken.set))
        if self.done:  # `run` may have missed the waker.
            woken.set()
        await woken.wait()

    def error(self) -> Exception | None:
        """Blocks until the call is done."""
        with self._running:
            return self._error

    def result(self) -> T:
        if error := self.error():
            raise copy.copy(error)  # A traceback on the original would keep this call alive.
        return self._value


class Stalled(Exception):
    """A disk call is taking long. It is still under way."""

    def __init__(self, call: Call[Any]) -> None:
        self.call = call

    async def wait(self) -> None:
        self.__traceback__ = None  # It is in a cycle with the attempt, and all that that has read.
        await self.call.finished()


class Threads:
    """They take up calls in order, and last from the first call until this object is dropped."""

    def __init__(self, count: int, name: str) -> None:
        self._unstarted = count
        self._name = name
        self._queue: SimpleQueue[Call[Any] | None] = SimpleQueue()

    def start(self, work: Callable[..., T], *arguments: object) -> Call[T]:
        while self._unstarted:
            threading.Thread(None, _serve, self._name, [self._queue], daemon=True).start()
            weakref.finalize(self, self._queue.put, None)
            self._unstarted -= 1
        call = Call(partial(work, *arguments))
        self._queue.put(call)
        return call


def _serve(queue: SimpleQueue[Call[Any] | None]) -> None:
    while call := queue.get():
        call.run()
        del call
