"""Awaits a blocking call under asyncio or trio, whichever is running, and imports neither.

Each call has a thread of its own. In a pool, calls that wait for a lock could take every thread,
and leave none for the commit that they wait for.
"""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Call(Generic[T]):
    def __init__(self, work: Callable[[], T]) -> None:
        self._loop = _running_loop()
        self._work = work
        self._outcome: Future[T] = Future()
        self._done = self._loop.Event()
        self._thread: threading.Thread | None = None

    async def wait(self) -> None:
        """Start the call, unless this task is cancelled already, and wait for its end."""
        await self._loop.sleep(0)
        self._start()
        await self._done.wait()

    async def finish(self) -> T:
        """Make the whole call even if this task is cancelled. A cancellation is raised later."""
        self._start()
        if self._loop.__name__ == "trio":
            with self._loop.CancelScope(shield=True):
                await self._done.wait()
            return self.result()
        cancellation = None
        while not self._done.is_set():
            try:
                await self._done.wait()
            except self._loop.CancelledError as error:
                cancellation = error
        if cancellation is not None:
            raise cancellation
        return self.result()

    def join(self) -> None:
        """Block until the call has ended, if it has started."""
        if self._thread is not None:
            self._thread.join()

    def result(self) -> T:
        return self._outcome.result()

    def _start(self) -> None:
        if self._loop.__name__ == "trio":
            schedule = self._loop.lowlevel.current_trio_token().run_sync_soon
        else:
            schedule = self._loop.get_running_loop().call_soon_threadsafe
        context = contextvars.copy_context()
        thread = threading.Thread(target=context.run, args=(self._run, schedule), daemon=True)
        thread.start()
        self._thread = thread

    def _run(self, schedule: Callable[[Callable[[], None]], object]) -> None:
        try:
            self._outcome.set_result(self._work())
        except BaseException as error:
            self._outcome.set_exception(error)
        with contextlib.suppress(RuntimeError):  # the loop has ended, so nobody is waiting
            schedule(self._done.set)


def _running_loop() -> Any:
    """The module of the library that runs this task. trio may be a guest in an asyncio loop."""
    if trio := sys.modules.get("trio"):
        with contextlib.suppress(RuntimeError):
            trio.lowlevel.current_task()
            return trio
    if asyncio := sys.modules.get("asyncio"):
        with contextlib.suppress(RuntimeError):
            asyncio.get_running_loop()
            return asyncio
    raise RuntimeError("txfs can be awaited only under asyncio or trio; elsewhere, use 'with'")
