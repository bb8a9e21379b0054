"""Clearing up that can take long, such as releasing the locks of a very large transaction."""

from collections import deque
from collections.abc import Iterator

import trio

from txfs.store.steps import Steps, in_turns

SmallSteps = Iterator[object]
"""Work that yields after each item, such as a key or a lock. Many of these make one step."""

SLICE_STEPS = 256
_PER_STEP = 64


def do_all(steps: SmallSteps) -> None:
    deque(steps, maxlen=0)


def take_slice(steps: SmallSteps, size: int = SLICE_STEPS) -> bool:
    """Does some of the steps. Returns False if they have run out."""
    for _ in steps:
        size -= 1
        if not size:
            return True
    return False


def batched(steps: SmallSteps) -> Steps[None]:
    while take_slice(steps, _PER_STEP):
        yield


async def in_slices(steps: SmallSteps) -> None:
    """Does all of the steps, and lets other requests be served in between."""
    await in_turns(batched(steps))


class Chores:
    def __init__(self) -> None:
        self.slice_steps = SLICE_STEPS
        self._pending: deque[SmallSteps] = deque()
        self._added = trio.Event()

    def add(self, steps: SmallSteps) -> None:
        """A short chore is done before this returns. The rest of a long one is left to `run`."""
        if take_slice(steps, self.slice_steps):
            self._pending.append(steps)
            self._added.set()

    async def finish(self) -> None:
        while self._pending:
            steps = self._pending.popleft()
            if take_slice(steps, self.slice_steps):
                self._pending.append(steps)
            await trio.lowlevel.checkpoint()

    async def run(self) -> None:
        while True:
            await self._added.wait()
            self._added = trio.Event()
            await self.finish()
