"""All the views that the kernel knows: their numbers, their pages, and clearing them away."""

import errno
import itertools
import os
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from subprocess import DEVNULL
from typing import TypeVar

import trio

from txfs.errors import TxfsError
from txfs.fs.paths import Paths
from txfs.txn.versions import Reader
from txfs.views.mountpoints import MountWatch
from txfs.views.nodes import FILE_BITS, FILE_MASK, Purpose, ViewNumbers
from txfs.views.notify import Kernel, Notifier
from txfs.views.usage import count_down
from txfs.views.view import PlainView, View

_RETIRE_PATIENCE = 1.0
_FORGET_DELAY = 0.05
_FOLLOW_PATIENCE = 2.0
_MOST_FOLLOWED = 256
_WRITE_BACK_POLL = 0.001

V = TypeVar("V", bound=View)


class Registry:
    def __init__(self, nursery: trio.Nursery, kernel: Kernel) -> None:
        self._nursery = nursery
        self.notifier = Notifier(kernel)
        self.path, self.device = "", b""
        self.mounts = MountWatch()
        self._by_number: dict[int, View] = {}
        self._retired: list[tuple[View, tuple[int, bytes] | None]] = []
        self._numbers = ViewNumbers()
        self._write_backs: Counter[int] = Counter()
        self._locking: set[View] = set()
        """The views in which a read takes locks."""

    def attach(self, path: str, device: bytes) -> None:
        """The filesystem has been mounted."""
        self.path, self.device = path, device
        self.mounts.attach(device)

    async def greeted(self) -> None:
        """The kernel has had the answer to its first request."""
        self.notifier.kernel.take_over_read_ahead(self.device)
        self._set_read_ahead()

    def _set_read_ahead(self) -> None:
        self.notifier.kernel.read_far_ahead(not self._locking)

    def start_soon(self, task: Callable[..., Awaitable[object]], *arguments: object) -> None:
        self._nursery.start_soon(task, *arguments)

    def locate(self, node: int) -> tuple[View, int]:
        view = self._by_number.get(node >> FILE_BITS)
        if view is None or view.ended:
            raise TxfsError(errno.ESTALE)
        return view, node & FILE_MASK

    def add(self, purpose: Purpose, make: Callable[[int], V]) -> V:
        """Makes a view with a new number."""
        view = make(self._numbers.take(purpose, self._by_number))
        self._by_number[view.number] = view
        if purpose is Purpose.WRITING:
            self._locking.add(view)
            self._set_read_ahead()
        return view

    def find(self, node: int) -> View | None:
        """Also one that has ended."""
        return self._by_number.get(node >> FILE_BITS)

    def known_trees(self) -> set[PlainView]:
        """The plain view of every family that the kernel can still ask about."""
        return {view.plain for view in self._by_number.values()}

    def forget(self, node: int, count: int) -> None:
        if view := self._by_number.get(node >> FILE_BITS):
            view.forget(node & FILE_MASK, count)
            self._drop_if_done(view)

    def _drop_if_done(self, view: View) -> None:
        if view.ended and not view.held and self._by_number.get(view.number) is view:
            del self._by_number[view.number]

    def kernel_inodes(self) -> int:
        return sum(len(view.held) for view in self._by_number.values())

    # Pages

    @contextmanager
    def writing_back(self, node: int) -> Iterator[None]:
        self._write_backs[node] += 1
        try:
            yield
        finally:
            count_down(self._write_backs, [node])

    async def drop_pages(self, view: View, files: Collection[int]) -> None:
        """What has been stored in them through mappings is written back first."""
        await self.notifier.pages(list(files), view.base)
        if self.notifier.kernel.awaits_write_backs:
            return
        if nodes := [view.base | file for file in view.usage.mappable & files]:
            # A page that was stored to again meanwhile is sent when its first write-back is done.
            for _ in range(2):
                await self.notifier.kernel.drained()
                while any(node in self._write_backs for node in nodes):
                    await trio.sleep(_WRITE_BACK_POLL)

    def write_back(self, view: View, files: Collection[int]) -> trio.Event:
        """Starts `drop_pages`, for a request that has to heed signals while it waits for that."""
        done = trio.Event()

        async def drop() -> None:
            await self.drop_pages(view, files)
            done.set()

        self._nursery.start_soon(drop)
        return done

    # Entries

    async def follow(self, view: View, reader: Reader, moved: Iterable[int]) -> None:
        """Shows the kernel where directories have gone whose old entries it has dropped.

        A process that is inside one would otherwise get the old path from `getcwd`. The kernel
        moves its entry when anyone looks the new path up, which must not be the daemon itself.
        """
        root, paths, found = os.path.join(os.fsencode(self.path), *view.way), Paths(reader), []
        for directory in itertools.islice(filter(view.held.__contains__, moved), _MOST_FOLLOWED):
            with suppress(TxfsError):
                found += [root + b"/" + path for path in paths.of(directory)]
        if not found:
            return
        done = trio.Event()

        async def look() -> None:
            with suppress(OSError):
                await trio.run_process(
                    ["stat", "--", *found], check=False, cwd="/", stdout=DEVNULL, stderr=DEVNULL
                )
            done.set()

        self._nursery.start_soon(look)
        # A waiting operation can hold a directory on the way.
        with trio.move_on_after(_FOLLOW_PATIENCE):
            await done.wait()

    async def retire(self, view: View, entry: tuple[int, bytes] | None, reusable: bool) -> None:
        """Ends a view. From the return on, any use of it gives ESTALE.

        `entry` is that of its root, unless the kernel is removing that itself and holds its lock.
        Its name may be `reusable` for another view.
        """
        view.end()
        self._locking.discard(view)
        self._numbers.end(view.number)
        await self.notifier.attributes(list(view.held), view.base)
        if entry and reusable:
            # A namesake must not lose its new entry to this. But an rmdir that is stuck in the
            # kernel can hold the directory, and a commit must not wait for that.
            gone = trio.Event()
            self._nursery.start_soon(self._drop_root, entry, gone)
            with trio.move_on_after(_RETIRE_PATIENCE):
                await gone.wait()
            entry = None
        if not self._retired:
            self._nursery.start_soon(self._evict)
        self._retired.append((view, entry))

    async def _drop_root(self, entry: tuple[int, bytes], gone: trio.Event) -> None:
        await self.notifier.entries([entry])
        gone.set()

    async def _evict(self) -> None:
        """The kernel would keep the entries of ended views until memory runs short."""
        await trio.sleep(_FORGET_DELAY)
        retired, self._retired = self._retired, []
        self._set_read_ahead()  # No sooner, since one transaction often follows another.
        await self.notifier.entries(
            [entry for view, entry in retired if entry and not view.plain.has_transaction(entry[1])]
        )
        # That spared whatever was in use.
        await trio.sleep(_FORGET_DELAY)
        if left := [view.entries() for view, _ in retired if view.held]:
            await self.notifier.entries(itertools.chain(*left))
        for view, _ in retired:
            self._drop_if_done(view)
