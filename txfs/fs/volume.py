"""A running filesystem: a store, its writer and its transactions, without any mount."""

import os
import stat
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

import trio

from txfs.errors import TxfsError
from txfs.fs import keys, subtree
from txfs.fs.access import Caller
from txfs.fs.inodes import Inode
from txfs.fs.install import install
from txfs.fs.orphans import Orphans
from txfs.fs.paths import Paths
from txfs.fs.times import Observed
from txfs.store.draft import Draft
from txfs.store.layout import encode
from txfs.store.store import NewSnapshot, Store
from txfs.store.writer import RunBlocking, Writer
from txfs.txn.kept import Pin
from txfs.txn.locker import Request
from txfs.txn.manager import Manager
from txfs.txn.transaction import Transaction
from txfs.txn.waiting import WaitLimits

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
        self.latest = Observed(store)
        self.writer = Writer(store, run_blocking)
        self.manager = Manager(self.writer, self, limits, versions)
        self.orphans = Orphans(self.writer)

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Volume"]:
        """Runs the background work. Closing the store is left to whoever opened it."""
        failure = None
        async with trio.open_nursery() as nursery:
            for task in (self.writer.run, self.manager.run, self.orphans.run):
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
        return install(tx, draft, self.orphans.add, self.latest)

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

    async def narrow(self, tx: Transaction, path: bytes) -> Pin:
        return await subtree.pin(tx, path)

    async def reclaim(self) -> None:
        await self.orphans.reclaim()

    # Snapshots

    async def create_snapshot(self, name: bytes) -> None:
        await self.reclaim()
        await self.writer.force(NewSnapshot(name, os.urandom(16), time.time_ns()))

    async def delete_snapshot(self, name: bytes) -> None:
        await self.writer.delete_snapshot(self.store.snapshot(name))


def _make_root(store: Store) -> None:
    now = time.time_ns()
    root = Inode(stat.S_IFDIR | 0o755, os.geteuid(), os.getegid(), 1, 0, 0, now, now, now)
    draft = store.draft()
    draft.put(keys.key(keys.ROOT, keys.INODE), encode(root))
    store.commit(draft)
    store.force()
