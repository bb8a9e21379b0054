"""A tree as one host of several has it: the mount's, or a branch's."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from txfs.cluster.manager import Peers, SharedManager
from txfs.cluster.presence import Presence
from txfs.cluster.tokens.cache import Tokens
from txfs.cluster.tokens.errands import Errand
from txfs.cluster.tokens.rights import ALL, OPEN, SHOWN
from txfs.fs import clock, inodes
from txfs.fs.orphans import Orphans
from txfs.fs.times import Observed
from txfs.fs.volume import Volume
from txfs.store.draft import Draft
from txfs.store.layout import Extent
from txfs.store.root import Snapshot
from txfs.store.stalls.attempts import attempt
from txfs.store.steps import Steps
from txfs.store.store import BranchStore, Store
from txfs.store.writer import RunBlocking
from txfs.txn.atoms import READ, Span
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader
from txfs.txn.waiting import WaitLimits

T = TypeVar("T")

MAY_SHOW, MAY_OPEN, _MAY_PURGE = (*SHOWN, READ), (*OPEN, READ), (*OPEN, ALL)


class _Shown(Observed):
    """Within an errand, it reads only files that no other host has changed since."""

    def __init__(self, store: Store, tokens: Tokens, tree: bytes) -> None:
        super().__init__(store)
        self._tokens = tokens
        self._tree = tree

    def lock(self, file: int, span: Span, mode: int, entry: bytes | None = None) -> None:
        super().lock(file, span, mode, entry)
        if self._tokens.errand:
            self._tokens.require([(self._tree, file)], MAY_SHOW, durable=True)


class _SharedOrphans(Orphans):
    """An orphan is purged by the host that made it, or else by the next epoch's coordinator."""

    def __init__(self, peers: Peers, store: Store, tree: bytes) -> None:
        super().__init__(peers.writer, store)
        self._tokens = peers.tokens
        self._standing = peers.post.standing
        self._tree = tree
        self._knows_stored = True
        self._asking: dict[int, Errand] = {}
        self._closed: set[int] = set()
        """No other host had these open, and none can find them any more."""

    def start_epoch(self, take_over: bool) -> None:
        self._knows_stored &= not take_over
        self._due |= self._all
        self._wake.set()

    def _is_used(self, file: int) -> bool:
        if self.in_use(file) or not self._standing.in_touch:
            return True
        if file in self._closed or self._tokens.holds((self._tree, file), _MAY_PURGE):
            return False
        if file not in self._asking:
            errand = self._asking[file] = Errand(clock.now())
            errand.wake = partial(self._answered, file)
            self._tokens.ask_for(errand, (self._tree, file), _MAY_PURGE)
        return True

    def _answered(self, file: int) -> None:
        if self._tokens.holds((self._tree, file), _MAY_PURGE, verified=False):
            inode = inodes.stored(self._store.tree, file)
            if not (inode and inode.unnamed):
                self._closed.add(file)
        self._tokens.end(self._asking.pop(file))
        self.released(file)

    def _purge(self, files: list[int]) -> None:
        if files:
            super()._purge(files)
        self._closed &= self._all


class SharedVolume(Volume):
    manager: SharedManager
    orphans: _SharedOrphans
    mount: "SharedVolume"

    def __init__(
        self, peers: Peers, store: Store, limits: WaitLimits, mount: "SharedVolume | None" = None
    ) -> None:
        self.peers = peers
        self.tree = store.branch.identity if store.branch else b""
        self.presence = Presence()
        self._changed: deque[tuple[int, list[int]]] = deque()
        """This host's last commits, with the files that each has changed."""
        super().__init__(store, limits, False, None, mount)

    def _make_parts(
        self, limits: WaitLimits, versions: bool, run_blocking: RunBlocking | None
    ) -> None:
        peers, store, mount = self.peers, self.store, self.mount
        self.latest = _Shown(store, peers.tokens, self.tree)
        self.writer = peers.writer
        self.manager = SharedManager(
            peers, store, self, limits, None if mount is self else mount.manager
        )
        self.orphans = _SharedOrphans(peers, store, self.tree)

    def _volume_for(self, store: BranchStore) -> "SharedVolume":
        return SharedVolume(self.peers, store, self.manager.limits, self)

    def _close_branch(self, volume: Volume) -> None:
        assert volume.branch
        super()._close_branch(volume)
        del self.peers.tokens.locks[volume.branch.identity]

    def trees(self) -> Iterator["SharedVolume"]:
        every = (self.mount, *self._branches.values())
        return (volume for volume in every if isinstance(volume, SharedVolume))

    async def read(self, operation: Callable[[Reader], T]) -> T:
        tokens, errand = self.peers.tokens, Errand(clock.now())
        with tokens.running(errand):
            return await attempt(tokens.attempt, errand, operation, self.latest)

    async def catch_up(self) -> None:
        await self.peers.follower.catch_up()

    def install(self, tx: Transaction, draft: Draft) -> Iterator[None]:
        if tx.name:
            self.manager.require_unseen(tx, firm=True)
        changed, durable = self._changed, self.store.durable
        while changed and changed[0][0] <= durable:
            changed.popleft()
        changed.append((draft.tree.number, list(tx.touched)))
        return super().install(tx, draft)

    def take_unsynced_files(self) -> set[int]:
        """For a host that is out: those whose last changes may be lost."""
        changed, self._changed, store = self._changed, deque(), self.store
        lost = (files for number, files in changed if store.durable < number <= store.number)
        return {file for files in lost for file in files}

    async def make_branch_of(self, tx: Transaction) -> tuple[bytes, list[Extent]]:
        """No other host may commit to the branch before the transaction's changes are in it."""
        with self.peers.writer.wanting_turn():
            return await super().make_branch_of(tx)

    def following(self, change: Steps[None]) -> Steps[None]:
        """Around a commit or a force of another host. For the mount's volume."""
        store, presence = self.store, self.presence
        befores = {one: one.store.tree for one in self.trees() if presence.uses(one)}
        snapshots, root = store.snapshots.copy(), store.root
        self.manager.note_prepared()
        yield from change
        if store.root is not root:
            self._follow_catalog(snapshots)
        ended, new = self.manager.follow_prepared()
        for tx in ended:
            presence.ended(tx)
        for tx in new:
            presence.prepared(tx)
        self.manager.awaited = store.number
        for volume, before in befores.items():
            is_gone = volume.branch and volume.branch.deleted
            if not is_gone and volume.store.tree.root is not before.root:
                presence.advanced(volume, before)

    def _follow_catalog(self, snapshots: list[Snapshot]) -> None:
        for snapshot in set(snapshots).difference(self.store.snapshots):
            self.presence.ended(snapshot)
        for volume in list(self.trees()):
            if volume.branch and volume.branch.deleted:
                self._close_branch(volume)
                self._identities.discard(volume.branch.identity)
                self.presence.ended(volume)
        for branch in self.store.branches.values():
            if branch.identity not in self._identities:
                self._publish(self._open_branch(branch))
