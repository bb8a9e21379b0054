"""Long work, written as a generator that yields after each millisecond or so.

The same code then serves a mount, which answers requests between the steps, and a command that has
the store to itself.
"""

from collections.abc import Awaitable, Callable, Generator
from typing import TypeVar

import trio

T = TypeVar("T")
Steps = Generator[None, None, T]

# One request of a program is several of the kernel's, and each of those may wait for a whole turn.
_TURN_SECONDS = 0.002
_STEPS_PER_TURN = 8


def at_once(steps: Steps[T]) -> T:
    try:
        while True:
            next(steps)
    except StopIteration as end:
        result: T = end.value
        return result


async def in_turns(
    steps: Steps[T],
    seconds: float = _TURN_SECONDS,
    pause: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint,
) -> T:
    """Lets other tasks run between the steps. Work of very few steps involves no task switch."""
    try:
        while True:
            deadline = trio.current_time() + seconds
            for _ in range(_STEPS_PER_TURN):
                next(steps)
                if trio.current_time() > deadline:
                    break
            await pause()
    except StopIteration as end:
        result: T = end.value
        return result
    finally:
        steps.close()
