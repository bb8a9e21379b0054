"""Tells the kernel to drop what it has cached."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

import trio

from txfs.txn.shares import MAX_WAITERS

# Each request that waits can block a thread, and a commit must still get one. Root, the mount's
# owner and all other users together each have MAX_WAITERS.
_THREADS = 4 * MAX_WAITERS
_ON_THE_LOOP = 1024


class Kernel(Protocol):
    """The notifications of FUSE. Each raises `OSError` if the kernel lacks the node."""

    drops_after_direct_write: bool
    """From Linux 6.6 on, a write that bypasses the page cache drops the pages that it changes."""
    awaits_write_backs: bool
    """From 6.16 on, dropping pages also waits for the write-backs that were under way before."""

    def maps_direct_handles(self) -> bool: ...

    def take_over_read_ahead(self, device: bytes) -> None: ...
    def read_far_ahead(self, far: bool) -> None:
        """In the files that are opened from now on, if the kernel lets the daemon say so."""

    def has_request(self) -> bool:
        """Whether the kernel has queued one that the daemon has not read."""

    async def drained(self) -> None:
        """Returns once the daemon has begun on every request that the kernel has queued by now."""

    def drop_attributes(self, base: int, files: list[int]) -> list[int]:
        """The only one that never blocks. It returns the files that the kernel lacks instead."""

    def drop_pages(self, node: int) -> None: ...
    def drop_entry(self, directory: int, name: bytes) -> None: ...
    def store(self, node: int, offset: int, data: bytes) -> None: ...


class Notifier:
    """Dropping pages or entries waits for kernel locks that requests hold, so threads do it."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self._limiter = trio.CapacityLimiter(_THREADS)
        self._stopped = False

    async def stop(self) -> None:
        """Returns when no thread uses the FUSE session any more, so that it can be freed."""
        self._stopped = True
        while self._limiter.borrowed_tokens:
            await trio.sleep(0.01)

    def attributes_now(self, nodes: Iterable[int]) -> list[int]:
        """Returns the nodes that the kernel did not have."""
        return self._drop_attributes(0, list(nodes))

    def _drop_attributes(self, base: int, files: list[int]) -> list[int]:
        return [] if self._stopped or not files else self.kernel.drop_attributes(base, files)

    async def attributes(self, files: list[int], base: int = 0) -> list[int]:
        """The same for any number of files, of the view with this base."""
        missing = []
        for start in range(0, len(files), _ON_THE_LOOP):
            if start:
                await trio.lowlevel.checkpoint()
            missing += self._drop_attributes(base, files[start : start + _ON_THE_LOOP])
        return missing

    async def lengthen(self, ends: Mapping[int, tuple[int, bytes]]) -> None:
        """Gives nodes a greater length and its last byte, and drops their pages."""
        if ends:
            await self._each(self._lengthen, ((node, *end) for node, end in ends.items()))

    def _lengthen(self, node: int, size: int, last_byte: bytes) -> None:
        self.kernel.store(node, size - 1, last_byte)
        self.kernel.drop_pages(node)  # The byte may be out of date by now.

    async def pages(self, files: list[int], base: int) -> None:
        """Dirty mapped pages are written back first."""
        if files:
            await self._each(self.kernel.drop_pages, ((base | file,) for file in files))

    async def entries(self, entries: Iterable[tuple[int, bytes]]) -> None:
        """Needs the lock of each directory."""
        if entries:
            await self._each(self.kernel.drop_entry, entries)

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
