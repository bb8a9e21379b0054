"""The commands and the status of a tree on a shared store."""

import errno
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import cast

import trio

from txfs.cluster.messages import Inquiry, Transactions, Uses, WhoUses
from txfs.cluster.mount.caches import SharedFamily, SharedRecall
from txfs.cluster.mount.fence import Fence
from txfs.cluster.mount.files import SharedFiles
from txfs.cluster.mount.overlaps import Refusal
from txfs.cluster.mount.programlocks import SharedGuard
from txfs.cluster.volume import SharedVolume
from txfs.control.lifecycle import Lifecycle, Step, Work
from txfs.control.realms import Realm, Realms
from txfs.control.replies import Reply, Status, may_see
from txfs.control.session import Session
from txfs.errors import TxfsError
from txfs.fs.access import Caller
from txfs.fs.bypath import Perform
from txfs.fs.volume import Volume
from txfs.text import decode, show
from txfs.txn.transaction import State, Transaction
from txfs.views.advisory import AdvisoryLock
from txfs.views.opening import Handle

_INQUIRY_PATIENCE = 0.5
_ONLY_ALONE = {"compact": "moves", "scrub": "repairs"}


def open_transactions(volume: SharedVolume) -> Transactions:
    """But for the prepared ones, which every host has."""
    listed = [
        (tx.name, tx.locker.uid, "doomed" if tx.state is State.DOOMED else "active")
        for tree in volume.trees()
        for tx in tree.manager.transactions.values()
        if not tx.prepared
    ]
    return Transactions(volume.store.number, listed)


async def _uses_elsewhere(volume: SharedVolume) -> dict[int, Uses]:
    """By host."""
    post, replies = volume.peers.post, None
    while replies is None:
        await post.standing.until(lambda: post.standing.in_touch)
        replies = await post.call(post.others, WhoUses(volume.tree))
    return {host: reply for host, reply in replies.items() if isinstance(reply, Uses)}


class _SharedStatus(Status):
    _volume: SharedVolume
    refusals: Callable[[], Iterable[Refusal]]

    async def of_mount(self, uid: int) -> Reply:
        post, replies = self._volume.peers.post, None
        if post.standing.in_touch:
            with trio.move_on_after(_INQUIRY_PATIENCE), suppress(TxfsError):
                replies = await post.call(post.others, Inquiry())
        replies = {**(replies or {}), post.host: open_transactions(self._volume)}
        hosts = [
            {
                "host": member.host,
                "name": member.name,
                "address": member.address,
                "coordinator": member.host == post.coordinator,
                **_work_of(replies.get(member.host), uid),
            }
            for member in post.members
        ]
        cluster = {
            "host": post.host,
            "epoch": post.standing.epoch,
            "trouble": post.standing.trouble,
            "has_turn": self._volume.peers.writer.has_turn,
            "tokens": len(self._volume.peers.tokens),
            "lost_commits": post.standing.lost_commits,
            "refused_stores": [
                {"path": decode(one.path), "reason": one.why}
                for one in self.refusals()
                if may_see(uid, one.uid)
            ],
            "expelled": post.standing.suspects,
            "messages": dict(post.counters),
        }
        return await super().of_mount(uid) | {"hosts": hosts, "cluster": cluster, "failure": None}


def _work_of(reply: object, uid: int) -> Reply:
    if not isinstance(reply, Transactions):
        return {"commit": None, "transactions": None}
    listed = [
        {"name": decode(name), "uid": owner, "state": state}
        for name, owner, state in reply.open
        if may_see(uid, owner)
    ]
    return {"commit": reply.commit, "transactions": listed}


class _SharedLifecycle(Lifecycle):
    _volume: SharedVolume
    _guard: SharedGuard
    _views: SharedFamily
    _reported_lost = 0

    def find(self, caller: Caller, name: bytes) -> Transaction:
        standing = self._volume.peers.post.standing
        if name not in self._manager.transactions and not standing.in_touch:
            raise standing.refusal()  # Another host may have prepared it.
        return super().find(caller, name)

    def heeding_locks(self, work: Work) -> Work:
        """Such work replaces the files that programs have open, and does not write into them."""

        async def informed(perform: Perform) -> None:
            uses = (await _uses_elsewhere(self._volume)).values()
            self._views.open_elsewhere = frozenset(file for one in uses for file in one.open)
            await work(perform)

        return super().heeding_locks(informed)

    async def flush_plain(self, session: Session) -> None:
        """It comes before all work that reads the present without locks."""
        await super().flush_plain(session)
        await self._volume.catch_up()

    async def sync(self) -> None:
        standing = self._volume.peers.post.standing
        if standing.in_touch:
            await self._volume.catch_up()  # The host can be put out meanwhile.
        if self._volume.peers.writer.unsynced:
            await super().sync()
        if lost := standing.lost_commits - self._reported_lost:
            self._reported_lost += lost
            raise TxfsError(
                errno.EIO,
                f"this host was out of the cluster, and {lost} of its commits that were not "
                "durable yet may be lost; check what was last written here outside transactions",
            )

    async def _finalize(
        self, session: Session, tx: Transaction, step: Step, preparing: bool
    ) -> None:
        guard = self._guard
        if tx.has_changes and not tx.prepared:  # As for a plain change: it may rely on a lock.
            if self._views.plain.has_guests():
                await self._views.plain.vet(session.watch.pid, None)
            self._volume.peers.tokens.presence.check_writer(session.watch)
        try:
            while guard.heeds(tx):
                await guard.bar_other_hosts(tx)
                if not (files := guard.unfenced(tx)):
                    break
                guard.admit_other_hosts(tx)  # Their programs may need more locks to finish.
                for file in files:
                    await guard.fence(tx, file, session.watch)
            await super()._finalize(session, tx, step, preparing)
        finally:
            if tx.state is not State.ENDING:
                guard.admit_other_hosts(tx)


class SharedRealm(Realm):
    family_type = SharedFamily
    recall_type = SharedRecall
    guard_type = SharedGuard
    status_type = _SharedStatus
    files_type = SharedFiles
    lifecycle_type = _SharedLifecycle
    volume: SharedVolume
    views: SharedFamily
    recall: SharedRecall
    guard: SharedGuard
    files: SharedFiles
    status: _SharedStatus

    def __init__(self, realms: Realms, volume: Volume, way: tuple[bytes, ...]) -> None:
        super().__init__(realms, volume, way)
        self._handles = realms.handles
        self.fence: Fence = Fence(realms.handles)
        """One for all trees, since a lock can guard files of any."""
        if way:
            mount = cast(SharedRealm, realms.mount)
            self.fence, self.guard.guests.everywhere = mount.fence, mount.guard.guests.everywhere
        every = cast(Iterable[SharedRealm], realms)
        self.guard.trees = lambda: [realm.views.plain for realm in every]
        self.status.refusals = lambda: (one for realm in every for one in realm.files.refusals)
        self.files.handles_of = self._handles_of
        self.guard.guests.programs_of = self.fence.programs_of
        self.guard.guests.forfeit = self.forfeit
        self.files.look_for_rivals = self.guard.look_for_rivals

    def _handles_of(self, file: int) -> list[Handle]:
        plain = self.views.plain
        return [one for one in self._handles.values() if one.view is plain and one.file == file]

    def forfeit(self, file: int, why: str) -> None:
        """The programs outside transactions lose their locks on the file, and their handles."""

        def may_have_written(lock: AdvisoryLock) -> bool:
            """Under a shared lock, a program can hold a mutex in the mapped file."""
            return lock.exclusive or file in self.views.plain.usage.mappable

        self.fence.bar(filter(may_have_written, self.guard.arbiter.drop_own(file)))
        self.files.lose(self._handles_of(file), why)

    def check_command(self, name: str) -> None:
        if name in _ONLY_ALONE:
            raise TxfsError(
                errno.ENOTSUP,
                f"'{name}' {_ONLY_ALONE[name]} pages that other hosts are reading; "
                "unmount all hosts, and run it on a mount without etcd=",
            )

    async def gather_news(self) -> None:
        if self.volume.peers.post.standing.in_touch:
            await self.volume.catch_up()
        await self.volume.mount.presence.finish_news()

    async def work_elsewhere(self) -> str | None:
        uses, post = await _uses_elsewhere(self.volume), self.volume.peers.post
        await self.volume.catch_up()
        for host, use in uses.items():
            if use.work:
                return f"on host {host} ({show(post.name_of(host))}), {use.work}"
        return None
