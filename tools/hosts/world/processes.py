"""Processes within one run of trio, which can be paused or killed at any step.

A task belongs to the process in which it was started, or that it is visiting. It runs on a greenlet
of its own, so that even a call that is not `async`, such as a write to the disk, can take time.

1. No task of a paused process runs.
2. While a task waits within such a call, it holds the process's loop, and no other task of the
   process runs. Work that was given to `run_blocking` stands for a thread, and holds nothing.
3. A dead process runs on, but only to unwind. Nothing that it does reaches the world.
"""

import contextlib
import random
import time
import types
from collections.abc import Awaitable, Callable, Coroutine, Generator, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import trio
from greenlet import getcurrent, greenlet
from trio.lowlevel import Abort, Task, current_task, reschedule, wait_task_rescheduled

T = TypeVar("T")

here: ContextVar["Process | None"] = ContextVar("process", default=None)
# Clocks run fast or slow by this much at most, which is ten times what a bad quartz does.
_DRIFT = 0.001
_LEAST_PAYMENT = 50e-6


class Process:
    def __init__(self, name: str, number: int, draw: random.Random, gone: set[bytes]) -> None:
        """`gone` holds the identities of the processes that can be proved to have ended."""
        self.name = name
        self.identity = b"%d" % number
        self.alive = True
        self.paused = False
        self._paused_at = self._paused_for = 0.0
        self.on_step: Callable[[str], None] | None = None
        self.skew = draw.choice([0.001, 1, 100]) * draw.uniform(-1, 1)
        """The seconds by which its time of day is wrong."""
        self.worked: float | None = None
        """Once this is set, each step takes as long as it really does, and is added to it."""
        self._unpaid = 0.0
        self._gone = gone
        self._rate = 1 + draw.uniform(-_DRIFT, _DRIFT)
        self._booted = draw.uniform(0, 1e5)
        self._scopes: dict[trio.CancelScope, None] = {}
        self._threads: set[Task] = set()
        self._holder: Task | None = None
        self._waiting: list[Task] = []
        self.sleepers: dict[Task, None] = {}

    def is_gone(self, identity: bytes) -> bool:
        return identity in self._gone

    def uptime(self) -> float:
        """A pause can come between a look at the clock and what is concluded from it."""
        now = self._booted + trio.current_time() * self._rate
        self.step("look at the clock")
        return now

    async def run_blocking(self, work: Callable[[], None]) -> None:
        await trio.lowlevel.checkpoint()
        self._threads.add(task := current_task())
        try:
            work()
        finally:
            self._threads.remove(task)
            await trio.lowlevel.cancel_shielded_checkpoint()

    @property
    def in_thread(self) -> bool:
        return current_task() in self._threads

    @contextlib.contextmanager
    def entered(self) -> Iterator[trio.CancelScope]:
        """From its next checkpoint on, the block runs in this process. A kill cancels it."""
        token = here.set(self)
        with trio.CancelScope() as scope:
            self._scopes[scope] = None
            if not self.alive:
                scope.cancel()
            try:
                yield scope
            finally:
                del self._scopes[scope]
                here.reset(token)

    def step(self, what: str, seconds: float = 0) -> None:
        """Returns after so long, and after any pause. A fault may be waiting for this step."""
        if here.get() is not self or not self.alive:
            return
        if self.on_step:
            self.on_step(what)
        if seconds or self.paused:
            _block_on(self._stand_still(seconds))

    async def _stand_still(self, seconds: float) -> None:
        holds = not self.in_thread
        if holds:
            self._holder = current_task()
        try:
            if seconds:
                with trio.CancelScope(shield=True):
                    await trio.sleep(seconds)
            while self.paused:
                await self.wait()
        finally:
            if holds:
                self._holder = None
                self._wake()

    def charge(self, seconds: float) -> None:
        if self.worked is not None:
            self.worked += seconds
            self._unpaid += seconds

    @property
    def must_pay(self) -> bool:
        return self._unpaid > _LEAST_PAYMENT and self.alive and not self.is_stopped

    async def pay(self) -> None:
        seconds, self._unpaid = self._unpaid, 0
        await self._stand_still(seconds)

    @property
    def is_stopped(self) -> bool:
        return self.paused or self._holder is not None

    async def wait(self) -> None:
        self._waiting.append(current_task())
        await wait_task_rescheduled(lambda _: Abort.FAILED)

    def _wake(self) -> None:
        while self._waiting:
            reschedule(self._waiting.pop())

    def pause(self) -> None:
        if self.alive and not self.paused:
            self.paused, self._paused_at = True, trio.current_time()

    def time_awake(self) -> float:
        return (self._paused_at if self.paused else trio.current_time()) - self._paused_for

    def resume(self) -> None:
        self._paused_for = trio.current_time() - self.time_awake()
        self.paused = False
        self._wake()

    def kill(self) -> None:
        self.alive = False
        for scope in list(self._scopes):
            scope.cancel()
        for task in self.sleepers:
            _lift_shields(task)
        self.resume()

    def note_waiting(self, task: Task) -> None:
        self.sleepers[task] = None
        if not self.alive:
            _lift_shields(task)


class ThreadLock:
    """Stands in for `threading.Lock`, which would stop the whole simulation."""

    def __init__(self) -> None:
        self._lock = trio.StrictFIFOLock()

    def __enter__(self) -> None:
        try:
            self._lock.acquire_nowait()
        except trio.WouldBlock:
            with trio.CancelScope(shield=True):
                _block_on(self._lock.acquire())

    def __exit__(self, *_: object) -> None:
        self._lock.release()


class Scheduler(trio.abc.Instrument):
    """Puts every new task under the rules above."""

    def __init__(self) -> None:
        self._tasks: dict[Task, Coroutine[Any, Any, Any]] = {}

    def task_spawned(self, task: Task) -> None:
        self._tasks[task], task.coro = task.coro, cast(Any, _hosted(task, task.coro))

    def task_exited(self, task: Task) -> None:
        self._tasks.pop(task, None)

    def describe(self) -> str:
        """Where each task of a live process is waiting."""
        lines = []
        for task, steps in self._tasks.items():
            if (process := task.context.get(here)) and process.alive:
                lines.append(f"host {process.name}: {' > '.join(_calls(steps))}")
        return "\n".join(sorted(lines))


async def hosting(main: Callable[[Scheduler], Awaitable[T]]) -> T:
    """Runs `main` in a task that is under these rules itself."""
    results: list[T] = []

    async def run() -> None:
        results.append(await main(scheduler))

    trio.lowlevel.add_instrument(scheduler := Scheduler())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run)
    return results[0]


def _calls(steps: Any) -> Iterator[str]:
    while frame := getattr(steps, "cr_frame", None):
        if not frame.f_globals["__name__"].startswith("trio"):
            yield f"{frame.f_code.co_name}:{frame.f_lineno}"
        steps = steps.cr_await


@types.coroutine
def _pass_on(trap: object) -> Generator[Any, Any, Any]:
    return (yield trap)


async def _hosted(task: Task, steps: Coroutine[Any, Any, Any]) -> Any:
    def drive(outcome: object) -> Any:
        try:
            while True:
                outcome = trio_itself.switch(steps.send(outcome), True)
        except StopIteration as stop:
            return stop.value, True

    trio_itself, own = getcurrent(), greenlet(drive)
    own.gr_context = task.context
    outcome, between_steps, process = None, True, here.get()
    while True:
        while between_steps and process and process.is_stopped:
            await process.wait()
        if between_steps and process and process.must_pay:
            await process.pay()
        began = time.thread_time() if process and process.worked is not None else None
        trap, between_steps = own.switch(outcome)
        if process and began is not None:
            process.charge(time.thread_time() - began)
        if own.dead:
            return trap
        if process := here.get():
            process.note_waiting(task)
        outcome = await _pass_on(trap)
        if process:
            del process.sleepers[task]


def _lift_shields(task: Task) -> None:
    """Death does not wait for them. Trio has no public way to find a task's scopes."""
    status: Any = task._cancel_status
    while status and not status.effectively_cancelled:
        status._scope.shield, status = False, status.parent


def _block_on(waiting: Coroutine[Any, Any, None]) -> None:
    """Awaits from within a plain function, by handing each trap to `_hosted`."""
    parent, outcome = getcurrent().parent, None
    assert parent
    with contextlib.suppress(StopIteration):
        while True:
            outcome = parent.switch(waiting.send(outcome), False)
