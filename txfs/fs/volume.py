"""A running filesystem: a store, its writer and its transactions, without any mount."""

import errno
import itertools
import logging
import os
import stat
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import AbstractContextManager, asynccontextmanager, suppress
from typing import TypeVar

import trio

from txfs.errors import TxfsError
from txfs.fs import keys, subtree
from txfs.fs.access import Caller
from txfs.fs.inodes import Inode
from txfs.fs.install import install
from txfs.fs.orphans import Orphans, drop_records_of_deleted_branches
from txfs.fs.paths import Paths
from txfs.fs.times import Observed
from txfs.store.branches import Branch, NewBranch, Own, no_such_branch
from txfs.store.draft import Draft
from txfs.store.layout import Extent, encode
from txfs.store.stalls.attempts import attempt
from txfs.store.steps import Steps, in_turns
from txfs.store.store import BranchStore, NewSnapshot, Store
from txfs.store.writer import RunBlocking, Writer
from txfs.text import show
from txfs.txn.kept import Pin
from txfs.txn.locker import Request
from txfs.txn.manager import Manager
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader
from txfs.txn.waiting import WaitLimits

log = logging.getLogger(__name__)

T = TypeVar("T")

_DEFAULT_LIMITS = WaitLimits()


class Volume:
    """The mount's tree, or a branch's. All share the writer, the space and the users' limits.

    The methods for snapshots and branches mean the same on any of them.
    """

    def __init__(
        self,
        store: Store,
        limits: WaitLimits = _DEFAULT_LIMITS,
        versions: bool = True,
        run_blocking: RunBlocking | None = None,
        mount: "Volume | None" = None,
    ) -> None:
        self.store = store
        self.branch = store.branch
        self.mount: Volume = mount or self
        self._make_parts(limits, versions, run_blocking)
        self._branches: dict[bytes, Volume] = mount._branches if mount else {}
        self._identities: set[bytes] = mount._identities if mount else set()
        """Of the branches, and of those whose deletion a crash could still undo."""
        self._nursery: trio.Nursery | None = None
        self._background = trio.CancelScope()
        for branch in () if mount else store.branches.values():
            self._publish(self._open_branch(branch))

    def _make_parts(
        self, limits: WaitLimits, versions: bool, run_blocking: RunBlocking | None
    ) -> None:
        store, mount = self.store, None if self.mount is self else self.mount
        if not store.number and not store.options.read_only:
            make_root(store)
        self.latest = Observed(store)
        self.writer: Writer = mount.writer if mount else Writer(store, run_blocking)
        self.manager: Manager = Manager(
            self.writer, store, self, limits, versions, mount.manager if mount else None
        )
        self.orphans = Orphans(self.writer, store)

    def read(self, operation: Callable[[Reader], T]) -> Awaitable[T]:
        """A plain read."""
        return attempt(operation, self.latest)

    async def catch_up(self) -> None:
        """Before reading without locks. Only a host among others can be behind."""

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Volume"]:
        """Runs the background work. Closing the store is left to whoever opened it."""
        failure = None
        async with trio.open_nursery() as nursery:
            self._nursery = nursery
            nursery.start_soon(self.writer.run)
            nursery.start_soon(self._drop_stale_records)
            for volume in (self, *self._branches.values()):
                nursery.start_soon(volume._run_background)
            try:
                yield self
            except Exception as error:
                failure = error  # Raised below, so that callers need not unwrap a group.
            await self.manager.finish_keeping()
            nursery.cancel_scope.cancel()
        if failure:
            raise failure

    async def _run_background(self) -> None:
        with trio.CancelScope() as self._background:
            async with trio.open_nursery() as nursery:
                if not (self.branch and self.branch.deleted):
                    nursery.start_soon(self.manager.run)
                    nursery.start_soon(self.orphans.run)

    # What the transaction manager needs to know

    def install(self, tx: Transaction, draft: Draft) -> Iterator[None]:
        return install(tx, draft, self.orphans.add)

    def installing(self, tx: Transaction, draft: Draft) -> AbstractContextManager[None]:
        return self.latest.installing(tx, draft)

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
        for volume in [self.mount, *self._branches.values()]:
            with suppress(TxfsError):  # Its own background task logs why.
                await volume.orphans.reclaim()

    # Snapshots

    async def create_snapshot(self, name: bytes) -> None:
        await self.mount.orphans.reclaim()
        await self.writer.force(NewSnapshot(name, os.urandom(16), time.time_ns()))

    async def delete_snapshot(self, name: bytes) -> None:
        await self.writer.delete_snapshot(self.store.snapshot(name))

    # Branches

    @property
    def branches(self) -> Mapping[bytes, "Volume"]:
        """By name, oldest first."""
        return self._branches

    def branch_named(self, name: bytes) -> "Volume":
        if name not in self._branches:
            raise no_such_branch(name)
        return self._branches[name]

    def check_new_branch(self, name: bytes, uid: int) -> None:
        if not keys.is_file_name(name):
            raise TxfsError(
                errno.EINVAL,
                f"{show(name)} cannot name a branch; choose a name that a file could have",
            )
        self.store.check_writable()
        self.store.branches.check_new(name)
        if not self.manager.shares.branches.allows(uid):
            raise self.manager.shares.branches.refusal(uid)

    async def create_branch(self, name: bytes, uid: int, snapshot: bytes | None = None) -> "Volume":
        """Forks the mount's present version, or a snapshot. The branch is durable on return."""
        store = self.mount.store

        def decide() -> NewBranch:
            self.mount.check_new_branch(name, uid)
            store.budget.admit_branch(urgent=False)
            origin = None if snapshot is None else store.snapshot(snapshot)
            return NewBranch(name, os.urandom(16), uid, time.time_ns(), origin)

        await self.mount.orphans.reclaim()
        return self.mount._publish(await self.mount._fork(decide))

    async def _fork(self, decide: Callable[[], NewBranch]) -> "Volume":
        """`decide` is called in the very moment of the fork. Nobody else sees the branch yet."""
        names = []

        def ask() -> Steps[None]:
            self.store.branches.ask_for(new := decide())
            names.append(new.name)
            yield from ()

        async with self.writer.between_forces():
            with trio.CancelScope(shield=True):  # A branch must not be left without its volume.
                await self.writer.force_after(ask())
            return self._open_branch(self.store.branches[names[0]])

    def _open_branch(self, branch: Branch) -> "Volume":
        self._identities.add(branch.identity)
        self.manager.shares.branches.count(branch.uid, 1)
        return self._volume_for(BranchStore(self.store, branch))

    def _volume_for(self, store: BranchStore) -> "Volume":
        return Volume(store, self.manager.limits, self.manager.locks.versions, mount=self)

    def _close_branch(self, volume: "Volume") -> None:
        assert volume.branch
        if self._branches.get(volume.branch.name) is volume:
            del self._branches[volume.branch.name]
        self.manager.shares.branches.count(volume.branch.uid, -1)
        volume._background.cancel()
        volume.manager.doom_all(volume.branch.gone())

    def _publish(self, volume: "Volume") -> "Volume":
        assert volume.branch
        self._branches[volume.branch.name] = volume
        if self._nursery:
            self._nursery.start_soon(volume._run_background)
        return volume

    async def delete_branch(self, name: bytes) -> None:
        """Its open transactions are doomed. What is kept of its versions stays readable."""
        await self._delete(self.branch_named(name))

    async def _delete(self, volume: "Volume") -> None:
        branch, store = volume.branch, self.mount.store
        assert branch

        def delete(own: Own) -> Steps[None]:
            yield from store.branches.delete(branch, own, store.tree)
            self._close_branch(volume)

        number = branch.number
        async with self.writer.between_forces():
            store.check_writable()
            if branch.closed and branch.number != number:
                raise TxfsError(errno.EBUSY, "another host is at work in that branch; try again")
            with branch.closing():
                own = await in_turns(store.branches.own(branch, branch.number + 1))
                await self.writer.force_after(delete(own))
        self._identities.remove(branch.identity)
        await self._drop_stale_records()

    async def _drop_stale_records(self) -> None:
        """If this fails, they go with the next branch, or at the next mount."""
        try:
            if self.mount.store.writable:
                await drop_records_of_deleted_branches(self.writer, self._identities)
        except TxfsError as error:
            log.warning("cannot remove the records of a deleted branch: %s", error)

    async def branch_bytes(self, name: bytes) -> int:
        """What deleting this branch would free."""
        self.branch_named(name)
        store = self.mount.store
        return await in_turns(store.branches.bytes_held(store.branches[name], store.tree))

    # Transactions that become branches

    def check_keep(self, name: bytes, uid: int) -> None:
        """Raises unless a transaction of this tree can be marked to be kept under this name."""
        if self.branch:
            raise TxfsError(
                errno.ENOTSUP,
                f"a transaction in the branch {show(self.branch.name)} cannot be kept as another "
                "branch; commit it to this one instead",
            )
        self.check_new_branch(name, uid)

    def keep(self, tx: Transaction, name: bytes) -> None:
        """Whatever `tx` does not commit is to become this branch."""
        tx.check_usable()
        tx.check_writable()
        self.check_keep(name, tx.locker.uid)
        tx.keep_as(name)

    async def make_branch_of(self, tx: Transaction) -> tuple[bytes, list[Extent]]:
        """Neither a name that was taken meanwhile nor the user's share may cost the work."""
        assert tx.keep
        others = (b"%s-%d" % (tx.keep[:240], number) for number in itertools.count(2))
        names = itertools.chain([tx.keep], others)

        def decide() -> NewBranch:
            self.store.budget.admit_branch(urgent=True)
            name = next(name for name in names if name not in self.store.branches)
            return NewBranch(name, os.urandom(16), tx.locker.uid, time.time_ns())

        volume = await self._fork(decide)
        assert volume.branch
        try:
            draft = await volume.manager.install_stranger(tx)
        except Exception:
            try:
                await self._delete(volume)
            finally:
                if not volume.branch.deleted:
                    self._publish(volume)
            raise
        self._publish(volume)
        return volume.branch.name, draft.mapped


def make_root(store: Store) -> None:
    commit_root(store)
    store.force()


def commit_root(store: Store) -> None:
    now = time.time_ns()
    root = Inode(stat.S_IFDIR | 0o755, os.geteuid(), os.getegid(), 1, 0, 0, now, now, now)
    draft = Draft(store.tree.fork(1))
    draft.put(keys.key(keys.ROOT, keys.INODE), encode(root))
    store.commit(draft)
