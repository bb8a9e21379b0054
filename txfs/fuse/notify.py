"""Tells the kernel to drop what it has cached."""

import itertools
from collections.abc import Callable, Iterable

import pyfuse3
import trio

_THREADS = 64
_ON_THE_LOOP = 256


def _drop_attributes(node: int) -> bool:
    """Never blocks. Returns whether the kernel had the inode."""
    try:
        pyfuse3.invalidate_inode(node, attr_only=True)
    except OSError:
        return False
    return True


class Notifier:
    """Dropping pages or entries waits for kernel locks that requests hold, so threads do it."""

    def __init__(self) -> None:
        self._limiter = trio.CapacityLimiter(_THREADS)
        self._stopped = False

    async def stop(self) -> None:
        """Returns when no thread uses the FUSE session any more, so that it can be freed."""
        self._stopped = True
        while self._limiter.borrowed_tokens:
            await trio.sleep(0.01)

    async def attributes(self, nodes: list[int]) -> list[int]:
        """Returns the nodes that the kernel did not have."""
        missing = []
        for count, node in enumerate(nodes, 1):
            if not self._stopped and not _drop_attributes(node):
                missing.append(node)
            if count % _ON_THE_LOOP == 0:
                await trio.lowlevel.checkpoint()
        return missing

    async def pages(self, nodes: list[int]) -> None:
        """Dirty mapped pages are written back first."""
        if nodes:
            await self._each(pyfuse3.invalidate_inode, [(node,) for node in nodes])

    async def entries(self, entries: list[tuple[int, bytes]]) -> None:
        """Needs the lock of each directory."""
        if entries:
            await self._each(pyfuse3.invalidate_entry, entries)

    async def _each(
        self, call: Callable[..., None], arguments: Iterable[tuple[object, ...]]
    ) -> None:
        def work() -> None:
            for one in itertools.takewhile(lambda _: not self._stopped, arguments):
                try:
                    call(*one)
                except OSError:
                    continue  # The kernel does not have it, or the mount is gone.

        await trio.to_thread.run_sync(work, limiter=self._limiter, abandon_on_cancel=True)
