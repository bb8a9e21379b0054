"""Makes a commit atomic to plain readers, whose kernel caches are warm.

Dropping the caches after the install would let a reader see one file new and then another old. So:

1. Everything that the commit changes is *recalled*: it is served with zero time-outs, and the
   attributes and entries that the kernel has are dropped. Each later call now reaches the daemon.
2. The commit is installed.
3. Cached pages have no time-out. But a `read` first asks for the attributes, and that request is
   held at a gate until the pages are dropped.
4. Requests about the recalled files are answered once the commit is synced. Then caching resumes.

Step 1 needs the kernel's lock on each directory that loses a name. A plain operation that waits for
a transaction may hold it, so such an operation is *bounced*: it gets ESTALE, on which the kernel
unlocks and starts the system call again, and its first request then waits for the install.
"""

import errno
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from typing import NoReturn

import trio

from txfs.errors import TxfsError
from txfs.fs import inode as inodes
from txfs.fs import keys
from txfs.fs.volume import Volume
from txfs.fuse.view import PlainView
from txfs.fuse.views import Views
from txfs.store.btree import Tree
from txfs.txn.manager import internal_error
from txfs.txn.transaction import Transaction

_INSTANTIATION_TRIES = 100
_BOUNCE_MEMORY = 1.0


class Recall:
    def __init__(self, volume: Volume, views: Views) -> None:
        self._volume = volume
        self._notifier = views.notifier
        self._view: PlainView = views.plain
        self._wanted: Counter[int] = Counter()
        """Directories whose kernel lock a commit needs."""
        self._progress = trio.Event()
        self._flushes: dict[trio.CancelScope, list[int]] = {}
        self.bounced: dict[int, tuple[tuple[int, ...], float]] = {}
        """By pid: the directories that it held, and when."""
        self.superseded: dict[int, Tree] = {}
        """For files whose old pages the kernel still has: the version that those came from."""

    async def commit(self, tx: Transaction, installed: Callable[[], Awaitable[None]]) -> None:
        """Commits a frozen transaction. `installed` runs while the sync is under way."""
        view, store = self._view, self._volume.store
        files, number = list(tx.touched - tx.created), 0
        view.recalled.update(files)
        try:
            rewritten = await self._withdraw(tx, files)
            before = store.tree
            with store.space.keeping(before.number):
                number = await self._volume.manager.install(tx)
                if number > store.durable:
                    view.unsynced.update(dict.fromkeys(files, number))
                await self._drop_pages([file for file in rewritten if file in view.held], before)
            await installed()
            await self._volume.writer.sync(number)
        except Exception as error:
            failure = error if isinstance(error, TxfsError) else internal_error(error)
            self._volume.manager.thaw(tx, failure)
            raise failure from None
        finally:
            _count_down(view.recalled, files)
            for file in files:
                if view.unsynced.get(file) == number:
                    del view.unsynced[file]

    async def _withdraw(self, tx: Transaction, files: list[int]) -> list[int]:
        """Step 1. Returns the files whose contents may change."""
        view, rewritten, entries = self._view, [], []
        for count, file in enumerate(files, 1):
            delta = inodes.delta_of(tx, file)
            if delta and delta.mtime is not None:
                rewritten.append(file)
                entries += await self._cached_entries(tx, file) if file in view.held else []
            if count % 1024 == 0:
                await trio.lowlevel.checkpoint()
        await self._drop_attributes([file for file in files if file in view.held])
        await self._flush([file for file in rewritten if file in view.mappable])
        if entries:
            directories = {directory for directory, _ in entries}
            self._wanted.update(directories)
            for request in self._volume.manager.locks.queue:
                if not request.locker.name:
                    request.wake()
            try:
                await self._notifier.entries(entries)
            finally:
                _count_down(self._wanted, directories)
                self._progress.set()
                self._progress = trio.Event()
        return rewritten

    async def _cached_entries(self, tx: Transaction, directory: int) -> list[tuple[int, bytes]]:
        """The plain view caches no missing names, so only names that exist now can be stale."""
        entries = []
        changed = tx.changes().tree.scan(*keys.kind_range(directory, keys.ENTRY))
        for count, (key, _) in enumerate(changed, 1):
            value = self._volume.store.tree.get(key)
            if value and keys.entry_target(value)[0] in self._view.held:
                entries.append((directory, keys.entry_name(key)))
            if count % 1024 == 0:
                await trio.lowlevel.checkpoint()
        return entries

    async def _drop_attributes(self, files: list[int]) -> None:
        # If the kernel lacks an inode that it was given, then either its FORGET is on the way, or
        # it is about to make the inode from a reply with a long time-out.
        for _ in range(_INSTANTIATION_TRIES):
            files = await self._notifier.attributes(files)
            if files:
                await trio.sleep(0.001)
            if not (files := [file for file in files if file in self._view.held]):
                return

    async def _flush(self, files: list[int]) -> None:
        """Takes in plain stores through mappings, unless one waits for this very transaction."""
        blocked = {one.file for one in self._volume.manager.locks.queue if not one.locker.name}
        if files := [file for file in files if file not in blocked]:
            with trio.CancelScope() as scope:
                self._flushes[scope] = files
                try:
                    await self._notifier.pages(files)
                finally:
                    del self._flushes[scope]

    async def _drop_pages(self, files: list[int], before: Tree) -> None:
        """Step 3."""
        view = self._view
        view.resized.update(files)
        if not (paged := [file for file in files if file in view.paged]):
            return
        gate = trio.Event()
        for file in paged:
            view.gates[file] = gate
            self.superseded.setdefault(file, before)
        try:
            await self._notifier.pages(paged)
        finally:
            view.open_gates(paged, gate)
            for file in paged:
                if self.superseded.get(file) is before:
                    del self.superseded[file]

    async def await_sync(self, file: int) -> None:
        """Step 4. If the sync fails, the commit's fate is unknown, and reading goes on."""
        if number := self._view.unsynced.get(file):
            try:
                await self._volume.writer.sync(number)
            except TxfsError:
                return

    # Plain operations that wait

    def plain_waits(self, file: int, directories: tuple[int, ...]) -> bool:
        """Returns whether the operation, which holds these directories, is in a commit's way."""
        for scope, files in self._flushes.items():
            if file in files:
                scope.cancel()
        return any(directory in self._wanted for directory in directories)

    def bounce(self, pid: int, directories: tuple[int, ...]) -> NoReturn:
        now = trio.current_time()
        recent = {one: was for one, was in self.bounced.items() if now < was[1] + _BOUNCE_MEMORY}
        self.bounced = recent | {pid: (directories, now)}
        raise TxfsError(errno.ESTALE)

    async def hold_back(self, pid: int) -> None:
        """Keeps a bounced process, which holds no lock yet, from taking its directories again."""
        directories, _ = self.bounced[pid]
        with trio.move_on_after(self._volume.manager.limits.plain_wait):
            while any(directory in self._wanted for directory in directories):
                await self._progress.wait()
        if pid in self.bounced:
            self.bounced[pid] = (), trio.current_time()

    def was_bounced(self, pid: int) -> bool:
        """The kernel starts a system call again only once."""
        was = self.bounced.pop(pid, None)
        return was is not None and trio.current_time() < was[1] + _BOUNCE_MEMORY


def _count_down(counts: Counter[int], keys: Iterable[int]) -> None:
    for key in keys:
        counts[key] -= 1
        if not counts[key]:
            del counts[key]
