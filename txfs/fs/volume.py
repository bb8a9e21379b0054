"""A running filesystem: a store, its writer and its transactions, without any mount."""

import errno
import logging
import os
import stat
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager

import trio

from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.fs.access import Caller
from txfs.fs.inode import Inode
from txfs.fs.install import install
from txfs.fs.paths import Paths
from txfs.store.draft import Draft
from txfs.store.layout import encode
from txfs.store.store import NewSnapshot, Store
from txfs.store.writer import RunBlocking, Writer
from txfs.txn.locker import Request
from txfs.txn.manager import Manager
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Latest
from txfs.txn.waiting import WaitLimits

log = logging.getLogger(__name__)

_REAP_DELAY = 0.05
_REAP_BATCH = 128
_DEFAULT_LIMITS = WaitLimits()


class Volume:
    def __init__(
        self,
        store: Store,
        limits: WaitLimits = _DEFAULT_LIMITS,
        versions: bool = True,
        run_blocking: RunBlocking | None = None,
    ) -> None:
        if not store.tree.number and not store.options.read_only:
            _make_root(store)
        self.store = store
        self.latest = Latest(store)
        self.writer = Writer(store, run_blocking)
        self.manager = Manager(self.writer, self, limits, versions)
        self.in_use: Callable[[int], bool] = lambda _: False
        """Whether anything outside the transactions can still reach a file without a name."""
        orphans = store.tree.scan(*keys.kind_range(0, keys.ORPHAN))
        self._orphans = {int.from_bytes(keys.rest_of(key)) for key, _ in orphans}
        self._to_reap = set(self._orphans)
        self._reap_due = trio.Event()

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Volume"]:
        """Runs the background work. Closing the store is left to whoever opened it."""
        failure = None
        async with trio.open_nursery() as nursery:
            for task in (self.writer.run, self.manager.run, self._reap_forever):
                nursery.start_soon(task)
            try:
                yield self
            except Exception as error:
                failure = error  # Raised below, so that callers need not unwrap a group.
            nursery.cancel_scope.cancel()
        if failure:
            raise failure

    # What the transaction manager needs to know

    def install(self, tx: Transaction, draft: Draft) -> Iterator[None]:
        return install(tx, draft, self._orphaned)

    def describe(self, tx: Transaction, request: Request) -> bytes | None:
        return self.path_of(tx, request.file, request.entry)

    def path_of(self, tx: Transaction, file: int, entry: bytes | None = None) -> bytes | None:
        """A path for messages to the owner of `tx`."""
        for reader in (tx.unlocked(), self.latest):
            paths = Paths(reader, Caller(tx.locker.uid, tx.gid, tx.pid))
            try:
                if path := paths.join(file, entry) if entry else next(paths.of(file), None):
                    return path
            except TxfsError:
                continue
        return None

    # Orphans

    def _orphaned(self, file: int) -> None:
        self._orphans.add(file)
        self.released(file)

    def released(self, file: int) -> None:
        """To be called when a file stops being `in_use`."""
        if file in self._orphans:
            self._to_reap.add(file)
            self._reap_due.set()

    async def _reap_forever(self) -> None:
        while not self.store.options.read_only:
            await trio.sleep(_REAP_DELAY)
            self._reap_due = trio.Event()
            try:
                await self.reclaim()
            except TxfsError as error:
                log.warning("cannot free the space of deleted files: %s", error)
            await self._reap_due.wait()

    async def reclaim(self) -> None:
        """Purges the orphans that nobody uses. It needs no locks, since nothing leads to them."""
        batch_size = _REAP_BATCH
        while self._to_reap and not self.store.failure:
            await self.writer.wait_ready()
            batch = [self._to_reap.pop() for _ in range(min(batch_size, len(self._to_reap)))]
            unused = [file for file in batch if not self.in_use(file)]
            try:
                self._purge(unused)
            except TxfsError as error:
                if error.errno != errno.ENOSPC or batch_size == 1:
                    raise
                self._to_reap.update(unused)
                batch_size //= 2
                await self.writer.force()
            await trio.lowlevel.checkpoint()

    def _purge(self, files: list[int]) -> None:
        draft = self.store.draft()
        for file in files:
            # The install that named it may have failed, or only been a trial.
            if draft.tree.get(keys.orphan_key(file)):
                draft.purge(file)
                draft.delete(keys.orphan_key(file))
        if draft.records:
            self.store.commit(draft, shrinks=True)
            self.writer.committed()
        self._orphans.difference_update(files)

    # Snapshots

    async def create_snapshot(self, name: bytes) -> None:
        await self.reclaim()
        await self.writer.force(NewSnapshot(name, os.urandom(16), time.time_ns()))

    async def delete_snapshot(self, name: bytes) -> None:
        await self.writer.wait_ready()
        self.store.delete_snapshot(self.store.snapshot(name))
        await self.writer.force()


def _make_root(store: Store) -> None:
    now = time.time_ns()
    root = Inode(stat.S_IFDIR | 0o755, os.geteuid(), os.getegid(), 1, 0, 0, now, now, now)
    draft = store.draft()
    draft.put(keys.key(keys.ROOT, keys.INODE), encode(root))
    store.commit(draft)
    store.force()
