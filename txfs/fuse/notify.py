"""Tells the kernel to drop what it has cached."""

import itertools
from collections.abc import Callable, Iterable, Mapping

import pyfuse3
import trio

from txfs.txn.waiting import MAX_WAITERS

# Each request that waits can block a thread, and a commit must still get one.
_THREADS = 2 * MAX_WAITERS
_ON_THE_LOOP = 256


def _drop_attributes(node: int) -> bool:
    """Never blocks. Returns whether the kernel had the inode."""
    try:
        pyfuse3.invalidate_inode(node, attr_only=True)
    except OSError:
        return False
    return True


def _lengthen(node: int, size: int, last_byte: bytes) -> None:
    pyfuse3.notify_store(node, size - 1, last_byte)
    pyfuse3.invalidate_inode(node)  # The byte may be out of date by now.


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

    def attributes_now(self, nodes: Iterable[int]) -> list[int]:
        """Returns the nodes that the kernel did not have."""
        return [] if self._stopped else [node for node in nodes if not _drop_attributes(node)]

    async def attributes(self, nodes: list[int]) -> list[int]:
        """The same for any number of them."""
        missing = []
        for start in range(0, len(nodes), _ON_THE_LOOP):
            if start:
                await trio.lowlevel.checkpoint()
            missing += self.attributes_now(nodes[start : start + _ON_THE_LOOP])
        return missing

    async def lengthen(self, ends: Mapping[int, tuple[int, bytes]]) -> None:
        """Gives nodes a greater length and its last byte, and drops their pages."""
        if ends:
            await self._each(_lengthen, [(node, *end) for node, end in ends.items()])

    async def pages(self, nodes: list[int]) -> None:
        """Dirty mapped pages are written back first."""
        if nodes:
            await self._each(pyfuse3.invalidate_inode, [(node,) for node in nodes])

    async def entries(self, entries: Iterable[tuple[int, bytes]]) -> None:
        """Needs the lock of each directory."""
        if entries:
            await self._each(pyfuse3.invalidate_entry, entries)

    async def _each(
        self, call: Callable[..., None], arguments: Iterable[tuple[object, ...]]
    ) -> None:
        def work() -> None:
            for one in itertools.takewhile(lambda _: not self._stopped, arguments):
                trio.from_thread.check_cancelled()
                try:
                    call(*one)
                except OSError:
                    continue  # The kernel does not have it, or the mount is gone.

        while True:
            try:
                return await trio.to_thread.run_sync(
                    work, limiter=self._limiter, abandon_on_cancel=True
                )
            except RuntimeError as error:
                if "thread" not in str(error):
                    raise
                await trio.sleep(0.01)  # The system allows no more threads until one is done.
