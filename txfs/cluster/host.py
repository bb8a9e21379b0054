"""A process as a host of the cluster: it joins, joins again whenever it is put out, and leaves."""

import errno
import logging
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import trio

from txfs.cluster.membership import census
from txfs.cluster.membership.door import Door
from txfs.cluster.membership.lease import RETRIES_PER_LEASE
from txfs.cluster.membership.life import Life
from txfs.cluster.net.links import Links
from txfs.cluster.parts import Parts
from txfs.cluster.surroundings import ClusterOptions, Member, Surroundings, Unreachable
from txfs.errors import TxfsError, describe
from txfs.store.layout import PAGE_FILE
from txfs.store.root import read_roots
from txfs.store.shared.files import CIRCLE, Header, HostFile
from txfs.store.shared.merging import newest_root
from txfs.store.stalls.promptdisk import PromptDisk
from txfs.store.steps import in_turns
from txfs.store.store import StoreOptions
from txfs.text import show
from txfs.txn.waiting import WaitLimits

log = logging.getLogger(__name__)

_KNOCKING_LEASES = 2
_JOINING_LEASES = 6
_REGROUPING = 150.0
_LONGEST_REST = 2
"""In leases. Each try to join stops the others, so a host that keeps failing tries less often."""


@asynccontextmanager
async def joined(
    world: Surroundings, options: ClusterOptions, store_options: StoreOptions, limits: WaitLimits
) -> AsyncIterator["Host"]:
    """The store has to exist. Closing the disk is left to whoever opened it."""
    root = max(filter(None, read_roots(world.disk)), key=lambda root: root.rank)
    if store_options.safe_size not in (None, root.safe_size):
        raise TxfsError(
            errno.EINVAL,
            f"with etcd=, safe_size cannot change the store's {root.safe_size >> 10}K; "
            "leave it out, or change it in a mount without etcd=",
        )
    host, failure = Host(Parts(world, root, options, store_options, limits)), None
    async with trio.open_nursery() as nursery:
        try:
            async with host.volume.running():
                await host.join(nursery)
                try:
                    yield host
                    await host.volume.manager.finish_keeping()
                except Exception as error:
                    failure = error
                await host.leave()
        except Exception as error:
            failure = failure or error  # Raised below, so that callers need not unwrap a group.
        nursery.cancel_scope.cancel()
    if failure:
        raise failure


class Host:
    def __init__(self, parts: Parts) -> None:
        self.parts = parts
        self.volume = parts.volume
        self._world = parts.world
        self._standing = parts.standing
        self._door = Door(parts.world.transport, parts.standing.changed)
        self.links = Links(self._door, parts.post.deliver)
        parts.post.transmit = self.links.post
        self._life: Life | None = None
        self._unburied: list[Life] = []
        """Lives that are over, but that a failing disk has not let it mark as gone."""
        self._is_leaving = self._has_served = False
        self._false_starts = 0
        self._refusal: TxfsError | None = None
        self._ended = trio.Event()

    @property
    def lost_commits(self) -> int:
        return self._standing.lost_commits

    @property
    def number(self) -> int:
        return self.parts.post.host

    @property
    def is_coordinator(self) -> bool:
        return self._standing.running and self.number == self.parts.post.coordinator

    @property
    def counters(self) -> Counter[str]:
        store = self.parts.store
        return self.parts.post.counters + Counter(syncs=store.syncs, forces=store.forces)

    async def join(self, nursery: trio.Nursery) -> None:
        standing = self._standing
        nursery.start_soon(self.links.run)
        nursery.start_soon(self._live)
        began = trio.current_time()

        def is_decided() -> bool:
            patience = _JOINING_LEASES * standing.lease + _REGROUPING * standing.is_leased
            is_late = trio.current_time() > began + patience
            return standing.in_touch or self._ended.is_set() or is_late

        await standing.for_ever_until(is_decided)
        if not standing.in_touch:
            refusal = self._refusal or _cannot_join(standing.trouble or "")
            await self.leave()
            raise refusal
        self._has_served = True

    async def leave(self) -> None:
        parts, standing = self.parts, self._standing
        if standing.in_touch and self._life:
            with suppress(TxfsError):  # The others then recover its safe.
                if not parts.store.commits.all_forced:
                    await parts.writer.force()
                await parts.writer.give_back(parts.store.space.free.pages, keep_slack=False)
                with trio.move_on_after(standing.lease):
                    await self._life.come_to_rest()
        self._is_leaving = True
        standing.changed()
        standing.oust("it is being unmounted")
        await self._ended.wait()

    # Lives

    async def _live(self) -> None:
        standing, complaint = self._standing, ""
        while not self._is_leaving:
            try:
                await self._enrol_and_serve()
            except (OSError, Unreachable) as error:
                why = describe(error) if isinstance(error, OSError) else f"etcd fails: {error}"
                standing.obstacle = why
                if not self._has_served:
                    self._refusal = error if isinstance(error, TxfsError) else _cannot_join(why)
                elif why != complaint:
                    log.warning("cannot join the cluster again yet: %s", complaint := why)
            if not self._has_served:
                break
            with trio.move_on_after(standing.lease * min(2**self._false_starts / 4, _LONGEST_REST)):
                await standing.for_ever_until(lambda: self._is_leaving)
        self._ended.set()
        standing.changed()

    async def _enrol_and_serve(self) -> None:
        world, parts, standing = self._world, self.parts, self._standing
        await parts.blocking(self._bury)  # While that fails, a join would only stop the others.
        etcd = await world.roster.identity()
        entries = await parts.blocking(census.take_census, world.disk, world.process)
        census.require_one_etcd(world.disk, entries, etcd)
        await parts.blocking(census.require_hosts_files, world.disk)
        await self._reach_members()
        await parts.blocking(self._require_room)
        above = max([(await parts.blocking(newest_root, world.disk)).epoch, *entries])
        if self._is_leaving:
            return
        standing.start_over()
        parts.store.start_over()
        name = world.process.name
        host, standing.lease = await world.roster.enrol(
            self._door.address, name, standing.lease, above
        )
        if self._is_leaving:
            return await world.roster.resign(host)
        header = Header(
            parts.store.root.store_id, etcd, world.process.identity, name, standing.lease
        )
        life = self._life = Life(parts, self.links, HostFile(world.disk, host), header)
        try:
            await self._serve(life, header)
        finally:
            parts.post.end_life()
        self._false_starts = 0 if life.has_run else min(self._false_starts + 1, 8)
        await self._clear_away(life)

    def _require_room(self) -> None:
        disk, needed = self._world.disk, CIRCLE + self.parts.store.safe.size
        if disk.free_bytes() < needed:
            raise TxfsError(
                errno.ENOSPC,
                f"the disk that holds the store {disk.label} lacks {needed >> 10}K for this host's "
                "safe; make room there, or `txfs forget` the hosts that have crashed. A mount "
                "without etcd= needs no room, and can delete files",
            )

    async def _reach_members(self) -> None:
        """A dead member cannot answer, but is soon off the roll."""
        standing, door, disk = self._standing, self._door, self._world.disk
        give_up, knocked = trio.current_time() + _KNOCKING_LEASES * standing.lease, set[str]()
        while not self._is_leaving:
            roll = await self._world.roster.roll()
            members = {one.address: one for one in roll.members if one.address != door.address}
            door.silent = (door.silent & members.keys()) | (members.keys() - knocked)
            knocked |= members.keys()
            door.knock()
            with trio.move_on_after(standing.lease / RETRIES_PER_LEASE):
                await standing.for_ever_until(lambda: not door.silent)
            names = await self.parts.blocking(disk.names)
            absent = [one for one in members.values() if HostFile(disk, one.host).name not in names]
            if not (door.silent or absent):
                return
            if trio.current_time() > give_up:
                silent = [members[address] for address in sorted(door.silent)]
                raise _unreachable(silent[0]) if silent else _elsewhere(disk.label, absent[0])

    async def _serve(self, life: Life, header: Header) -> None:
        """Returns once the host is out, and none of its work is under way any more."""
        parts, standing = self.parts, self._standing
        async with trio.open_nursery() as nursery:
            nursery.start_soon(parts.post.guarded, life.lease.keep)
            try:
                await parts.blocking(self._make_file, life.file, header)
            except OSError as error:
                standing.oust(describe(error))
                self._refusal = error if isinstance(error, TxfsError) else None
            else:
                life.start(nursery)
            await standing.until_regrouping(lambda: bool(standing.ousted))
            self._refusal = self._refusal or _cannot_join(standing.ousted or "")
            nursery.cancel_scope.cancel()
            with trio.CancelScope(shield=True):
                await self._resign(life)

    def _make_file(self, file: HostFile, header: Header) -> None:
        disk, safe = self._world.disk, self.parts.store.safe
        disk.create(file.name)
        file.clear()
        file.write_header(0, header)
        safe.file = file.name
        safe.prewrite(0, safe.size)
        disk.sync_directory()
        # Of two hosts that name different clusters at the same moment, at least one sees the other.
        census.require_one_etcd(disk, census.take_census(disk, self._world.process), header.etcd)

    async def _resign(self, life: Life) -> None:
        """A disk that hangs must not keep the others waiting. Else it resigns once it is gone."""
        await self.parts.presence.recall_all()
        if not self._is_leaving:
            log.warning("this host is out of the cluster: %s", self._standing.ousted)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._resign_if_slow, life)
            await self.parts.writer.write_last_batch()
            nursery.cancel_scope.cancel()

    async def _resign_if_slow(self, life: Life) -> None:
        await trio.sleep(self._standing.lease / 4)
        with suppress(Unreachable):
            await self._world.roster.resign(life.file.host)

    async def _clear_away(self, life: Life) -> None:
        parts, store, standing = self.parts, self.parts.store, self._standing
        lost = parts.writer.unsynced
        parts.writer.has_turn = False
        reason = TxfsError(
            errno.EIO,
            f"this host was out of the cluster ({standing.ousted}), and nothing was committed; "
            "run the transaction again",
        )
        while True:
            for volume in parts.volume.trees():
                volume.manager.lose_all(reason)
            is_writing = not parts.writer.is_idle or parts.writer.is_forcing  # Or punching holes.
            if not is_writing and all(one.manager.is_settled for one in parts.volume.trees()):
                break
            await standing.pause()
        await parts.presence.ousted(lost > 0)
        await parts.volume.manager.chores.finish()
        await in_turns(store.space.catch_up())
        if lost:
            standing.lost_commits += lost
            log.warning("its last %d commits were not durable yet, and may be lost", lost)
        for part in (parts.follower, parts.supply):
            part.end_epoch()
        parts.horizons.lose_all()
        parts.tokens.shed(keep_used=False)
        store.space.pool.settle()
        if isinstance(disk := self._world.disk, PromptDisk):
            await disk.start_over()
        self._unburied.append(life)
        with suppress(OSError):  # Its pages then stay out of use until it is known to be gone.
            await parts.blocking(self._bury)
        with suppress(Unreachable):
            await self._world.roster.resign(life.file.host)
        store.lose_all()

    def _bury(self) -> None:
        while self._unburied:
            life = self._unburied[-1]
            with suppress(OSError):  # A write that has failed is not carried out later.
                self._world.disk.sync(PAGE_FILE)
            life.file.mark_gone()
            self._unburied.pop()
            if not life.has_run:
                census.remove_if_unlisted(self._world.disk, life.file, life.leaders)


def _cannot_join(why: str) -> TxfsError:
    return TxfsError(errno.EIO, f"cannot join the cluster: {why}")


def _unreachable(member: Member) -> TxfsError:
    return TxfsError(
        errno.EHOSTUNREACH,
        f"host {member.host} on {show(member.name)} does not answer at {show(member.address)}; "
        "check its listen= and the firewalls between the hosts",
    )


def _elsewhere(label: str, member: Member) -> TxfsError:
    return TxfsError(
        errno.EINVAL,
        f"host {member.host} on {show(member.name)} shares a copy of the store {label}, and not "
        "this very directory; mount the one that all hosts reach, or use another etcd for the copy",
    )
