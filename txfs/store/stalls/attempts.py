"""Work that steps aside while the disk is slow, and starts again when the disk has answered.

The layers above call the disk as if it were memory, and cannot pause in the middle. But most of
their work has no effect until its end. Such work is done in *attempts*: a disk call that takes long
goes on in its thread, the attempt ends with `Stalled`, and the next one finds the answer waiting.
Outside an attempt, the loop has to wait for the answer.
"""

import time
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any, TypeVar

from txfs.store.stalls.calls import Call
from txfs.store.stalls.calls import Stalled as Stalled

T = TypeVar("T")

PATIENCE = 0.01
"""The seconds that the loop waits for the disk before it turns to other work."""
_MOST_HELD_BYTES = 32 << 20


class Attempts:
    """The attempts at one operation. Each is a `with` block."""

    stalls_on_reads = True
    _held: set[Call[bytes]] | None = None
    _held_bytes = 0

    def __init__(self, repeatable: Callable[[], bool] | None = None) -> None:
        """`repeatable` says whether the attempt has had no effect so far."""
        self._repeatable = repeatable

    def __enter__(self) -> None:
        self._open, self._waited, self._token = True, 0.0, _present.set(self)

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._open = False  # For tasks that were started meanwhile, and have inherited it.
        _present.reset(self._token)

    def may_stall(self) -> bool:
        if not self._open or self._held_bytes > _MOST_HELD_BYTES:
            return False
        return not self._repeatable or self._repeatable()

    def wait_for(self, call: Call[Any], disk_is_slow: bool, read_bytes: int = 0) -> None:
        """Blocks until the call is done, or raises `Stalled`."""
        self._hold(call, read_bytes)
        began = time.monotonic()
        if not call.finishes_within(0 if disk_is_slow else PATIENCE - self._waited):
            raise Stalled(call)
        self._waited += time.monotonic() - began

    def _hold(self, call: Call[bytes], read_bytes: int) -> None:
        """The disk remembers what it has read for as long as someone holds the call."""
        self._held = self._held or set()
        if read_bytes and call not in self._held:
            self._held.add(call)
            self._held_bytes += read_bytes


class GrowthAttempts(Attempts):
    """For work that gets its space from the host first, and cannot be given up after that."""

    stalls_on_reads = False


class LongAttempts(Attempts):
    """For work in steps. It waits as long for a call as starting again would cost."""

    def __enter__(self) -> None:
        super().__enter__()
        self._began = time.thread_time()

    def wait_for(self, call: Call[Any], disk_is_slow: bool, read_bytes: int = 0) -> None:
        if not call.finishes_within(max(PATIENCE, time.thread_time() - self._began)):
            self._hold(call, read_bytes)
            raise Stalled(call)


_present: ContextVar[Attempts | None] = ContextVar("attempts", default=None)


def present_attempt() -> Attempts | None:
    """The one that the caller is in, if it can still be given up."""
    attempts = _present.get()
    return attempts if attempts and attempts.may_stall() else None


async def attempt(operation: Callable[..., T], *arguments: object) -> T:
    """For an operation that has no effect unless it gets to its end."""
    attempts = Attempts()
    while True:
        try:
            with attempts:
                return operation(*arguments)
        except Stalled as stalled:
            waiting = stalled.wait()
        await waiting


async def repeating(work: Callable[[], Awaitable[T]]) -> T:
    """The same for long work, which lets other tasks run."""
    attempts = LongAttempts()
    while True:
        try:
            with attempts:
                return await work()
        except Stalled as stalled:
            waiting = stalled.wait()
        await waiting
